"""The stage `assess`: the held-out labels mapped at every step, and the model that is kept."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from datetime import timedelta
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from cubes.assess.timeliness import earliest_step, season_curve, shannon, withheld_report
from cubes.errors import listing
from cubes.files.storage import Location
from cubes.files.writing import write_csv
from cubes.labels.legend import Legend
from cubes.models.mapcurves import best_fits, goodness_of_fit, pooled
from cubes.models.model import POOLED
from cubes.models.phenology import Method, Profile, SeasonModel
from cubes.seasons import season
from cubes.stages.job import Job
from cubes.stages.plan import Plan
from pipelines.in_season.sampling import steps_in
from pipelines.in_season.settings import SeasonSettings
from pipelines.in_season.training import Shares, draw_samples, read_samples

log = logging.getLogger(__name__)

_BY_YEARS = (
    "Held-out, not design-based: a model whose clusters and labels saw nothing of the seasons {} "
    "mapped them step by step. Withheld pixels count as wrong. The maps use all seasons."
)
_BY_BLOCKS = (
    "Held-out, not design-based: blocks of the only labelled season were left out of the labels, "
    "though not of the clustering, so another year will score lower. Withheld pixels count as "
    "wrong. The maps use all labels."
)
_KINDS = ("users_accuracy", "producers_accuracy")


def evaluate(
    job: Job, trial: SeasonModel | None, shares: Shares, settings: SeasonSettings
) -> dict[str, Any] | None:
    """Accuracy through the season, by method, region and crop; None if nothing can be held out."""
    files = draw_samples(job, "assess", shares.test)
    if trial is None or (samples := read_samples(files)).empty:
        log.warning("The labels are too few to hold any out, so the map has no measured accuracy.")
        return None
    if unseen := sorted(set(samples["label"]) - set(trial.overlaps["label"])):
        log.warning("All labels of %s were held out, so they score 0.", listing(unseen))
    methods: list[Method] = ["boosted", "clusters"] if trial.trees else ["clusters"]
    methods += ["pooled"] if trial.cells else []
    folder = job.work / "fits" / "model"
    job.runner.once("assess.trial", partial(trial.save, folder))
    score = partial(_score, folder, files, methods, settings.green_up)
    lengths = map(str, range(1, trial.profile.count + 1))
    results = job.runner.map("assess.steps", lengths, lambda n: partial(score, int(n)))
    columns = ["method", "region", "reference", "predicted", "count"]
    scores = pd.concat(
        pd.DataFrame(rows, columns=columns).assign(step=n)
        for n, rows in enumerate(results.values())
    )
    dates = _step_dates(job.plan, trial.profile, shares.test.years)
    reports = {m: _report(scores[scores["method"] == m], trial.classes, dates) for m in methods}
    by_years = shares.test.held is None
    return {
        "method": _BY_YEARS.format(listing(shares.test.years, 30)) if by_years else _BY_BLOCKS,
        "test_years": shares.test.years if by_years else [],
        **reports[methods[0]],
        "methods": reports,
    }


def keep_model(job: Job, model: SeasonModel, metrics: dict[str, Any] | None = None) -> None:
    """Save a model in the output, which then stands on its own, with its tables."""

    def save() -> None:
        kept = model if metrics is None else replace(model, metrics=metrics)
        _warn_of_unlabelled(model)
        kept.save(job.output / "models")
        write_csv(_overlap_table(model), job.output / "tables" / "phenoregions.csv")
        if validation := (metrics or {}).get("validation"):
            write_csv(_earliest_table(validation), job.output / "tables" / "earliest.csv")

    job.runner.once("assess", save)


def has_model(job: Job) -> bool:
    """Whether training is over, in which case none of its working files are needed any more."""
    record = job.runner.record
    return bool(record.audit("assess", record.finished("assess"))[0])


def _warn_of_unlabelled(model: SeasonModel) -> None:
    if model.unlabelled > len(model.centres) / 4:
        log.warning(
            "%d of the %d phenoregions hold no label. Their pixels get the class of the most "
            "similar one, with a confidence of 0. Label more kinds of land, give `cropland`, or "
            "lower `phenoregions`.",
            *(model.unlabelled, len(model.centres)),
        )


def _score(
    folder: Location, files: Sequence[Location], methods: list[Method], green_up: float, length: int
) -> list[list[Any]]:
    model, samples = SeasonModel.open(folder), read_samples(files)
    raw, regions = steps_in(samples).T[:length], pd.Categorical(samples["region"])
    known = samples[["region"]].assign(reference=Legend(model.classes).codes(samples["label"]))
    rows = []
    for method in methods:
        crop = model.classify(raw, regions, method, green_up).crop
        counts = known.assign(predicted=np.minimum(crop, len(model.classes))).value_counts(
            sort=False
        )
        rows += [[method, key[0], int(key[1]), int(key[2]), int(n)] for key, n in counts.items()]
    return rows


def _step_dates(plan: Plan, profile: Profile, years: Sequence[int]) -> list[dict[str, Any]]:
    """When each step could have been mapped: on the last day of the scenes up to it."""
    start, step = plan.season_start, profile.series.days
    known = (profile.first + np.arange(profile.count)) * step
    for year in years:
        days, origin = plan.imagery.during(plan.seasons[year]).days, season(year, start).start
        steps = profile.series.steps_of([day.time for day in days], year, start) - profile.first
        np.maximum.at(known, steps, [(day.end - origin).days for day in days])
    origin = season(max(years), start).start
    offsets = np.maximum.accumulate(known).tolist()
    return [{"day": n, "date": f"{origin + timedelta(days=n):%m-%d}"} for n in offsets]


def _report(
    scores: pd.DataFrame, classes: Sequence[str], dates: list[dict[str, Any]]
) -> dict[str, Any]:
    def matrices(rows: pd.DataFrame) -> np.ndarray:
        counts = np.zeros((len(dates), len(classes), len(classes) + 1), "int64")
        np.add.at(counts, (rows["step"], rows["reference"], rows["predicted"]), rows["count"])
        return counts

    def earliest(curve: list[dict[str, Any]], present: np.ndarray) -> dict[str, Any]:
        steps = {
            name: {kind: earliest_step([entry[kind][name] for entry in curve]) for kind in _KINDS}
            for name, count in zip(classes, present, strict=True)
            if count
        }
        return {
            name: {
                kind: n if n is None else dates[n] | {"final": curve[-1][kind][name]}
                for kind, n in kinds.items()
            }
            for name, kinds in steps.items()
        }

    regions = {}
    for region, rows in scores.groupby("region"):
        own = matrices(rows)
        curve, present = season_curve(own, classes), own[-1].sum(axis=1)
        regions[region] = {
            "samples": int(present.sum()),
            "overall_accuracy": curve[-1]["overall_accuracy"],
            "shannon": shannon(present),
            "earliest": earliest(curve, present),
        }
    overall = matrices(scores)
    curve = season_curve(overall, classes)
    return withheld_report(overall[-1], classes) | {
        "through_season": [when | entry for when, entry in zip(dates, curve, strict=True)],
        "earliest": earliest(curve, overall[-1].sum(axis=1)),
        "regions": regions,
    }


def _overlap_table(model: SeasonModel) -> pd.DataFrame:
    parts = [model.overlaps, *([pooled(model.overlaps, POOLED)] if model.cells else [])]
    overlaps = pd.concat(parts, ignore_index=True)
    table = goodness_of_fit(overlaps).assign(chosen=overlaps.index.isin(best_fits(overlaps).index))
    return table.rename(columns={"label": "class", "fit": "goodness_of_fit"})


def _earliest_table(validation: dict[str, Any]) -> pd.DataFrame:
    rows = [
        {"method": method, "region": region, "class": name, "accuracy": kind, **when}
        for method, report in validation["methods"].items()
        for region, entry in report["regions"].items()
        for name, kinds in entry["earliest"].items()
        for kind, when in kinds.items()
        if when
    ]
    columns = ["method", "region", "class", "accuracy", "day", "date", "final"]
    return pd.DataFrame(rows, columns=columns)
