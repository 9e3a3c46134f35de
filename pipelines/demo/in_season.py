"""The demo of in-season: years of simulated MODIS over warm lowland and cold upland.

Upland crops are three weeks late, so its potatoes look like the lowland's soybeans.
"""

from collections.abc import Sequence
from datetime import datetime
from itertools import chain
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import shapely

from cubes.geometry import bounds_of, crs_of
from pipelines.demo.landscape import CROPS, Landscape
from pipelines.demo.modis import modis_grid, period_item, write_year
from pipelines.demo.sentinel2 import write_asset, write_catalog

FINE = 4
"""Label pixels along the side of a MODIS pixel."""

_UPLAND_DELAY = 22


def simulate(
    folder: Path,
    size: int = 64,
    years: Sequence[int] = (2020, 2021, 2022, 2023),
    platforms: tuple[str, ...] = ("MOD", "MYD"),
) -> dict[str, Any]:
    """All years have imagery and true crop maps. The recipe trains on all but the last."""
    grid, scenes, maps = modis_grid(size), [], []
    for year in years:
        landscape = Landscape(grid.zoom_to((FINE * size,) * 2), field_size=16, seed=year)
        is_upland = [rows.start + rows.stop < FINE * size for rows, _ in landscape.windows]
        landscape.delay += _UPLAND_DELAY * np.array(is_upland)
        scenes.append(list(write_year(landscape, folder, grid, year, platforms)))
        codes = np.array([list(CROPS).index(crop) + 1 for crop in landscape.crops], "uint8")
        asset = write_asset(folder / "crops", f"{year}.tif", codes[landscape.field], grid, {})
        start = datetime(year, 1, 1)
        maps.append(period_item(f"crops-{year}", "crops", start, 365, grid, {"crop": asset}))
    write_catalog(folder / "crops", maps)

    rng, upland = np.random.default_rng(0), np.arange(size)[:, None] < size / 2
    for name, low, high in (("temperature", 12, 8), ("elevation", 100, 600)):
        values = np.where(upland, high, low) + rng.normal(0, abs(high - low) / 20, grid.shape)
        write_asset(folder, f"{name}.tif", values.astype("float32"), grid, {})
    halves = [shapely.box(*bounds_of(grid[:, part])) for part in np.s_[: size // 2, size // 2 :]]
    districts = gpd.GeoDataFrame({"name": ["West", "East"]}, geometry=halves, crs=crs_of(grid))
    districts.to_file(folder / "districts.gpkg")
    return {
        "product": "in-season",
        "imagery": {"catalog": write_catalog(folder, list(chain(*scenes))).name},
        "time": f"{years[0]}/{years[-2]}",
        "labels": {"catalog": "crops/items.json", "legend": dict(enumerate(CROPS, 1))},
        "cells": {"layers": ["temperature.tif", "elevation.tif"], "count": 2},
        "phenoregions": 200,
        "as_of": [f"{years[-1]}-{day}" for day in ("04-30", "06-30", "08-15", "10-31")],
        "regions": "districts.gpkg",
    }
