"""Seasons from January north of the equator and from July south of it, also in one run."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from odc.geo.geobox import GeoBox

from cubes.areas import read_area
from cubes.catalog.items import parse_item
from cubes.catalog.search import Query
from cubes.features.spec import FeatureSpec
from cubes.geometry import LONLAT, centres, crs_of, move_points
from cubes.seasons import Period, parse_time, split_seasons
from cubes.stages.features import Defaults, SeasonFeatures, plan_features
from cubes.stages.inputs import RunSettings
from cubes.stages.plan import Plan

NORTH, SOUTH = "01-01", "07-01"
"""The seasons' starts, as in Di Tommaso et al. (2023), 2.3."""


def plan_hemispheres(
    settings: RunSettings, given: FeatureSpec | None, defaults: Defaults, also: Sequence[str] = ()
) -> Plan:
    """`plan_features` with each hemisphere's own seasons, unless `season_start` is set."""
    starts = [settings.season_start] if settings.season_start else _starts(settings)
    calendars = {start: split_seasons(settings.period(start), start) for start in starts}
    spans: dict[int, Period] = {}
    for year, part in sorted(pair for seasons in calendars.values() for pair in seasons.items()):
        known = spans.get(year, part)
        spans[year] = Period(known.start, max(known.end, part.end))
    plan = plan_features(
        settings, given, defaults, season_start=starts[0], seasons=spans, also=also
    )
    if len(starts) > 1:  # Written out, one start would hold for both.
        plan = replace(plan, resolved=plan.resolved | {"season_start": None})
    stored = [[start, [[y, str(p)] for y, p in own.items()]] for start, own in calendars.items()]
    return plan.adding(notes={"calendars": stored})


def _starts(settings: RunSettings) -> list[str]:
    if settings.area is None:
        source = settings.imagery
        items = Query.parse(source.catalog, source.collection, None, None, None).items()
        boxes = [scene.bounds for scene in map(parse_item, items) if scene.bounds]
    else:
        boxes = [read_area(settings.area).bounds]
    sides = {NORTH: any(box[3] > 0 for box in boxes), SOUTH: any(box[1] < 0 for box in boxes)}
    return [start for start, is_touched in sides.items() if is_touched] or [NORTH]


@dataclass(frozen=True)
class Hemispheres(SeasonFeatures):
    """The features of the north or of a run's one calendar, with the south's if they differ."""

    south: SeasonFeatures | None = None

    @classmethod
    def planned(cls, plan: Plan) -> "Hemispheres":
        whole = SeasonFeatures.of(plan)
        first, *others = (
            replace(whole, season_start=start, seasons={y: parse_time(p) for y, p in seasons})
            for start, seasons in plan.notes["calendars"]
        )
        south = others[0] if others else None
        return cls(first.imagery, first.spec, first.season_start, first.seasons, (), south)

    def side(self, is_south: bool) -> SeasonFeatures:
        """One hemisphere's features."""
        return self.south if is_south and self.south else replace(self, south=None)

    def touching(self, grid: GeoBox) -> "Hemispheres":
        imagery = self.imagery.touching(grid)
        south = self.south and replace(self.south, imagery=imagery)
        return replace(self, imagery=imagery, south=south)

    def at(
        self, grid: GeoBox, year: int, rows: np.ndarray, cols: np.ndarray
    ) -> tuple[np.ndarray, dict[str, str]]:
        if self.south is None:
            return super().at(grid, year, rows, cols)
        is_south = move_points(*centres(grid, rows, cols), crs_of(grid), LONLAT)[1] < 0
        values = np.full((len(self.definitions), len(rows)), np.nan, "float32")
        unreadable: dict[str, str] = {}
        for side, own in ((self.side(False), ~is_south), (self.south, is_south)):
            if own.any() and year in side.seasons:
                values[:, own], skipped = side.at(grid, year, rows[own], cols[own])
                unreadable |= skipped
        return values, unreadable
