import numpy as np
import pandas as pd
import pytest

import cubes
import pipelines
from cubes.assess.regression import regression_scores
from cubes.models.bagging import POISSON, Bagging, Blocks, fit_bagged
from cubes.models.boosting import Boosting
from cubes.models.conformal import Conformal
from cubes.models.one_against_rest import Ensembling
from cubes.models.tuning import choose


def world(count, seed=0):
    """Two of twelve features matter, and the first also sets the noise."""
    rng = np.random.default_rng(seed)
    values = rng.random((count, 12)).astype("float32")
    mean = 1 + 8 * values[:, 3] + 4 * values[:, 7]
    return values, mean, mean * rng.lognormal(0, 0.05 + 0.5 * values[:, 3])


def test_scores_equal_the_papers_equations():
    y, estimate = np.array([1.0, 2, 3, 6]), np.array([2.0, 2, 2, 5])
    deviance = [np.mean(y * np.log(y / guess) - (y - guess)) for guess in (estimate, 3)]
    a, b = np.log(1 + y), np.log(1 + estimate)
    ccc = 2 * np.cov(a, b, ddof=0)[0, 1] / (a.var() + b.var() + (a.mean() - b.mean()) ** 2)
    expected = {"samples": 4, "rmse": 0.75**0.5, "bias": -0.25, "r2": 1 - 3 / 14, "ccc": ccc}
    expected["d2"] = 1 - deviance[0] / deviance[1]
    assert regression_scores(y, estimate) == pytest.approx(expected)
    assert regression_scores(y[:1], estimate[:1])["r2"] is None


def test_intervals_cover_where_errors_are_small_and_where_they_are_large():
    values, mean, observed = world(4000)
    conformal = Conformal.calibrate(values, observed, mean, np.arange(4000) // 40, 0)
    values, mean, observed = world(8000, seed=1)
    low, high = conformal.bounds(values.T, mean)
    calm, wild = values[:, 3] < 0.25, values[:, 3] > 0.75
    assert [(observed < low).mean(), (observed > high).mean()] == pytest.approx(
        [0.05] * 2, abs=0.015
    )
    for part in (calm, wild):
        assert ((low <= observed) & (observed <= high))[part].mean() == pytest.approx(0.9, abs=0.05)
    assert low.min() >= 0
    assert (high - low)[wild].mean() > 5 * (high - low)[calm].mean()


def test_elimination_finds_the_features_that_matter_and_halving_a_better_rate():
    values, _, observed = world(1500)
    slow = Boosting(trees=10, learning_rate=0.03, depth=3, select=2, select_step=3, tune=12)
    choice = choose(values, observed, np.arange(1500) // 50, slow, POISSON)
    assert list(choice.columns) == [3, 7]
    assert choice.parameters["eta"] > 0.03


def test_a_member_stops_early_and_never_sees_the_test_blocks():
    values, _, observed = world(1000)
    places = pd.DataFrame({"lon": values[:, 0], "lat": values[:, 1], "group": -1})
    bagging = Bagging(trees=500, learning_rate=0.5, select=4)
    blocks = Blocks.of(places, bagging)
    assert not set(blocks.number[blocks.is_test]) & set(blocks.number[~blocks.is_test])
    spoilt, usable = np.where(blocks.is_test, 99, observed), np.ones(1000, bool)
    (trees, chosen), (same, _), (other, _) = (
        fit_bagged(values, target, usable, blocks, bagging, member)
        for target, member in ((observed, 0), (spoilt, 0), (observed, 1))
    )
    assert trees == same != other
    assert chosen["trees"] < 100
    assert np.count_nonzero(chosen["gains"]) <= 4


def test_crop_type_can_select_and_tune(farm, tmp_path):
    model = {"trees": 8, "depth": 3, "folds": 2, "select": 5, "tune": True}
    validation = pipelines.run(farm.recipe(tmp_path, model=model)).metrics["validation"]
    assert len(validation["pooled"]["chosen"]["features"]) == 5
    assert validation["overall_accuracy"] > 0.8
    with pytest.raises(cubes.InputError, match="true, false or a number"):
        pipelines.run(farm.recipe(tmp_path / "other", model={"select": "all"}))


@pytest.mark.parametrize("kind", ["boosted", "forest"])
def test_crop_areas_members_use_only_the_selected_features(kind):
    values, mean, _ = world(600)
    settings = Ensembling(kind=kind, trees=10, select=2, tune=True)
    trees = settings.fit(values, mean > 7, np.arange(600) // 10, 0)
    others = values.copy()
    others[:, [0, 1, 2, 4, 5, 6, 8, 9, 10, 11]] = 0
    np.testing.assert_array_equal(trees.margins(others.T), trees.margins(values.T))
    assert np.corrcoef(trees.margins(values.T)[0], mean)[0, 1] > 0.7
