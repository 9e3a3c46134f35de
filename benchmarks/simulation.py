"""Simulated input for the benchmarks. Each public function writes it and gives a recipe."""

import json
import shutil
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import rasterio
import shapely

from pipelines.demo.landscape import Landscape, square_grid
from pipelines.demo.sentinel2 import every, stac_item, write_catalog, write_scenes

SQUARES, ITEMS, LABELS = 1119, 66_750, 50_000
"""The first two are the size of Li et al.'s (2023) map of China."""

_YEAR = datetime(2023, 1, 1), datetime(2024, 1, 1)
_METRES = {"blue": 10, "green": 10, "red": 10, "nir": 10, "visual": 10, "coastal": 60, "nir09": 60}
_METRES |= dict.fromkeys(["rededge1", "rededge2", "rededge3", "nir08", "swir16", "swir22"], 20)
_METRES |= dict.fromkeys(["scl", "aot", "wvp"], 20)


def country(folder: Path) -> dict[str, Any]:
    """Metadata alone: an oval of one-degree squares over nine UTM zones, with point labels."""
    rng = np.random.default_rng(0)
    corners = [(lon, lat) for lon in range(75, 135) for lat in range(18, 54)]
    corners.sort(key=lambda c: ((c[0] - 105) / 25) ** 2 + ((c[1] - 35) / 14) ** 2)
    lon, lat = np.array(corners[:SQUARES]).T
    squares = gpd.GeoSeries(shapely.box(lon, lat, lon + 1, lat + 1), crs=4326)
    squares.to_file(folder / "area.gpkg")
    where = rng.integers(SQUARES, size=LABELS)
    points = {"lon": lon[where] + rng.random(LABELS), "lat": lat[where] + rng.random(LABELS)}
    crops = rng.choice(["maize", "soybean", "other"], LABELS)
    pd.DataFrame(points | {"crop": crops}).to_csv(folder / "labels.csv", index=False)
    with (folder / "items.ndjson").open("w") as file:
        for n, corner in enumerate(corners[:SQUARES]):
            name = (
                f"{corner[0] // 6 + 31}{'RSTU'[n // 400]}{chr(65 + n // 20 % 20)}{chr(65 + n % 20)}"
            )
            template = json.dumps(_item(name, *corner))
            for visit in range(ITEMS // SQUARES + (n < ITEMS % SQUARES)):
                day = _YEAR[0] + timedelta(days=6 * visit + corner[0] % 6)
                item = template.replace("<day>", f"{day:%Y%m%d}").replace("<date>", f"{day:%F}")
                file.write(item.replace('"<cloud>"', f"{rng.uniform(0, 80):.4f}") + "\n")
    labels = {"path": str(folder / "labels.csv"), "column": "crop"}
    return _recipe(folder, folder / "items.ndjson", labels, area=str(folder / "area.gpkg"))


def _item(name: str, lon: int, lat: int) -> dict[str, Any]:
    """As long as an Earth Search item, with each band also offered as JPEG 2000."""
    epsg, scene = 32631 + lon // 6, f"S2A_{name}_<day>_0_L2A"
    project = pyproj.Transformer.from_crs(4326, epsg, always_xy=True).transform
    x, y = (60 * round(value / 60) for value in project(lon + 0.5, lat + 0.5))
    left, top = x - 54_900, y + 54_900
    ring = project(
        *shapely.box(left, top - 109_800, left + 109_800, top).exterior.xy, direction="INVERSE"
    )
    outline = shapely.Polygon(zip(*ring, strict=True))
    assets = {}
    for band, metres in _METRES.items():
        encoding = {"data_type": "uint16", "scale": 0.0001, "offset": -0.1}
        encoding = {"data_type": "uint8"} if band == "scl" else encoding
        for key, ending, media in ((band, "tif", "tiff"), (f"{band}-jp2", "jp2", "jp2")):
            assets[key] = {
                "href": f"memory://simulated/sentinel-s2-l2a-cogs/{name}/{scene}/{band}.{ending}",
                "type": f"image/{media}; application=geotiff; profile=cloud-optimized",
                "title": f"The band {band} at {metres} m",
                "eo:bands": [{"name": band, "center_wavelength": 0.5, "full_width_half_max": 0.1}],
                "gsd": metres,
                "proj:shape": [109_800 // metres] * 2,
                "proj:transform": [metres, 0, left, 0, -metres, top],
                "raster:bands": [{"nodata": 0, "spatial_resolution": metres, **encoding}],
                "roles": ["data", "reflectance"],
            }
    properties = {f"s2:share_of_class_{n}_percentage": 100 / (n + 7) for n in range(40)}
    properties |= {"datetime": "<date>T03:10:00Z", "eo:cloud_cover": "<cloud>", "proj:epsg": epsg}
    properties |= {"s2:processing_baseline": "05.09", "platform": "sentinel-2a"}
    return {
        "type": "Feature",
        "stac_version": "1.0.0",
        "id": scene,
        "collection": "sentinel-2-c1-l2a",
        "geometry": shapely.geometry.mapping(outline),
        "bbox": outline.bounds,
        "properties": properties,
        "links": [],
        "assets": assets,
    }


def region(folder: Path, rows: int, cols: int, size: int) -> dict[str, Any]:
    """Copies of one landscape side by side, each with its own files and labels."""
    grid = square_grid(size)
    landscape = Landscape(grid)
    catalog = write_scenes(
        landscape, folder, every(20, *_YEAR), bands=("green", "red", "nir", "swir16")
    )
    originals, fields = json.loads(catalog.read_text())["features"], _fields(landscape)
    items, labels = [], []
    for row, col in np.ndindex(rows, cols):
        moved = grid.translate_pix(col * size, row * size)
        items += [
            _copy(folder, item, f"31U{chr(65 + row)}{chr(65 + col)}", moved) for item in originals
        ]
        shift = moved.affine.c - grid.affine.c, moved.affine.f - grid.affine.f
        labels.append(fields.set_geometry(fields.translate(*shift)))
    pd.concat(labels, ignore_index=True).to_file(folder / "fields.gpkg")
    source = {"path": str(folder / "fields.gpkg"), "column": "crop"}
    return _recipe(folder, write_catalog(folder, items), source, tile_size=size)


def _copy(folder: Path, item: dict[str, Any], tile: str, grid: Any) -> dict[str, Any]:
    name, assets = item["id"].replace("31UER", tile), {}
    (folder / name).mkdir()
    for key, asset in item["assets"].items():
        affine = grid.zoom_to(tuple(asset["proj:shape"])).affine
        copy = shutil.copyfile(folder / asset["href"], folder / name / f"{key}.tif")
        with rasterio.open(copy, "r+", IGNORE_COG_LAYOUT_BREAK=True) as file:
            file.transform = affine
        assets[key] = asset | {"href": str(copy), "proj:transform": list(affine)[:6]}
    moment = datetime.fromisoformat(item["properties"]["datetime"][:-1])
    return stac_item(name, item["collection"], moment, grid, assets, item["properties"])


def deep_tile(folder: Path, size: int, step: int) -> dict[str, Any]:
    """One tile of ten bands with a scene every `step` days, which share six scenes' files."""
    landscape = Landscape(square_grid(size))
    catalog = write_scenes(landscape, folder, every(61, *_YEAR))
    originals, items = json.loads(catalog.read_text())["features"], []
    for moment in every(step, *_YEAR):
        item = originals[(moment.month - 1) // 2]
        properties = item["properties"] | {"datetime": f"{moment.isoformat()}Z"}
        items.append(item | {"id": f"S2A_31UER_{moment:%Y%m%d}_0_L2A", "properties": properties})
    _fields(landscape).to_file(folder / "fields.gpkg")
    source = {"path": str(folder / "fields.gpkg"), "column": "crop"}
    return _recipe(folder, write_catalog(folder, items), source, tile_size=size)


def _fields(landscape: Landscape) -> gpd.GeoDataFrame:
    return landscape.fields().sample(frac=1, random_state=0).head(40)


def _recipe(folder: Path, catalog: Path, labels: dict[str, Any], **more: Any) -> dict[str, Any]:
    return {
        "product": "crop-type",
        "imagery": {"catalog": str(catalog)},
        "time": 2023,
        "labels": labels,
        "model": {"trees": 20, "folds": 2},  # A large fixed cost would flatter the ratios.
        "cluster": {"workers": 0},
        "output": str(folder / "out"),
        **more,
    }
