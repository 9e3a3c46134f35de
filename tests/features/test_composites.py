import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cubes
from cubes.features.gaps import fill_linear
from tests.support.series import cube_of, random_times, with_gaps


def choose(method, red, nir, cover):
    """The step that the papers would take from one pixel's observations, or None."""
    steps = [step for step in range(len(nir)) if np.isfinite(nir[step])]
    if not steps:
        return None
    if method == "median-nir":
        return sorted(steps, key=lambda step: nir[step])[(len(steps) - 1) // 2]
    if method == "max-ndvi":
        return max(steps, key=lambda step: (nir[step] - red[step]) / (nir[step] + red[step]))
    return min(steps, key=lambda step: cover[step])


def random_cube(seed, steps, missing):
    rng = np.random.default_rng(seed)
    nir = with_gaps(rng, rng.integers(1, 6, (steps, 19)) / 10, missing)  # With many ties.
    red = rng.uniform(0.01, 0.2, nir.shape) + 0 * nir
    cube = cube_of(random_times(rng, steps), red=red, nir=nir).assign_attrs(time_range="2021")
    return cube.assign_coords(cloud_cover=("time", rng.integers(0, 4, steps) * 20.0))


@pytest.mark.parametrize("method", ["median-nir", "max-ndvi", "least-cloudy"])
@given(seed=st.integers(0, 999), steps=st.integers(1, 70), missing=st.floats(0, 0.9))
def test_all_bands_and_the_day_come_from_the_chosen_observation(method, seed, steps, missing):
    cube = random_cube(seed, steps, missing)
    result = cubes.composites(cube, method=method, max_gap=0, day_of_year=True)
    red, nir, months = cube.red.values[:, 0], cube.nir.values[:, 0], cube.time.dt.month.values
    cover, days = cube.cloud_cover.values, cube.time.dt.dayofyear.values
    expected = np.full((3, 12, 19), np.nan)
    for month, pixel in np.ndindex(12, 19):
        own = np.flatnonzero(months == month + 1)
        step = choose(method, red[own, pixel], nir[own, pixel], cover[own])
        if step is not None:
            expected[:, month, pixel] = (
                red[own[step], pixel],
                nir[own[step], pixel],
                days[own[step]],
            )
    np.testing.assert_array_equal(result.values.reshape(3, 12, 19), expected)


@given(seed=st.integers(0, 999), steps=st.integers(1, 70), missing=st.floats(0, 0.9))
def test_median_equals_xarrays(seed, steps, missing):
    cube = random_cube(seed, steps, missing)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        expected = cube.red.groupby("time.month").median().reindex(month=range(1, 13))
    result = cubes.composites(cube, bands=["red"], method="median", max_gap=0)
    np.testing.assert_allclose(result, expected, rtol=1e-6)


@given(
    seed=st.integers(0, 999),
    steps=st.integers(1, 25),
    missing=st.floats(0, 1),
    gap=st.integers(1, 6),
)
def test_gap_filling_equals_pandas_on_gaps_that_are_short_enough(seed, steps, missing, gap):
    rng = np.random.default_rng(seed)
    series = with_gaps(rng, rng.random((steps, 21)), missing)
    for filled, column in zip(fill_linear(series, gap).T, map(pd.Series, series.T), strict=True):
        run = column.isna().groupby(column.notna().cumsum()).transform("sum")
        expected = column.interpolate(limit_area="inside").where(column.notna() | (run <= gap))
        np.testing.assert_allclose(filled, expected, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize(
    ("period", "count", "name", "first_day", "last_day"),
    [
        ("month", 12, "feb", 32, 60),
        ("two-months", 6, "mar_apr", 61, 121),
        ("half-month", 24, "feb2", 47, 60),
        (16, 23, "d352", 353, 366),
        ("10 days", 36, "d350", 351, 366),
    ],
)
def test_intervals_of_a_leap_year(period, count, name, first_day, last_day):
    times = np.arange("2020-01-01", "2021-01-01", dtype="datetime64[D]")
    cube = cube_of(times, ndvi=np.column_stack([-np.arange(366), np.arange(366)]))
    result = cubes.composites(cube, period=period, method="max-ndvi", day_of_year=True)
    assert result.sizes["feature"] == 2 * count
    assert result.sel(feature=f"doy_{name}").values.tolist() == [[first_day, last_day]]


def test_a_season_across_new_year_keeps_its_order_and_an_unsorted_cube_is_sorted():
    cube = cube_of(["2020-02-10", "2019-11-10", "2019-12-10"], nir=[0.5, 0.2, 0.3])
    result = cubes.composites(cube, season_start="09-01").squeeze().to_series()
    assert result.to_dict() == pytest.approx(
        {"nir_nov": 0.2, "nir_dec": 0.3, "nir_jan": 0.4, "nir_feb": 0.5}
    )


def test_indices_come_from_the_filled_bands():
    cube = cube_of(["2021-04-10", "2021-06-10"], red=[0.1, 0.1], nir=[0.1, 0.9])
    assert cubes.composites(cube, bands=["ndvi"]).sel(feature="ndvi_may") == pytest.approx(
        0.4 / 0.6
    )


def test_without_stated_cover_the_least_cloudy_scene_is_measured():
    cube = cube_of(["2021-04-01", "2021-04-11"], nir=[[1, np.nan, np.nan], [2, 2, np.nan]])
    result = cubes.composites(cube.chunk(x=1), method="least-cloudy")
    np.testing.assert_array_equal(result.squeeze(), [2, 2, np.nan])


def test_a_cube_cut_after_the_search_gives_only_its_own_months(farm):
    cube = cubes.load(cubes.search(farm.catalog, time=2023), bands=["nir"])
    assert cubes.composites(cube).sizes["feature"] == 12
    summer = cubes.composites(cube.sel(time=slice("2023-06", "2023-08")))
    assert list(summer.feature.values) == ["nir_jun", "nir_jul", "nir_aug"]
