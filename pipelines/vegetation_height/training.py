"""The stages `train` and `assess` for heights: a task per member, then intervals and scores."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from cubes.assess.regression import by_prediction, interval_scores, regression_scores
from cubes.compute.memory import format_bytes
from cubes.errors import InputError, listing
from cubes.files.storage import Location, locate
from cubes.files.writing import write_csv
from cubes.labels.heights import USUAL_COLUMNS
from cubes.labels.land_cover import UNKNOWN, outliers
from cubes.models.bagging import Bagging, Blocks, fit_bagged
from cubes.models.conformal import FEWEST, TAIL, Conformal
from cubes.models.manifests import member_file
from cubes.models.regressors import (
    Ensemble,
    member_name,
    member_predictions,
    stored_members,
    trees_entry,
)
from cubes.stages.inputs import InputPath
from cubes.stages.job import Job
from cubes.stages.large_models import Size
from cubes.stages.plan import read_stored
from pipelines.vegetation_height.sampling import OTHER_MAP, HeightSamples
from pipelines.vegetation_height.yearly import YearlyFeatures

log = logging.getLogger(__name__)

METHOD = (
    "Held-out, not design-based: whole spatial blocks were kept from fitting, early stopping, "
    "selection, tuning and calibration. Their heights are scored untrimmed, except that those set "
    "by the desert rule are left out."
)

_LEAST_COVERAGE = 0.8


class EnsembleSettings(Bagging):
    """The ensemble to train, or a saved one to use."""

    path: InputPath | None = None
    """The `models` folder of an earlier run. Then no labels are needed, and nothing is trained."""

    def saved(self) -> Ensemble | None:
        return Ensemble.open(locate(self.path)) if self.path else None


def train_ensemble(
    job: Job, features: YearlyFeatures, samples: HeightSamples, bagging: Bagging, trim: float | None
) -> Ensemble:
    """Train the members, calibrate their intervals, and save them with their held-out scores."""
    about, folder = samples.metrics, job.output / "models"
    trim = float(about["kind"] in USUAL_COLUMNS) if trim is None else trim
    trainer = _Trainer(samples.files, features.definitions, bagging, trim, folder)
    _require_room(job, Size(about["samples"], len(features.names), 1))
    numbers = {member_name(number): number for number in range(bagging.members)}
    members = job.runner.map("train", numbers, lambda name: partial(trainer.fit, numbers[name]))
    labels = {"kind": about["kind"], "column": about["column"], "years": list(about["by_year"])}
    origin = features.base.origin | {"labels": labels}
    assess = partial(trainer.assess, list(members.values()), origin, job.output / "tables")
    job.runner.map("assess", ["all"], lambda _: assess)
    ensemble = Ensemble.open(folder)
    _warn(ensemble.metrics, bagging)
    return ensemble


def adopt_ensemble(job: Job, settings: EnsembleSettings) -> Ensemble:
    """Copy a saved ensemble into the output, which then stands on its own."""
    saved, folder = settings.saved(), job.output / "models"
    assert saved is not None, "the recipe names a saved model"
    job.runner.once("assess", partial(saved.save, folder))
    return Ensemble.open(folder)


def _require_room(job: Job, size: Size) -> None:
    if size.alone > (limit := job.settings.cluster.memory_limit):
        raise InputError(
            f"A member of {size} needs {format_bytes(size.alone)}; the limit is "
            f"{format_bytes(limit)}. Raise `cluster: {{memory}}`, or lower "
            "`labels: {per_month, samples}`."
        )


def _warn(scores: Mapping[str, Any], bagging: Bagging) -> None:
    if bagging.intervals == "members" or scores["coverage"] < _LEAST_COVERAGE:
        log.warning(
            "The 90%% interval (%s) covers %.0f%% of %d held-out heights.",
            *(bagging.intervals, 100 * scores["coverage"], scores["samples"]),
        )
    if (scores["r2"] or 0) <= 0:
        log.warning("On held-out blocks the model does no better than their mean height.")


@dataclass(frozen=True)
class _Trainer:
    """Every task reads the samples and splits them in the same way."""

    files: list[Location]
    features: dict[str, str]
    bagging: Bagging
    trim: float
    folder: Location

    def fit(self, number: int) -> dict[str, Any]:
        places, values, blocks = self._load()
        heights, usable = places["height"].to_numpy(), ~places["trimmed"].to_numpy()
        trees, chosen = fit_bagged(values, heights, usable, blocks, self.bagging, number)
        member_file(self.folder, member_name(number)).write_bytes(trees.content())
        return trees_entry(trees) | chosen

    def assess(
        self, entries: list[dict[str, Any]], origin: dict[str, Any], tables: Location
    ) -> Any:
        places, values, blocks = self._load()
        members, heights = stored_members(entries, self.folder), places["height"].to_numpy()
        measured, seed = ~places["assigned"].to_numpy(), self.bagging.seed
        left_out = np.array([blocks.draw(seed, n) == 0 for n in range(len(members))])
        rows, tested = measured & left_out.any(axis=0) & ~blocks.is_test, measured & blocks.is_test
        if rows.sum() < FEWEST or len(set(blocks.number[rows])) < 2 or not tested.any():
            raise InputError(
                f"Only {rows.sum()} measured heights are left to calibrate intervals on, and "
                f"{tested.sum()} to test. Give more labels, or more `model: {{members}}`."
            )
        each = member_predictions(members, values[rows].T)
        unseen = np.average(each, axis=0, weights=left_out[:, rows])
        conformal = Conformal.calibrate(
            values[rows], heights[rows], unseen, blocks.number[rows], seed
        )
        ensemble = Ensemble(self.features, members, conformal, origin)
        predicted, low, high = ensemble.predict(values[tested].T, self.bagging.intervals)
        held = places[tested].assign(predicted=predicted, p05=low, p95=high)
        spread = ensemble.predict(values[tested].T, "members")[1:]
        metrics: dict[str, Any] = _validation(held) | {
            "intervals": self.bagging.intervals,
            "members_spread": interval_scores(heights[tested], *spread),
            "out_of_bag": regression_scores(heights[rows], unseen),
            **self._describe(places, blocks, entries),
        }
        write_csv(held.drop(columns=["group", "assigned", "trimmed"]), tables / "held_out.csv")
        importance = pd.DataFrame(metrics["importance"].items(), columns=["feature", "importance"])
        write_csv(importance, tables / "feature_importance.csv")
        replace(ensemble, metrics=metrics).save(self.folder)
        return trees_entry(conformal.scale)

    def _load(self) -> tuple[pd.DataFrame, np.ndarray, Blocks]:
        table = pd.concat(map(read_stored, self.files))
        table = table.sort_values(["row", "col", "year", "month", "height"], ignore_index=True)
        if table["height"].nunique() < 2:
            raise InputError(
                f"Every height is {table['height'][0]:g} m. Check `labels: {{column}}`."
            )
        places = table.drop(columns=list(self.features))
        blocks = Blocks.of(places, self.bagging)
        fitted = places[~blocks.is_test & ~places["assigned"]]
        trimmed = outliers(fitted["height"], fitted["cover"], self.trim)
        places = places.assign(trimmed=trimmed.reindex(places.index, fill_value=False))
        return places, table[list(self.features)].to_numpy("float32"), blocks

    def _describe(
        self, places: pd.DataFrame, blocks: Blocks, entries: list[dict[str, Any]]
    ) -> dict[str, Any]:
        names = list(self.features)
        gain = pd.Series(np.mean([entry["gains"] for entry in entries], axis=0), names)
        return {
            "blocks": int(blocks.number.max()) + 1,
            "test_blocks": len(set(blocks.number[blocks.is_test])),
            "block_metres": blocks.metres,
            "trimmed": int(places["trimmed"].sum()),
            "set_by_desert_rule": int(places["assigned"].sum()),
            "importance": gain.sort_values(ascending=False, kind="stable").to_dict(),
            "members": [
                {key: entry[key] for key in ("trees", "parameters")}
                | {"features": [names[column] for column in entry["columns"]]}
                for entry in entries
            ],
        }


def _validation(held: pd.DataFrame) -> dict[str, Any]:
    def by(column: str, unknown: int) -> dict[str, Any]:
        groups = held[held[column] != unknown].groupby(column)
        return {str(name): _scores(rows) for name, rows in groups}

    others = [name for name in held if name.startswith(OTHER_MAP)]
    return {
        "method": METHOD,
        **_scores(held),
        "nominal_coverage": 1 - 2 * TAIL,
        "by_year": by("year", 0),
        "by_month": by("month", 0),
        "by_land_cover": by("cover", UNKNOWN),
        "by_prediction": by_prediction(held["height"].to_numpy(), held["predicted"].to_numpy()),
        "comparison": {name.removeprefix(OTHER_MAP): _compared(held, name) for name in others},
    }


def _scores(held: pd.DataFrame) -> dict[str, Any]:
    height, predicted, low, high = held[["height", "predicted", "p05", "p95"]].to_numpy().T
    return regression_scores(height, predicted) | interval_scores(height, low, high)


def _compared(held: pd.DataFrame, column: str) -> dict[str, Any]:
    """Both maps, on the labels at which the other has a value."""
    height, other, own = held[["height", column, "predicted"]].dropna().to_numpy().T
    return {"other": regression_scores(height, other), "own": regression_scores(height, own)}


def warn_of_unlabelled_years(ensemble: Ensemble, years: list[int]) -> None:
    """Accuracy and coverage were measured only in years that have labels."""
    if others := [year for year in years if str(year) not in ensemble.origin["labels"]["years"]]:
        log.warning(
            "There are no labels of %s, so accuracy and coverage are unknown in those years, and "
            "differences between years' imagery can pass for change.",
            listing(others),
        )
