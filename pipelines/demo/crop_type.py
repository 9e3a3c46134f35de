"""The demo of crop-type: a year of simulated Sentinel-2, with half of the fields labelled."""

from datetime import datetime
from pathlib import Path
from typing import Any

from pipelines.demo.landscape import Landscape, square_grid
from pipelines.demo.sentinel2 import every, write_scenes


def simulate(folder: Path, size: int = 320) -> dict[str, Any]:
    landscape = Landscape(square_grid(size))
    catalog = write_scenes(landscape, folder, every(12, datetime(2023, 1, 5), datetime(2024, 1, 1)))
    fields = landscape.fields()
    fields.to_file(folder / "truth.gpkg")
    fields.sample(frac=0.5, random_state=0).to_file(folder / "fields.gpkg")
    return {
        "product": "crop-type",
        "imagery": {"catalog": catalog.name},
        "time": 2023,
        "labels": {"path": "fields.gpkg", "column": "crop", "per_polygon": 15},
        "model": {"trees": 60},
    }
