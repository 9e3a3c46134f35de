"""Deciding which pixels of which seasons are labelled."""

import logging
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd

from cubes.areas import clip_to
from cubes.cells import Cells
from cubes.compute.runner import TileResult
from cubes.compute.tiles import Tile
from cubes.errors import listing
from cubes.geometry import LONLAT
from cubes.labels.class_maps import ClassMap
from cubes.labels.codes import SHIPPED_LEGENDS, read_codes
from cubes.labels.dates import holds_in, label_periods
from cubes.labels.picking import Picker
from cubes.labels.reading import read_labels, refuse_swapped
from cubes.labels.sampling import require_samples
from cubes.models.census import require_classes
from cubes.seasons import season
from cubes.stages.inputs import FORMAT_KEYS, LabelSource
from cubes.stages.job import Job
from cubes.stages.plan import Plan

log = logging.getLogger(__name__)

Pixels = Callable[[], pd.DataFrame]
"""Gives a tile's labelled pixels: `row`, `col`, `year`, `label` and `group`. It must pickle."""


def plan_labels(plan: Plan, source: LabelSource, cells: Cells) -> Plan:
    """Add the labels to a plan: a raster's scenes, or the pixels picked under vectors."""
    if source.is_raster:
        return plan_class_map(plan, source)

    labels, timely, dropped = labels_by_season(plan, source)
    picker, parts = Picker(plan.grid, plan.imagery.area, source, cells), []
    for year, rows in timely.items():
        pixels, left_out = picker.pick(labels[rows])
        parts.append(pixels.assign(year=year))
        dropped += left_out
    picked = pd.concat(parts, ignore_index=True)
    if picked.empty:
        refuse_swapped(labels.geometry, plan.outline, LONLAT)
    require_samples(len(picked), dropped)
    require_classes(picked["label"])
    notes = {"labels_dropped": dict(+dropped), "labels_repaired": labels.attrs["repaired"]}
    return plan.adding(tables={"labels": picked}, notes=notes)


def plan_class_map(plan: Plan, source: LabelSource, name: str = "labels") -> Plan:
    """Add a raster of classes to a plan."""
    raster = source.find(plan.outline, plan.period, plan.imagery.mosaicker.reader)
    if source.path or source.time:
        _warn_if_undated(plan, source)
    return plan.adding(rasters={name: raster})


def labels_by_season(
    plan: Plan, source: LabelSource
) -> tuple[gpd.GeoDataFrame, dict[int, np.ndarray], Counter[str]]:
    """Points or polygons, which of them hold in each season, and what was left out."""
    assert source.path is not None
    options = {name: getattr(source, name) for name in ("column", "legend", *FORMAT_KEYS)}
    labels = read_labels(source.path, **options)
    periods = label_periods(labels, plan.season_start)
    if periods.isna().any():
        _warn_if_undated(plan, source)
        if source.year is not None:
            periods = periods.map(lambda period: period or season(source.year, plan.season_start))
    timely = {year: holds_in(periods, season(year, plan.season_start)) for year in plan.seasons}
    dropped = Counter(labels.attrs["dropped"])
    dropped["of other seasons"] = int((~np.any(list(timely.values()), axis=0)).sum())
    return labels, timely, dropped


def labelled_pixels(job: Job, source: LabelSource, cells: Cells) -> dict[str, Pixels]:
    """The stage `labels`: for each tile that has any, the way to its labelled pixels."""
    plan = job.plan
    if not source.is_raster:
        return {key: rows.copy for key, rows in plan.tiling.deal(plan.tables["labels"]).items()}

    maps = class_maps(plan, source, cells)

    def for_tile(tile: Tile) -> dict[int, ClassMap]:
        area = clip_to(plan.imagery.area, tile.grid)
        return {
            y: replace(m, raster=m.raster.touching(tile.grid), area=area) for y, m in maps.items()
        }

    counts = job.map_tiles("labels", lambda tile: partial(_count, tile, for_tile(tile)))
    rates = _rates(counts, source.per_class)
    classes = {name for year in rates.values() for cell in year.values() for name in cell}
    require_samples(len(classes), Counter())
    require_classes(classes)
    if "0" in classes and source.legend is None:
        log.warning(
            "The labels' code 0 is mapped as a class. If it means unlabelled, give a `legend`."
        )
    tiles = (plan.tiling.tile(key) for key, count in counts.items() if any(count.values()))
    return {tile.key: partial(_draw, tile, for_tile(tile), rates, source.seed) for tile in tiles}


def _warn_if_undated(plan: Plan, source: LabelSource) -> None:
    if len(plan.seasons) > 1 and source.year is None:
        log.warning(
            "Labels without a date are taken to hold in each of the seasons %s. Where crops "
            "rotate, set `labels: {year}` or add a column `year`.",
            listing(plan.seasons),
        )


def class_maps(
    plan: Plan, source: LabelSource, cells: Cells, name: str = "labels"
) -> dict[int, ClassMap]:
    """Each season's part of the raster that `plan_class_map` added."""
    raster = plan.rasters[name]
    legend = source.legend or (raster.sensor if raster.sensor in SHIPPED_LEGENDS else None)
    names = None if legend is None else read_codes(legend)
    rasters = {
        year: raster if source.time else raster.during(season(year, plan.season_start))
        for year in plan.seasons
        if source.year in (None, year)
    }
    return {year: ClassMap(part, names, cells) for year, part in rasters.items() if part.scenes}


def _count(tile: Tile, maps: dict[int, ClassMap]) -> TileResult:
    return TileResult(summary={year: labels.count(tile.grid) for year, labels in maps.items()})


def _rates(counts: dict[str, Any], cap: int) -> dict[int, dict[str, dict[str, float]]]:
    """By season, cell and class, the share of labelled pixels that makes `cap` samples."""
    totals: dict[int, dict[str, Counter[str]]] = defaultdict(lambda: defaultdict(Counter))
    for seasons in counts.values():
        for year, cells in seasons.items():
            for cell, classes in cells.items():
                totals[int(year)][cell].update(classes)
    return {
        year: {
            cell: {name: cap / n for name, n in classes.items()} for cell, classes in cells.items()
        }
        for year, cells in totals.items()
    }


def _draw(tile: Tile, maps: dict[int, ClassMap], rates: dict[int, Any], seed: int) -> pd.DataFrame:
    corner = tile.core[0].start, tile.core[1].start
    years = (year for year in maps if year in rates)
    parts = [maps[y].pick(tile.grid, corner, rates[y], seed).assign(year=y) for y in years]
    return pd.concat(parts, ignore_index=True)
