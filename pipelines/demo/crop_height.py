"""The demo of crop-height: simulated Sentinel-2 and GEDI, with a third of the fields labelled."""

from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from pipelines.demo.gedi import canopy, overpass, write_granules
from pipelines.demo.landscape import Landscape, square_grid
from pipelines.demo.sentinel2 import every, write_scenes

_BANDS = ("green", "nir", "nir08", "swir16", "swir22")


def simulate(folder: Path, size: int = 256) -> dict[str, Any]:
    landscape, rng = Landscape(square_grid(size), field_size=16), np.random.default_rng(0)
    moments = every(12, datetime(2021, 1, 5), datetime(2022, 1, 1))
    catalog = write_scenes(landscape, folder, moments, bands=_BANDS)
    for month in range(4, 12):
        moment = datetime(2021, month, 15, 9)
        shots = overpass(landscape.grid, canopy(landscape, moment), moment, 800, rng, slanted=0.2)
        write_granules(folder / "gedi", shots, orbit=12_000 + 470 * month)
    fields = landscape.fields()
    labelled = fields.sample(frac=1 / 3, random_state=0)
    labelled.to_file(folder / "fields.gpkg")
    fields.drop(labelled.index).to_file(folder / "other-fields.gpkg")
    return {
        "product": "crop-height",
        "imagery": {"catalog": catalog.name},
        "time": 2021,
        "shots": {"path": "gedi"},
        "shot_model": {"labels": {"path": "fields.gpkg", "column": "crop"}, "tall": ["maize"]},
        "reference": {"path": "other-fields.gpkg", "column": "crop"},
        "model": {"trees": 60},
    }
