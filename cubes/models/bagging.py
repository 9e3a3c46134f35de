"""Poisson models on bootstrap draws of spatial blocks, with other blocks kept for testing."""

from dataclasses import dataclass
from typing import Annotated, Any, Literal

import numpy as np
import pandas as pd
from pydantic import Field

from cubes.assess.splits import spatial_blocks
from cubes.errors import InputError
from cubes.models.boosting import Boosting, Switch, Trees
from cubes.models.tuning import choose, gains

POISSON = {"objective": "count:poisson"}

FEWEST_SAMPLES, _FEWEST_BLOCKS = 60, 5
_BLOCKS = 50
_TEST_BLOCKS = 10  # Fewer say little, so a small area gives up to a fifth of its blocks.


class Bagging(Boosting):
    """An ensemble's settings. `trees` is the most that early stopping may grow."""

    members: Annotated[int, Field(ge=1, le=100)] = 10
    """The models whose mean is the height."""
    patience: Annotated[int, Field(ge=1)] = 20
    """Rounds without a gain on held-out blocks after which a member stops."""
    test_share: Annotated[float, Field(gt=0, le=0.5)] = 0.1
    """The share of blocks that nothing is fitted, chosen or calibrated on."""
    intervals: Literal["conformal", "members"] = "conformal"
    """`members` gives percentiles of the members' predictions, which cover far less than 90%."""
    select: Switch = True
    """Recursive feature elimination down to this many features; `true` means 40."""
    tune: Switch = True
    """Successive halving among this many settings; `true` means 2 to 32, by the samples."""


@dataclass(frozen=True)
class Blocks:
    """Each sample's spatial block, and whether that is kept for testing."""

    number: np.ndarray
    is_test: np.ndarray
    metres: float

    @classmethod
    def of(cls, places: pd.DataFrame, bagging: Bagging) -> "Blocks":
        number, metres = spatial_blocks(places, _BLOCKS, bagging.block_size)
        count = int(number.max()) + 1
        if count < _FEWEST_BLOCKS:
            raise InputError(
                f"The labels lie in only {count} blocks of {metres:g} m, and {_FEWEST_BLOCKS} are "
                "needed to hold some out. Lower `model: {block_size}`, or label more places."
            )
        tested = max(round(bagging.test_share * count), min(_TEST_BLOCKS, count // 5))
        is_test = np.random.default_rng(bagging.seed).permutation(count) < tested
        return cls(number, is_test[number], metres)

    def draw(self, seed: int, member: int) -> np.ndarray:
        """How often a member's bootstrap draws each sample's block. Some are always left out."""
        rng, choices = np.random.default_rng([seed, member]), np.unique(self.number[~self.is_test])
        while True:
            counts = np.bincount(rng.choice(choices, len(choices)), minlength=self.number.max() + 1)
            if not counts[choices].all():
                return counts[self.number]


def fit_bagged(
    values: np.ndarray,
    target: np.ndarray,
    usable: np.ndarray,
    blocks: Blocks,
    bagging: Bagging,
    member: int,
) -> tuple[Trees, dict[str, Any]]:
    """One member for the `usable` rows of `values` (sample, feature), and what it chose."""
    import xgboost

    drawn = blocks.draw(bagging.seed, member)
    inside, outside = usable & (drawn > 0), (drawn == 0) & ~blocks.is_test
    outside = outside & usable if (outside & usable).any() else outside
    own = bagging.model_copy(update={"seed": (bagging.seed * 101 + member) % 2**31})
    rows, wanted = values[inside], np.maximum(target[inside], 1e-6)  # All 0 has no logarithm.
    choice = choose(rows, wanted, blocks.number[inside], own, POISSON)
    parameters = own.parameters(len(choice.columns), POISSON | choice.parameters)
    options: dict[str, Any] = {"max_bin": parameters["max_bin"], "nthread": 1}
    data = xgboost.QuantileDMatrix(choice.mask(rows), wanted, weight=drawn[inside], **options)
    watched = xgboost.QuantileDMatrix(
        choice.mask(values[outside]), target[outside], ref=data, **options
    )
    booster = xgboost.train(
        parameters,
        data,
        own.trees,
        evals=[(watched, "held")],
        early_stopping_rounds=own.patience,
        verbose_eval=False,
    )
    best = booster[: booster.best_iteration + 1]
    return Trees.of(best), {
        "trees": best.num_boosted_rounds(),
        "columns": choice.columns.tolist(),
        "parameters": choice.parameters,
        "gains": gains(best).tolist(),
    }
