import numpy as np
import pymannkendall
import pytest
import rasterio
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import cubes
from cubes.features.gaps import fill_linear
from cubes.features.seasonal import SeasonalFill, fill_weighted


@settings(max_examples=150, deadline=None, derandomize=True)
@given(st.lists(st.sampled_from([np.nan, 0, 0.5, 1, 2, 2.5, 7]), min_size=1, max_size=25))
def test_trends_equal_pymannkendall_and_polyfit_with_ties_and_missing_years(series):
    values, years = np.array(series), 2000 + np.arange(len(series))
    found = cubes.trend(xr.DataArray(values, {"year": years}), significance=1)
    known = ~np.isnan(values)
    if known.sum() < 3:
        assert np.isnan([found["trend"], found["trend_p"]]).all()
        return
    assert found["trend_p"] == pytest.approx(pymannkendall.original_test(values).p, abs=1e-6)
    assert found["trend"] == pytest.approx(np.polyfit(years[known], values[known], 1)[0], abs=1e-6)


def test_a_lazy_packed_shuffled_stack_of_dates_keeps_only_significant_slopes():
    years = np.array([2012, 2001, 2003, 2004, 2008, 2010, 2015])
    stored = np.array([10 * (years - 2000), [5, 4, 6, 4, 5, 6, 4]], "int16").T[:, None]
    stored[2] = -1
    times = {"time": [np.datetime64(f"{year}-07-01", "ns") for year in years]}
    attrs = {"scale_factor": 0.01, "_FillValue": -1, "units": "m"}
    found = cubes.trend(xr.DataArray(stored, times, ("time", "y", "x"), attrs=attrs).chunk(1))
    assert found["trend"].chunks
    assert found["trend"].units == "m year-1"
    np.testing.assert_allclose(found["trend"], [[0.1, np.nan]], rtol=1e-6)
    assert found["trend_p"][0, 1] > 0.5


def test_a_stack_that_is_not_yearly_is_refused():
    months = xr.DataArray(np.arange(5), {"time": xr.date_range("2020", periods=5, freq="MS")})
    with pytest.raises(cubes.InputError, match="several steps in one year"):
        cubes.trend(months)
    with pytest.raises(cubes.InputError, match="dimension `year`"):
        cubes.trend(months.rename(time="band"))


def test_filling_follows_the_published_weights():
    rng = np.random.default_rng(0)
    series = np.where(rng.random((138, 300)) < 0.5, np.nan, rng.random((138, 300))).astype("f4")
    series[:, 0] = np.nan
    filled = fill_weighted(series, SeasonalFill().weights(np.arange(138), 6))
    known = ~np.isnan(series)
    assert np.isnan(filled[:, 0]).all()
    assert (filled[known] == series[known]).all()
    for step in np.flatnonzero(~known[:, 299]):
        lag = abs(np.arange(138) - step)
        weight = 10 ** (-4.5 * 2 * np.minimum(lag % 6, 6 - lag % 6) / 6 - 4.6 * lag / 138)
        expected = np.average(series[known[:, 299], 299], weights=weight[known[:, 299]])
        assert filled[step, 299] == pytest.approx(expected, rel=1e-5)


def test_hidden_real_values_are_filled_better_than_linearly(shared):
    files = sorted((shared / "rasters/netherlands-landsat/ndvi/gappy").glob("*.tif"))
    stack = np.ma.array([rasterio.open(file).read(1, masked=True).ravel() for file in files])
    truth = stack.astype("float32").filled(np.nan)
    hidden = ~np.isnan(truth) & (np.random.default_rng(0).random(truth.shape) < 0.1)
    gappy = np.where(hidden, np.float32("nan"), truth)
    seasonal = fill_weighted(gappy, SeasonalFill().weights(np.arange(24), 4))
    linear = fill_linear(gappy, 24)
    both = hidden & ~np.isnan(linear)
    errors = [np.sqrt(np.mean((f[both] - truth[both]) ** 2)) for f in (seasonal, linear)]
    print(f"{both.sum()} of {hidden.sum()} values, SD {truth[both].std():.2f}: RMSE {errors}")
    assert not np.isnan(seasonal[:, ~np.isnan(gappy).all(axis=0)]).any()
    assert errors[0] < errors[1]
