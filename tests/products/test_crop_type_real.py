"""crop-type on real scenes, with default settings."""

import geopandas as gpd
import pandas as pd
import pytest
import rasterio

import cubes
import pipelines
from tests.support.checkerboard import Checkerboard
from tests.support.farm import names_in, open_map


@pytest.fixture
def belgium(shared, tmp_path):
    return Checkerboard(shared, tmp_path)


@pytest.mark.parametrize("kind", ["raster", pytest.param("polygons", marks=pytest.mark.slow)])
def test_belgium_by_recipe(belgium, tmp_path, kind):
    labels = {
        "raster": {"path": belgium.raster, "legend": belgium.scene / "legend.csv"},
        "polygons": {"path": belgium.polygons, "column": "crop"},
    }
    recipe = {
        "product": "crop-type",
        "imagery": {"catalog": belgium.scene / "items.json"},
        "time": "2019-01-01/2019-12-31",
        "labels": labels[kind],
        "output": tmp_path / "out",
    }
    score = belgium.score(pipelines.run(recipe).output)
    print(f"belgium-2019, {kind}: {score:.3f}")
    assert score >= 0.92


def test_belgium_by_the_seven_calls(belgium, tmp_path):
    items = cubes.search(belgium.scene / "items.json", time="2019")
    cube = cubes.load(items)
    features = cubes.harmonics(cube)
    samples = cubes.sample(features, cubes.read_labels(belgium.polygons, column="crop"))
    model = cubes.train(samples)
    cubes.write(cubes.predict(model, features), tmp_path / "out")

    score = belgium.score(tmp_path / "out")
    print(f"belgium-2019, seven calls: {score:.3f}")
    assert score >= 0.92
    assert cubes.load_model(tmp_path / "out/models").classes == model.classes


@pytest.mark.parametrize("year", [2010, 2011])
def test_mato_grosso_maps_a_season_from_its_dated_labels(shared, tmp_path, year):
    scene = shared / "scenes/mato-grosso"
    labels = pd.read_csv(scene / "samples.csv")
    held = labels.sample(frac=1 / 3, random_state=0)
    labels.drop(held.index).to_csv(tmp_path / "training.csv", index=False)
    recipe = {
        "product": "crop-type",
        "imagery": {"catalog": scene / "items.json"},
        "time": f"{year}-09-01/{year + 1}-08-31",
        "season_start": "09-01",
        "labels": {"path": tmp_path / "training.csv", "column": "label"},
        "output": tmp_path / "out",
    }
    crop = open_map(pipelines.run(recipe).output).crop

    held = held[held["from"] == f"{year}-09-01"]
    with rasterio.open(tmp_path / "out/cog/crop.tif") as file:
        points = gpd.points_from_xy(held["longitude"], held["latitude"], crs=4326).to_crs(file.crs)
        rows, cols = rasterio.transform.rowcol(file.transform, points.x, points.y)
    score = (names_in(crop)[rows, cols] == held["label"]).mean()
    print(f"mato-grosso {year}: {score:.3f} of {len(held)}")
    assert set(crop.attrs["class_names"]) == set(held["label"])
    assert score >= 0.95
