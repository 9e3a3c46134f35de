"""The stage `predict`: every tile classified and written."""

import logging
from collections import Counter
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from cubes.cells import shape_of
from cubes.compute.runner import TileResult
from cubes.compute.tiles import Tile
from cubes.errors import InputError, listing
from cubes.geometry import centres, crs_of
from cubes.labels.legend import NODATA, Legend
from cubes.models.model import POOLED, Model
from cubes.models.prediction import CONFIDENCE, classify
from cubes.stages.features import SeasonFeatures, feature_rows
from cubes.stages.job import Job
from cubes.stages.kept_features import KeptFeatures
from cubes.stages.plan import Plan
from cubes.store.layers import Layer
from cubes.store.maps import MapStore

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class ClassifiedMap:
    """A filled store, with what `metrics.json` says of it."""

    store: MapStore
    metrics: dict[str, Any]


def classify_tiles(job: Job, features: SeasonFeatures, model: Model) -> ClassifiedMap:
    """Write `crop` and `confidence` for every season."""
    years = list(job.plan.seasons)
    dims = ("year",) if len(years) > 1 else ()
    layers = [
        Layer.of_classes("crop", "crop type", Legend(model.classes), dims),
        Layer("confidence", "float32", dims, CONFIDENCE),
    ]
    store = job.create_store("assess", layers, filled_by=["predict", "export"])
    light, kept = replace(model, metrics={}), KeptFeatures.of(job)
    results = job.map_tiles(
        "predict",
        lambda tile: partial(_classify, tile, features.touching(tile.grid), light, kept),
        store=store,
    )
    if kept:
        kept.clear()
    pixels: dict[str, Counter[str]] = {str(year): Counter() for year in years}
    for result in results.values():
        for year, counts in result["pixels"].items():
            pixels[year].update(counts)
    if not any(+counts for counts in pixels.values()):
        raise InputError("No pixel of the area was ever seen clear; widen `time` or `max_cloud`.")
    return ClassifiedMap(store, {"pixels": pixels, "cells": _models_by_cell(job.plan, model)})


def _classify(
    tile: Tile, features: SeasonFeatures, model: Model, kept: KeptFeatures | None
) -> TileResult:
    grid, shape = tile.grid, (len(features.seasons), *tile.grid.shape)
    crop, confidence = np.empty(shape, "uint8"), np.empty(shape, "float32")
    used = feature_rows(features, model.features)
    x, y = (axis.ravel() for axis in centres(grid))
    pixels: dict[int, dict[str, int]] = {}
    unreadable: dict[str, str] = {}
    for n, year in enumerate(features.seasons):
        strips = kept and kept.strips(tile, year, len(features.definitions))
        if not strips:
            cube = features.read(grid, year)
            strips = features.strips(cube, grid, year)
            unreadable |= cube.attrs["unreadable"]
            del cube  # It goes with its strips, before the next season's is read.
        for rows, strip in strips:
            crop[n, rows], confidence[n, rows] = classify(
                model, strip[used], crs_of(grid), y[rows], x
            )
        counts = np.bincount(crop[n].ravel(), minlength=NODATA).tolist()
        pixels[year] = dict(zip(model.classes, counts, strict=False))
    layers = {"crop": crop, "confidence": confidence}
    return TileResult(layers, {"pixels": pixels, "unreadable": unreadable})


def _models_by_cell(plan: Plan, model: Model) -> dict[str, str]:
    """Whether each cell of the area has a model of its own."""
    cells, outline = model._cells, plan.outline
    boxes = {n: shape_of(cells.bounds(n, buffered=False)) for n in cells.covering(outline.bounds)}
    touched = [
        name for name, box in boxes.items() if outline.intersects(box) and not outline.touches(box)
    ]
    if unseen := [name for name in touched if name not in model.metrics.get("cells", {})]:
        log.warning(
            "The model had no labels in the cells %s. Beyond their neighbours' buffers they use "
            "the pooled model, whose accuracy there is unknown.",
            listing(unseen),
        )
    return {name: "local" if name in model._local else POOLED for name in touched}
