"""What a plan will cost, from metadata alone."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
import pandas as pd
import shapely

from cubes.catalog.scenes import PixelGrid
from cubes.cells import Cells
from cubes.geometry import bounds_of, crs_of, move_shape
from cubes.stages.cells import cells_of
from cubes.stages.plan import Plan

_OVERVIEWS = 4 / 3


@dataclass(frozen=True)
class Estimate:
    """The size of a run. Bytes are counted before compression."""

    scenes_per_month: dict[str, int]
    """Every month of the seasons, also those without a scene."""
    empty_months: list[str]
    """Those that no scene or composite reaches into."""
    tiles: int
    tiles_without_imagery: int
    """Further tiles of the area, which stay nodata."""
    cells: list[str]
    read: int
    """The imagery within the area, at its own resolution: one pass, if no scene is all cloud."""
    memory: int
    """The limit that each thread of a worker needs."""
    output: int
    """The Zarr store and the COGs with their overviews."""


def estimate(plan: Plan, cells: Cells | None = None) -> Estimate:
    """Size up any product's plan, and list the `cells` of its area if it has any."""
    months, counted = _months(plan), plan.imagery.scenes_per_month()
    spans = {(f"{scene.start:%Y-%m}", f"{scene.end:%Y-%m}") for scene in plan.imagery.scenes}
    return Estimate(
        scenes_per_month={month: counted.get(month, 0) for month in months},
        empty_months=[m for m in months if not any(first <= m <= last for first, last in spans)],
        tiles=len(plan.tiles),
        tiles_without_imagery=int(plan.tiling.meeting(plan.imagery.area).sum()) - len(plan.tiles),
        cells=cells_of(plan, cells).overlapping(plan.outline) if cells else [],
        read=_bytes_to_read(plan),
        memory=plan.notes["memory"],
        output=round(_pixels(plan) * plan.notes["bytes_per_pixel"] * (1 + _OVERVIEWS)),
    )


def _months(plan: Plan) -> list[str]:
    second = pd.Timedelta(seconds=1)
    ranges = (pd.period_range(p.start, p.end - second, freq="M") for p in plan.seasons.values())
    return sorted({str(month) for months in ranges for month in months})


def _pixels(plan: Plan) -> int:
    cores = (plan.tiling.tile(key).core for key in plan.tiles)
    return sum((rows.stop - rows.start) * (cols.stop - cols.start) for rows, cols in cores)


def _bytes_to_read(plan: Plan) -> int:
    depth: Counter[PixelGrid] = Counter()
    for scene in plan.imagery.scenes:
        for asset in {(a.href, a.band): a for a in scene.assets}.values():  # `nir` may be `nir08`.
            if asset.grid:
                depth[asset.grid] += np.dtype(asset.dtype).itemsize
    area = plan.imagery.area or shapely.box(*bounds_of(plan.grid))
    shapely.prepare(area)
    total = 0.0
    for grid, size in depth.items():
        extent = move_shape(shapely.box(*grid.bounds), grid.crs, crs_of(plan.grid))
        share = 1 if area.contains(extent) else area.intersection(extent).area / extent.area
        total += share * grid.shape[0] * grid.shape[1] * size
    return round(total)
