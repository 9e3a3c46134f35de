from datetime import datetime, timedelta

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import savgol_filter

from cubes.features.regular import Series
from cubes.features.smoothing import drop_dips, savitzky_golay, whittaker
from cubes.features.spec import FeatureSpec


@given(st.integers(0, 10**6), st.integers(1, 46), st.sampled_from([0.01, 1, 500]))
@settings(max_examples=40, derandomize=True, deadline=None)
def test_whittaker_equals_a_dense_solve_between_the_first_and_last_observation(seed, steps, lam):
    rng = np.random.default_rng(seed)
    series = rng.random((steps, 6), "float32")
    series[rng.random(series.shape) < rng.random(6)] = np.nan
    for values, smooth in zip(series.T, whittaker(series, lam).T, strict=True):
        expected, seen = values.copy(), np.flatnonzero(~np.isnan(values))
        if len(seen) > 1:
            own = values[seen[0] : seen[-1] + 1]
            d = np.diff(np.eye(len(own)), 2, axis=0)
            matrix = np.diag(~np.isnan(own)) + lam * d.T @ d
            expected[seen[0] : seen[-1] + 1] = np.linalg.solve(matrix, np.nan_to_num(own))
        np.testing.assert_allclose(smooth, expected, atol=1e-4)


def test_savitzky_golay_has_the_published_weights_and_ignores_missing_ends():
    pulse = np.float32([0, 0, 0, 0, 35, 0, 0, 0, 0])[:, None]
    np.testing.assert_allclose(savitzky_golay(pulse, 5, 2)[2:7, 0], [-3, 12, 17, 12, -3], 1e-5)
    series = np.float32([0.2, 0.5, np.nan, 0.9, 0.4, 0.3, np.nan, np.nan])[:, None]
    expected = savgol_filter([0.2, 0.5, 0.7, 0.9, 0.4, 0.3], 5, 2, mode="nearest")
    np.testing.assert_allclose(
        savitzky_golay(series, 5, 2)[:, 0], [*expected, np.nan, np.nan], 1e-5
    )


def test_a_cloud_is_dropped_and_a_harvest_is_kept():
    series = np.float32([0.8, 0.2, 0.8, 0.3, 0.3, 0.8, 0.1])[:, None]
    assert np.isnan(drop_dips(series, 0.3)[:, 0]).tolist() == [0, 1, 0, 0, 0, 0, 0]


@pytest.mark.parametrize("year", [2010, 2011, 2012])
def test_terra_and_aqua_fill_every_step_of_a_season_across_new_year(year):
    starts = [datetime(y, 1, 1) + timedelta(d) for y in (year, year + 1) for d in range(0, 365, 8)]
    own = starts[31:77]  # From day 249.
    assert set(Series(step=8).steps_of(own, year, "09-01")) >= set(range(45))
    assert Series().steps_of(own[1::2], year, "09-01").tolist() == list(range(23))


@pytest.mark.parametrize("smoothing", ["none", "whittaker", "savitzky-golay"])
def test_any_product_can_ask_for_a_series(smoothing):
    time = np.arange("2019-01-01", "2020-01-01", 16, dtype="datetime64[D]")
    line = np.linspace(0.1, 0.76, 23, dtype="float32")
    values = np.tile(line[:, None, None], (1, 2, 2))
    values[5:8, 0] = np.nan
    cube = xr.Dataset({"nir": (("time", "y", "x"), values)}, {"time": time}).chunk(y=1)
    spec = FeatureSpec.parse({"series": {"smoothing": smoothing}}).resolve(["nir"], ["nir"])
    features = spec.apply(cube, "01-01")
    assert features.chunks
    assert features["feature"].values[[0, -1]].tolist() == ["nir_s000", "nir_s352"]
    np.testing.assert_allclose(features[2:-2, 0, 0], line[2:-2], atol=1e-5)
