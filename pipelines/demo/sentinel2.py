"""Simulated Sentinel-2 scenes of a landscape, as COGs with a static STAC catalog."""

import json
from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import shapely
from odc.geo.geobox import GeoBox
from scipy import ndimage

from cubes.geometry import LONLAT, bounds_of, crs_of, move_shape
from pipelines.demo.landscape import SPECTRA, Landscape

_FINE_BANDS = ("blue", "green", "red", "nir")
_NO_DATA, _SHADOW, _VEGETATION, _BARE, _CLOUD = 0, 3, 4, 5, 9
_EXTENSIONS = [
    f"https://stac-extensions.github.io/{name}/schema.json"
    for name in ("projection/v2.0.0", "raster/v1.1.0", "eo/v1.1.0")
]


def every(days: int, start: datetime, end: datetime) -> list[datetime]:
    """Morning overpasses at a regular step."""
    first = start + timedelta(hours=10, minutes=50)
    return [first + timedelta(days=day) for day in range(0, (end - start).days, days)]


def write_scenes(
    landscape: Landscape,
    folder: Path,
    moments: Iterable[datetime],
    *,
    tiles: Mapping[str, GeoBox] | None = None,
    bands: Sequence[str] = tuple(SPECTRA),
    seed: int = 0,
) -> Path:
    """Write a cloudy, noisy scene per moment and tile, and give the path of their catalog.

    `tiles` are grids of an even size by MGRS name; by default the landscape's own.
    """
    rng, items = np.random.default_rng(seed), []
    views = {
        n: (g, landscape.fields_on(g)) for n, g in (tiles or {"31UER": landscape.grid}).items()
    }
    for moment in moments:
        for name, (grid, field) in views.items():
            layers = _observe(landscape, field, moment, bands, rng)
            scene = f"S2A_{name}_{moment:%Y%m%d}_0_L2A"
            assets = {
                band: write_asset(folder, f"{scene}/{band}.tif", values, grid, _encoding(band))
                for band, values in layers.items()
            }
            properties = {
                "eo:cloud_cover": round(100 * float((layers["scl"] == _CLOUD).mean()), 1),
                "s2:processing_baseline": "05.00",
            }
            items.append(stac_item(scene, "sentinel-2-l2a", moment, grid, assets, properties))
    return write_catalog(folder, items)


def write_asset(
    folder: Path,
    name: str,
    values: np.ndarray,
    grid: GeoBox,
    encoding: Mapping[str, Any],
    **layout: Any,
) -> dict[str, Any]:
    """Write values that span `grid`, at any resolution, as a COG, and describe it for STAC."""
    own = grid.zoom_to(values.shape)
    profile = {"height": own.height, "width": own.width, "count": 1, "dtype": values.dtype}
    profile |= {"crs": crs_of(own), "transform": own.affine, "nodata": encoding.get("nodata")}
    profile |= layout
    (folder / name).parent.mkdir(parents=True, exist_ok=True)
    with rasterio.open(folder / name, "w", "COG", compress="deflate", level=1, **profile) as file:
        file.write(values, 1)
    return {
        "href": f"./{name}",
        "type": "image/tiff; application=geotiff; profile=cloud-optimized",
        "roles": ["data"],
        "proj:shape": list(own.shape),
        "proj:transform": list(own.affine)[:6],
        "raster:bands": [{"data_type": values.dtype.name, **encoding}],
    }


def stac_item(
    name: str,
    collection: str,
    moment: datetime,
    grid: GeoBox,
    assets: Mapping[str, Any],
    properties: Mapping[str, Any],
) -> dict[str, Any]:
    """An item for assets from `write_asset`."""
    crs = crs_of(grid)
    outline = move_shape(shapely.box(*bounds_of(grid)), crs, LONLAT)
    projection = {"proj:code": crs} if crs.startswith("EPSG:") else {"proj:wkt2": crs}
    return {
        "type": "Feature",
        "stac_version": "1.1.0",
        "stac_extensions": _EXTENSIONS,
        "id": name,
        "collection": collection,
        "geometry": shapely.geometry.mapping(outline.simplify(outline.length / 4000)),
        "bbox": outline.bounds,
        "properties": {"datetime": f"{moment.isoformat()}Z", **projection, **properties},
        "links": [],
        "assets": assets,
    }


def write_catalog(folder: Path, items: Sequence[Mapping[str, Any]]) -> Path:
    """Save items as an ItemCollection that says what it is."""
    collection = {"type": "FeatureCollection", "description": "Simulated data.", "features": items}
    (folder / "items.json").write_text(json.dumps(collection))
    return folder / "items.json"


def _encoding(band: str) -> dict[str, Any]:
    return {"nodata": 0} if band == "scl" else {"nodata": 0, "scale": 1e-4, "offset": -0.1}


def _observe(
    landscape: Landscape,
    field: np.ndarray,
    moment: datetime,
    bands: Sequence[str],
    rng: np.random.Generator,
) -> dict[str, np.ndarray]:
    """One scene's stored numbers, with the 20 m bands and the classification at half size."""
    coarse = field[::2, ::2]
    scl = np.where(landscape.cover(moment)[coarse] > 0.3, _VEGETATION, _BARE).astype("uint8")
    cloud = _clouds(coarse.shape, rng)
    scl[np.roll(cloud, (4, 6), (0, 1))] = _SHADOW
    scl[cloud] = _CLOUD
    scl[coarse < 0] = _NO_DATA
    sky, haze = scl.repeat(2, 0).repeat(2, 1), rng.normal(0, 0.006)
    layers = {"scl": scl}
    for band in bands:
        value = (
            landscape.reflectance(band, moment)[field] + haze + rng.normal(0, 0.008, field.shape)
        )
        value = np.where(sky == _CLOUD, 0.55, np.where(sky == _SHADOW, 0.4 * value, value))
        stored = np.where(sky == _NO_DATA, 0, 1000 + 10_000 * value.clip(0.001, 1))
        if band not in _FINE_BANDS:
            stored = stored.reshape(len(coarse), 2, -1, 2).mean(axis=(1, 3))
        layers[band] = stored.round().astype("uint16")
    return layers


def _clouds(shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
    depth = ndimage.gaussian_filter(rng.normal(size=shape), 9, mode="wrap")
    return depth > np.quantile(depth, 1 - rng.beta(0.6, 1.4))
