"""The stage `match`: a map whose areas are a survey's estimates, and its accuracy."""

import logging
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from cubes.assess.estimates import estimate_survey
from cubes.assess.pixel_areas import PixelAreas
from cubes.assess.sheets import Survey
from cubes.assess.statistics import name_key
from cubes.assess.thresholds import Search, area_curves, ranks
from cubes.files.writing import write_csv
from cubes.labels.legend import NODATA
from cubes.stages.job import Job
from pipelines.crop_area.probabilities import (
    Scored,
    apply_cuts,
    classify_tiles,
    find_thresholds,
    histograms,
)
from pipelines.crop_area.surveys import OTHER, SAME_SIZE, knows_strata, survey_of

log = logging.getLogger(__name__)

_REACHED = 0.005
_PLACE = ["row", "col"]


def match_areas(job: Job, scored: Scored, held_out: pd.DataFrame | None) -> dict[str, Any]:
    """Estimate the crops' areas, map as much of each, and give the metrics of both."""
    job.runner.enter("match")
    survey, crops, unit = survey_of(job.plan), scored.crops, PixelAreas(job.plan.grid).unit
    on_map = float(scored.ground.sum()) * unit
    if survey.km2 is None:
        sizes = on_map * survey.strata["N"] / survey.strata["N"].sum()
        survey = Survey(survey.units, survey.strata.assign(area_km2=sizes))
    if fits := _fits(survey, scored, unit, knows_strata(job.plan)):
        survey = _with_probabilities(survey, scored) if knows_strata(job.plan) else survey
    estimates = estimate_survey(survey, also=crops)
    targets = [_target(estimates, crop) for crop in crops]
    searches = [Search(t["estimate"] / unit) if fits else Search.at_half() for t in targets]
    searches = find_thresholds(job, scored, searches)
    cuts = [search.cut or 0 for search in searches]
    mapped = classify_tiles(job, scored, cuts)

    areas = {
        crop: targets[n] | _outcome(searches[n], *(mapped[k][n] * unit for k in ("frame", "area")))
        for n, crop in enumerate(crops)
    }
    for crop, area in areas.items():
        area["matched"] = fits and _is_reached(crop, area, float(unit * 2**24))
    validation = None
    if "row" in survey.units:
        survey = _with_classes(survey, scored.units, crops, cuts)
        estimates = estimate_survey(survey, also=crops)
        crossed = None
        if held_out is not None:
            crossed = estimate_survey(_with_classes(survey, held_out, crops, cuts), also=crops)
        validation = _validation(estimates, crossed)
    for warning in estimates["warnings"]:
        log.warning("%s", warning)
    if not job.runner.part.shares:
        job.runner.once("match.tables", lambda: _write_tables(job, survey, areas))
    pixels = dict(zip([*crops, OTHER], map(int, mapped["pixels"]), strict=True))
    thresholds, curves = area_curves(histograms(job, 0))
    km2 = dict(zip(crops, (curves * unit).tolist(), strict=True))
    return {
        "areas": areas,
        "area_by_threshold": {"thresholds": thresholds.round(4).tolist(), "km2": km2},
        "validation": validation,
        "estimates": estimates,
        "map": {"pixels": {str(min(job.plan.seasons)): pixels}, "frame_km2": on_map},
    }


def _fits(survey: Survey, scored: Scored, unit: float, by_stratum: bool) -> bool:
    """Whether the frame on the map is the one that the strata describe."""
    stated, found = survey.strata["area_km2"].to_numpy(), scored.ground * unit
    if abs(found.sum() / stated.sum() - 1) > SAME_SIZE or (by_stratum and not found.all()):
        log.warning(
            "No threshold can match the estimates: the strata cover %.6g km2, but their frame on "
            "the map %.6g km2%s. The thresholds stay at 0.5. Check `frame` and `area`.",
            *(stated.sum(), found.sum(), " without some strata" * (by_stratum and not found.all())),
        )
        return False
    return True


def _with_probabilities(survey: Survey, scored: Scored) -> Survey:
    """The survey with this map's probabilities as the auxiliary: one variable on both sides."""
    if "row" not in survey.units:
        return survey
    found = survey.units[_PLACE].merge(scored.units, "left")
    own = pd.Index(survey.strata["stratum"]).get_indexer(survey.units["stratum"])
    astray = (found["stratum"] != own)[survey.units["reference_class"] != ""]
    if astray.mean() > 0.1:
        log.warning(
            "%d of %d units lie outside their stratum on the map, which biases the regression. "
            "Check their coordinates and the `frame`.",
            *(astray.sum(), len(astray)),
        )
    units = survey.units.filter(regex="^(?!prob_)").copy()
    strata = survey.strata.filter(regex="^(?!mean_prob_)").copy()
    for number, crop in enumerate(scored.crops):
        units[f"prob_{name_key(crop)}"] = found[f"prob_{number}"].fillna(0).to_numpy()
        strata[f"mean_prob_{name_key(crop)}"] = scored.expected[number] / scored.ground
    return Survey(units, strata)


def _target(estimates: dict[str, Any], crop: str) -> dict[str, Any]:
    regression, direct = (estimates["classes"][crop][key] for key in ("regression_area", "area"))
    is_usable = regression and 0 <= regression["estimate"] <= estimates["total_area"]
    name, found = ("regression", regression) if is_usable else ("direct", direct)
    # Eq. 3 alone falls to 0 where every block is drawn, as in a small area.
    error = found.get("se_two_stage", found["se"])
    return {"estimator": name, "estimate": found["estimate"], "se": error, "ci95": found["ci95"]}


def _outcome(search: Search, in_frame: float, whole: float) -> dict[str, Any]:
    return {
        "mapped": float(in_frame),
        "mapped_everywhere": float(whole),
        "threshold": search.probability,
        "ties_split": search.splits_ties,
    }


def _is_reached(crop: str, area: dict[str, Any], pixel: float) -> bool:
    if abs(area["mapped"] - area["estimate"]) > max(_REACHED * area["estimate"], pixel):
        log.warning(
            "No threshold reaches the estimate of %s, %.6g km2: it is possible and the most "
            "probable crop on only %.6g km2 of the frame, all of which is mapped.",
            *(crop, area["estimate"], area["mapped"]),
        )
        return False
    if area["estimate"] and not 0.05 < area["threshold"] < 0.95:
        log.warning(
            "Matching the estimate of %s takes a threshold of %.3g, so the map goes against its "
            "model. Either that is poor, or the estimate is too uncertain to match.",
            *(crop, area["threshold"]),
        )
    return True


def _with_classes(
    survey: Survey, scores: pd.DataFrame, crops: Sequence[str], cuts: Sequence[int]
) -> Survey:
    """The survey with each unit's `map_class`. Units that were never seen count as errors."""
    seen = scores[scores["winner"] != NODATA].drop_duplicates(_PLACE)
    ranked = ranks(*seen[["best", "uncertainty"]].to_numpy("float32").T, *seen[_PLACE].to_numpy().T)
    names = np.array([*crops, OTHER], object)[
        apply_cuts(seen["winner"].to_numpy(int), ranked, cuts)
    ]
    found = survey.units[_PLACE].merge(seen[_PLACE].assign(name=names), "left")["name"]
    mapped = found.fillna("nodata").mask(survey.units["reference_class"] == "", "")
    return Survey(survey.units.assign(map_class=mapped), survey.strata)


def _validation(direct: dict[str, Any], crossed: dict[str, Any] | None) -> dict[str, Any]:
    def accuracies(result: dict[str, Any]) -> dict[str, Any]:
        classes = {
            name: {key: value for key, value in found.items() if key.endswith("accuracy")}
            for name, found in result["classes"].items()
        }
        keys = ("overall_accuracy", "error_matrix", "pure_pixels")
        return {key: result[key] for key in keys} | {"classes": classes}

    return {
        "overall_accuracy": (crossed or direct)["overall_accuracy"]["estimate"],
        "samples": direct["sample"]["visited"],
        "design_based": accuracies(direct),
        "cross_validated": crossed and accuracies(crossed),
    }


def _write_tables(job: Job, survey: Survey, areas: dict[str, dict[str, Any]]) -> None:
    """The areas, and the survey as it was used, from which `estimate` gives the same again."""
    table = pd.DataFrame(areas.values()).assign(crop=list(areas))
    table[["ci95_low", "ci95_high"]] = table["ci95"].tolist()
    sizes = ["estimate", "se", "ci95_low", "ci95_high", "mapped", "mapped_everywhere"]
    table = table[["crop", "estimator", *sizes, "threshold", "matched"]]
    tables = {
        "areas": table.rename(columns={name: f"{name}_km2" for name in sizes}),
        "sample": survey.units.drop(columns=_PLACE, errors="ignore"),
        "strata": survey.strata.astype({"N": "int64"}),
    }
    for name, rows in tables.items():
        write_csv(rows, job.output / "tables" / f"{name}.csv")
