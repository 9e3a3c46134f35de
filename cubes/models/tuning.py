"""Choosing a model's features by recursive elimination, and its settings by successive halving.

Both see only the samples that the model is then fitted on, so held-out scores stay honest.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from cubes.models.boosting import Boosting, fit_booster

_KEPT, _STEP = 40, 7  # Hunter et al. (2025).
_SHARE, _FEWEST, _MOST = 0.1, 2_000, 200_000
"""The share of the samples that is searched on, within these bounds."""
_SAMPLES_PER_ROUND = 500
_SAMPLES_PER_CANDIDATE = 1_000
_MOST_CANDIDATES = 32
_FEWEST_TO_COMPARE = 200
_RANKING_TREES = 30


@dataclass(frozen=True)
class Choice:
    """The columns that a model may use, and XGBoost's parameters for it."""

    columns: np.ndarray
    parameters: dict[str, Any]

    def mask(self, values: np.ndarray) -> np.ndarray:
        """`values` with the other columns missing, so that a model keeps its place for each."""
        if len(self.columns) == values.shape[1]:
            return values
        masked = np.full_like(values, np.nan)
        masked[:, self.columns] = values[:, self.columns]
        return masked


def choose(
    values: np.ndarray,
    target: np.ndarray,
    blocks: np.ndarray,
    boosting: Boosting,
    objective: Mapping[str, Any],
) -> Choice:
    """Do what `boosting.select` and `boosting.tune` ask for `values` (sample, feature)."""
    rng, columns = np.random.default_rng(boosting.seed), np.arange(values.shape[1])
    size = boosting.search_samples or int(np.clip(_SHARE * len(target), _FEWEST, _MOST))
    rows = rng.permutation(len(target))[:size]
    if objective["objective"] == "binary:logistic":  # A few rows may all be of one class.
        objective = {**objective, "base_score": 0.5}
    if boosting.select:
        columns = eliminate(values[rows], target[rows], boosting, objective)
    usual = boosting.parameters(len(columns), {})
    parameters = {name: usual[name] for name in ("max_depth", "eta", "colsample_bynode")}
    if boosting.tune:
        count = min(max(2, len(rows) // _SAMPLES_PER_CANDIDATE), _MOST_CANDIDATES)
        others = (count if boosting.tune is True else boosting.tune) - 1
        candidates = [parameters, *(_varied(parameters, rng) for _ in range(others))]
        search = _Search(values[rows][:, columns], target[rows], blocks[rows], boosting, objective)
        parameters = search.halve(candidates)
    return Choice(columns, parameters)


def fit_chosen(
    values: np.ndarray,
    target: np.ndarray,
    blocks: np.ndarray,
    boosting: Boosting,
    objective: dict[str, Any],
) -> Any:
    """`fit_booster`, after any selection and tuning that `boosting` asks for."""
    choice = choose(values, target, blocks, boosting, objective)
    return fit_booster(choice.mask(values), target, boosting, objective | choice.parameters)


def eliminate(
    values: np.ndarray, target: np.ndarray, boosting: Boosting, objective: Mapping[str, Any]
) -> np.ndarray:
    """The columns that are left when the least important are dropped, a few at a time."""
    kept = _KEPT if boosting.select is True else boosting.select
    columns, rounds = np.arange(values.shape[1]), max(2, len(target) // _SAMPLES_PER_ROUND)
    step = boosting.select_step or max(_STEP, math.ceil((len(columns) - kept) / rounds))
    quick = boosting.model_copy(update={"trees": min(boosting.trees, _RANKING_TREES)})
    while len(columns) > kept:
        booster = fit_booster(values[:, columns], target, quick, {**objective, "eta": 0.2})
        best = np.argsort(-gains(booster), kind="stable")[: max(kept, len(columns) - step)]
        columns = columns[np.sort(best)]
    return columns


def gains(booster: Any) -> np.ndarray:
    """Each feature's share of the loss that a booster's splits removed."""
    found = booster.get_score(importance_type="total_gain")
    gain = np.array([found.get(f"f{n}", 0.0) for n in range(booster.num_features())])
    return gain / (gain.sum() or 1)


def _varied(usual: Mapping[str, Any], rng: np.random.Generator) -> dict[str, Any]:
    depth = usual["max_depth"]
    return {
        "max_depth": int(rng.integers(math.ceil(depth / 2), depth + 1)),
        "eta": min(1.0, usual["eta"] * 2 ** rng.uniform(-1.5, 1)),
        "colsample_bynode": min(1.0, usual["colsample_bynode"] * 2 ** rng.uniform(-1, 1)),
        "subsample": rng.uniform(0.5, 1),
        "min_child_weight": 10 ** rng.uniform(-0.5, 2),
        "lambda": 10 ** rng.uniform(-0.5, 2),
    }


@dataclass(frozen=True)
class _Search:
    """Samples in random order, on which candidates are scored by held-out blocks."""

    values: np.ndarray
    target: np.ndarray
    blocks: np.ndarray
    boosting: Boosting
    objective: Mapping[str, Any]

    def halve(self, candidates: list[dict[str, Any]]) -> dict[str, Any]:
        """Each round keeps the better half and doubles the samples, ending with them all."""
        for left in reversed(range(math.ceil(math.log2(len(candidates))))):
            size = max(_FEWEST_TO_COMPARE, len(self.target) >> left)
            ranked = sorted(candidates, key=lambda candidate: self._loss(candidate, size))
            candidates = ranked[: math.ceil(len(ranked) / 2)]
        return candidates[0]

    def _loss(self, candidate: dict[str, Any], size: int) -> float:
        values, target = self.values[:size], self.target[:size]
        folds = self.boosting.folds if len(self.target) > _FEWEST else 2
        fold = deal(self.blocks[:size], folds, self.boosting.seed)
        total = 0.0
        for held in (fold == n for n in range(fold.max() + 1) if fold.any()):
            parameters = {**self.objective, **candidate}
            booster = fit_booster(values[~held], target[~held], self.boosting, parameters)
            total += held.sum() * held_out_loss(booster, values[held], target[held])
        return total


def deal(blocks: np.ndarray, folds: int, seed: int) -> np.ndarray:
    """Each sample's fold, when whole blocks are dealt out at random."""
    names, block = np.unique(blocks, return_inverse=True)
    return np.random.default_rng(seed).permutation(len(names))[block] % folds


def held_out_loss(booster: Any, values: np.ndarray, target: np.ndarray) -> float:
    """The objective's own loss. For Poisson it ranks models as D2 does."""
    import xgboost

    return float(booster.eval(xgboost.DMatrix(values, target, nthread=1)).rpartition(":")[2])
