"""The model that refines labels, STATT or boosted trees, and its files."""

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from cubes.errors import InputError
from cubes.features.gaps import fill_linear
from cubes.features.scaling import Scaling
from cubes.files.storage import Location
from cubes.geometry import Window
from cubes.models.boosting import Trees
from cubes.models.manifests import (
    expecting,
    member_file,
    model_folder,
    read_manifest,
    write_manifest,
)
from cubes.models.patches import patch_window

WEIGHTS, TREES = "statt.safetensors", "boosted"

_PIXELS_AT_ONCE = 2**14


def pixel_features(series: np.ndarray, scaling: Scaling) -> np.ndarray:
    """What the trees see, (feature, pixel), of `series` (time, band, pixel): gaps are filled."""
    steps, bands, pixels = series.shape
    scaled = np.ascontiguousarray(scaling.apply(series)).reshape(steps, bands * pixels)
    return fill_linear(scaled, steps).reshape(steps * bands, pixels)


@dataclass(frozen=True)
class Network:
    """A trained STATT in a file, which is read where it is needed."""

    widths: tuple[int, ...]
    sha256: str
    file: Location

    def content(self) -> bytes:
        content = self.file.read_bytes() if self.file.exists() else b""
        if hashlib.sha256(content).hexdigest() != self.sha256:
            raise InputError(
                f"{self.file} is missing or has changed since it was saved. Restore or retrain it."
            )
        return content


@dataclass(frozen=True)
class Refiner:
    """Gives class probabilities for series of composites. With a `network`, the trees are only
    its baseline."""

    classes: tuple[str, ...]
    features: Mapping[str, str]
    scaling: Scaling
    trees: Trees
    network: Network | None = None
    training: Mapping[str, Any] = field(default_factory=dict)
    _origin: Mapping[str, Any] = field(default_factory=dict)

    @property
    def kind(self) -> str:
        return "statt" if self.network else "boosted"

    def predict(self, read: Callable[[Window], np.ndarray], window: Window) -> np.ndarray:
        """Probabilities (class, y, x) in a window of the images that `read` gives."""
        if self.network is None:
            images = read(window)
            flat = self.by_trees(images.reshape(*images.shape[:2], -1))
            return flat.reshape(-1, *images.shape[2:])
        from cubes.models.statt.prediction import load_network, predict_window

        sizes = (len(self.scaling.low), len(self.classes), self.network.widths)
        network = load_network(self.network.content(), *sizes)
        return predict_window(network, self.scaling, read(patch_window(window)), window)

    def by_trees(self, series: np.ndarray) -> np.ndarray:
        """The trees' probabilities (class, pixel) for `series` (time, band, pixel)."""
        result = np.empty((len(self.classes), series.shape[-1]), "float32")
        for first in range(0, series.shape[-1], _PIXELS_AT_ONCE):
            part = np.s_[..., first : first + _PIXELS_AT_ONCE]
            result[part] = self.trees.probabilities(pixel_features(series[part], self.scaling))
        return result

    def check(self, features: Mapping[str, str]) -> None:
        """Refuse composites other than those trained on, and files that have been changed."""
        if list(features.items()) != list(self.features.items()):
            raise InputError(
                "The model was trained on other composites than these. Remove `features` and "
                "`season_start` from the recipe, so that the model's own are used."
            )
        self.trees.content()
        if self.network:
            self.network.content()

    def save(self, folder: Location) -> None:
        member_file(folder, TREES).write_bytes(self.trees.content())
        if self.network:
            (folder / WEIGHTS).write_bytes(self.network.content())
        network = self.network and {"widths": self.network.widths, "sha256": self.network.sha256}
        manifest = {
            "classes": self.classes,
            "features": self.features,
            "scaling": asdict(self.scaling),
            "trees": {"sha256": self.trees.sha256, "base": self.trees.base},
            "network": network,
            "training": self.training,
            "origin": self._origin,
        }
        write_manifest(folder, self.kind, manifest)

    def light(self) -> "Refiner":
        """The same without what predicting does not need, to send to workers."""
        return replace(self, features={}, training={}, _origin={})


def open_refiner(path: Location) -> Refiner:
    """The model in a `models` folder, or in the output that has one. Nothing is unpickled."""
    folder = model_folder(path)
    with expecting(folder, "model that refines labels"):
        manifest = read_manifest(folder)
        trees, network = manifest["trees"], manifest["network"]
        return Refiner(
            tuple(manifest["classes"]),
            manifest["features"],
            Scaling(tuple(manifest["scaling"]["low"]), tuple(manifest["scaling"]["high"])),
            Trees(trees["sha256"], tuple(trees["base"]), member_file(folder, TREES)),
            network and Network(tuple(network["widths"]), network["sha256"], folder / WEIGHTS),
            manifest["training"],
            manifest["origin"],
        )
