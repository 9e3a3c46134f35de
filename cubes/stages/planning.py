"""Making a plan: search, choose bands, grid and tile size. Reads metadata alone."""

import logging
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np
import pandas as pd

from cubes.areas import read_area
from cubes.catalog.scenes import Scene
from cubes.catalog.sentinel2 import DOUBTFUL
from cubes.compute.memory import choose_tile_size, worker_memory
from cubes.compute.tiles import Tiling
from cubes.cube.grid import GridSettings, choose_grid
from cubes.cube.headers import complete_headers
from cubes.cube.imagery import Imagery
from cubes.cube.mosaic import settle_offset
from cubes.cube.selection import select_bands, warn_of_unscaled
from cubes.errors import InputError, ReadError, listing
from cubes.geometry import LONLAT, crs_of, move_shape
from cubes.seasons import Period, split_seasons
from cubes.stages.inputs import ImagerySource, RunSettings
from cubes.stages.plan import Plan, days_per_tile, imagery_of

log = logging.getLogger(__name__)

_CLASS_MAP_BYTES = 5
"""Per pixel and season: a class and its confidence."""

_LONGEST_QUIET = 62  # Days without a scene that are worth a warning.


@dataclass
class Unreadable:
    """The scenes skipped so far, with the reason for each, within a budget."""

    budget: int
    reasons: dict[str, str] = field(default_factory=dict)

    def add(self, reasons: dict[str, str]) -> None:
        self.reasons = reasons | self.reasons
        if len(self.reasons) > self.budget:
            raise ReadError(
                f"{next(iter(self.reasons.values()))} With it {len(self.reasons)} scenes are "
                f"unreadable, and `imagery: {{max_unreadable}}` allows {self.budget}. Repair the "
                "files or raise it, and run again; finished work is kept."
            )

    def add_scene(self, scene: Scene, error: ReadError) -> None:
        self.add({scene.id: str(error)})


def make_plan(
    settings: RunSettings,
    choose_bands: Callable[[Sequence[Scene]], Sequence[str]],
    *,
    season_start: str | None = None,
    seasons: dict[int, Period] | None = None,
    bytes_per_pixel: int | None = None,
) -> Plan:
    """Plan a run that reads the bands which `choose_bands` picks for the scenes found.

    `season_start` is the product's default, and `seasons` replace those of the recipe's `time`.
    `bytes_per_pixel` is the size of all its layers, by default that of a class map per season.
    """
    source, start = settings.imagery, settings.season_start or season_start or "01-01"
    seasons = seasons or split_seasons(settings.period(start), start)
    period = Period(min(seasons.values()).start, max(seasons.values()).end)
    area = None if settings.area is None else read_area(settings.area)
    scenes, duplicates = source.find(area, period)
    scenes = [scene for scene in scenes if any(scene.start in part for part in seasons.values())]
    _check_coverage(seasons, scenes)

    bands, unreadable = list(choose_bands(scenes)), Unreadable(source.max_unreadable)
    scenes = select_bands(scenes, bands, source.clouds, source.reader)
    scenes = complete_headers(scenes, source.reader, unreadable.add_scene)
    warn_of_unscaled(scenes)
    imagery = imagery_of(scenes, bands, source)
    grid = choose_grid(imagery.grids, area, settings.grid)
    imagery = replace(imagery, area=area and move_shape(area, LONLAT, crs_of(grid)))

    layers = bytes_per_pixel or _CLASS_MAP_BYTES * len(seasons)
    need = cache(lambda size: memory_need(imagery, Tiling(grid, size), seasons, layers))
    size = choose_tile_size(settings.tile_size, settings.cluster.memory_limit, need)
    resolved = {
        "grid": GridSettings.of(grid).model_dump(),
        "tile_size": size,
        "season_start": start,
    }
    notes = {
        "duplicates": duplicates,
        "unreadable": unreadable.reasons,
        "memory": need(size),
        "bytes_per_pixel": layers,
    }
    return Plan(imagery, Tiling(grid, size), start, seasons, resolved, notes)


def with_room_for(plan: Plan, settings: RunSettings, bytes_per_pixel: int) -> Plan:
    """The plan with tiles small enough to hold this much beside one season's cube."""
    need = cache(
        lambda size: memory_need(
            plan.imagery, Tiling(plan.grid, size), plan.seasons, bytes_per_pixel
        )
    )
    size = choose_tile_size(settings.tile_size, settings.cluster.memory_limit, need)
    resized = replace(plan, tiling=Tiling(plan.grid, size))
    return resized.adding(resolved={"tile_size": size}, notes={"memory": need(size)})


def memory_need(imagery: Imagery, tiling: Tiling, seasons: dict[int, Period], layers: int) -> int:
    """The memory that a worker needs for the fullest tile and season, and its `layers` bytes."""
    days = max(days_per_tile(imagery.during(part), tiling).max() for part in seasons.values())
    per_day = sum(
        np.dtype(packing.dtype).itemsize for packing in imagery.mosaicker.packing.values()
    )
    height, width = (min(tiling.size, side) for side in tiling.grid.shape)
    return worker_memory(height * width, int(days) * per_day + layers)


def settle_offsets(plan: Plan, source: ImagerySource) -> Plan:
    """Decide doubtful Sentinel-2 offsets from the pixels, once, so that the plan records them."""
    if not any(scene.offset_rule == DOUBTFUL for scene in plan.imagery.scenes):
        return plan
    unreadable = Unreadable(source.max_unreadable, plan.notes["unreadable"])

    def settle(scene: Scene) -> Scene | ReadError:
        try:
            return settle_offset(scene, source.reader)
        except ReadError as error:
            return error

    scenes = []
    with ThreadPoolExecutor(8) as pool:
        for scene, result in zip(
            plan.imagery.scenes, pool.map(settle, plan.imagery.scenes), strict=True
        ):
            if isinstance(result, ReadError):
                unreadable.add_scene(scene, result)
            else:
                scenes.append(result)
    if unsure := [scene.id for scene in scenes if scene.offset_rule.endswith("inconclusive")]:
        log.warning(
            "The offset of %s could not be checked against dark pixels and may be wrong by 0.1. "
            "The collection sentinel-2-c1-l2a leaves no doubt.",
            listing(unsure),
        )
    settled = imagery_of(scenes, plan.imagery.bands, source)
    plan = replace(plan, imagery=replace(plan.imagery, days=settled.days))
    return plan.adding(notes={"unreadable": unreadable.reasons})


def _check_coverage(seasons: dict[int, Period], scenes: Sequence[Scene]) -> None:
    """Warn of each long stretch that no scene covers."""
    if not scenes:
        raise InputError("No scene starts within `time`, although some overlap it; widen it.")
    for year, part in seasons.items():
        spans = sorted({(scene.start, scene.end) for scene in scenes if scene.start in part})
        if not spans:
            log.warning("There is no scene in the season %d, so its map is empty.", year)
            continue
        ends = pd.Series([part.start, *(end for _, end in spans)]).cummax()
        for last, following in zip(ends, [*(start for start, _ in spans), part.end], strict=True):
            if (following - last).days > _LONGEST_QUIET:
                log.warning("There is no scene from %s to %s.", last.date(), following.date())
