"""Conformal intervals that are wider where the error is larger."""

import math
from dataclasses import dataclass

import numpy as np

from cubes.models.boosting import Boosting, Trees, fit_booster
from cubes.models.tuning import deal

TAIL = 0.05
"""The share of values meant to lie below an interval, and again above it."""
FEWEST = math.ceil(1 / TAIL) - 1
"""With fewer errors, no finite interval can promise that."""

_FOLDS = 5
_MOST_FITTED = 100_000
_SCALE = {"objective": "reg:gamma", "min_child_weight": 30, "colsample_bynode": 0.5}


@dataclass(frozen=True)
class Conformal:
    """A model of the error's size, and the multiples of it that bound an interval."""

    scale: Trees
    """Of the prediction followed by the features."""
    below: float
    above: float

    @classmethod
    def calibrate(
        cls,
        values: np.ndarray,
        observed: np.ndarray,
        predicted: np.ndarray,
        blocks: np.ndarray,
        seed: int,
    ) -> "Conformal":
        """From `values` (sample, feature), `predicted` by models that never saw their blocks.

        Each error is divided by the size that a model fitted on other blocks expects of it.
        """
        inputs, error = np.column_stack([predicted, values]).astype("float32"), observed - predicted
        size = np.abs(error) + max(0.01 * np.abs(error).mean(), 1e-6)
        boosting = Boosting(trees=50, depth=3, seed=seed)
        fitted = np.random.default_rng(seed).permutation(len(size)) < _MOST_FITTED
        fold, expected = deal(blocks, _FOLDS, seed), np.ones(len(size))
        for held in (fold == n for n in range(fold.max() + 1)):
            booster = fit_booster(inputs[fitted & ~held], size[fitted & ~held], boosting, _SCALE)
            expected[held] = booster.inplace_predict(inputs[held])
        scale = Trees.of(fit_booster(inputs[fitted], size[fitted], boosting, _SCALE))
        return cls(scale, upper_bound(-error / expected), upper_bound(error / expected))

    def bounds(self, values: np.ndarray, predicted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For `values` (feature, pixel). The interval holds the prediction and starts from 0."""
        size = np.exp(self.scale.margins(np.concatenate([predicted[None], values]))[0])
        return np.maximum(predicted - self.below * size, 0), predicted + self.above * size


def upper_bound(scores: np.ndarray) -> float:
    """What a further score exceeds with a chance of at most `TAIL`; at least 0.

    >>> upper_bound(np.arange(1, 40))
    38.0
    """
    rank = math.ceil(round((len(scores) + 1) * (1 - TAIL), 6))
    return max(0.0, float(np.sort(scores)[rank - 1]))
