"""Cloud-optimised GeoTIFFs, streamed from a map's store."""

import itertools
import re
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import rasterio.shutil
from rasterio.errors import RasterioError
from rasterio.windows import Window as RasterWindow

from cubes.errors import StoreError
from cubes.files.storage import Location
from cubes.geometry import Window, crs_of
from cubes.store.layers import Layer
from cubes.store.maps import MapStore
from cubes.store.styles import qgis_style

_BLOCK = 512
_CACHE_MB = 128


@dataclass(frozen=True)
class Cog:
    """One file: a layer, at one `index` of its stack, in one `window` of the grid."""

    name: str
    layer: str
    index: tuple[int, ...]
    window: Window


def list_cogs(store: MapStore, size: int) -> list[Cog]:
    """The files for a store: `<layer>[_<year>][_r<row>_c<column>]`, at most about `size` a side."""
    is_large = max(store.grid.shape) > size
    side = max(1, size // store.chunk) * store.chunk if is_large else size
    rows, cols = (
        [slice(n, min(n + side, end)) for n in range(0, end, side)] for end in store.grid.shape
    )
    cogs = []
    for layer in store.layers:
        for index in np.ndindex(store.shape(layer)):
            steps = (
                _step_name(store.axes[dim], n) for dim, n in zip(layer.dims, index, strict=True)
            )
            name = "_".join([layer.name, *steps])
            for (r, down), (c, across) in itertools.product(enumerate(rows), enumerate(cols)):
                block = f"_r{r:03d}_c{c:03d}" if len(rows) * len(cols) > 1 else ""
                cogs.append(Cog(name + block, layer.name, index, (down, across)))
    return cogs


def _step_name(axis: Any, position: int) -> str:
    if np.asarray(axis).dtype.kind == "M":
        return str(np.asarray(axis)[position].astype("datetime64[D]"))
    words = [re.sub(r"[^\w-]+", "_", str(value)) for value in axis]
    is_distinct = len({word.casefold() for word in words}) == len(words)
    return words[position] if is_distinct else f"{position}_{words[position]}"


def write_cog(store: MapStore, cog: Cog, folder: Location) -> None:
    """Copy a chunk at a time to a tiled GeoTIFF, and let GDAL turn that into a COG."""
    layer = store.layer(cog.layer)
    longest = max(part.stop - part.start for part in cog.window)
    options = {
        "compress": "deflate",
        "level": 4,
        "blocksize": _BLOCK,
        "bigtiff": "if_safer",
        "overview_resampling": "mode" if layer.is_categorical else "average",
        **({"overview_count": 1} if 2 <= longest <= _BLOCK else {}),
    }
    with tempfile.TemporaryDirectory(prefix="cropcubes-") as scratch:
        plain, optimised = Path(scratch, "plain.tif"), Path(scratch, "cog.tif")
        try:
            with rasterio.Env(GDAL_CACHEMAX=_CACHE_MB * 2**20):
                _write_plain(store, cog, layer, plain)
                rasterio.shutil.copy(plain, optimised, driver="COG", **options)
                _verify(store, cog, optimised)
        except (RasterioError, rasterio._err.CPLE_BaseError, OSError) as error:
            raise StoreError(
                f"Cannot write {cog.name}.tif in {Path(scratch).parent} ({error}). Free some "
                "space there, or point TMPDIR elsewhere, and run again; finished work is kept."
            ) from None
        (folder / f"{cog.name}.tif").upload(optimised)
    if layer.legend:
        (folder / f"{cog.name}.qml").write_bytes(qgis_style(layer.legend))


def _write_plain(store: MapStore, cog: Cog, layer: Layer, path: Path) -> None:
    grid = store.grid[cog.window]
    profile = {"height": grid.height, "width": grid.width, "count": 1, "dtype": layer.dtype}
    profile |= {"crs": crs_of(grid), "transform": grid.affine, "nodata": layer.nodata}
    with rasterio.open(path, "w", "GTiff", tiled=True, bigtiff="if_safer", **profile) as file:
        _describe(file, layer)
        for window, values in _chunks(store, cog):
            file.write(values, 1, window=window)


def _verify(store: MapStore, cog: Cog, path: Path) -> None:
    """GDAL only logs some failed writes, as on a full disk, so read the result back."""
    with rasterio.open(path) as file:
        for window, values in _chunks(store, cog):
            if not np.array_equal(file.read(1, window=window), values, equal_nan=True):
                raise OSError("what was written differs from the map")


def _chunks(store: MapStore, cog: Cog) -> Iterator[tuple[RasterWindow, np.ndarray]]:
    step = store.chunk * max(1, _BLOCK // store.chunk)
    rows, cols = cog.window
    for top in range(rows.start, rows.stop, step):
        for left in range(cols.start, cols.stop, step):
            window = (
                slice(top, min(top + step, rows.stop)),
                slice(left, min(left + step, cols.stop)),
            )
            values = store.read(cog.layer, window, cog.index)
            yield RasterWindow(left - cols.start, top - rows.start, *values.shape[::-1]), values


def _describe(file: Any, layer: Layer) -> None:
    file.set_band_description(1, layer.name)
    file.scales = [layer.attrs.get("scale_factor", 1)]
    file.offsets = [layer.attrs.get("add_offset", 0)]
    tags = {key: layer.attrs[key] for key in ("long_name", "units") if key in layer.attrs}
    if legend := layer.legend:
        colours = {code: (*bytes.fromhex(rgb), 255) for code, rgb in enumerate(legend.colours)}
        file.write_colormap(1, colours | {layer.nodata: (0, 0, 0, 0)})
        tags["flag_values"] = " ".join(map(str, colours))
        tags["flag_meanings"] = " ".join(legend.words)
    file.update_tags(1, **tags)
