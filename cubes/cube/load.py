"""From items to a lazy cube."""

import json
import logging
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import dask.array as da
import numpy as np
import pystac
import xarray as xr
from dask.base import tokenize
from odc.geo.geobox import GeoBox

from cubes.areas import inside, read_area
from cubes.catalog.duplicates import keep_newest
from cubes.catalog.items import parse_item
from cubes.catalog.scenes import Scene
from cubes.catalog.search import SEARCH_FIELD
from cubes.cube.clouds import CloudMask
from cubes.cube.grid import GridSettings, choose_grid
from cubes.cube.headers import complete_headers
from cubes.cube.imagery import Day, Imagery
from cubes.cube.mosaic import Mosaicker
from cubes.cube.packing import Packing
from cubes.cube.reading import Reader
from cubes.cube.selection import default_bands, select_bands, warn_of_unscaled
from cubes.errors import InputError, ReadError
from cubes.geometry import LONLAT, centres, crs_of, move_shape

log = logging.getLogger(__name__)

LARGEST_GRAPH = 2_000_000
"""Chunks in a lazy cube. Beyond it a recipe, which works tile by tile, is the way."""


def load(
    items: Iterable[pystac.Item | Mapping[str, Any]],
    *,
    bands: Sequence[str] | None = None,
    area: Any = None,
    grid: GeoBox | Mapping[str, Any] | None = None,
    packed: bool = False,
    chunks: int = 1024,
    clouds: Mapping[str, Any] | None = None,
    loader: Literal["odc-stac", "stackstac"] = "odc-stac",
    requester_pays: bool = False,
    skip_unreadable: bool = False,
) -> xr.Dataset:
    """Build a lazy, harmonised and masked cube. No pixel is read until it is computed.

    Of each acquisition the newest processing is kept, and scenes of one day are mosaicked.

    Parameters
    ----------
    items
        The result of `search`, or any STAC items. They may come from several collections.
    bands
        Common names such as `red`, `nir` and `swir16`. By default all measurements.
    area
        As in `search`; pixels outside it are missing. By default the area that was searched,
        or else the imagery's own extent.
    grid
        `{"crs": ..., "resolution": ...}` or a `GeoBox`. By default the finest band's grid.
        Pixels are taken from their nearest neighbour.
    packed
        Give CF-packed int16 at half the memory. Bands stored as floats stay float32.
    chunks
        The side of a chunk in pixels. Each time step is a chunk of its own.
    clouds
        Masking beyond the quality layer: `{"spectral": True, "morphology": True, "dilate": 2}`.
    loader
        The library that fetches the pixels.
    requester_pays
        Agree to be billed for reading from requester-pays buckets.
    skip_unreadable
        Log a warning for a scene that stays unreadable, and go on, rather than fail.

    Returns
    -------
    xarray.Dataset
        One variable of (time, y, x) per band: float32 in physical units, NaN under cloud. The
        attributes `offsets` and `duplicates` record, as JSON, what was decided for each scene.
    """
    asked = getattr(items, "extra_fields", {}).get(SEARCH_FIELD, {})
    area = asked.get("area") if area is None else area
    shape = None if area is None else read_area(area)
    mask = CloudMask.parse(clouds or {}, "clouds")
    reader = Reader.parse({"loader": loader, "requester_pays": requester_pays})

    scenes, duplicates = keep_newest(map(parse_item, _as_json(items)))
    if not scenes:
        raise InputError("There are no items to load.")
    names = [bands] if isinstance(bands, str) else list(bands or default_bands(scenes))
    scenes = select_bands(scenes, names, mask, reader)
    scenes = complete_headers(scenes, reader, partial(_unreadable_header, skip_unreadable))
    warn_of_unscaled(scenes)
    imagery = Imagery.of(scenes, names, mask, reader, skip_unreadable=skip_unreadable)

    if not isinstance(grid, GeoBox):
        grid = choose_grid(imagery.grids, shape, GridSettings.parse(grid or {}, "grid"))
    elif not (grid.axis_aligned and grid.affine.a > 0 > grid.affine.e):
        raise InputError("The grid must be north up, with x increasing and y decreasing.")
    elif grid.crs and grid.crs.geographic:
        _refuse_antimeridian(grid)
    imagery = replace(imagery, area=shape and move_shape(shape, LONLAT, crs_of(grid)))
    cube = _lazy_cube(imagery, grid, chunks, packed)
    cube.attrs = {"offsets": json.dumps(imagery.offsets()), "duplicates": json.dumps(duplicates)}
    if asked.get("time"):  # The count tells later steps whether the cube has been cut since.
        cube.attrs |= {"time_range": asked["time"], "time_steps": cube.sizes["time"]}
    return cube


def _as_json(items: Iterable[pystac.Item | Mapping[str, Any]]) -> Iterator[Mapping[str, Any]]:
    for item in [items] if isinstance(items, pystac.Item) else items:
        if isinstance(item, pystac.Item):
            plain = item.to_dict(include_self_link=True, transform_hrefs=False)
            for key, asset in item.assets.items():
                plain["assets"][key]["href"] = asset.get_absolute_href() or asset.href
            yield plain
        elif isinstance(item, Mapping):
            yield item
        else:
            raise InputError("`load` takes STAC items. For a path or URL, call `search` first.")


def _refuse_antimeridian(grid: GeoBox) -> None:
    if np.abs(centres(grid)[0]).max() > 180:
        raise InputError("The grid reaches across the antimeridian. Load each side on its own.")


def _unreadable_header(skip: bool, scene: Scene, error: ReadError) -> None:
    if not skip:
        raise error
    log.warning("%s The scene is left out.", error)


def _lazy_cube(imagery: Imagery, grid: GeoBox, side: int, packed: bool) -> xr.Dataset:
    if side < 1:
        raise InputError(f"`chunks` is a chunk's side in pixels, not {side}.")
    chunks = da.core.normalize_chunks((1, side, side), (len(imagery.days), *grid.shape))
    if (count := np.prod([len(axis) for axis in chunks])) > LARGEST_GRAPH:
        raise InputError(
            f"This cube would have {count:,} chunks per band; the limit is {LARGEST_GRAPH:,}. "
            "Load a smaller area, or run a recipe, which has no such limit."
        )
    token = tokenize(imagery.days, imagery.mosaicker, imagery.area, grid, side)
    days = np.empty(len(imagery.days), object)
    days[:] = imagery.days
    # One task reads all bands of a day and chunk, since they share a mask and a choice of scene.
    images = da.blockwise(
        partial(_read_image, imagery.mosaicker, imagery.area, grid),
        "tyx",
        *(da.from_array(days, chunks=1, name=f"days-{token}"), "t"),
        *(da.arange(grid.height, chunks=chunks[1:2]), "y"),
        *(da.arange(grid.width, chunks=chunks[2:3]), "x"),
        name=f"read-{token}",
        align_arrays=False,
        meta=np.empty((0, 0, 0), object),
    )
    bands = {
        name: images.map_blocks(
            partial(_pick, name, packing, packed),
            name=f"{name}-{tokenize(token, packed)}",
            meta=np.empty((0, 0, 0), packing.dtype if packed else "float32"),
        )
        for name, packing in imagery.mosaicker.packing.items()
    }
    return imagery.as_cube(bands, grid, packed=packed)


def _read_image(
    mosaicker: Mosaicker, area: Any, grid: GeoBox, days: Sequence[Day], rows: Any, cols: Any
) -> dict[str, np.ndarray]:
    window = grid[int(rows[0]) : int(rows[-1]) + 1, int(cols[0]) : int(cols[-1]) + 1]
    image = mosaicker.blank(window.shape.yx)
    for day in Imagery((days[0],), mosaicker).touching(window).days:
        for reason in mosaicker.paint(day.scenes, window, image, inside(area, window)).values():
            log.warning("%s The scene is left out.", reason)
    return image


def _pick(name: str, packing: Packing, packed: bool, image: dict[str, np.ndarray]) -> np.ndarray:
    return (image[name] if packed else packing.unpack(image[name]))[np.newaxis]
