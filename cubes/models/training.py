"""Training a classifier per cell, validated on spatial blocks."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import pandas as pd

from cubes.assess.splits import spatial_blocks, spatial_folds
from cubes.cells import Cells, within
from cubes.errors import InputError, listing
from cubes.geometry import LONLAT, Bounds, crs_name, move_points
from cubes.labels.class_maps import NO_GROUP
from cubes.labels.legend import Legend
from cubes.labels.reading import class_names
from cubes.models.boosting import Boosting, Trees, class_objective, fit_booster
from cubes.models.census import Census, count_samples, require_classes
from cubes.models.model import Member, Model
from cubes.models.tuning import Choice, choose
from cubes.models.validation import held_out_metrics, held_out_suspects

if TYPE_CHECKING:
    import geopandas as gpd

PLACE_COLUMNS = ["lat", "lon", "year", "label", "group"]
"""Samples are sorted by these, so that the order in which tiles finish changes nothing."""

Reduction = Callable[[np.ndarray], np.ndarray]
"""Turns XGBoost's predictions into what is kept of them, row by row."""


@dataclass(frozen=True)
class Fit:
    """A trained member with how it did on the samples held out from it."""

    member: Member
    held_out: pd.DataFrame
    """`PLACE_COLUMNS`, with the `predicted` class and its `probability`."""
    split: dict[str, Any]


class Learner(Protocol):
    """Fits and applies XGBoost on some samples' features, wherever those are. `rows` is a mask."""

    def fit(self, rows: np.ndarray, target: np.ndarray, objective: dict[str, Any]) -> Any:
        """An `xgboost.Booster` for the `target` of each of these rows."""

    def predict(self, booster: Any, rows: np.ndarray, reduce: Reduction) -> np.ndarray:
        """What `reduce` makes of the predictions for these rows."""


@dataclass(frozen=True)
class _InMemory:
    values: np.ndarray
    boosting: Boosting
    places: pd.DataFrame
    choices: list[Choice] = field(default_factory=list)
    """Each fit selects and tunes anew, or held-out samples would have had a say."""

    def fit(self, rows: np.ndarray, target: np.ndarray, objective: dict[str, Any]) -> Any:
        values, boosting = self.values[rows], self.boosting
        if boosting.select or boosting.tune:
            blocks, _ = spatial_blocks(self.places[rows], 5 * boosting.folds, boosting.block_size)
            self.choices.append(choice := choose(values, target, blocks, boosting, objective))
            values, objective = choice.mask(values), objective | choice.parameters
        return fit_booster(values, target, boosting, objective)

    def predict(self, booster: Any, rows: np.ndarray, reduce: Reduction) -> np.ndarray:
        return reduce(booster.inplace_predict(self.values[rows]))


def train(
    samples: pd.DataFrame,
    *,
    trees: int = 200,
    depth: int = 6,
    learning_rate: float = 0.1,
    folds: int = 5,
    block_size: float | None = None,
    cells: dict[str, Any] | None = None,
    seed: int = 0,
) -> Model:
    """Train XGBoost classifiers, one per cell and one pooled. This computes, on Dask.

    Each is scored on spatial blocks held out in turn, whole polygons together, and then refitted
    on all its samples.

    Parameters
    ----------
    samples
        From `sample`. Rows may be dropped, or joined from several seasons, and features dropped.
    trees, depth, learning_rate
        Boosting rounds, the trees' greatest depth, and the weight of each round.
    folds, block_size
        The number of folds, and the side of their blocks in metres. By default the side starts
        at 51,200 and is halved until each fold has five blocks.
    cells
        `{"size": 5, "buffer": 0.5, "min_samples": 100}`, in degrees. A cell with fewer samples
        uses the pooled model. Where buffers overlap, the more accurate cell wins.
    seed
        For the folds and for XGBoost.

    Returns
    -------
    Model
        With its held-out accuracy in `metrics`.
    """
    import dask

    given = {"trees": trees, "depth": depth, "learning_rate": learning_rate, "seed": seed}
    boosting = Boosting.parse({**given, "folds": folds, "block_size": block_size})
    table, features = _as_table(samples)
    grid = Cells.parse(cells or {}, "cells")
    census = Census.of([count_samples(table, grid)], grid)
    legend = require_classes(census.classes)
    tasks = {
        name: dask.delayed(fit_member)(inside_bounds(table, bounds), list(features), boosting)
        for name, bounds in census.models.items()
    }
    (fits,) = dask.compute(tasks, traverse=True)
    members = {name: fit.member for name, fit in fits.items()}
    origin = {key: samples.attrs.get(key) for key in ("time_range", "season_start")}
    model = Model(features, legend.names, grid, members, census.local, _origin=origin)
    results = [(name, fit.held_out, fit.split) for name, fit in fits.items()]
    metrics = held_out_metrics(model, census, results)
    return replace(model, metrics=metrics, _suspects=held_out_suspects(model, results))


def suspect_labels(model: Model) -> "gpd.GeoDataFrame":
    """The training labels that the model contradicted while they were held out.

    They are worth a second look, not deletion: a rare variety is contradicted as a mistake is.

    Parameters
    ----------
    model
        From `train`. A saved model does not keep its labels.

    Returns
    -------
    geopandas.GeoDataFrame
        Up to 1,000 points, one for each polygon or point of which over half the `samples` were
        `predicted` as one other class. `share` is that part of them, and `score`, by which they
        are sorted, is the share times that class's mean probability.
    """
    import geopandas as gpd

    if (table := getattr(model, "_suspects", None)) is None:
        raise InputError(
            "Only a model that comes from `train` knows its labels. In a recipe, set "
            "`suspect_labels: true`."
        )
    points = gpd.points_from_xy(table["longitude"], table["latitude"], crs=LONLAT)
    return gpd.GeoDataFrame(table.drop(columns="year"), geometry=points)


def inside_bounds(samples: pd.DataFrame, bounds: Bounds) -> pd.DataFrame:
    return samples[within(bounds, samples["lon"].to_numpy(), samples["lat"].to_numpy())]


def fit_member(samples: pd.DataFrame, features: Sequence[str], boosting: Boosting) -> Fit:
    """Score a classifier on held-out blocks, then fit it on all `samples`."""
    samples = in_order(samples)
    values = samples[list(features)].to_numpy("float32")
    learner = _InMemory(values, boosting, samples[PLACE_COLUMNS])
    fit = fit_classifier(learner.places, learner, boosting)
    if not learner.choices:
        return fit
    final = learner.choices[-1]
    chosen = {"features": [features[n] for n in final.columns], "parameters": final.parameters}
    return replace(fit, split=fit.split | {"chosen": chosen})


def in_order(samples: pd.DataFrame) -> pd.DataFrame:
    return samples.sort_values(PLACE_COLUMNS, kind="stable", ignore_index=True)


def fit_classifier(places: pd.DataFrame, learner: Learner, boosting: Boosting) -> Fit:
    """`fit_member` for samples at `places` whose features the `learner` holds."""
    legend = Legend.of(places["label"])
    codes = legend.codes(places["label"])
    split = spatial_folds(places, boosting.folds, metres=boosting.block_size, seed=boosting.seed)
    predicted, probability = np.zeros_like(codes), np.ones(len(codes), "float32")
    for held in (split.fold == fold for fold in range(split.folds) if split.folds > 1):
        seen, target = np.unique(codes[~held], return_inverse=True)
        predicted[held] = seen[0]
        if len(seen) > 1:
            booster = learner.fit(~held, target, class_objective(len(seen)))
            best, probability[held] = learner.predict(booster, held, _likeliest).T
            predicted[held] = seen[best.astype(int)]
    everything = np.ones(len(codes), bool)
    trees = Trees.of(learner.fit(everything, codes, class_objective(len(legend.names))))
    names = np.array(legend.names, object)[predicted]
    return scored_fit(trees, legend, places.assign(predicted=names, probability=probability), split)


def _likeliest(probabilities: np.ndarray) -> np.ndarray:
    columns = as_columns(probabilities)
    return np.column_stack([columns.argmax(axis=1).astype("float32"), columns.max(axis=1)])


def scored_fit(trees: Trees, legend: Legend, held_out: pd.DataFrame, split: Any) -> Fit:
    """A `Fit` from a model and the out-of-fold predictions of all its samples."""
    right = held_out["predicted"] == held_out["label"]
    accuracy = float(right.mean()) if split.folds > 1 else None
    member = Member(trees, legend.names, len(held_out), accuracy)
    folds_of_class = pd.Series(split.fold).groupby(held_out["label"].to_numpy()).nunique()
    described = {
        "folds": split.folds,
        "blocks": split.blocks,
        "block_metres": split.block_metres,
        "classes_in_one_fold": list(folds_of_class.index[folds_of_class == 1]),
    }
    return Fit(member, held_out if split.folds > 1 else held_out[:0], described)


def as_columns(probabilities: np.ndarray) -> np.ndarray:
    """XGBoost's probabilities as (sample, class), also where it gives one of two classes."""
    if probabilities.ndim == 1:
        return np.column_stack([1 - probabilities, probabilities])
    return probabilities


def _as_table(samples: Any) -> tuple[pd.DataFrame, dict[str, str]]:
    if getattr(samples, "crs", None) is None or "label" not in samples:
        raise InputError("`train` takes a GeoDataFrame with a `label` column, as `sample` gives.")
    known = samples.attrs.get("features") or {
        name: "" for name in samples.select_dtypes("floating") if name not in PLACE_COLUMNS
    }
    features = {name: definition for name, definition in known.items() if name in samples}
    if not features:
        raise InputError(f"The samples have no features, only {listing(samples.columns)}.")
    points = samples.geometry.representative_point()
    lon, lat = move_points(points.x, points.y, crs_name(samples.crs), LONLAT)
    places = {"lon": lon, "lat": lat, "year": 0, "label": class_names(samples["label"]).to_numpy()}
    table = pd.DataFrame(samples[list(features)].to_numpy("float32"), columns=list(features))
    groups = samples["group"].to_numpy() if "group" in samples else NO_GROUP
    table = pd.concat([pd.DataFrame(places).assign(group=groups), table], axis=1)
    return table[table["label"] != ""].replace([np.inf, -np.inf], np.nan), features
