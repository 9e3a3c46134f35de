"""Layers as STAC items, and the file that holds them."""

import os
from collections.abc import Mapping, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any

import shapely

from cubes.catalog.local.encodings import QUALITY_KEYS
from cubes.catalog.local.layers import Layer
from cubes.catalog.scenes import PixelGrid
from cubes.catalog.static import find_entry
from cubes.errors import InputError, check_format
from cubes.files.storage import Location
from cubes.geometry import LONLAT, move_shape, same_crs

FORMAT = 1
MARK = "cropcubes:index"

_EXTENSIONS = [
    f"https://stac-extensions.github.io/{name}/schema.json"
    for name in ("projection/v2.0.0", "raster/v1.1.0")
]
_MEDIA = {
    ".jp2": "image/jp2",
    **dict.fromkeys((".tif", ".tiff"), "image/tiff; application=geotiff"),
}


def check_replaceable(target: Location, root: Path) -> None:
    """Refuse to replace anything but an earlier index of the same folder."""
    if not target.exists():
        return
    try:
        mark = target.read_json()[MARK]
        version, folder = int(mark["format"]), mark["folder"]
    except (ValueError, KeyError, TypeError):
        reason = "was not written by `cropcubes index`"
    else:
        check_format(version, FORMAT, str(target))
        if folder == _relative(root, target):
            return
        reason = f"describes another folder ({folder})"
    raise InputError(f"{target} exists and {reason}. Choose another --output, or --overwrite it.")


def catalog_of(
    scenes: Mapping[str, Sequence[Layer]], root: Path, target: Location
) -> dict[str, Any]:
    """An ItemCollection whose addresses are relative to `target`."""
    _check_not_hidden(target)
    spellings = {layer.raster.grid.crs for layers in scenes.values() for layer in layers}
    preferred = sorted(spellings, key=lambda crs: (not crs.startswith("EPSG:"), crs))
    crs = {own: next(other for other in preferred if same_crs(own, other)) for own in spellings}
    folder = _relative(root, target)
    return {
        "type": "FeatureCollection",
        MARK: {"format": FORMAT, "folder": folder},
        "features": [_item(name, layers, crs, folder) for name, layers in scenes.items()],
    }


def _check_not_hidden(target: Location) -> None:
    """Searching a folder must not find another catalog instead of the one just written."""
    try:
        entry = find_entry(target.parent)
    except InputError:
        return
    if target.name == "items.json" and entry != target:
        raise InputError(
            f"{entry} exists, and a search of that folder would read it instead. Use it as it "
            "is, or give --output another folder or a file name of its own."
        )


def _relative(root: Path, target: Location) -> str:
    # Readers resolve `..` by the text of the path, so links are not followed here either.
    return Path(os.path.relpath(root, target.parent.url)).as_posix()


def _item(
    name: str, layers: Sequence[Layer], crs: Mapping[str, str], folder: str
) -> dict[str, Any]:
    start, end = layers[0].span.start, max(layer.span.end for layer in layers)
    times: dict[str, Any] = {"datetime": f"{start.isoformat()}Z"}
    if end > start:
        times = {"datetime": None, "start_datetime": times["datetime"]}
        times["end_datetime"] = f"{end.isoformat()}Z"
    outline = _outline(frozenset(layer.raster.grid for layer in layers))
    return {
        "type": "Feature",
        "stac_version": "1.1.0",
        "stac_extensions": _EXTENSIONS,
        "id": name,
        "geometry": shapely.geometry.mapping(outline),
        "bbox": outline.bounds,
        "properties": times,
        "links": [],
        "assets": {layer.band: _asset(layer, crs, folder) for layer in layers},
    }


@lru_cache(maxsize=1024)
def _outline(grids: frozenset[PixelGrid]) -> shapely.Geometry:
    boxes = [move_shape(shapely.box(*grid.bounds), grid.crs, LONLAT) for grid in sorted(grids)]
    outline = shapely.union_all(boxes).convex_hull
    return shapely.geometry.polygon.orient(outline.simplify(outline.length / 40_000))


def _asset(layer: Layer, crs: Mapping[str, str], folder: str) -> dict[str, Any]:
    raster, name = layer.raster, crs[layer.raster.grid.crs]
    asset: dict[str, Any] = {
        "href": f"{folder}/{raster.name}",
        "roles": ["cloud" if layer.band in QUALITY_KEYS else "data"],
        **({"proj:code": name} if name.startswith("EPSG:") else {"proj:wkt2": name}),
        "proj:shape": list(raster.grid.shape),
        "proj:transform": list(raster.grid.transform),
        "raster:bands": [{"data_type": raster.dtype, **layer.encoding}],
    }
    if media := _MEDIA.get(raster.path.suffix.lower()):
        asset["type"] = media
    if raster.count > 1:
        asset["cropcubes:band"] = layer.index
    if layer.wrapped:
        asset["cropcubes:wrapped"] = True
    return asset
