import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from sklearn.metrics import f1_score

from cubes.assess.disputes import CURVE_ERRORS, dispute_report, judge_block
from cubes.models.growing import Growing, join
from cubes.models.patches import blend, patch_window


def grown_in_tiles(probabilities, size, absent=()):
    padded = np.pad(probabilities, [(0, 0), (0, 1), (0, 1)], constant_values=np.nan)
    height, width = probabilities.shape[1:]
    tiles = {
        (top, left): padded[:, top : top + size + 1, left : left + size + 1]
        for top in range(0, height, size)
        for left in range(0, width, size)
        if (top, left) not in absent
    }
    anchors = join({corner: Growing().borders(tile, corner) for corner, tile in tiles.items()})
    labels = np.full((height, width), 255)
    for (top, left), tile in tiles.items():
        grown, _ = Growing().grow(tile, (top, left), anchors[top, left])
        labels[top : top + size, left : left + size] = grown[:-1, :-1]
    return labels


def test_the_papers_thresholds_and_clashes():
    first = np.array([0.95, 0.5, 0.3, 0.05, 0.29, 0.9, 0.6])
    second = np.array([0.0, 0.2, 0.6, 0.95, 0.1, 0.1, 0.4])
    labels, claims = Growing().grow(np.stack([first, second])[:, None])
    assert labels.tolist() == [[0, 0, 255, 1, 255, 255, 255]]
    assert claims.tolist() == [[1, 1, 2, 1, 0, 0, 0]]


@given(st.integers(0, 10**6), st.integers(2, 25))
def test_any_tiling_grows_what_scipys_propagation_does(seed, size):
    rng = np.random.default_rng(seed)
    probabilities = rng.choice([0.1, 0.5, 0.95], (2, 19, 23), p=[0.56, 0.43, 0.01])
    reached = [
        ndimage.binary_propagation(p > 0.9, np.ones((3, 3)), p >= 0.3) for p in probabilities
    ]
    expected = np.where(np.sum(reached, axis=0) == 1, np.argmax(reached, axis=0), 255)
    assert np.array_equal(grown_in_tiles(probabilities, size), expected)


@pytest.mark.parametrize("anchor", [0, 7])
def test_a_region_crosses_a_corner_between_tiles_that_have_no_imagery(anchor):
    probabilities = np.eye(8)[None] * 0.5
    probabilities[0, anchor, anchor] = 1
    assert np.array_equal(grown_in_tiles(probabilities, 4, [(0, 4), (4, 0)]) == 0, np.eye(8))


def blended(image, window, predict):
    rows, cols = patch_window(window)
    part = image[..., rows.start + 32 : rows.stop + 32, cols.start + 32 : cols.stop + 32]
    return blend(part, window, 1, predict)[0]


def test_patches_cover_any_window_and_fade_into_each_other():
    image = np.broadcast_to(np.arange(-32, 96, dtype="float32"), (1, 1, 128, 128))
    same = blended(image, np.s_[3:50, 0:61], lambda patches: patches[:, 0])
    assert same == pytest.approx(image[0, 0, 35:82, 32:93], abs=1e-4)

    def own_mean(patches):  # Jumps by 16 from each patch to the next.
        return np.broadcast_to(
            patches.mean(axis=(1, 3, 4), keepdims=True)[:, 0], patches[:, 0].shape
        )

    whole = blended(image, np.s_[0:64, 0:64], own_mean)
    assert np.abs(np.diff(whole)).max() == pytest.approx(2, abs=1e-3)
    assert np.array_equal(blended(image, np.s_[13:29, 19:44], own_mean), whole[13:29, 19:44])


def test_the_ndvi_test_follows_the_papers_equations():
    rng = np.random.default_rng(0)
    curves = np.array([[0.2, 0.8, 0.8, 0.2], [0.7, 0.7, 0.2, 0.2], [0.5, 0.5, 0.5, 0.9]])
    truth = rng.integers(3, size=(40, 40)).astype("uint8")
    ndvi = np.moveaxis(curves[truth], -1, 0) + rng.normal(0, 0.03, (4, 40, 40))
    lot = rng.random(truth.shape)
    noisy, refined = np.where(lot < 0.2, (truth + 1) % 3, truth), np.where(lot > 0.95, 0, truth)
    report = dispute_report([judge_block(ndvi, noisy, refined, 100)], "abc")

    series = np.median(ndvi[:, (noisy == 0) & (refined == 0)], axis=1)
    errors = ((ndvi - series[:, None, None]) ** 2).mean(axis=0) / (series**2).mean()
    maps = {"input": noisy, "refined": refined}
    own = {name: errors[(labels == 0) & (noisy != refined)] for name, labels in maps.items()}
    steps = np.linspace(0, max(map(max, own.values())), 20_001)
    assert report["classes"]["a"]["characteristic_series"] == pytest.approx(series, abs=1e-4)
    for name, labels in maps.items():
        found, score = report["classes"]["a"][name], (own[name] < steps[:, None]).mean(axis=1)
        assert found["area"] == pytest.approx(np.trapezoid(score, steps) / steps[-1], abs=1e-3)
        assert found["score"] == pytest.approx((own[name] < CURVE_ERRORS[:, None]).mean(axis=1))
        true_f1 = f1_score(truth.ravel(), labels.ravel(), average="macro")
        assert report["mean_estimated_f1"][name] == pytest.approx(true_f1)
    assert report["nearer"] == {
        "input": (refined != truth).sum(),
        "refined": (noisy != truth).sum(),
    }


def test_a_class_with_too_little_agreement_judges_nothing():
    noisy, refined = np.array([[0, 0, 0, 1, 1, 255]]), np.array([[0, 0, 0, 1, 0, 0]])
    report = dispute_report([judge_block(np.full((2, 1, 6), 0.5), noisy, refined, 3)], "ab")
    assert report["nearer"] == {"input": 0, "refined": 0}
    assert report["classes"]["b"]["input"]["area"] is None
    assert report["classes"]["b"]["input"]["estimated_f1"] is None
