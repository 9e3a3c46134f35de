"""What finishing does to accuracy on real scenes. `pytest -s` prints the manual's table."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cubes
import pipelines
from tests.support.checkerboard import Checkerboard
from tests.support.farm import names_in

pytestmark = pytest.mark.slow

FINISHES = [(0, 1), (1, 1), (2, 1), (4, 1), (0, 10), (0, 50), (2, 10)]


def scores(name, recipe, output, score):
    keys = {"product": "crop-type", "finishing": {"layers": ["probability"]}, "output": output}
    layers = cubes.open_map(pipelines.run(recipe | keys).output).compute()
    found = {
        (radius, least): score(
            cubes.sieve(cubes.smooth(layers, radius=radius), min_pixels=least)["crop"]
        )
        for radius, least in FINISHES
    }
    print(name, {finish: round(float(value), 3) for finish, value in found.items()})
    return found


@pytest.mark.parametrize("year", [2018, 2019])
def test_light_smoothing_does_no_harm_on_belgian_fields(shared, tmp_path, year):
    board = Checkerboard(shared, tmp_path, year)
    labels = {"path": board.raster, "legend": board.scene / "legend.csv"}
    recipe = {"imagery": board.scene / "items.json", "time": year, "labels": labels}
    found = scores(year, recipe, tmp_path / "out", board.agreement)
    assert min(found[2, 1], found[0, 10]) >= found[0, 1] - 0.005


def test_light_smoothing_does_no_harm_on_modis_fields(shared, tmp_path):
    scene = shared / "scenes/mato-grosso"
    labels = pd.read_csv(scene / "samples.csv")
    held = labels.sample(frac=1 / 3, random_state=0)
    labels.drop(held.index).to_csv(tmp_path / "training.csv", index=False)
    held = held[held["from"] == "2011-09-01"]
    points = gpd.points_from_xy(held["longitude"], held["latitude"], crs=4326)

    def score(crop):
        at = points.to_crs(crop.odc.crs.wkt)
        found = crop.sel(x=xr.DataArray(at.x), y=xr.DataArray(at.y), method="nearest")
        return np.mean(names_in(found) == held["label"])

    recipe = {"imagery": scene / "items.json", "time": 2011, "season_start": "09-01"}
    found = scores(
        "Mato Grosso", recipe | {"labels": tmp_path / "training.csv"}, tmp_path / "out", score
    )
    assert found[1, 1] >= found[0, 1] - 0.015
