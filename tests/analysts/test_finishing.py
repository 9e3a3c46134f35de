import numpy as np
import pytest
import rasterio.features
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import signal, stats
from shapely.geometry import shape

import cubes
import pipelines
from cubes.finishing.neighbourhoods import Finishing, entropy, margin, sieved, smoothed
from tests.support.farm import open_map

speckled = arrays("uint8", (12, 14), elements=st.sampled_from([0, 0, 1, 1, 2]), fill=st.nothing())


def probabilities(*size, seed=0):
    values = np.random.default_rng(seed).dirichlet([0.4] * 3, size).astype("float32")
    return np.moveaxis(values, -1, 0).copy()


def patch_sizes(codes):
    """Each pixel's patch's area, by GDAL's polygons."""
    found = [(p, shape(p).area) for p, _ in rasterio.features.shapes(codes, connectivity=4)]
    return rasterio.features.rasterize(found, codes.shape)


def test_smoothing_is_a_gaussian_mean_of_the_known_pixels():
    values = probabilities(9, 11)
    values[:, 2:4, 5] = np.nan
    weights = np.outer(*[np.exp(-0.5 * (np.arange(-3, 4) / 1.5) ** 2)] * 2)
    known = ~np.isnan(values[0])
    sums = [signal.convolve2d(np.nan_to_num(image), weights, "same") for image in values]
    expected = np.where(known, sums / signal.convolve2d(known, weights, "same"), np.nan)
    np.testing.assert_allclose(smoothed(values, 3), expected, rtol=1e-5)


def test_margin_and_entropy_follow_their_definitions():
    values = probabilities(5, 6)
    values[:, 0, 0], values[:, 0, 1], values[:, 0, 2] = [1, 0, 0], 1 / 3, np.nan
    np.testing.assert_allclose(entropy(values), stats.entropy(values, base=3), atol=1e-6)
    np.testing.assert_array_equal(margin(values), np.diff(np.sort(values, axis=0), axis=0)[-1])


@given(speckled, st.integers(2, 9))
def test_sieving_leaves_no_small_patch_and_every_large_one(codes, least):
    is_large, result = patch_sizes(codes) >= least, sieved(codes, least)
    assert np.array_equal(result[is_large], codes[is_large])
    assert (patch_sizes(result) >= least).all() if is_large.any() else (result == codes).all()


def test_specks_go_as_with_gdal_and_nodata_neither_grows_nor_shrinks():
    codes = np.zeros((20, 20), "uint8")
    codes[:, 10:], codes[3:5, 3:5], codes[10, 12:17], codes[15:18, 2:5] = 1, 2, 0, 2
    assert np.array_equal(sieved(codes, 6), rasterio.features.sieve(codes, 6))
    codes[14:19, 14:19], codes[16, 16], codes[0, 0] = 255, 0, 255
    assert np.array_equal(sieved(codes, 6)[14:19, 14:19], codes[14:19, 14:19])
    assert sieved(codes, 6)[0, 0] == 255


@pytest.mark.parametrize(("smooth", "least"), [(3, 1), (0, 14), (1, 40)])
def test_the_halo_is_enough_even_where_nearly_all_is_speckle(smooth, least):
    values, finishing = (
        probabilities(30, 260, seed=least),
        Finishing(smooth=smooth, min_pixels=least),
    )
    whole, halo = finishing.apply(values), finishing.halo
    for left in range(halo, 260 - halo, 7):
        codes, more = finishing.apply(values[..., left - halo : left + 1 + halo])
        assert np.array_equal(codes[:, halo], whole[0][:, left])
        assert np.array_equal(more["confidence"][:, halo], whole[1]["confidence"][:, left])


def test_a_recipe_in_tiles_equals_python_in_other_chunks(hostile, tmp_path):
    recipe, finished = hostile
    unasked = {"fields": None, "suggest_labels": False, "suspect_labels": False, "tile_size": 64}
    raw = pipelines.run(
        recipe | unasked | {"finishing": {"layers": ["probability"]}, "output": tmp_path}
    )
    layers = cubes.open_map(raw.output).chunk(y=20, x=50)
    layers = cubes.sieve(cubes.smooth(layers, radius=2), min_pixels=6)
    layers, expected = layers.merge(cubes.uncertainty(layers)), cubes.open_map(finished.output)
    assert layers["crop"].chunks
    xr.testing.assert_equal(layers, expected)
    assert (expected["crop"] != open_map(raw.output)["crop"]).any()
    counted = np.bincount(expected["crop"].values.ravel()).tolist()
    assert counted == list(finished.metrics["map"]["pixels"]["2023"].values())


def test_probabilities_change_nothing_else_and_a_finished_map_keeps_its_model(steps, tmp_path):
    _, features, _, model = steps
    plain, layers = (
        cubes.predict(model, features),
        cubes.predict(model, features.chunk(x=40), probabilities=True),
    )
    xr.testing.assert_equal(plain, layers.drop_vars(["probability", "class"]))
    np.testing.assert_allclose(layers["probability"].sum("class"), 1, atol=1e-6)
    cubes.write(smooth := cubes.smooth(layers), tmp_path)
    xr.testing.assert_equal(cubes.open_map(tmp_path)["crop"], smooth["crop"])
    assert cubes.load_model(tmp_path).classes == model.classes

    without = cubes.sieve(plain, min_pixels=30)
    assert np.array_equal(without["confidence"].isnull(), without["crop"] != plain["crop"])
    assert without["confidence"].isnull().any()
    with pytest.raises(cubes.InputError, match="probabilities=True"):
        cubes.smooth(plain)
    with pytest.raises(cubes.InputError, match="less than or equal to 256"):
        cubes.sieve(plain, min_pixels=1000)
