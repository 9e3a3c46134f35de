"""A simulated landscape small enough to map in a second or two."""

import subprocess
import sys
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

import numpy as np
import xarray as xr
import yaml

from pipelines.demo.landscape import Landscape, square_grid
from pipelines.demo.sentinel2 import every, write_scenes

BANDS = ("green", "red", "nir", "swir16")
CROPS = ("maize", "winter wheat", "grass")


@dataclass(frozen=True)
class Farm:
    landscape: Landscape
    catalog: Path
    fields: Path

    @classmethod
    def simulate(cls, folder, *, grid=None, years=(2023,), tiles=None, bands=BANDS, seed=0):
        landscape = Landscape(grid or square_grid(64), crops=CROPS, field_size=9, seed=seed)
        moments = every(20, datetime(years[0], 1, 5), datetime(years[-1] + 1, 1, 1))
        catalog = write_scenes(landscape, folder, moments, tiles=tiles, bands=bands, seed=seed)
        landscape.fields().to_file(folder / "fields.gpkg")
        return cls(landscape, catalog, folder / "fields.gpkg")

    def recipe(self, output, **changes):
        """A quick crop-type recipe. A change of None removes its key."""
        recipe = {
            "product": "crop-type",
            "imagery": {"catalog": str(self.catalog)},
            "time": 2023,
            "labels": {"path": str(self.fields), "column": "crop", "per_polygon": 12},
            "features": {"harmonics": {"bands": ["nir", "ndvi", "swir16"], "order": 2}},
            "model": {"trees": 12, "depth": 3, "folds": 3},
            "cluster": {"workers": 0},
            "output": str(output),
        }
        return {key: value for key, value in (recipe | changes).items() if value is not None}

    @property
    def truth(self):
        """The crop's name in every pixel."""
        return self.landscape.crops[self.landscape.field]


def open_map(output):
    """A run's map as stored, read with plain xarray."""
    return xr.open_zarr(f"{output}/map.zarr", mask_and_scale=False).compute()


def names_in(layer):
    """A class layer's name in every pixel; empty for nodata."""
    names = np.full(256, "", object)
    names[layer.attrs["flag_values"]] = layer.attrs["class_names"]
    return names[layer.values]


def save_recipe(path, recipe):
    path.write_text(yaml.safe_dump(recipe))
    return path


def cropcubes(*arguments, **options):
    """Run the command line in a process of its own."""
    command = [sys.executable, "-m", "pipelines", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=300, **options)
