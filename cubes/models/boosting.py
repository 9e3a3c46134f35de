"""One boosted model: fitting it with XGBoost, and scoring pixels with it."""

import hashlib
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, PlainValidator, model_validator

from cubes.errors import InputError
from cubes.files.storage import Location
from cubes.models.forest import Forest
from cubes.settings import Settings


def _switch(value: Any) -> bool | int:
    if isinstance(value, bool) or (isinstance(value, int) and 2 <= value <= 10_000):
        return value
    raise ValueError(f"Give true, false or a number from 2 to 10,000, not {value!r}.")


Switch = Annotated[Any, PlainValidator(_switch)]
"""Off, on with the usual number, or on with this one."""


class Boosting(Settings):
    """XGBoost's settings, and how the model is validated."""

    trees: Annotated[int, Field(ge=1, le=10_000)] = 200
    """Boosting rounds."""
    depth: Annotated[int, Field(ge=1, le=20)] = 6
    """The trees' greatest depth. Beyond 8, prediction may fall back on XGBoost's slower own."""
    learning_rate: Annotated[float, Field(gt=0, le=1)] = 0.1
    """The weight of each boosting round."""
    folds: Annotated[int, Field(ge=2, le=20)] = 5
    """Folds of spatial blocks that are held out in turn."""
    block_size: Annotated[float, Field(gt=0)] | None = None
    """The side of those blocks in metres. By default 51,200, halved until there are enough."""
    seed: Annotated[int, Field(ge=0, lt=2**31)] = 0
    """Another gives other random draws."""
    distributed: bool | None = None
    """Train each model on all workers together. By default only those too large for one are."""
    select: Switch = False
    """Recursive feature elimination down to this many features; `true` means 40."""
    select_step: Annotated[int, Field(ge=1)] | None = None
    """Features dropped at a time. By default 7, or more where there are few samples."""
    tune: Switch = False
    """Successive halving among this many settings; `true` means 2 to 32, by the samples."""
    search_samples: Annotated[int, Field(ge=20)] | None = None
    """The samples that those two work on. By default a tenth, within 2,000 and 200,000."""

    @model_validator(mode="after")
    def _searches_alone(self) -> Self:
        if self.distributed and (self.select or self.tune):
            raise ValueError("`select` and `tune` run on one worker, so not with `distributed`.")
        return self

    def parameters(self, features: int, objective: dict[str, Any]) -> dict[str, Any]:
        """What to give `xgboost.train`."""
        return {
            "tree_method": "hist",
            "max_depth": self.depth,
            "eta": self.learning_rate,
            "max_bin": 64,
            # Neighbouring months and bands say much the same. As in a random forest, offering each
            # split a few of them spreads the model's trust, and trains faster.
            "colsample_bynode": min(1.0, 2 / features**0.5),
            "subsample": 0.8,
            "seed": self.seed,
            "nthread": 1,  # Sums come in one order, so every machine grows the same trees.
            **objective,
        }


def class_objective(classes: int) -> dict[str, Any]:
    """The objective for a number of classes. Two need half the trees as one score."""
    if classes == 2:
        return {"objective": "binary:logistic"}
    return {"objective": "multi:softprob", "num_class": classes}


@dataclass(frozen=True)
class Trees:
    """A fitted model in XGBoost's JSON format, in memory or in a file that is read when needed."""

    sha256: str
    base: tuple[float, ...]
    """The scores before any tree."""
    source: bytes | Location = field(compare=False, repr=False)

    @classmethod
    def of(cls, booster: Any) -> "Trees":
        """Adopt an `xgboost.Booster`."""
        content = bytes(booster.save_raw("json"))
        # Versions and objectives store the intercept differently, but all can be asked for it.
        probe = np.zeros((1, booster.num_features()), "float32")
        first = booster.inplace_predict(probe, iteration_range=(0, 1), predict_type="margin")
        zeros = np.zeros_like(first)
        trees = booster.inplace_predict(
            probe, iteration_range=(0, 1), predict_type="margin", base_margin=zeros
        )
        base = tuple(np.ravel(first - trees).tolist())
        return cls(hashlib.sha256(content).hexdigest(), base, content)

    def content(self) -> bytes:
        if isinstance(self.source, bytes):
            return self.source
        try:
            content = self.source.read_bytes()
        except FileNotFoundError:
            raise InputError(f"The model's file {self.source} is missing.") from None
        if hashlib.sha256(content).hexdigest() != self.sha256:
            raise InputError(
                f"{self.source} has changed since it was saved. Restore or retrain it."
            )
        return content

    def margins(self, values: np.ndarray) -> np.ndarray:
        """Raw scores (output, pixel) for `values` (feature, pixel), NaN for missing."""
        predictor = _predictor(self)
        if isinstance(predictor, Forest):
            return predictor.margins(values, np.array(self.base))
        margins = predictor.inplace_predict(values.T, predict_type="margin")
        return margins.reshape(values.shape[1], len(self.base)).T

    def probabilities(self, values: np.ndarray) -> np.ndarray:
        """A classifier's probabilities (class, pixel)."""
        margins = self.margins(values)
        if len(margins) == 1:
            margins = np.concatenate([np.zeros_like(margins), margins])
        odds = np.exp(margins - margins.max(axis=0))
        return odds / sum(odds)  # Row by row: NumPy's own order depends on the number of pixels.


@lru_cache(maxsize=16)
def _predictor(trees: Trees) -> Any:
    content = trees.content()
    if forest := Forest.compile(content):
        return forest
    import xgboost

    return xgboost.Booster({"nthread": 1}, model_file=bytearray(content))


def fit_booster(
    values: np.ndarray, target: np.ndarray, boosting: Boosting, objective: dict[str, Any]
) -> Any:
    """An `xgboost.Booster` for `values` (sample, feature)."""
    import xgboost

    parameters = boosting.parameters(values.shape[1], objective)
    data = xgboost.QuantileDMatrix(values, target, max_bin=parameters["max_bin"], nthread=1)
    return xgboost.train(parameters, data, boosting.trees)
