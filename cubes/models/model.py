"""A classifier made of one boosted model per cell, and the folder that it is saved in."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from cubes.cells import Cells, boxes_meet, encloses, within
from cubes.errors import InputError, listing
from cubes.files.storage import Location, existing, locate
from cubes.geometry import Bounds
from cubes.labels.legend import Legend
from cubes.models.boosting import Trees
from cubes.models.importance import GAIN, gain_shares
from cubes.models.manifests import (
    MANIFEST,
    expecting,
    member_file,
    model_folder,
    read_manifest,
    write_manifest,
)
from cubes.pages.accuracy import held_out, importance
from cubes.pages.markup import tag

POOLED = "pooled"

Places = Callable[[], tuple[np.ndarray, np.ndarray]]
"""Gives pixels' longitudes and latitudes. It is called only where several models meet."""


@dataclass(frozen=True)
class Member:
    """One boosted model with the classes that it saw."""

    trees: Trees
    classes: tuple[str, ...]
    samples: int
    accuracy: float | None
    """On held-out blocks; None where its samples could not be split."""

    def to_json(self) -> dict[str, Any]:
        return {
            "sha256": self.trees.sha256,
            "base_margin": self.trees.base,
            "classes": self.classes,
            "samples": self.samples,
            "accuracy": self.accuracy,
        }

    @classmethod
    def from_json(cls, entry: Mapping[str, Any], file: Location) -> "Member":
        trees = Trees(entry["sha256"], tuple(entry["base_margin"]), file)
        return cls(trees, tuple(entry["classes"]), entry["samples"], entry["accuracy"])


@dataclass(frozen=True, repr=False)
class Model:
    """A trained classifier, from `train` or `load_model`.

    Attributes
    ----------
    features
        The features that it was trained on, with how each was made.
    classes
        The class names, in the order of their codes in a map.
    metrics
        Accuracy on held-out spatial blocks, overall and per cell.
    importance
        Each feature's share of the gain, the largest first.
    """

    features: Mapping[str, str]
    classes: tuple[str, ...]
    _cells: Cells
    _members: Mapping[str, Member]
    _local: Mapping[str, str]
    """The member that serves each cell with enough labels. Elsewhere the pooled one does."""
    metrics: Mapping[str, Any] = field(default_factory=dict)
    _origin: Mapping[str, Any] = field(default_factory=dict)
    """What the features were made from: season, time range, sensors and their specification."""
    _suspects: pd.DataFrame | None = field(default=None, compare=False)
    """From training. They are not saved, since a model should not give away where labels lie."""

    def __repr__(self) -> str:
        accuracy = self.metrics.get("overall_accuracy")
        scored = "" if accuracy is None else f", held-out accuracy {accuracy:.3f}"
        return f"<Model of {listing(self.classes)}: {len(self.features)} features{scored}>"

    def _repr_html_(self) -> str:
        heading = f"A model of {len(self.classes)} classes on {len(self.features)} features"
        ranking = importance(self.importance.to_dict(), GAIN)
        details = tag("details", tag("summary", "Feature importance"), ranking)
        return str(tag("div", tag("h4", heading), held_out(self.metrics), details))

    @property
    def importance(self) -> pd.Series:
        """Each feature's share of the pooled model's gain, the largest first."""
        shares = gain_shares(self.features, [self._members[POOLED].trees])
        return pd.Series(shares, name="importance").sort_values(ascending=False, kind="stable")

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model to a folder, as JSON and in XGBoost's own format."""
        folder = locate(path)
        for name, member in self._members.items():
            if member.trees.source != member_file(folder, name):
                member_file(folder, name).write_bytes(member.trees.content())
        manifest = {
            "classes": self.classes,
            "features": self.features,
            "origin": self._origin,
            "cells": self._cells.to_json(),
            "local": self._local,
            "members": {name: member.to_json() for name, member in self._members.items()},
            "metrics": self.metrics,
        }
        write_manifest(folder, "classifier", manifest)

    def _check(self, features: Mapping[str, str]) -> None:
        """Refuse features, given as names with definitions, that are not the ones trained on."""
        if missing := [name for name in self.features if name not in features]:
            others = [name for name in features if name not in self.features]
            raise InputError(
                f"The model needs the features {listing(missing)}, which are missing"
                f"{f' (it does not know {listing(others)})' if others else ''}. "
                "Compute the same features as for training."
            )
        for name, trained in self.features.items():
            if trained and features[name] and trained != features[name]:
                raise InputError(
                    f"The model knows {name} as '{trained}', but this one is '{features[name]}'. "
                    "Compute the same features as for training."
                )

    def _probabilities(self, values: np.ndarray, bounds: Bounds, places: Places) -> np.ndarray:
        """Probabilities (class, pixel) for `values` (feature, pixel) that lie within `bounds`."""
        result = np.zeros((len(self.classes), values.shape[1]), "float32")
        for name, pixels in self._territories(bounds, places).items():
            member = self._members[name]
            scores = member.trees.probabilities(values[:, pixels])
            for code, row in zip(Legend(self.classes).codes(member.classes), scores, strict=True):
                result[code, pixels] = row
        return result

    def _ranked_cells(self, bounds: Bounds) -> list[str]:
        """The cells whose buffers reach `bounds`, the most accurate first."""
        near = [cell for cell in self._local if boxes_meet(self._cells.bounds(cell), bounds)]
        return sorted(near, key=lambda c: (-(self._members[self._local[c]].accuracy or 0), c))

    def _territories(self, bounds: Bounds, places: Places) -> dict[str, Any]:
        """The pixels that each member predicts."""
        ranked = self._ranked_cells(bounds)
        if all(self._local[cell] == POOLED for cell in ranked):
            return {POOLED: slice(None)}
        if encloses(self._cells.bounds(ranked[0]), bounds):
            return {self._local[ranked[0]]: slice(None)}
        lon, lat = places()
        free, taken = np.ones(lon.shape, bool), dict.fromkeys([POOLED], np.zeros(lon.shape, bool))
        for cell in ranked:
            won = free & within(self._cells.bounds(cell), lon, lat)
            taken[self._local[cell]] = won | taken.get(self._local[cell], False)
            free &= ~won
        taken[POOLED] = taken[POOLED] | free
        return {name: pixels for name, pixels in taken.items() if pixels.any()}


def load_model(path: str | os.PathLike[str]) -> Model:
    """Open a model saved by `Model.save`, or the `models` folder of a run's output.

    Nothing in the folder is executed or unpickled.
    """
    model = open_model(locate(path))
    members = {
        name: replace(member, trees=replace(member.trees, source=member.trees.content()))
        for name, member in model._members.items()
    }
    return replace(model, _members=members)


def open_model(path: Location) -> Model:
    """As `load_model`, but each member's file is read only where a pixel needs it."""
    folder = model_folder(existing(path, "model"))
    with expecting(folder, f"readable {MANIFEST}"):
        manifest = read_manifest(folder)
        entries = manifest["members"].items()
        return Model(
            manifest["features"],
            tuple(manifest["classes"]),
            Cells.from_json(manifest["cells"]),
            {name: Member.from_json(entry, member_file(folder, name)) for name, entry in entries},
            manifest["local"],
            manifest["metrics"],
            manifest["origin"],
        )
