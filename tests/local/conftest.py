import numpy as np
import pytest
import rasterio

import cubes
from pipelines.cli import commands
from tests.support.items import utm_grid


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "files").mkdir()
    return tmp_path / "files"


@pytest.fixture
def put(folder):
    """Write a raster of 80 m a side: from one number, a list with one per band, or an array."""

    def write(name, values, dtype="uint16", size=8, left=500_000, nodata=None, **tags):
        values = np.asarray(values, dtype)
        if values.ndim < 2:
            values = values.reshape(-1, 1, 1) * np.ones((size, size), dtype)
        values = values.reshape(-1, size, size)
        grid = utm_grid(size, 80 / size, left)
        profile = {"count": len(values), "dtype": dtype, "nodata": nodata, "crs": "EPSG:32631"}
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        with rasterio.open(
            folder / name, "w", "GTiff", size, size, transform=grid.affine, **profile
        ) as file:
            file.write(values)
            for tag, value in tags.items():
                setattr(file, tag, value)

    return write


@pytest.fixture
def index(caplog):
    """Run `cropcubes index` in this process."""
    caplog.set_level("INFO", "cubes")
    return lambda *words: commands.main(["index", *map(str, words)], standalone_mode=False)


@pytest.fixture
def indexed(folder, index):
    """Index the folder with these options, and give its cube."""

    def load(*options):
        index(folder, *options)
        return cubes.load(cubes.search(folder)).compute(scheduler="synchronous")

    return load
