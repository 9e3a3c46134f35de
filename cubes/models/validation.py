"""The held-out accuracy of a model, per cell and as the map is put together."""

import logging
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from cubes.assess.accuracy import accuracy_report, confusion_matrix
from cubes.assess.suspects import find_suspects, worst
from cubes.errors import listing
from cubes.labels.class_maps import NO_GROUP
from cubes.labels.legend import Legend
from cubes.models.census import EVERYWHERE, Census
from cubes.models.model import POOLED, Model

log = logging.getLogger(__name__)

_FIELD_METRES = 800

Results = Iterable[tuple[str, pd.DataFrame, dict[str, Any]]]
"""Each member's name, out-of-fold predictions and split."""

METHOD = (
    "Held-out, not design-based: spatial blocks of the training samples were left out in turn, "
    "whole polygons together. Overall, each sample is scored by the model that maps its place."
)


def held_out_metrics(model: Model, census: Census, results: Results) -> dict[str, Any]:
    """Metrics from the members' results, taken one at a time."""
    legend = Legend(model.classes)
    overall = _matrix(pd.DataFrame({"label": [], "predicted": []}), legend)
    members, pooled_in = {}, {}
    for name, held_out, split in results:
        lon, lat = held_out["lon"].to_numpy(), held_out["lat"].to_numpy()
        overall += _matrix(_mapped_by(name, model, held_out), legend)
        members[name] = split | accuracy_report(_matrix(held_out, legend), legend.names)
        if name == POOLED:
            _warn_of_small_blocks(held_out, split["block_metres"])
            by_cell = held_out.groupby(census.cells.number(lon, lat))
            pooled_in = {census.cells.name(n): _matrix(rows, legend) for n, rows in by_cell}
    cells = {}
    for cell, count in sorted(census.own.items()):
        if cell in census.local:
            cells[cell] = {"model": "local", **members[census.local[cell]]}
        else:
            scores = accuracy_report(pooled_in.get(cell, 0 * overall), legend.names)
            cells[cell] = {"model": POOLED, **scores}
        cells[cell]["own_samples"] = count
    _warn(members[POOLED], cells)
    report = accuracy_report(overall, legend.names)
    return {"method": METHOD, **report, "cells": cells, "pooled": members[POOLED]}


def held_out_suspects(model: Model, results: Results) -> pd.DataFrame:
    """The most suspect labels, each judged by the member that maps its place."""
    return worst(
        find_suspects(_mapped_by(name, model, held_out), split["classes_in_one_fold"])
        for name, held_out, split in results
    )


def _mapped_by(name: str, model: Model, samples: pd.DataFrame) -> pd.DataFrame:
    places = samples["lon"].to_numpy(), samples["lat"].to_numpy()
    return samples[model._territories(EVERYWHERE, lambda: places).get(name, slice(0))]


def _matrix(held_out: pd.DataFrame, legend: Legend) -> np.ndarray:
    reference, predicted = legend.codes(held_out["label"]), legend.codes(held_out["predicted"])
    return confusion_matrix(reference, predicted, len(legend.names))


def _warn_of_small_blocks(held_out: pd.DataFrame, metres: float) -> None:
    sizes = held_out["group"][held_out["group"] != NO_GROUP].value_counts()
    in_polygons = sizes[sizes > 1].sum()
    if metres < _FIELD_METRES and in_polygons < len(held_out) / 2:
        log.warning(
            "Validation blocks are only %g m wide, so one field can lie on both sides and the "
            "held-out accuracy is likely too high. Labels as polygons are held out whole.",
            metres,
        )


def _warn(pooled: dict[str, Any], cells: dict[str, Any]) -> None:
    if pooled["folds"] < 2:
        log.warning("All labels lie in one block, so nothing could be held out to score the map.")
    elif rare := pooled["classes_in_one_fold"]:
        log.warning(
            "The labels of %s lie in one fold, so no model had seen them when they were held out "
            "and they score 0. Label them in more places to learn how well they are mapped.",
            listing(rare),
        )
    fallen_back = [cell for cell, entry in cells.items() if entry["model"] == POOLED]
    if fallen_back and len(cells) > 1:
        log.warning("Cells %s have too few labels and use the pooled model.", listing(fallen_back))
