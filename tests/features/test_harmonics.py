import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import cubes
from tests.support.series import cube_of, random_times, with_gaps


def design(times, origin, order=3, frequency=1.0):
    t = (times - np.datetime64(origin)) / np.timedelta64(365, "D")
    waves = [
        f(2 * np.pi * frequency * k * t) for k in range(1, order + 1) for f in (np.cos, np.sin)
    ]
    return np.column_stack([np.ones(len(t)), *waves])


def assert_is_least_squares(fitted, matrix, series):
    """Compare every well-conditioned pixel with NumPy, and give how many there were."""
    compared = 0
    for coefficients, values in zip(fitted.T, series.T, strict=True):
        seen = np.isfinite(values)
        if seen.sum() < matrix.shape[1]:
            assert np.isnan(coefficients).all()
        elif np.linalg.cond(matrix[seen]) < 25:
            expected = np.linalg.lstsq(matrix[seen], values[seen].astype("float64"))[0]
            np.testing.assert_allclose(coefficients, expected, rtol=1e-5, atol=1e-6)
            compared += 1
        else:
            assert np.isfinite(coefficients).all()
    return compared


@given(
    seed=st.integers(0, 999),
    steps=st.integers(1, 50),
    pixels=st.sampled_from([1, 7, 257]),
    order=st.integers(1, 4),
    frequency=st.sampled_from([0.5, 1.0, 1.5]),
    missing=st.floats(0, 0.8),
)
def test_equals_numpy_least_squares(seed, steps, pixels, order, frequency, missing):
    rng = np.random.default_rng(seed)
    times = random_times(rng, steps)
    red, nir = with_gaps(rng, rng.random((2, steps, pixels)), missing)  # Each with its own gaps.
    cube = cube_of(times, red=red, nir=nir, twin=2 * nir)
    fitted = cubes.harmonics(cube, order=order, frequency=frequency).values
    matrix = design(times, "2021-01-01", order, frequency)
    for band, series in zip(fitted.reshape(3, -1, pixels), (red, nir, 2 * nir), strict=True):
        assert_is_least_squares(band, matrix, series)


def test_real_pixels_equal_numpy_on_the_exact_times(shared):
    items = cubes.search(shared / "scenes/belgium-2019/items.json", time=2019)
    cube = cubes.load(items, bands=["green", "nir"]).isel(y=slice(0, 64, 4)).compute()
    fitted = cubes.harmonics(cube, bands=["gcvi"])
    gcvi = (cube.nir / cube.green - 1).values.reshape(cube.sizes["time"], -1)
    matrix = design(cube.time.values, "2019-01-01")
    assert assert_is_least_squares(fitted.values.reshape(7, -1), matrix, gcvi) > 1000
    assert list(fitted.feature.values[:3]) == ["gcvi_c", "gcvi_cos1", "gcvi_sin1"]


def test_time_counts_from_the_seasons_start_across_new_year():
    times = np.datetime64("2019-09-05T06:00") + np.arange(0, 355, 12) * np.timedelta64(1, "D")
    truth = np.array([0.4, 0.2, -0.1, 0, 0.05, 0.03, 0])
    cube = cube_of(times, ndvi=design(times, "2019-09-01") @ truth)
    np.testing.assert_allclose(
        cubes.harmonics(cube, season_start="09-01").squeeze(), truth, atol=1e-6
    )


@pytest.mark.parametrize("days", [10, 60, 120, 180])
def test_a_long_gap_gives_tame_coefficients_that_still_fit(days):
    rng = np.random.default_rng(days)
    offsets = np.linspace(0, days, 14)
    times = np.datetime64("2021-04-01") + (offsets * 24).astype("timedelta64[h]")
    curve = 0.2 + 0.5 * np.sin(offsets / 200 * np.pi) ** 2
    series = curve[:, None] + rng.normal(0, 0.03, (14, 300))
    matrix = design(times, "2021-01-01")
    fitted = cubes.harmonics(cube_of(times, ndvi=series)).values[:, 0]
    assert np.abs(np.linalg.lstsq(matrix, series)[0]).max() > 1
    assert np.abs(fitted).max() < 0.7
    assert np.sqrt(np.mean((matrix @ fitted - series) ** 2)) < 0.04


def test_chunks_and_packing_change_no_bit(farm):
    items = cubes.search(farm.catalog)
    plain = cubes.load(items).compute()
    packed = cubes.load(items, packed=True).compute().chunk(time=5, y=23, x=40)
    for features in (cubes.harmonics, cubes.composites):
        xr.testing.assert_identical(
            features(packed, bands=["nir", "ndvi"]).compute(),
            features(plain, bands=["nir", "ndvi"]),
        )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"order": 0}, "'order' should be greater"),
        ({"min_observations": 5}, "at least 7"),
        ({"season_start": "13-01"}, "MM-DD"),
        ({"bands": ["ndvi"]}, "'ndvi' needs the band 'red'"),
        ({"bands": ["nri"]}, "No band or index 'nri'"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(cubes.InputError, match=message):
        cubes.harmonics(cube_of(["2021-01-01"], nir=[1]), **options)
