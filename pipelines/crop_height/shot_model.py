"""The stage `shot-model`: train it on the labelled shots of the peak month, or adopt one."""

import logging
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from cubes.errors import InputError
from cubes.files.storage import Location, locate
from cubes.labels.lidar.timing import month_of_most_contrast
from cubes.labels.picking import lottery
from cubes.models.shots import FOLDER, METRICS, ShotModel
from cubes.stages.job import Job
from cubes.stages.plan import Plan, read_stored
from pipelines.crop_height.lookup import Lookup, plan_lookup
from pipelines.crop_height.screening import Screened
from pipelines.crop_height.settings import ShotModelSettings, check_tall, is_tall, warn_of_zero

log = logging.getLogger(__name__)

_LABELS = "shot-labels"
_FOOTPRINT = 12.5  # The radius of a shot in metres.
_FEWEST = 5  # Shots of each class.
_POOR_KAPPA = 0.4


def plan_shot_model(plan: Plan, settings: ShotModelSettings) -> Plan:
    """Check a saved model, or add the labels to train one on."""
    if settings.labels is None:
        ShotModel.open(locate(str(settings.path)))
        return plan
    plan = plan_lookup(plan, _LABELS, settings.labels)
    if classes := Lookup.of(plan, _LABELS, settings.labels).classes:
        check_tall(settings.tall, classes, "shot_model")
    return plan


def shot_labels(plan: Plan, settings: ShotModelSettings) -> Lookup | None:
    """The crops to label shots with; None for a saved model."""
    return Lookup.of(plan, _LABELS, settings.labels, _FOOTPRINT) if settings.labels else None


def make_shot_model(job: Job, screened: Screened, settings: ShotModelSettings) -> ShotModel:
    """Put the shot model in the output, which then stands on its own."""
    folder = job.output / "models" / FOLDER
    if settings.path:
        saved = ShotModel.open(locate(settings.path))
        job.runner.once("shot-model", partial(saved.crops.save, folder.url))
        return ShotModel.open(folder)

    job.runner.enter("shot-model")
    by_month = _by_month(screened, settings)
    month = _choose_month(by_month, settings)
    heights = screened.heights.items()
    files = [screened.files[key] for key, rows in heights if (rows["month"] == month).any()]
    work = partial(_train, files, month, by_month, settings, folder)
    job.runner.map("shot-model", [FOLDER], lambda _: work)
    model = ShotModel.open(folder)
    if (kappa := model.crops.metrics["kappa"]) is None:
        log.warning("All labelled shots lie in one block, so the shot model has no score.")
    elif kappa < _POOR_KAPPA:
        log.warning(
            "The shot model hardly tells tall from short crops (held-out kappa %.2f), so the map "
            "will be poor. Check the labels' year, `tall` and `month`.",
            kappa,
        )
    return model


def _by_month(screened: Screened, settings: ShotModelSettings) -> dict[int, Any]:
    """Each month's moments of RH100, for short and for tall crops."""
    if not screened.heights:
        raise InputError(
            "No shot that passed the filters lies on `shot_model: {labels}` within `time`. Check "
            "the labels' place and year."
        )
    table = pd.concat(screened.heights.values())
    check_tall(settings.tall, set(table["crop"]), "shot_model")
    warn_of_zero(set(table["crop"]), "shot_model")
    table["tall"] = [is_tall(crop, settings.tall) for crop in table["crop"]]
    sums = table.groupby(["month", "tall"])[["count", "sum", "squares"]].sum()
    moments = dict(zip(sums.index, sums.to_numpy().tolist(), strict=True))
    return {
        int(month): tuple(moments.get((month, tall), [0, 0, 0]) for tall in (False, True))
        for month in sorted(set(table["month"]))
    }


def _choose_month(by_month: dict[int, Any], settings: ShotModelSettings) -> int:
    usable = {
        month: both
        for month, both in by_month.items()
        if min(both[0][0], both[1][0]) >= _FEWEST and settings.month in (None, month)
    }
    if (month := month_of_most_contrast(usable)) is None:
        counts = "; ".join(f"month {m}: {s[0]} and {t[0]}" for m, (s, t) in by_month.items())
        where = f"month {settings.month}" if settings.month else "one month"
        raise InputError(
            f"The shot model needs {_FEWEST} shots on short and on tall crops in {where}, and "
            f"has these: {counts}. Add granules or labels, or change `shot_model`."
        )
    return month


def _train(
    files: Sequence[Location],
    month: int,
    by_month: dict[int, Any],
    settings: ShotModelSettings,
    folder: Location,
) -> str:
    assert settings.labels is not None
    # One rate for both classes keeps their odds, and with them the meaning of `confidence`.
    rate = settings.labels.per_class / max(count for count, _, _ in by_month[month])
    parts = []
    for shots in map(read_stored, files):
        shots = shots[shots["crop"].notna() & (shots["time"].dt.month == month)]
        parts.append(shots[tickets(shots, settings.labels.seed) < rate])
    shots = pd.concat(parts, ignore_index=True)
    tall = {crop for crop in set(shots["crop"]) if is_tall(crop, settings.tall)}
    shots["label"] = np.where(shots["crop"].isin(tall), "tall", "short")
    if shots["label"].nunique() < 2:
        raise InputError("The shots drawn are of one class. Raise `per_class` in their labels.")
    months = {
        str(number): {
            name: {"shots": count, "mean_rh100": total / count / 100 if count else None}
            for name, (count, total, _) in zip(("short", "tall"), both, strict=True)
        }
        for number, both in by_month.items()
    }
    origin = {"month": month, "tall": sorted(tall), "months": months}
    columns = ["lat", "lon", "year", "label", "group", *METRICS]
    model = ShotModel.train(shots[columns], settings, origin)
    model.crops.save(folder.url)
    return (folder / "model.json").fingerprint()


def tickets(shots: pd.DataFrame, seed: int) -> np.ndarray:
    """For each shot a number in [0, 1) by which it is drawn, the same for any tiling."""
    keys = (shots[name].to_numpy() for name in ("shot_number", "row", "col"))
    return lottery(*keys, seed)[: len(shots)]
