"""The dates of an output. Each run that brings new ones searches for their scenes and freezes them.

A date that has been mapped keeps its scenes for good, so its map never changes.
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import date, timedelta
from functools import partial

from cubes.cube.headers import complete_headers
from cubes.cube.imagery import Imagery
from cubes.cube.selection import select_bands
from cubes.errors import InputError
from cubes.seasons import Period, season, season_of
from cubes.stages.job import Job
from cubes.stages.plan import Plan, imagery_of
from cubes.stages.planning import Unreadable, settle_offsets
from pipelines.in_season.observations import midnight, observed_by, with_last_day
from pipelines.in_season.settings import SeasonSettings, today

log = logging.getLogger(__name__)

_QUIET = timedelta(days=48)
"""How long a catalog may have nothing new: a composite's length, its delay, and one missed."""


@dataclass(frozen=True)
class Edition:
    """The dates that one run added, with the imagery found for them."""

    dates: tuple[date, ...]
    imagery: Imagery

    @classmethod
    def of(cls, plan: Plan, found: Plan, dates: Sequence[date]) -> "Edition":
        """Where nothing was found, the run's own plan still says which bands there are."""
        nothing = replace(plan.imagery, days=())
        return cls(tuple(dates), found.imagery if found.imagery.days else nothing)


def wanted_dates(plan: Plan, settings: SeasonSettings) -> list[date]:
    """`as_of`, or else each season's last day; the last one observed where it is in progress."""
    if settings.as_of:
        return sorted(set(map(date.fromisoformat, settings.as_of)))
    dates = []
    for part in plan.seasons.values():
        if days := plan.imagery.during(part).days:
            last, seen = (part.end - timedelta(seconds=1)).date(), max(d.end for d in days).date()
            dates.append(seen if seen < last and (last > today() or last - seen > _QUIET) else last)
    return dates


def year_of(day: date, season_start: str) -> int:
    return season_of(midnight(day), season_start)


def check_dates(plan: Plan, settings: SeasonSettings) -> None:
    """Refuse dates for which there is no imagery, before anything is trained."""
    seen = {season_of(day.time, plan.season_start) for day in plan.imagery.days}
    dates = wanted_dates(plan, settings)
    if others := [day for day in dates if year_of(day, plan.season_start) not in seen]:
        _search(plan, settings, others)


def open_editions(job: Job, settings: SeasonSettings) -> list[Edition]:
    """The output's editions, with a new one if the recipe has dates that they lack."""
    folder, editions = job.work / "dates", []
    for name in sorted(folder.names()):
        if (file := folder / name / "dates.json").exists():
            dates = tuple(map(date.fromisoformat, file.read_json()))
            again = partial(_search, job.plan, settings, dates)
            found = Plan.load(folder / name, settings.imagery, again)
            job.unreadable.add(found.notes["unreadable"])
            editions.append(Edition.of(job.plan, found, dates))
    known = {day for edition in editions for day in edition.dates}
    if new := [day for day in wanted_dates(job.plan, settings) if day not in known]:
        job.runner.require_whole_run("assess")
        found = settle_offsets(_search(job.plan, settings, new), settings.imagery)
        job.unreadable.add(found.notes["unreadable"])
        _warn_if_stale(found, new)
        own = folder / f"{len(editions):05d}"
        found.save(own)
        (own / "dates.json").write_json([day.isoformat() for day in new])
        editions.append(Edition.of(job.plan, found, new))
    return editions


def _search(plan: Plan, settings: SeasonSettings, dates: Sequence[date]) -> Plan:
    """A bare plan of the scenes that these dates may use, on the run's grid."""
    source, start, bands = settings.imagery, plan.season_start, plan.imagery.bands
    last = {year_of(day, start): day for day in sorted(dates)}
    seasons = {year: season(year, start) for year in last}
    # From before the season, so that its first weeks are not mistaken for a wrong catalog.
    period = Period(seasons[min(last)].start - _QUIET, seasons[max(last)].end)
    try:
        scenes, _ = source.find(settings.area, period)
    except InputError as error:
        raise InputError(f"`as_of` {max(dates)} cannot be mapped. {error}") from None
    present = {season_of(scene.start, start) for scene in scenes}
    for year, day in last.items():
        if year not in present and midnight(day) - seasons[year].start > _QUIET:
            raise InputError(
                f"`as_of` {day} cannot be mapped: the catalog has no scene of its season, "
                f"{seasons[year]}. Change the date, or bring the catalog up to date."
            )
    ended = (with_last_day(scene, plan.notes["composite_days"]) for scene in scenes)
    scenes = [s for s in ended if s.end.date() <= last.get(season_of(s.start, start), date.min)]
    unreadable = Unreadable(source.max_unreadable)
    if scenes:
        scenes = select_bands(scenes, bands, source.clouds, source.reader)
        scenes = complete_headers(scenes, source.reader, unreadable.add_scene)
    imagery = replace(imagery_of(scenes, bands if scenes else [], source), area=plan.imagery.area)
    return Plan(imagery, plan.tiling, start, seasons, notes={"unreadable": unreadable.reasons})


def last_observed(imagery: Imagery, day: date, season_start: str) -> date | None:
    """The last day of the newest scene that a date's map uses."""
    own = observed_by(imagery.during(season(year_of(day, season_start), season_start)), day)
    return max((d.end.date() for d in own.days), default=None)


def _warn_if_stale(found: Plan, dates: Sequence[date]) -> None:
    for day in dates:
        if (seen := last_observed(found.imagery, day, found.season_start)) is None:
            log.warning("No scene of its season is complete by %s, so that map is empty.", day)
        elif day - seen > _QUIET:
            log.warning("The map of %s rests on imagery that ends on %s.", day, seen)
