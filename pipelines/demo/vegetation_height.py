"""The demo of vegetation-height: simulated Landsat, ATL08 and every further group of features."""

from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from pipelines.demo.atl08 import write_granule
from pipelines.demo.landscape import square_grid
from pipelines.demo.sentinel2 import write_asset
from pipelines.demo.woodland import Woodland

YEARS = range(2019, 2025)


def simulate(folder: Path, size: int = 96) -> dict[str, Any]:
    recipe = write_inputs(Woodland(square_grid(size, 30), YEARS), folder, months=range(1, 13, 2))
    return recipe | {"model": {"trees": 80, "depth": 4, "search_samples": 600}}


def write_inputs(woodland: Woodland, folder: Path, months: range) -> dict[str, Any]:
    """Write a scene in each of these months of every year, and all else; give their recipe."""
    grid, years, rng = woodland.grid, woodland.years, woodland.rng
    moments = [datetime(year, month, 20, 10, 40) for year in years for month in months]
    woodland.write_landsat(folder / "landsat", moments)
    woodland.write_modis(folder / "modis")
    for year in years:
        for month, hour in ((3, 2), (6, 12), (9, 23)):
            moment = datetime(year, month, 5, hour)
            write_granule(folder / "atl08", woodland.height(year), grid, moment, rng)
    coarse = woodland.height(years[0]).reshape(grid.height // 8, 8, -1, 8).mean(axis=(1, 3))
    vapour = {f"vapour/{n:02d}.tif": rng.normal(2, 0.1, (4, 4)) for n in range(1, 13)}
    truth = {f"truth/{year}.tif": woodland.height(year) for year in years}
    layers = {"elevation.tif": woodland.elevation, "coarse-heights.tif": coarse} | vapour | truth
    for name, values in layers.items():
        write_asset(folder, name, values.astype(np.float32), grid, {})
    write_asset(folder, "land-cover.tif", woodland.cover(), grid, {"nodata": 0})
    modis = {"catalog": "modis/items.json"}
    return {
        "product": "vegetation-height",
        "imagery": {"catalog": "landsat/items.json"},
        "time": f"{years[0]}/{years[-1]}",
        "labels": {"path": "atl08"},
        "dem": "elevation.tif",
        "climate": {"lst_day": modis, "lst_night": dict(modis), "water_vapour": list(vapour)},
        "land_cover": {"path": "land-cover.tif", "legend": "worldcover"},
        "compare": {"coarse": "coarse-heights.tif"},
    }
