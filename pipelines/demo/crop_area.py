"""The demo of crop-area: a survey of a simulated landscape, filled in from its truth."""

from datetime import datetime
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import rasterio
import shapely
from odc.geo.geobox import GeoBox

from cubes.assess.designs import design
from cubes.files.tables import read_table
from cubes.files.writing import write_csv
from cubes.geometry import LONLAT, bounds_of, centres, crs_of, move_points, pixels_at
from pipelines.demo.landscape import Landscape, square_grid
from pipelines.demo.sentinel2 import every, write_scenes

CROPS = ("maize", "soybean")


def simulate(folder: Path, size: int = 320) -> dict[str, Any]:
    landscape, rng = Landscape(square_grid(size), field_size=12), np.random.default_rng(0)
    grid, truth = landscape.grid, landscape.crops[landscape.field]
    catalog = write_scenes(
        landscape, folder, every(10, datetime(2023, 4, 3), datetime(2023, 11, 1))
    )
    landscape.fields().to_file(folder / "truth.gpkg")

    # An earlier map, which misses some of the maize and takes other fields for it.
    marked = rng.random(len(landscape.crops)) < np.where(landscape.crops == "maize", 0.8, 0.1)
    write_raster(folder / "indicator.tif", marked[landscape.field].astype("uint8"), grid)
    design(folder / "indicator.tif", folder / "survey", block_size=200, overwrite=True)
    fill_sheet(folder / "survey" / "sample.csv", truth, grid)

    rows, cols = rng.integers(0, grid.height, (2, 1500))
    points = shapely.points(*centres(grid, rows, cols))
    roadside = gpd.GeoDataFrame({"crop": truth[rows, cols]}, geometry=points, crs=crs_of(grid))
    roadside.to_file(folder / "roadside.gpkg")
    hills = 80 + 20 * np.sin(np.arange(grid.height) / 40)[:, None] * np.cos(np.arange(size) / 55)
    write_raster(folder / "dem.tif", hills.astype("float32"), grid)
    _write_districts(folder, truth, grid)
    return {
        "product": "crop-area",
        "imagery": {"catalog": catalog.name},
        "time": "2023-04-01/2023-10-31",
        "crops": list(CROPS),
        "sample": "survey/sample.csv",
        "strata": "survey/strata.csv",
        "labels": {"path": "roadside.gpkg", "column": "crop"},
        "dem": "dem.tif",
        "regions": {"path": "districts.gpkg", "statistics": "reported.csv"},
        "model": {"trees": 40},
    }


def fill_sheet(path: Path, truth: np.ndarray, grid: GeoBox) -> None:
    """Do the field work: note each unit's true class, and whether its neighbours share it."""
    table = read_table(path)
    lon, lat = table.numbers("longitude"), table.numbers("latitude")
    rows, cols = pixels_at(grid, *move_points(lon, lat, LONLAT, crs_of(grid)))
    padded, found = np.pad(truth, 1, "edge"), truth[rows, cols]
    around = [padded[rows + 1 + down, cols + 1 + side] for down, side in ((0, 1), (1, 0))]
    pure = np.where((around == found).all(axis=0), "yes", "no")
    write_csv(table.rows.assign(reference_class=found, pure=pure), path)


def write_raster(path: Path, values: np.ndarray, grid: GeoBox) -> None:
    profile = {"height": grid.height, "width": grid.width, "count": 1, "dtype": values.dtype}
    with rasterio.open(path, "w", crs=crs_of(grid), transform=grid.affine, **profile) as file:
        file.write(values, 1)


def _write_districts(folder: Path, truth: np.ndarray, grid: GeoBox) -> None:
    edges = [slice(0, 60), slice(60, 170), slice(170, grid.height)]
    parts = {f"D{r}{c}": (edges[r], edges[c]) for r in range(3) for c in range(3)}
    shapes = [shapely.box(*bounds_of(grid[part])) for part in parts.values()]
    districts = gpd.GeoDataFrame({"name": list(parts)}, geometry=shapes, crs=crs_of(grid))
    districts.to_file(folder / "districts.gpkg")
    areas = {f"{c}_ha": [(truth[part] == c).sum() / 100 for part in parts.values()] for c in CROPS}
    write_csv(pd.DataFrame({"name": list(parts), **areas}), folder / "reported.csv")
