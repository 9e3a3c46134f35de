import json

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import xgboost
from hypothesis import given
from hypothesis import strategies as st
from odc.geo.geobox import GeoBox
from odc.geo.xr import xr_coords
from sklearn import metrics

import cubes
from cubes.assess.accuracy import accuracy_report, confusion_matrix
from cubes.assess.splits import spatial_folds
from tests.support.series import cube_of

QUICK = {"trees": 10, "depth": 2, "folds": 3}


def region(west, east, low, high, count=200, noise=0.0, seed=0):
    """Samples between two longitudes, of class `low` where the feature is negative."""
    rng = np.random.default_rng(seed)
    value = rng.choice([-1.0, 1.0], count)
    label = np.where((value > 0) ^ (rng.random(count) < noise), high, low)
    points = gpd.points_from_xy(rng.uniform(west, east, count), rng.uniform(41, 44, count))
    return gpd.GeoDataFrame({"label": label, "value": value}, geometry=points, crs=4326)


def mapped_along_longitude(model, value):
    """The class given to a constant feature, every tenth of a degree from 0 to 20 east."""
    grid = GeoBox.from_bbox((0, 42, 20, 42.1), resolution=0.1)
    coords = xr_coords(grid, dims=("y", "x")) | {"feature": ["value"]}
    features = xr.DataArray(np.full((1, *grid.shape), value), coords, ("feature", "y", "x"))
    crop = cubes.predict(model, features.chunk(x=37)).crop
    return pd.Series(np.array(model.classes)[crop.values[0]], crop.x.values.round(2))


@pytest.mark.parametrize(("noisy", "border"), [(0, 4.5), (1, 5.5)])
def test_the_more_accurate_cell_wins_the_overlap_under_one_legend(noisy, border):
    west = region(1, 4, "barley", "maize", noise=0.2 * (noisy == 0))
    east = region(6, 9, "rice", "maize", noise=0.2 * (noisy == 1), seed=1)
    model = cubes.train(pd.concat([west, east]), **QUICK)
    assert model.classes == ("barley", "maize", "rice")
    low = mapped_along_longitude(model, -1.0)
    assert set(low[:border]) == {"barley"}
    assert set(low[border:10.5]) == {"rice"}
    assert set(mapped_along_longitude(model, 1.0)) == {"maize"}


def test_a_cell_with_few_labels_uses_the_pooled_model_and_says_so():
    parts = [region(1, 4, "a", "b", 300), region(6, 9, "c", "b", 120), region(16, 19, "c", "b", 20)]
    model = cubes.train(pd.concat(parts), **QUICK)
    cells = model.metrics["cells"]
    assert {name: cell["model"] for name, cell in cells.items()} == {
        "N40E0": "local",
        "N40E5": "local",
        "N40E15": "pooled",
    }
    assert set(mapped_along_longitude(model, -1.0)[10.5:]) == {"a"}
    # Every sample is scored once, by the model that maps its place: wrong for the last cell's c.
    wrong = (parts[2]["label"] == "c").sum()
    assert model.metrics["samples"] == 440
    assert model.metrics["overall_accuracy"] == pytest.approx(1 - wrong / 440)


def test_validation_does_not_reward_remembering_polygons(caplog):
    rng = np.random.default_rng(0)
    field = np.repeat(np.arange(60), 20)
    points = gpd.points_from_xy(3 + rng.random(1200) / 50, 50 + rng.random(1200) / 50)
    table = {"label": rng.choice(["a", "b"], 60)[field], "id": field * 1.0, "group": field}
    samples = gpd.GeoDataFrame(table, geometry=points, crs=4326)
    options = {"trees": 30, "learning_rate": 0.5}
    assert cubes.train(samples, **options).metrics["overall_accuracy"] < 0.7
    assert "likely too high" not in caplog.text
    assert cubes.train(samples.drop(columns="group"), **options).metrics["overall_accuracy"] > 0.95
    assert "likely too high" in caplog.text


@given(
    seed=st.integers(0, 99), degrees=st.sampled_from([0.005, 0.1, 8]), count=st.integers(30, 300)
)
def test_folds_keep_blocks_and_polygons_whole_at_any_scale(seed, degrees, count):
    rng = np.random.default_rng(seed)
    lon, lat = rng.random((2, count)) * degrees
    group = np.where(np.arange(count) < 20, np.arange(count) % 4, -1)
    samples = pd.DataFrame({"lon": lon, "lat": lat, "group": group, "label": rng.choice(3, count)})
    again = pd.concat([samples, samples.assign(label=0)], ignore_index=True)  # Another season.
    split = spatial_folds(again, 5)
    assert split.folds == 5
    assert split.block_metres <= 51_200
    np.testing.assert_array_equal(split.fold[:count], split.fold[count:])
    assert all(len(set(split.fold[:count][group == n])) == 1 for n in range(4))


def test_labels_in_one_place_give_a_model_without_a_score():
    samples = region(3, 4, "a", "b").assign(group=7)
    assert cubes.train(samples, **QUICK).metrics["overall_accuracy"] is None


@given(seed=st.integers(0, 999), classes=st.integers(2, 5))
def test_accuracy_measures_equal_scikit_learns(seed, classes):
    truth, guess = np.random.default_rng(seed).integers(classes, size=(2, 200))
    report = accuracy_report(confusion_matrix(truth, guess, classes), "abcde"[:classes])
    assert report["confusion_matrix"]["counts"] == metrics.confusion_matrix(truth, guess).tolist()
    assert report["overall_accuracy"] == pytest.approx(metrics.accuracy_score(truth, guess))
    assert report["kappa"] == pytest.approx(metrics.cohen_kappa_score(truth, guess))
    own = [
        [c[key] for c in report["classes"].values()]
        for key in ("users_accuracy", "producers_accuracy", "f1")
    ]
    np.testing.assert_allclose(own, metrics.precision_recall_fscore_support(truth, guess)[:3])


class TestSavedModel:
    @pytest.fixture
    def folder(self, tmp_path):
        cubes.train(region(1, 4, "a", "b", noise=0.1), **QUICK).save(tmp_path)
        return tmp_path

    def test_is_xgboosts_own_format_and_was_refitted_on_all_samples(self, folder):
        booster = xgboost.Booster(model_file=folder / "pooled.xgboost.json")
        assert booster.num_boosted_rounds() == 10
        assert list(booster.inplace_predict(np.array([[-1], [1]])) > 0.5) == [False, True]
        assert (
            json.loads((folder / "model.json").read_text())["members"]["pooled"]["samples"] == 200
        )
        assert set(mapped_along_longitude(cubes.load_model(folder), 1.0)) == {"b"}

    def test_a_changed_file_is_refused(self, folder):
        (folder / "pooled.xgboost.json").write_text("{}")
        with pytest.raises(cubes.InputError, match="has changed"):
            cubes.load_model(folder)

    def test_a_later_format_is_refused(self, folder):
        (folder / "model.json").write_text('{"format_version": 99}')
        with pytest.raises(cubes.InputError, match="Upgrade"):
            cubes.load_model(folder)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bands": ["red"]}, "needs the features nir_c.*does not know red_c"),
        ({"bands": ["nir"], "frequency": 2}, "frequency 1.*frequency 2"),
        ({"bands": ["nir"], "season_start": "09-01"}, "from 01-01.*from 09-01"),
    ],
)
def test_a_model_refuses_other_features_by_name(options, message):
    cube = cube_of(["2021-01-01"], nir=[1], red=[1])
    trained = cubes.harmonics(cube, bands=["nir"])
    samples = region(1, 4, "a", "b").assign(**dict.fromkeys(trained.feature.values, 1.0))
    samples.attrs["features"] = trained.definition.to_series().to_dict()
    with pytest.raises(cubes.InputError, match=message):
        cubes.predict(cubes.train(samples, **QUICK), cubes.harmonics(cube, **options))
