import numpy as np
import pytest
import xgboost
from hypothesis import given
from hypothesis import strategies as st

from cubes.models.boosting import Trees, class_objective
from cubes.models.forest import Forest


def data(rng, rows, missing):
    values = rng.normal(size=(rows, 6)).astype("float32")
    values[:, 0] = values[:, 0].round()  # Values that sit exactly on thresholds.
    score = values[:, 0] + values[:, 1] * values[:, 2] + rng.normal(0, 0.5, rows)
    values[rng.random(values.shape) < missing] = np.nan
    return values, score


def fit(values, target, rounds=8, **parameters):
    return xgboost.train(
        {"nthread": 1, **parameters}, xgboost.DMatrix(values, target, nthread=1), rounds
    )


@given(
    seed=st.integers(0, 999),
    classes=st.integers(2, 5),
    depth=st.integers(1, 8),
    missing_in_training=st.sampled_from([0, 0.3]),
    pixels=st.sampled_from([1, 511, 1300]),
)
def test_probabilities_equal_xgboosts(seed, classes, depth, missing_in_training, pixels):
    rng = np.random.default_rng(seed)
    values, score = data(rng, 400, missing_in_training)
    target = np.digitize(score, np.quantile(score, np.linspace(0.3, 0.8, classes - 1)))
    booster = fit(values, target, max_depth=depth, max_bin=64, **class_objective(classes))
    trees, unseen = Trees.of(booster), data(rng, pixels, 0.2)[0]
    assert Forest.compile(trees.content()) is not None
    expected = booster.inplace_predict(unseen).reshape(pixels, -1)
    np.testing.assert_allclose(
        trees.probabilities(unseen.T).T[:, -expected.shape[1] :], expected, atol=2e-6
    )


@pytest.mark.parametrize(
    ("parameters", "on_kernel"),
    [
        ({"objective": "count:poisson"}, True),
        ({"objective": "reg:squarederror", "gamma": 1e9}, True),  # Trees of a single leaf.
        ({"num_parallel_tree": 3, "subsample": 0.5, "max_bin": 64}, True),
        ({"max_depth": 14, "min_child_weight": 0}, False),
        ({"max_bin": 4000, "max_depth": 8}, False),
    ],
)
def test_margins_equal_xgboosts_on_the_kernel_and_beyond_its_limits(parameters, on_kernel):
    rng = np.random.default_rng(0)
    values, score = data(rng, 4000, 0.1)
    booster = fit(values, np.exp(score / 3), 25, **parameters)
    trees, unseen = Trees.of(booster), np.vstack([values[:600], data(rng, 600, 0.3)[0]])
    assert (Forest.compile(trees.content()) is not None) == on_kernel
    expected = booster.inplace_predict(unseen, predict_type="margin")
    np.testing.assert_allclose(trees.margins(unseen.T)[0], expected, atol=4e-6)
