"""The plan of a run that follows a season: its series, its whole seasons and its labels."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from datetime import timedelta

import numpy as np

from cubes.assess.splits import spatial_folds
from cubes.catalog.scenes import Scene
from cubes.cells import Cells
from cubes.cube.selection import available_bands
from cubes.errors import InputError, listing
from cubes.features.regular import Series
from cubes.features.spec import FeatureSpec
from cubes.geometry import LONLAT, centres, crs_of, move_points
from cubes.models.phenology import Profile, SeasonModel
from cubes.seasons import season
from cubes.stages.ancillary import plan_cropland
from cubes.stages.cells import plan_cells
from cubes.stages.labels import class_maps, plan_labels
from cubes.stages.plan import Plan, imagery_of
from cubes.stages.planning import make_plan
from pipelines.in_season.dates import check_dates
from pipelines.in_season.observations import guess_composite_days, with_last_day
from pipelines.in_season.settings import SeasonSettings

log = logging.getLogger(__name__)

_WORKING_BYTES = 46 * 4 * 5  # Per pixel: a season's series, raw, cleaned and on its way to a file.
_LAYER_BYTES = 11
_DAYS_SHORT = 35  # What a whole season may lack at either end.
_SHORT_SEASON = 270


def plan_season(settings: SeasonSettings) -> Plan:
    """Plan the training on `time`, or the use of a saved model, and check the dates."""
    saved = settings.model.saved()
    spec = saved.profile.features if saved else settings.features or FeatureSpec(series=Series())
    if saved:
        _check_saved(settings, saved)

    def choose_bands(scenes: Sequence[Scene]) -> list[str]:
        nonlocal spec
        spec = spec.resolve(available_bands(scenes), ["ndvi"])
        return spec.bands_to_read(available_bands(scenes))

    start = saved.profile.season_start if saved else None
    plan = make_plan(settings, choose_bands, season_start=start, bytes_per_pixel=_WORKING_BYTES)
    days = settings.composite_days or guess_composite_days(plan.imagery.scenes)
    scenes = [with_last_day(scene, days) for scene in plan.imagery.scenes]
    ended = imagery_of(scenes, plan.imagery.bands, settings.imagery)
    plan = replace(plan, imagery=replace(plan.imagery, days=ended.days))
    size = _LAYER_BYTES * len(settings.as_of or plan.seasons)
    plan = plan.adding(notes={"composite_days": days, "bytes_per_pixel": size})
    check_dates(plan, settings)
    plan = plan_cropland(plan, settings.cropland)
    return plan if saved else _plan_training(plan, settings, spec)


def _check_saved(settings: SeasonSettings, saved: SeasonModel) -> None:
    if settings.season_start not in (None, saved.profile.season_start):
        raise InputError(
            f"The model's seasons start on {saved.profile.season_start}. Remove `season_start`."
        )
    if settings.method == "boosted" and not saved.trees:
        raise InputError("The model was not trained with `method: boosted`. Remove it, or retrain.")
    given = settings.features and settings.features.series
    for key, value in given.model_dump(exclude_defaults=True).items() if given else ():
        if value != (trained := getattr(saved.profile.series, key)):
            raise InputError(f"The model's series has {key}: {trained}. Remove `features`.")
    if unused := [key for key in ("cells", "phenoregions", "test_years") if getattr(settings, key)]:
        log.warning("A saved model brings its own %s, so the recipe's is unused.", listing(unused))


def _plan_training(plan: Plan, settings: SeasonSettings, spec: FeatureSpec) -> Plan:
    assert spec.series is not None
    assert settings.labels is not None
    series = spec.series.model_copy(update={"step": spec.series.step or _usual_step(plan)})
    spec = spec.model_copy(update={"series": series})
    years, first, last = _whole_seasons(plan, series)
    profile = Profile(
        features=spec, season_start=plan.season_start, first=first, count=last + 1 - first
    )
    whole = replace(plan, seasons={year: plan.seasons[year] for year in years})
    whole = plan_labels(whole, settings.labels, Cells())
    if settings.labels.is_raster:
        labelled = list(class_maps(whole, settings.labels, Cells()))
    else:
        whole = _with_held_blocks(whole, settings.model.seed)
        labelled = sorted(set(whole.tables["labels"]["year"]))
    _check_years(labelled, years, settings.test_years)
    plan = replace(whole, seasons=plan.seasons)
    stated = profile.model_dump(mode="json", exclude_none=True)
    notes = {"profile": stated, "whole_seasons": years}
    plan = plan.adding(notes=notes, resolved={"features": stated["features"]})
    return plan_cells(plan, settings.cells) if settings.cells else plan


def _usual_step(plan: Plan) -> int:
    """8 days from Terra and Aqua together, or any denser imagery; 16 from one of them."""
    gaps = np.diff([day.time.toordinal() for day in plan.imagery.days])
    return 8 if gaps.size and np.median(gaps) < 12 else 16


def _whole_seasons(plan: Plan, series: Series) -> tuple[list[int], int, int]:
    """The seasons that are observed as long as the longest, and their first and last step."""
    spans = {}
    for year, part in plan.seasons.items():
        if times := [day.time for day in plan.imagery.during(part).days]:
            steps = series.steps_of(times, year, plan.season_start)
            spans[year] = int(steps.min()), int(steps.max())
    start, end = max(spans.values(), key=lambda span: span[1] - span[0])
    slack = _DAYS_SHORT / series.days
    whole = {y: s for y, s in spans.items() if s[0] <= start + slack and s[1] >= end - slack}
    if partial := [year for year in spans if year not in whole]:
        log.warning(
            "Not trained on, since only part is observed: the seasons %s.", listing(partial)
        )
    first, last = min(s[0] for s in whole.values()), max(s[1] for s in whole.values())
    if last - first < 2:
        raise InputError("The imagery has under three steps in a season. Widen `time`.")
    if (last + 1 - first) * series.days < _SHORT_SEASON:
        origin = season(min(whole), plan.season_start).start
        log.warning(
            "Training sees only %s to %s of a season, and maps will use no other months. Set "
            "`season_start` if your season spans New Year.",
            *(f"{origin + timedelta(days=n * series.days):%m-%d}" for n in (first, last + 1)),
        )
    return list(whole), first, last


def _with_held_blocks(plan: Plan, seed: int) -> Plan:
    """Mark a third of the labels, in whole blocks, for use where no season can be held out."""
    table = plan.tables["labels"]
    x, y = centres(plan.grid, table["row"].to_numpy(), table["col"].to_numpy())
    lon, lat = move_points(x, y, crs_of(plan.grid), LONLAT)
    split = spatial_folds(table.assign(lon=lon, lat=lat), 3, seed=seed)
    return plan.adding(tables={"labels": table.assign(held=split.fold == max(1, split.folds - 1))})


def _check_years(labelled: list[int], whole: list[int], test_years: list[int] | None) -> None:
    if not labelled:
        raise InputError(f"There are no labels for the whole seasons of `time`, {listing(whole)}.")
    if test_years and not set(test_years) < set(labelled):
        raise InputError(
            f"`test_years` must be some, but not all, of the whole seasons with labels: "
            f"{listing(labelled, 30)}."
        )
