"""The further cloud tests of Li et al. (2023), and dilation."""

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view

import cubes
from cubes.errors import InputError
from tests.support.items import make_item, utm_grid

BANDS = ("blue", "green", "red", "nir", "swir16")


def masked(items, clouds, **options):
    return np.isnan(cubes.load(items, bands=["red"], clouds=clouds, **options)["red"].values)


def test_whiteness_and_ratio_on_either_side_of_their_thresholds(tmp_path):
    spectra = [
        (3000, 3000, 3000, 4230, 3000),  # White, with a ratio of 1.41.
        (3000, 3000, 3000, 4170, 3000),  # 1.39.
        (2565, 3000, 3435, 6000, 3000),  # A whiteness of 0.29.
        (2535, 3000, 3465, 6000, 3000),  # 0.31.
    ]
    stored = np.uint16(spectra).T[:, None].repeat(4, 1) + 1000  # The tests must see reflectance.
    layers = dict(zip(BANDS, stored, strict=True)) | {"scl": 5}
    properties = {"s2:processing_baseline": "05.00"}
    item = make_item(tmp_path, "scene", layers, grid=utm_grid(4), properties=properties)
    assert list(masked([item], {"spectral": True})[0, 0]) == [True, False, True, False]
    assert not masked([item], {}).any()


def test_the_spectral_test_names_the_bands_that_it_lacks(tmp_path):
    with pytest.raises(InputError, match="needs blue, green, nir, swir16"):
        masked([make_item(tmp_path, "scene", {"red": 1, "scl": 4})], {"spectral": True})


def grow(mask, reach=1):
    return sliding_window_view(np.pad(mask, reach), (2 * reach + 1,) * 2).any(axis=(2, 3))


def shrink(mask):
    return ~grow(~mask)


@pytest.mark.parametrize("chunks", [7, 64])
@pytest.mark.parametrize(("morphology", "dilate"), [(True, 0), (False, 1), (True, 2)])
def test_morphology_and_dilation_follow_their_definition(tmp_path, morphology, dilate, chunks):
    cloud = np.random.default_rng(1).random((30, 30)) < 0.13
    layers = {"red": 500, "scl": np.where(cloud, 9, 4).astype("uint8")}
    item = make_item(tmp_path, "scene", layers, grid=utm_grid(30))
    expected = np.pad(cloud, 8)
    if morphology:
        expected = grow(shrink(shrink(grow(expected))))
    expected = grow(expected, dilate)[8:-8, 8:-8]
    assert 0.05 < expected.mean() < 0.95
    found = masked([item], {"morphology": morphology, "dilate": dilate}, chunks=chunks)
    np.testing.assert_array_equal(found[0], expected)


def test_the_edge_of_a_swath_is_not_grown_like_a_cloud(tmp_path):
    scl = np.tile(np.uint8([0, 0, 4, 4, 4, 4, 4, 9]), (8, 1))
    item = make_item(tmp_path, "scene", {"red": 500, "scl": scl})
    assert list(np.flatnonzero(~masked([item], {"dilate": 2})[0, 4])) == [2, 3, 4]


def test_real_scenes_have_no_seams_and_a_window_sees_the_clouds_beyond_it(shared):
    items = cubes.search(shared / "scenes" / "belgium-2019" / "items.json", time="2019-05/2019-06")
    clouds = {"spectral": True, "morphology": True, "dilate": 3}
    whole = masked(items, clouds)
    assert whole.sum() > masked(items, {}).sum()
    np.testing.assert_array_equal(masked(items, clouds, chunks=33), whole)
    window = cubes.load(items).odc.geobox[11:40, 21:50]
    np.testing.assert_array_equal(masked(items, clouds, grid=window), whole[:, 11:40, 21:50])
