"""The stage `count`: which of a noisy raster's classes are mapped."""

import logging
from collections import Counter
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from functools import partial
from typing import Annotated, Any

import numpy as np
import shapely
from pydantic import AfterValidator, Field, ValidationInfo

from cubes.areas import clip_to, inside
from cubes.cells import Cells
from cubes.compute.runner import TileResult
from cubes.compute.tiles import Tile
from cubes.cube.rasters import Raster
from cubes.errors import InputError, listing, suggest
from cubes.labels.class_maps import ClassMap
from cubes.labels.cropland import CROPLAND_CODES
from cubes.labels.legend import Legend
from cubes.labels.merging import (
    SHIPPED_TABLES,
    MergeTable,
    Recoding,
    common_classes,
    least_pixels,
    read_merge_table,
)
from cubes.settings import Settings
from cubes.stages.inputs import LabelSource, TableFile
from cubes.stages.job import Job
from cubes.stages.labels import class_maps, plan_class_map
from cubes.stages.plan import Plan

log = logging.getLogger(__name__)

_MOST_CODES = 4096
_NOTABLE_SHARE = 0.05  # Of the labels, when dropped.


def _table(table: Any, info: ValidationInfo) -> Any:
    if table is None or table in SHIPPED_TABLES:
        return table
    return TableFile.parse(table, context=info.context)


class ClassRules(Settings):
    """Which of a raster's classes are kept, merged, and counted as crops."""

    table: Annotated[Any, AfterValidator(_table)] = None
    """A table of `code` or `name`, `class` and `crop`, or `calcrop21` for the paper's.

    A file that leaves something open is given as `{path, encoding}`.
    """
    non_crop: list[str] = []  # noqa: RUF012
    """Classes that are not crops, beside those that the table or a shipped legend knows."""
    min_pixels: Annotated[int, Field(ge=0)] | None = None
    """Rarer classes are dropped. By default a million, or the same share of a smaller area."""


@dataclass(frozen=True)
class Classes:
    """The classes to map, and where their labels come from."""

    raster: Raster | None
    recoding: Recoding
    is_crop: np.ndarray
    labelled: int
    """The pixels that have one of them."""
    metrics: dict[str, Any]

    @property
    def legend(self) -> Legend:
        return self.recoding.legend


def plan_noisy_labels(plan: Plan, source: LabelSource, rules: ClassRules) -> Plan:
    """Add the raster and its merge table to a plan."""
    if not source.is_raster:
        raise InputError(
            f"`labels` must be a raster of classes, and {source.path} is not. For points or "
            "polygons, make a map with the product crop-type first."
        )
    if isinstance(rules.table, TableFile):
        table = read_merge_table(rules.table.path, rules.table)
    else:
        table = rules.table and read_merge_table(rules.table)
    plan = plan_class_map(plan, source).adding(notes={"merge_table": table and asdict(table)})
    labels = _class_map(plan, source)
    if labels.names is not None:
        known = {name for name in _merged(plan, labels.names).values() if name}
        require_two(known, "The legend, with any `classes.table`, gives")
        _refuse_unknown(rules.non_crop, known)
        by_name = table.classes if table and not table.by_code else {}
        for name in [name for name in by_name if name and name not in labels.names.values()]:
            hint = suggest(name, labels.names.values())
            log.warning("`classes.table` lists %r, which the legend lacks. %s", name, hint)
    return plan


def _class_map(plan: Plan, source: LabelSource) -> ClassMap:
    labels = next(iter(class_maps(plan, source, Cells()).values()), None)
    if labels is None:
        raise InputError(
            f"The labels are not of the season {min(plan.seasons)}. Change `time`, or the labels' "
            "`year` or `time`."
        )
    if not labels.raster.touching(plan.grid).scenes:
        raise InputError("The labels lie outside the area. Check `area`, and the raster's CRS.")
    return labels


def _merged(plan: Plan, names: Mapping[int, str]) -> dict[int, str | None]:
    if not plan.notes["merge_table"]:
        return dict(names)
    table = MergeTable(**plan.notes["merge_table"])
    return {code: table.class_of(code, name) for code, name in names.items()}


def require_two(classes: Any, subject: str) -> None:
    if len(classes) < 2:
        raise InputError(
            f"{subject} {f'the single class {listing(classes)}' if classes else 'no class'}, and "
            "a map needs at least two. Check `area`, `labels.legend` and `classes`."
        )


def _refuse_unknown(names: list[str], known: set[str]) -> None:
    for name in sorted(set(names) - known):
        raise InputError(f"`classes.non_crop`: there is no {name!r}. {suggest(name, known)}")


def choose_classes(
    job: Job, source: LabelSource | None, rules: ClassRules, legend: Legend | None = None
) -> Classes:
    """Count the raster's codes, and merge and drop them. A saved model gives its own `legend`."""
    if source is None:
        assert legend is not None, "without labels there is a saved model"
        return Classes(None, Recoding(legend, {}), np.ones(len(legend.names), bool), 0, {})
    labels = _class_map(job.plan, source)
    counts = _count_codes(job, labels)
    if 0 in counts and labels.names is None and not rules.table:
        log.warning("The labels' code 0 is taken for a class. If it is none, give a `legend`.")
    names = labels.names or {code: str(code) for code in counts}
    merged = _merged(job.plan, names)
    _refuse_unknown(rules.non_crop, {name for name in merged.values() if name})
    least = least_pixels(counts.total()) if rules.min_pixels is None else rules.min_pixels
    legend = legend or Legend.of(common_classes(counts, merged, least))
    require_two(legend.names, "Inside the area, the labels have")
    recoding = Recoding.keeping(merged, legend)

    dropped: Counter[str] = Counter()
    for code in sorted(counts.keys() - recoding.classes.keys()):
        dropped[names[code]] += counts[code]
    if dropped.total() > _NOTABLE_SHARE * counts.total():
        log.warning(
            "%.0f%% of the labels are of classes that were dropped (%s). The model does not know "
            "them, and may give their pixels another class.",
            *(100 * dropped.total() / counts.total(), listing(dict(dropped.most_common()))),
        )
    others = _non_crop(job.plan, source, rules, recoding)
    is_crop = np.array([name not in others for name in legend.names])
    metrics = {"min_pixels": least, "dropped": dict(dropped.most_common())}
    return Classes(labels.raster, recoding, is_crop, counts.total() - dropped.total(), metrics)


def _non_crop(plan: Plan, source: LabelSource, rules: ClassRules, recoding: Recoding) -> set[str]:
    if table := plan.notes["merge_table"]:
        return {*rules.non_crop, *table["non_crop"]}
    legend = source.legend if isinstance(source.legend, str) else plan.rasters["labels"].sensor
    crops = CROPLAND_CODES.get(legend, recoding.classes)
    return {*rules.non_crop, *(n for code, n in recoding.classes.items() if code not in crops)}


def _count_codes(job: Job, labels: ClassMap) -> Counter[int]:
    def work_for(tile: Tile) -> partial[TileResult]:
        area = clip_to(job.plan.imagery.area, tile.grid)
        return partial(_count, tile, labels.raster.touching(tile.grid), area)

    counts: Counter[int] = Counter()
    for result in job.map_tiles("count", work_for).values():
        counts.update({c: n for c, n in result["codes"] if not labels.names or c in labels.names})
    return counts


def _count(tile: Tile, raster: Raster, area: shapely.Geometry | None) -> TileResult:
    codes, within = raster.read_codes(tile.grid), inside(area, tile.grid)
    is_counted = ~np.isnan(codes) & (True if within is None else within)
    found = np.unique(codes[is_counted].astype("int64"), return_counts=True)
    if len(found[0]) > _MOST_CODES:
        raise InputError(
            f"The labels hold over {_MOST_CODES:,} different values. Give a raster of classes."
        )
    return TileResult(summary={"codes": np.column_stack(found).tolist()})
