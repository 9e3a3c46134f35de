"""The stage `predict`: every tile classified and written."""

import logging
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from cubes.compute.runner import TileResult
from cubes.compute.tiles import Tile
from cubes.errors import InputError, listing
from cubes.finishing.neighbourhoods import Finishing
from cubes.geometry import centres, crs_of
from cubes.labels.legend import Legend
from cubes.models.model import POOLED, Model
from cubes.models.prediction import CONFIDENCE, classify, score
from cubes.stages.features import SeasonFeatures, feature_rows
from cubes.stages.finishing import (
    Finisher,
    count_classes,
    finish_tiles,
    pixels_by_class,
    probability_store,
)
from cubes.stages.job import Job
from cubes.stages.kept_features import KeptFeatures
from cubes.stages.observations import Sightings
from cubes.stages.plan import Plan
from cubes.store.layers import Layer
from cubes.store.maps import MapStore

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class ClassifiedMap:
    """A filled store, with what `metrics.json` says of it."""

    store: MapStore
    metrics: dict[str, Any]


def classify_tiles(
    job: Job, features: SeasonFeatures, model: Model, finishing: Finishing
) -> ClassifiedMap:
    """Write `crop` and `confidence` for every season, and whatever `finishing` adds."""
    dims, legend = ("year",) if len(job.plan.seasons) > 1 else (), Legend(model.classes)
    finisher = Finisher(finishing, "crop", legend, dims)
    layers = [
        Layer.of_classes("crop", "crop type", legend, dims),
        Layer("confidence", "float32", dims, CONFIDENCE),
        *finisher.further_layers,
    ]
    filled_by = ["predict" if finishing.is_off else "finish", "export"]
    store = job.create_store("assess", layers, filled_by=filled_by, axes={"class": legend.names})
    first = store if finishing.is_off else probability_store(job, [finisher])
    light, kept = replace(model, metrics={}), KeptFeatures.of(job)

    def work_for(tile: Tile) -> Any:
        return partial(_classify, tile, features.touching(tile.grid), light, kept, first is store)

    results = job.map_tiles("predict", work_for, store=first)
    if kept:
        kept.clear()
    if finishing.is_off:
        pixels = pixels_by_class(job, legend, (result["pixels"] for result in results.values()))
    else:
        pixels = finish_tiles(job, first, store, [finisher])["crop"]
    if not any(any(counts.values()) for counts in pixels.values()):
        raise InputError("No pixel of the area was ever seen clear; widen `time` or `max_cloud`.")
    return ClassifiedMap(store, {"pixels": pixels, "cells": _models_by_cell(job.plan, model)})


def _classify(
    tile: Tile, features: SeasonFeatures, model: Model, kept: KeptFeatures | None, is_final: bool
) -> TileResult:
    """The map's layers if this `is_final`, and otherwise the probabilities."""
    grid, shape = tile.grid, (len(features.seasons), *tile.grid.shape)
    crop, confidence = np.empty(shape, "uint8"), np.empty(shape, "float32")
    classes = 0 if is_final else len(model.classes)
    probability = np.empty((shape[0], classes, *shape[1:]), "float32")
    used, (x, y) = feature_rows(features, model.features), (a.ravel() for a in centres(grid))
    seen = Sightings()
    for n, year in enumerate(features.seasons):
        strips = kept and kept.strips(tile, year, len(features.definitions), seen)
        # Unnamed, the cube goes with its strips, before the next season's is read.
        strips = strips or features.strips(seen.of(features.read(grid, year), tile), grid, year)
        for rows, strip in strips:
            arguments = (model, strip[used], crs_of(grid), y[rows], x)
            if is_final:
                crop[n, rows], confidence[n, rows] = classify(*arguments)
            else:
                probability[n, :, rows] = score(*arguments)
    if not is_final:
        return TileResult({"probability": probability}, seen.summary)
    counts = [count_classes(codes, len(model.classes)) for codes in crop]
    return TileResult({"crop": crop, "confidence": confidence}, seen.summary | {"pixels": counts})


def _models_by_cell(plan: Plan, model: Model) -> dict[str, str]:
    """Whether each cell of the area has a model of its own."""
    touched = model._cells.overlapping(plan.outline)
    if unseen := [name for name in touched if name not in model.metrics.get("cells", {})]:
        log.warning(
            "The model had no labels in the cells %s. Beyond their neighbours' buffers they use "
            "the pooled model, whose accuracy there is unknown.",
            listing(unseen),
        )
    return {name: "local" if name in model._local else POOLED for name in touched}
