import numpy as np
import pandas as pd
import pytest
import shapely
import xgboost
from hypothesis import given
from hypothesis import strategies as st

from cubes.assess.thresholds import Search, ranks
from cubes.geometry import bounds_of
from cubes.models.one_against_rest import Ensembles, Ensembling, Scores
from pipelines.crop_area.block_maps import label_by_cover
from pipelines.crop_area.ensembles import Folds
from pipelines.demo.landscape import square_grid


@pytest.mark.parametrize("kind", ["boosted", "forest"])
def test_probability_and_spread_are_those_of_xgboosts_own_members(kind):
    rng, settings = np.random.default_rng(0), Ensembling(kind=kind, trees=8, members=3)
    values = rng.normal(size=(400, 5)).astype("float32")
    is_crop = values[:, 0] + rng.normal(size=400) > 0.5
    values[rng.random(values.shape) < 0.1] = np.nan
    members = [settings.fit(values, is_crop, np.arange(400) // 4, n) for n in range(settings.size)]
    scores = Ensembles(kind, {"a": members}, {}, {}).score(values.T)
    boosters = [xgboost.Booster(model_file=bytearray(trees.content())) for trees in members]
    votes = np.array([booster.inplace_predict(values) for booster in boosters])
    assert scores.probability[0] == pytest.approx(votes.mean(axis=0), abs=1e-5)
    if kind == "forest":
        leaves = boosters[0].predict(xgboost.DMatrix(values), pred_leaf=True).astype(int).T
        table = boosters[0].trees_to_dataframe().set_index(["Tree", "Node"])["Gain"]
        votes = 8 * np.array([table[tree][nodes] for tree, nodes in enumerate(leaves)])
    assert scores.uncertainty == pytest.approx(votes.std(axis=0), abs=1e-5)
    assert scores.uncertainty.mean() > 0.01


def test_equal_probabilities_go_to_the_smaller_spread():
    scores = Scores.of(
        np.array([[0.5, 0.5, 0.9], [0.5, 0.5, 0.2]]), np.array([[3, 1, 4], [2, 5, 0]])
    )
    assert (scores.winner.tolist(), scores.uncertainty.tolist()) == ([1, 0, 0], [2, 1, 4])


def search_for(target, ranked, areas):
    search, halves = Search(target), (slice(0, 300), slice(300, None))
    while search.cut is None:
        search = search.narrowed(sum(search.histogram(ranked[h], areas[h]) for h in halves))
    return search


@given(st.integers(0, 99), st.sampled_from([0, 1, 6]), st.floats(0, 1.2))
def test_histograms_find_what_sorting_finds(seed, digits, share):
    rng = np.random.default_rng(seed)
    probability, areas = rng.random(1000).round(digits), rng.integers(90, 110, 1000)
    ranked = ranks(probability, np.zeros(1000), np.arange(1000), 0)
    search = search_for(share * areas.sum(), ranked, areas)
    mapped, order = ranked >= search.cut, np.argsort(-ranked)[: (probability > 0).sum()]
    best = np.abs(np.cumsum([0, *areas[order]]) - search.target).min()
    assert abs(areas[mapped].sum() - search.target) <= max(best, 5e-4 * search.target)
    assert probability[mapped].min(initial=1) > 0
    assert probability[mapped].min(initial=1) >= search.probability - 1e-6
    assert probability[~mapped].max(initial=0) <= search.probability + 1e-6


def test_a_gap_between_probabilities_is_cut_at_a_half():
    ranked = ranks(np.array([0.99, 0.98, 0.01]), np.zeros(3), np.arange(3), 0)
    assert search_for(2, ranked, np.ones(3)).probability == 0.5


@pytest.mark.parametrize(("second", "is_split"), [(0.8, False), (0.9, True)])
def test_ties_are_split_only_where_there_are_some(second, is_split):
    ranked = ranks(np.array([0.9, second, 0.1]), np.array([0.2, 0.1, 0]), np.arange(3), 0)
    search = search_for(13, ranked, np.full(3, 10))
    assert search.splits_ties == is_split
    assert (ranked >= search.cut).tolist() == [not is_split, is_split, False]


def test_a_pixel_takes_the_crop_that_covers_half_of_it():
    covers = np.array([[0.5, 0.49, 0.6], [0.2, 0.4, 0.7]])
    assert label_by_cover(covers, ["a", "b"], 0.5).tolist() == ["a", "other", "b"]


def test_a_fold_takes_its_blocks_and_every_field_that_touches_them():
    grid = square_grid(40)
    units = pd.DataFrame({"stratum": "s", "psu": ["a", "b"], "row": 0, "col": [0, 21]})
    blocks = {
        "a": shapely.box(*bounds_of(grid[:, :20])),
        "b": shapely.box(*bounds_of(grid[:, 20:30])),
    }
    folds = Folds.of(units, blocks, grid, Ensembling())
    samples = pd.DataFrame({"row": 1, "col": [19, 19, 25, 25, 39], "group": [-1, 7, 7, -1, -1]})
    assert folds.holds(samples, folds.fold[0]).tolist() == [True, True, True, False, False]
    assert folds.holds(samples, folds.fold[1]).tolist() == [False, True, True, True, True]
