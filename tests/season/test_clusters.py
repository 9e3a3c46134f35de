import numpy as np
import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist
from scipy.stats import entropy
from sklearn.cluster import KMeans

from cubes.assess.timeliness import season_curve, shannon
from cubes.models.kmeans import cluster_sums, fit_centres, move_centres, nearest, snap
from cubes.models.mapcurves import OVERLAP, Translation
from cubes.models.phenology import Profile, SeasonModel


@given(st.integers(0, 10**6), st.integers(1, 46), st.integers(1, 1500))
@settings(max_examples=25, derandomize=True, deadline=None)
def test_the_nearest_centre_is_exact_even_among_near_ties(seed, steps, count):
    rng = np.random.default_rng(seed)
    middles = rng.random((3, steps))
    points, centres = (
        snap(middles[rng.integers(0, 3, n)] + rng.integers(0, 3, (n, steps)) / 4096)
        for n in (600, count)
    )
    assert (nearest(points, centres) == cdist(points, centres, "sqeuclidean").argmin(axis=1)).all()


def test_a_round_in_parts_is_scikit_learns_round():
    points = snap(np.random.default_rng(0).random((3000, 12)))
    sums = sum(cluster_sums(part, points[:20]) for part in np.array_split(points[::-1], 7))
    assert (sums == cluster_sums(points, points[:20])).all()
    theirs = KMeans(20, init=points[:20], n_init=1, max_iter=1).fit(points).cluster_centers_
    np.testing.assert_allclose(move_centres(points[:20], sums)[0], theirs, atol=1.3e-4)


def test_fitting_is_seeded_and_as_tight_as_scikit_learns():
    points = snap(np.random.default_rng(0).random((2000, 5)))
    centres = fit_centres(points, 30, 1)
    assert (centres == fit_centres(points, 30, 1)).all()
    assert (centres != fit_centres(points, 30, 2)).any()
    inertia = cdist(points, centres, "sqeuclidean").min(axis=1).sum()
    assert inertia < 1.03 * KMeans(30, random_state=0).fit(points).inertia_
    assert len(fit_centres(points[:3].repeat(9, axis=0), 30, 0)) == 3


def overlaps(*rows):
    return pd.DataFrame(rows, columns=[*OVERLAP, "count"])


def test_mapcurves_prefers_fit_to_majority_and_falls_back_on_the_pooled_table():
    table = overlaps(("a", 0, "maize", 60), ("a", 0, "rice", 40), ("a", 1, "maize", 540))
    table = pd.concat([table, overlaps(("b", 0, "maize", 10))], ignore_index=True)
    translation = Translation.of(table, ("maize", "rice"), np.float32([[0], [1], [0.25]]))
    np.testing.assert_allclose(translation.table("a")[:2], [[1, 0.4, 0.4], [0, 1, 0.9]], 1e-6)
    expected = [[0, 1, 1], [0, 1, 540 / 610], [1, 0, 0]]  # Its own, pooled, and never labelled.
    np.testing.assert_allclose(translation.table("b"), expected, 1e-6)


def test_a_pixel_is_withheld_until_a_fifth_of_its_phenoregions_amplitude():
    profile = Profile(
        features={"series": {"bands": "ndvi"}}, season_start="01-01", first=0, count=4
    )
    centres = np.float32([[0.25, 0.25, 0.75, 0.25], [0.75, 0.75, 1, 0.75]])
    table = overlaps(("a", 0, "maize", 1), ("a", 1, "wood", 1))
    model = SeasonModel(profile, ("maize", "wood"), centres, table, None)
    raw = np.float32([[0.25, 0.34], [0.25, 0.36], [0.75, 0.79], [0.81, np.nan], [np.nan] * 2]).T
    verdict = model.classify(raw, pd.Categorical(["a"] * 5), "clusters", 0.2)
    assert verdict.crop.tolist() == [255, 0, 255, 1, 255]
    assert verdict.phenoregion.tolist() == [65535, 0, 65535, 1, 65535]


def test_withheld_pixels_count_as_wrong():
    (step,) = season_curve(np.array([[[3, 1, 4], [0, 2, 0]]]), ["a", "b"])
    assert (step["overall_accuracy"], step["mapped_share"]) == (0.5, 0.6)
    assert (step["users_accuracy"]["a"], step["producers_accuracy"]["a"]) == (1, 3 / 8)
    np.testing.assert_allclose(shannon([3, 0, 9, 20]), entropy([3, 0, 9, 20]))
