"""The stage `predict`: each date's map from what was observed by then, appended to the store."""

import hashlib
import logging
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date, timedelta
from functools import partial
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd

from cubes.assess.timeliness import shannon
from cubes.compute.tiles import Tile
from cubes.cube.imagery import Imagery
from cubes.errors import listing
from cubes.files.writing import write_csv
from cubes.labels.cropland import Cropland
from cubes.labels.legend import NODATA, Legend
from cubes.models.phenology import Method, SeasonModel
from cubes.models.prediction import CONFIDENCE
from cubes.seasons import Period, season
from cubes.stages.ancillary import cropland_of
from cubes.stages.job import Job, restate_recipe
from cubes.stages.observations import Sightings
from cubes.stages.plan import imagery_of
from cubes.stages.prediction import ClassifiedMap
from cubes.store.layers import Layer
from cubes.store.maps import MapStore
from pipelines.in_season.dates import Edition, last_observed, open_editions, year_of
from pipelines.in_season.observations import midnight, read_steps, regions_on
from pipelines.in_season.settings import SeasonSettings

log = logging.getLogger(__name__)

_DIMS = ("date",)
_SHARE = {"long_name": "the mapped class's share of the phenoregion's labels", "units": "1"}
_FIT = {"long_name": "Mapcurves goodness of fit of the phenoregion and the class", "units": "1"}


@dataclass(frozen=True)
class _Request:
    """What a tile's task maps."""

    store: MapStore
    method: Method
    green_up: float
    positions: Mapping[date, int]
    """Each date's place in the store."""


def map_dates(job: Job, settings: SeasonSettings) -> tuple[Job, ClassifiedMap]:
    """Map the dates that the output lacks. Gives the job too, its plan grown to hold them all."""
    job.runner.enter("assess")
    model, editions = SeasonModel.open(job.output), open_editions(job, settings)
    dates = sorted(day for edition in editions for day in edition.dates)
    method = settings.method or ("boosted" if model.trees else "clusters")
    tiles, job = job.plan.tiles, _grown(job, editions)
    axes: Any = {"date": np.array(dates, "datetime64[ns]")}
    layers = _layers(model, method)
    store = job.create_store("assess", layers, filled_by=["predict", "export"], axes=axes)

    def grow() -> None:
        store.grow("date", {"time_range": str(job.plan.period)})
        restate_recipe(job.output, as_of=[day.isoformat() for day in dates])

    job.runner.once(f"assess.dates-{_digest(dates)}", grow)
    _warn_of_hindcasts(model, dates)
    # A date put before others moves them, which renames their tasks, so they are written again.
    units: dict[str, tuple[str, Edition, _Request]] = {}
    for edition in editions:
        positions = {day: dates.index(day) for day in edition.dates}
        request = _Request(store, method, settings.green_up, positions)
        units |= {f"{_digest(positions)}-{key}": (key, edition, request) for key in tiles}
    for moved in job.runner.record.finished("predict") - set(units):
        job.runner.record.forget("predict", moved)
    cropland = cropland_of(job.plan, settings.cropland)

    def work_for(name: str) -> Any:
        key, edition, request = units[name]
        tile = job.plan.tiling.tile(key)
        mask = cropland and cropland.touching(tile.grid)
        return partial(_map, tile, edition.imagery.touching(tile.grid), mask, request)

    results = job.runner.map("predict", units, work_for, accept=job.note)
    counts = _add_up(results.values())
    if not job.runner.part.shares:
        table = partial(write_csv, _diversity(counts), job.output / "tables" / "diversity.csv")
        job.runner.once(f"predict.diversity-{_digest(dates)}", table)
    return job, ClassifiedMap(store, {"method": method} | _metrics(model, editions, counts))


def _digest(value: object) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:10]


def _grown(job: Job, editions: Sequence[Edition]) -> Job:
    """The job with the seasons and scenes of its dates too, as it is to be published."""
    plan, seasons = job.plan, dict(job.plan.seasons)
    for day in (day for edition in editions for day in edition.dates):
        year = year_of(day, plan.season_start)
        part = Period(season(year, plan.season_start).start, midnight(day) + timedelta(days=1))
        known = seasons.get(year, part)
        seasons[year] = Period(min(known.start, part.start), max(known.end, part.end))
    found = (plan.imagery, *(edition.imagery for edition in editions))
    scenes = {(s.collection, s.id): s for imagery in found for s in imagery.scenes}
    days = imagery_of(list(scenes.values()), plan.imagery.bands, job.settings.imagery).days
    imagery = replace(plan.imagery, days=days)
    return replace(job, plan=replace(plan, seasons=dict(sorted(seasons.items())), imagery=imagery))


def _layers(model: SeasonModel, method: Method) -> list[Layer]:
    is_boosted = method == "boosted"
    return [
        Layer.of_classes("crop", "crop type as of the date", Legend(model.classes), _DIMS),
        Layer("confidence", "float32", _DIMS, CONFIDENCE if is_boosted else _SHARE),
        Layer("phenoregion", "uint16", _DIMS, {"long_name": "the nearest phenoregion so far"}),
        *([] if is_boosted else [Layer("goodness_of_fit", "float32", _DIMS, _FIT)]),
    ]


def _is_hindcast(model: SeasonModel, day: date) -> bool:
    return bool(year_of(day, model.profile.season_start) <= max(model.origin["seasons"]))


def _warn_of_hindcasts(model: SeasonModel, dates: Sequence[date]) -> None:
    past = (day for day in dates if _is_hindcast(model, day))
    if years := sorted({year_of(day, model.profile.season_start) for day in past}):
        log.warning(
            "The maps of the seasons %s are a hindcast: the model was trained on whole seasons up "
            "to %d, so it knows more than was known on their dates. For a true test, end `time` "
            "before the season of `as_of`.",
            *(listing(years, 30), max(model.origin["seasons"])),
        )


def _map(
    tile: Tile, imagery: Imagery, cropland: Cropland | None, request: _Request
) -> dict[str, Any]:
    store = request.store
    model = SeasonModel.open(store.location.parent)
    start, regions = model.profile.season_start, regions_on(model.cells, tile.grid)
    wanted = cropland.read(tile.grid) if cropland else None
    rows, sightings = [], Sightings()
    for year, days in groupby(request.positions, lambda day: year_of(day, start)):
        cube = sightings.of(imagery.during(season(year, start)).read(tile.grid, wanted), tile)
        for day in days:
            raw = read_steps(model.profile, cube, year, day)
            verdict = model.classify(raw, regions, request.method, request.green_up)
            for layer in store.layers:
                values = getattr(verdict, layer.name)
                store.write(layer.name, tile.core, values, (request.positions[day],))
            seen = ~np.isnan(raw).all(axis=0)
            pairs = regions.codes[seen].astype("int64") * 256 + verdict.crop[seen]
            for pair, count in zip(*np.unique(pairs, return_counts=True), strict=True):
                region, code = divmod(int(pair), 256)
                name = "" if code == NODATA else model.classes[code]
                rows.append([day.isoformat(), regions.categories[region], name, int(count)])
        del cube  # Before the next season's is read.
    return {"pixels": rows} | sightings.summary


Counts = dict[str, dict[str, Counter[str]]]
"""Pixels by date, region and class. The withheld have an empty name."""


def _add_up(results: Any) -> Counts:
    counts: Counts = defaultdict(lambda: defaultdict(Counter))
    for day, region, name, count in sorted(row for result in results for row in result["pixels"]):
        counts[day][region][name] += count
    return counts


def _diversity(counts: Counts) -> pd.DataFrame:
    rows = [
        (day, region, sum(crops), own[""], shannon(crops) if crops else None)
        for day, regions in counts.items()
        for region, own in regions.items()
        for crops in [[count for name, count in own.items() if name]]
    ]
    return pd.DataFrame(rows, columns=["date", "region", "mapped", "withheld", "shannon"])


def _metrics(model: SeasonModel, editions: Sequence[Edition], counts: Counts) -> dict[str, Any]:
    pixels, dates = {}, {}
    for day, edition in sorted(((d, e) for e in editions for d in e.dates), key=lambda p: p[0]):
        own = sum(counts[day.isoformat()].values(), Counter[str]())
        crops = pixels[day.isoformat()] = {name: own[name] for name in model.classes}
        seen = last_observed(edition.imagery, day, model.profile.season_start)
        dates[day.isoformat()] = {
            "last_observed": seen and seen.isoformat(),
            "hindcast": _is_hindcast(model, day),
            "withheld": own[""],
            "shannon": shannon(crops.values()) if any(crops.values()) else None,
        }
    return {"pixels": pixels, "dates": dates}
