"""The shot model: short, tall or tree from a GEDI profile (Di Tommaso et al. 2023, 3.1)."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cubes.assess.accuracy import accuracy_report, confusion_matrix
from cubes.cells import Cells
from cubes.errors import InputError
from cubes.files.storage import Location
from cubes.labels.legend import Legend
from cubes.models.boosting import Boosting
from cubes.models.manifests import MANIFEST
from cubes.models.model import POOLED, Model, open_model
from cubes.models.training import Fit, fit_member

PERCENTILES = (0, 5, 10, 15, 20, 25, 30, 85, 90, 95, 100)
METRICS = tuple(f"rh{percentile}" for percentile in PERCENTILES)

CLASSES = ("short", "tall", "tree")
SHORT, TALL, TREE = range(3)
CROP_HEIGHTS = Legend(CLASSES[:TREE])

TREE_HEIGHT = 10.0
"""Metres of RH100 above which a shot is a tree."""

FOLDER = "shots"
"""Its folder within a run's `models`."""


@dataclass(frozen=True)
class ShotModel:
    """Trees are told by their definition, and the rest by a boosted model."""

    crops: Model

    @classmethod
    def train(
        cls, shots: pd.DataFrame, boosting: Boosting, origin: Mapping[str, Any]
    ) -> "ShotModel":
        """Fit on shots that are no trees, labelled short or tall, and score on held-out blocks."""
        fit = fit_member(shots, METRICS, boosting)
        features = dict.fromkeys(METRICS, "GEDI L2A relative height in metres")
        members, metrics = {POOLED: fit.member}, {**origin, **held_out_report(fit)}
        return cls(Model(features, CROP_HEIGHTS.names, Cells(), members, {}, metrics))

    @classmethod
    def open(cls, path: Location) -> "ShotModel":
        model = open_model(shot_model_folder(path))
        if tuple(model.features) != METRICS or model.classes != CROP_HEIGHTS.names:
            raise InputError(
                f"{path} is not a shot model. Name `models/{FOLDER}` in the output of a run that "
                "trained one."
            )
        model._members[POOLED].trees.content()  # A damaged file is refused before any work.
        return cls(model)

    def classify(self, shots: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """Each shot's code in `CLASSES`, and the probability of that class."""
        if shots.empty:
            return np.empty(0, "int64"), np.empty(0, "float32")
        values = np.ascontiguousarray(shots[list(METRICS)].to_numpy("float32").T)
        scores, trees = self.crops._members[POOLED].trees.probabilities(values), is_tree(shots)
        return np.where(trees, TREE, scores.argmax(axis=0)), np.where(trees, 1, scores.max(axis=0))


def is_tree(shots: pd.DataFrame) -> np.ndarray:
    return shots["rh100"].to_numpy() > TREE_HEIGHT


def shot_model_folder(path: Location) -> Location:
    """The shot model's own folder, from that, a run's `models` or its whole output."""
    path = path.parent if path.name == MANIFEST else path
    inner = (path / "models" / FOLDER, path / FOLDER) if path.is_folder() else ()
    return next((folder for folder in inner if (folder / MANIFEST).exists()), path)


def held_out_report(fit: Fit) -> dict[str, Any]:
    """How a model of short and tall did on the blocks held out from it."""
    return fit.split | height_report(fit.held_out["label"], fit.held_out["predicted"])


def height_report(reference: Any, predicted: Any) -> dict[str, Any]:
    """The accuracy of names that are short or tall."""
    matrix = confusion_matrix(CROP_HEIGHTS.codes(reference), CROP_HEIGHTS.codes(predicted), 2)
    return accuracy_report(matrix, CROP_HEIGHTS.names)
