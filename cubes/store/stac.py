"""The STAC item that describes an output. It is written last, and marks the output finished."""

from collections.abc import Mapping, Sequence
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np
import pyproj
import shapely
from odc.geo.geobox import GeoBox

from cubes.files.storage import Location
from cubes.geometry import LONLAT, bounds_of, crs_of, move_shape
from cubes.seasons import Period
from cubes.store.cogs import Cog
from cubes.store.layers import Layer
from cubes.store.maps import FORMAT_VERSION, MapStore
from cubes.version import __version__

ITEM = "item.json"

_EXTENSION = "https://stac-extensions.github.io/{}/schema.json"
_COG_TYPE = "image/tiff; application=geotiff; profile=cloud-optimized"
_COMPANIONS = {
    "metrics": ("metrics.json", "application/json"),
    "model": ("models/model.json", "application/json"),
    "recipe": ("recipe.yaml", "application/yaml"),
    "report": ("report.html", "text/html"),
}


def write_item(
    folder: Location,
    store: MapStore,
    cogs: Sequence[Cog],
    period: Period | None,
    properties: Mapping[str, Any],
) -> None:
    """Describe the map, its COGs and whichever companion files are in `folder`."""
    outline = move_shape(shapely.box(*bounds_of(store.grid)), crs_of(store.grid), LONLAT)
    outline = shapely.orient_polygons(outline.simplify(outline.length / 4000))
    zarr_type = f"application/vnd.zarr; version={store.zarr_format}"
    assets = {"zarr": {"href": "./map.zarr", "type": zarr_type, "roles": ["data"]}}
    assets |= {cog.name: _cog_asset(store, cog) for cog in cogs}
    for cog in (cog for cog in cogs if store.layer(cog.layer).legend):
        style = {"href": f"./cog/{cog.name}.qml", "type": "application/xml", "roles": ["style"]}
        assets[f"{cog.name}.qml"] = style
    for key, (name, media) in _COMPANIONS.items():
        if (folder / name).exists():
            assets[key] = {"href": f"./{name}", "type": media, "roles": ["metadata"]}
    now = f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ}"
    extensions = ["projection/v2.0.0", "raster/v1.1.0", "classification/v2.0.0"]
    item = {
        "type": "Feature",
        "stac_version": "1.1.0",
        "stac_extensions": [_EXTENSION.format(name) for name in extensions],
        "id": folder.name,
        "geometry": shapely.geometry.mapping(outline),
        "bbox": outline.bounds,
        "properties": {
            **(_interval(period) if period else {"datetime": now}),
            "created": now,
            **_projection(store.grid),
            "cropcubes:version": __version__,
            "cropcubes:format_version": FORMAT_VERSION,
            **properties,
        },
        "links": [{"rel": "store", "href": "./map.zarr", "type": zarr_type}],
        "assets": assets,
    }
    (folder / ITEM).write_json(item, indent=1)


def _interval(period: Period) -> dict[str, Any]:
    first, last = period.start, period.end - timedelta(seconds=1)
    times = {"start_datetime": f"{first.isoformat()}Z", "end_datetime": f"{last.isoformat()}Z"}
    return {"datetime": None, **times}


def _projection(grid: GeoBox) -> dict[str, Any]:
    crs = crs_of(grid)
    named = {"proj:code": crs}
    unnamed = {"proj:code": None, "proj:wkt2": pyproj.CRS(crs).to_wkt()}
    return {**(named if crs.startswith("EPSG:") else unnamed), **_extent(grid)}


def _extent(grid: GeoBox) -> dict[str, Any]:
    return {"proj:shape": list(grid.shape), "proj:transform": list(grid.affine)[:6]}


def _cog_asset(store: MapStore, cog: Cog) -> dict[str, Any]:
    layer = store.layer(cog.layer)
    asset = {"href": f"./cog/{cog.name}.tif", "type": _COG_TYPE, "roles": ["data"]}
    described = {"title": layer.attrs.get("long_name", layer.name), "raster:bands": [_band(layer)]}
    return asset | described | _extent(store.grid[cog.window]) | _classes(layer)


def _band(layer: Layer) -> dict[str, Any]:
    band = {"data_type": layer.dtype, "nodata": "nan" if np.isnan(layer.nodata) else layer.nodata}
    names = {"scale_factor": "scale", "add_offset": "offset", "units": "unit"}
    return band | {name: layer.attrs[key] for key, name in names.items() if key in layer.attrs}


def _classes(layer: Layer) -> dict[str, Any]:
    if not (legend := layer.legend):
        return {}
    entries = zip(legend.ascii_words, legend.names, legend.colours, strict=True)
    return {
        "classification:classes": [
            {"value": code, "name": word, "title": name, "color_hint": colour.upper()}
            for code, (word, name, colour) in enumerate(entries)
        ]
    }
