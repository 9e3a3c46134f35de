"""An ensemble of Poisson models with its intervals, and the folder that it is saved in."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cubes.cells import Cells
from cubes.errors import InputError
from cubes.files.storage import Location
from cubes.models.boosting import Trees
from cubes.models.conformal import TAIL, Conformal
from cubes.models.manifests import (
    expecting,
    member_file,
    model_folder,
    read_manifest,
    write_manifest,
)
from cubes.models.model import Model

_KIND, _SCALE = "regression ensemble", "error-scale"


@dataclass(frozen=True)
class Ensemble:
    """Members whose mean is the prediction."""

    features: Mapping[str, str]
    members: tuple[Trees, ...]
    conformal: Conformal
    origin: Mapping[str, Any] = field(default_factory=dict)
    """What the features were made from, and what quantity the labels were."""
    metrics: Mapping[str, Any] = field(default_factory=dict)

    @property
    def inputs(self) -> Model:
        """A model without members, which plans and checks the same features."""
        return Model(self.features, (), Cells(), {}, {}, _origin=self.origin)

    def predict(self, values: np.ndarray, intervals: str = "conformal") -> np.ndarray:
        """The mean and the interval's two ends (3, pixel), for `values` (feature, pixel)."""
        each = member_predictions(self.members, values)
        mean = np.asarray(sum(each) / len(each))  # Row by row, so that tiles agree to the bit.
        if intervals == "members":
            return np.array([mean, *np.quantile(each, [TAIL, 1 - TAIL], axis=0)])
        return np.array([mean, *self.conformal.bounds(values, mean)])

    def save(self, folder: Location) -> None:
        """Write the ensemble as JSON and in XGBoost's own format."""
        named = {member_name(n): trees for n, trees in enumerate(self.members)}
        for name, trees in (named | {_SCALE: self.conformal.scale}).items():
            if trees.source != member_file(folder, name):
                member_file(folder, name).write_bytes(trees.content())
        bounds = {"below": self.conformal.below, "above": self.conformal.above}
        manifest = {
            "features": self.features,
            "origin": self.origin,
            "members": list(map(trees_entry, self.members)),
            "conformal": trees_entry(self.conformal.scale) | bounds,
            "metrics": self.metrics,
        }
        write_manifest(folder, _KIND, manifest)

    @classmethod
    def open(cls, path: Location) -> "Ensemble":
        """A saved ensemble, by its folder, its manifest or its run's output."""
        folder = model_folder(path)
        with expecting(folder, "model of heights"):
            manifest = read_manifest(folder)
            if manifest["kind"] != _KIND:
                raise InputError(f"{folder} holds a {manifest['kind']}, not a model of heights.")
            entry = manifest["conformal"]
            scale = _stored(entry, member_file(folder, _SCALE))
            return cls(
                manifest["features"],
                stored_members(manifest["members"], folder),
                Conformal(scale, float(entry["below"]), float(entry["above"])),
                manifest["origin"],
                manifest["metrics"],
            )


def member_predictions(members: tuple[Trees, ...], values: np.ndarray) -> np.ndarray:
    """Each member's prediction (member, pixel) for `values` (feature, pixel)."""
    values = np.ascontiguousarray(values, "float32")
    return np.exp([trees.margins(values)[0] for trees in members])


def member_name(number: int) -> str:
    return f"member-{number:02d}"


def trees_entry(trees: Trees) -> dict[str, Any]:
    return {"sha256": trees.sha256, "base_margin": trees.base}


def stored_members(entries: list[dict[str, Any]], folder: Location) -> tuple[Trees, ...]:
    return tuple(_stored(e, member_file(folder, member_name(n))) for n, e in enumerate(entries))


def _stored(entry: Mapping[str, Any], file: Location) -> Trees:
    return Trees(entry["sha256"], tuple(entry["base_margin"]), file)
