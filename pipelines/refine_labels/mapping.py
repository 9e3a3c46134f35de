"""The stages `predict`, `link` and `grow`: from a model to the refined map."""

import logging
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from cubes.assess.accuracy import accuracy_report, confusion_matrix
from cubes.assess.grids import TEST
from cubes.compute.runner import TileResult
from cubes.compute.tiles import Tile
from cubes.geometry import Window
from cubes.labels.legend import NODATA, Legend
from cubes.models.growing import Border, Growing, join
from cubes.models.refiners import Refiner
from cubes.stages.job import Job
from cubes.store.layers import Layer
from cubes.store.maps import MapStore

log = logging.getLogger(__name__)

STATUSES = ("confirmed", "changed", "filled", "unknown: no anchor", "unknown: clash")
"""What became of a pixel's label. One that was `filled` had none in the input."""

_NOTABLY_UNKNOWN = 0.25


@dataclass(frozen=True)
class Stores:
    """Where the stages read and write."""

    training: MapStore
    probabilities: MapStore
    map: MapStore

    @classmethod
    def create(cls, job: Job, training: MapStore, legend: Legend) -> "Stores":
        probabilities = job.create_store(
            "split",
            [Layer("probability", "float16", ("class",))],
            filled_by=["predict"],
            axes={"class": legend.names},
            intermediate="probabilities",
        )
        confidence = {"long_name": "the model's probability of the refined class", "units": "1"}
        layers = [
            Layer.of_classes("crop", "refined label", legend),
            Layer("confidence", "float32", (), confidence),
            Layer.of_classes("status", "what became of the input's label", Legend(STATUSES)),
        ]
        return cls(
            training, probabilities, job.create_store("split", layers, filled_by=["grow", "export"])
        )


def predict_tiles(job: Job, stores: Stores, model: Refiner) -> dict[str, Any]:
    """Store the probabilities. Gives their accuracy on the test grids, and that of the baseline."""
    light = model.light()
    results = job.map_tiles(
        "predict",
        lambda tile: partial(_predict, tile, stores.training, light),
        store=stores.probabilities,
    )
    own, baseline = (_report(results, key, model.classes) for key in ("model", "trees"))
    return own | {"baseline": baseline if model.network else None}


def _predict(tile: Tile, training: MapStore, model: Refiner) -> TileResult:
    probabilities = model.predict(partial(training.read, "images"), tile.core)
    probabilities[:, training.read("clear", tile.core) == 0] = np.nan
    labels = training.read("cleaned", tile.core)
    tested = (training.read("split", tile.core) == TEST) & (labels != NODATA)
    scores = {"model": probabilities[:, tested], "trees": probabilities[:, tested]}
    if model.network and tested.any():
        scores["trees"] = model.by_trees(training.read("images", tile.core)[:, :, tested])
    summary = {
        name: confusion_matrix(labels[tested], found.argmax(axis=0), len(found)).tolist()
        for name, found in scores.items()
    }
    return TileResult({"probability": probabilities.astype("float16")}, summary)


def grow_tiles(job: Job, stores: Stores, growing: Growing) -> dict[str, Any]:
    """Write the map and `refined`. Gives the metrics `map` and `agreement`."""
    source, legend = stores.probabilities, stores.map.layer("crop").legend
    assert legend is not None
    linked = job.map_tiles("link", lambda tile: partial(_link, tile, source, growing))
    anchors = join({key: result["border"] for key, result in linked.items()})
    results = job.map_tiles(
        "grow",
        lambda tile: partial(_grow, tile, stores, growing, anchors[tile.key]),
        store=stores.map,
    )
    pixels, status = (
        np.sum([r[key] for r in results.values()], axis=0) for key in ("pixels", "status")
    )
    if (unknown := 1 - pixels.sum() / status.sum()) > _NOTABLY_UNKNOWN:
        log.warning(
            "%.0f%% of the map is unknown. Unless that land is of classes that the labels lack, "
            "train for longer or lower `growing.anchor`.",
            100 * unknown,
        )
    return {
        "map": {
            "pixels": dict(zip(legend.names, pixels.tolist(), strict=True)),
            "status": dict(zip(STATUSES, status.tolist(), strict=True)),
        },
        "agreement": {part: _report(results, part, legend.names) for part in ("test", "all")},
    }


def _shared(tile: Tile, store: MapStore) -> tuple[np.ndarray, tuple[int, int]]:
    """A tile's probabilities with the row and column that it shares, and its corner."""
    rows, cols = tile.core
    window: Window = slice(rows.start, rows.stop + 1), slice(cols.start, cols.stop + 1)
    return store.read("probability", window).astype("float32"), (rows.start, cols.start)


def _link(tile: Tile, store: MapStore, growing: Growing) -> TileResult:
    return TileResult(summary={"border": growing.borders(*_shared(tile, store))})


def _grow(tile: Tile, stores: Stores, growing: Growing, anchors: Border) -> TileResult:
    probabilities, corner = _shared(tile, stores.probabilities)
    crop, claims = (part[:-1, :-1] for part in growing.grow(probabilities, corner, anchors))
    probabilities, classes = probabilities[:, :-1, :-1], len(probabilities)
    is_known, given = crop != NODATA, stores.training.read("merged", tile.core)
    own = np.take_along_axis(probabilities, np.where(is_known, crop, 0)[None], axis=0)[0]
    cases = [is_known & (crop == given), is_known & (given != NODATA), is_known]
    cases += [(claims == 0) & ~np.isnan(probabilities[0]), claims > 1]
    status = np.select(cases, range(len(STATUSES)), NODATA).astype("uint8")
    stores.training.write("refined", tile.core, crop)

    both = is_known & (given != NODATA)
    tested = both & (stores.training.read("split", tile.core) == TEST)
    summary = {
        "pixels": np.bincount(crop[is_known], minlength=classes).tolist(),
        "status": [int((status == n).sum()) for n in range(len(STATUSES))],
        "all": confusion_matrix(given[both], crop[both], classes).tolist(),
        "test": confusion_matrix(given[tested], crop[tested], classes).tolist(),
    }
    confidence = np.where(is_known, own, np.float32("nan"))
    return TileResult({"crop": crop, "confidence": confidence, "status": status}, summary)


def _report(results: dict[str, Any], key: str, classes: tuple[str, ...]) -> dict[str, Any]:
    return accuracy_report(np.asarray(sum(np.array(r[key]) for r in results.values())), classes)
