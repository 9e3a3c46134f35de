"""The stage `screen`: shots filtered, and labelled where the shot model is to be trained."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import shapely
from odc.geo.geobox import GeoBox

from cubes.areas import clip_to, inside
from cubes.cells import Cells
from cubes.compute.runner import TileResult
from cubes.compute.tiles import Tile
from cubes.errors import InputError, listing
from cubes.features.terrain import Terrain
from cubes.files.storage import Location
from cubes.geometry import LONLAT, bounds_of, centres, crs_of, move_bounds, move_points
from cubes.labels.class_maps import NO_GROUP
from cubes.labels.cropland import Cropland
from cubes.labels.lidar.filters import ShotFilters, Sieve, filter_report
from cubes.models.shots import is_tree
from cubes.stages.job import Job
from cubes.stages.plan import store_table
from pipelines.crop_height.hemispheres import Hemispheres
from pipelines.crop_height.lookup import Lookup
from pipelines.crop_height.shots import TiledShots, gather


@dataclass(frozen=True)
class Screen:
    """The filters, with the maps that they need and the crops to label shots with."""

    filters: ShotFilters
    slope: Terrain | None
    cropland: Cropland | None
    crops: Lookup | None

    def touching(self, grid: GeoBox) -> "Screen":
        maps = {name: getattr(self, name) for name in ("slope", "cropland", "crops")}
        return replace(self, **{name: m and m.touching(grid) for name, m in maps.items()})

    @property
    def unused(self) -> dict[str, str]:
        """Why each filter that is not applied is not."""
        limits = {
            "quality_flag": self.filters.quality_flag or None,
            "degrade_flag": self.filters.degrade_flag or None,
            "view_angle": self.filters.min_view_angle,
            "slope": self.filters.max_slope,
            "confidence": self.filters.min_confidence,
        }
        reasons = {} if self.slope else {"slope": "no `dem` was given"}
        reasons |= {} if self.cropland else {"cropland": "no `cropland` mask was given"}
        return reasons | {name: "switched off" for name, limit in limits.items() if limit is None}


@dataclass(frozen=True)
class Screened:
    """Where the shots that passed are stored, by tile, and what is known of them."""

    files: Mapping[str, Location]
    filters: dict[str, Any]
    cropland: dict[str, float]
    """By cell, the share of its pixels in the area. Empty without a mask."""
    heights: dict[str, pd.DataFrame]
    """By tile, the `count`, `sum` and `squares` of RH100 in centimetres by `month` and `crop`."""


def screen_shots(job: Job, shots: TiledShots, screen: Screen, cells: Cells) -> Screened:
    """Apply every filter but that on confidence, and measure each cell's cropland."""
    features = Hemispheres.planned(job.plan)
    calendars = [features.side(is_south).seasons for is_south in (False, True)]

    def file(key: str) -> Location:
        return job.work / "screened" / f"{key}.parquet"

    def work_for(tile: Tile) -> Any:
        own = (shots.files.get(tile.key, ()), screen.touching(tile.grid), calendars)
        area = clip_to(job.plan.imagery.area, tile.grid)
        return partial(_screen, tile, *own, cells, area, file(tile.key))

    results = job.map_tiles("screen", work_for, keys=None if screen.cropland else shots.files)
    report = filter_report((result["filters"] for result in results.values()), screen.unused)
    kept = {key: result for key, result in results.items() if result["kept"]}
    if not kept:
        removed = (f"{name}: {r['removed']:,}" for name, r in report.items() if r["removed"])
        raise InputError(
            f"The filters removed every shot ({listing(removed, 8)}). Add granules, or change "
            "`filters`."
        )
    cropland: Counter[str] = Counter()
    pixels: Counter[str] = Counter()
    for result in results.values():
        for cell, (crop, total) in result["cropland"].items():
            cropland[cell] += crop
            pixels[cell] += total
    columns = ["month", "crop", "count", "sum", "squares"]
    return Screened(
        {key: file(key) for key in kept},
        report,
        {cell: cropland[cell] / total for cell, total in pixels.items()},
        {
            key: pd.DataFrame(r["heights"], columns=columns)
            for key, r in kept.items()
            if r["heights"]
        },
    )


def _screen(
    tile: Tile,
    files: Sequence[Location],
    screen: Screen,
    calendars: Sequence[Mapping[int, Any]],
    cells: Cells,
    area: shapely.Geometry | None,
    file: Location,
) -> TileResult:
    mask = screen.cropland.read(tile.grid) if screen.cropland else None
    cropland = {} if mask is None else _cropland_by_cell(mask, tile.grid, cells, area)
    summary: dict[str, Any] = {"cropland": cropland, "filters": {}, "kept": 0, "heights": []}
    if not files:
        return TileResult(summary=summary)
    sieve = _sift(tile, files, screen, mask)
    shots = sieve.shots.reset_index(drop=True)
    if screen.crops and len(shots):
        shots = _labelled(shots, tile.grid, screen.crops, calendars)
        summary["heights"] = _height_moments(shots)
    if len(shots):
        store_table(file, shots)
    return TileResult(summary=summary | {"filters": sieve.counts, "kept": len(shots)})


def _sift(tile: Tile, files: Sequence[Location], screen: Screen, mask: np.ndarray | None) -> Sieve:
    shots, repeated = gather(files)
    sieve = Sieve(shots)
    sieve.keep("duplicates", ~repeated)
    sieve.apply_own(screen.filters)
    if screen.slope and screen.filters.max_slope is not None:
        x, y = sieve.shots["x"].to_numpy(), sieve.shots["y"].to_numpy()
        slope = screen.slope.at(x, y, crs_of(tile.grid))[0] if len(x) else np.empty(0)
        sieve.keep("slope", slope < screen.filters.max_slope, ~np.isnan(slope))
    if mask is not None:
        rows, cols = sieve.shots["row"].to_numpy(), sieve.shots["col"].to_numpy()
        sieve.keep("cropland", mask[rows - tile.core[0].start, cols - tile.core[1].start])
    return sieve


def _cropland_by_cell(
    mask: np.ndarray, grid: GeoBox, cells: Cells, area: shapely.Geometry | None
) -> dict[str, list[int]]:
    names = cells.covering(move_bounds(bounds_of(grid), crs_of(grid), LONLAT))
    counted = np.ones(grid.shape, bool) if area is None else inside(area, grid)
    pixels = mask.ravel() if counted is None else mask[counted]
    # As for nearly every tile, which spares projecting its pixels.
    if len(names) == 1 and not cells.has_regions:
        return {names[0]: [int(pixels.sum()), len(pixels)]} if len(pixels) else {}
    numbers = cells.number(*move_points(*centres(grid), crs_of(grid), LONLAT))
    by_cell = pd.Series(pixels).groupby(numbers.ravel() if counted is None else numbers[counted])
    return {cells.name(number): [int(own.sum()), len(own)] for number, own in by_cell}


def _labelled(
    shots: pd.DataFrame, grid: GeoBox, crops: Lookup, calendars: Sequence[Mapping[int, Any]]
) -> pd.DataFrame:
    """Shots with the `crop` of their season; none on trees, which no crop is to be learnt from."""
    shots = shots.assign(crop=None, group=NO_GROUP, year=0)
    for seasons, side in zip(calendars, (shots["lat"] >= 0, shots["lat"] < 0), strict=True):
        for year, part in seasons.items():
            rows = side & (shots["time"] >= part.start) & (shots["time"] < part.end)
            if (rows := rows & ~is_tree(shots)).any():
                found = crops.at(grid, year, shots["x"][rows].values, shots["y"][rows].values)
                shots.loc[rows, "crop"] = found["label"].to_numpy()
                shots.loc[rows, "group"] = found["group"].to_numpy("int64")
                shots.loc[rows, "year"] = year
    return shots


def _height_moments(shots: pd.DataFrame) -> list[list[Any]]:
    """In whole centimetres, whose sums are the same for any tiling."""
    heights = (shots["rh100"] * 100).round().astype("int64")
    groups = heights.groupby([shots["time"].dt.month, shots["crop"]])
    return [
        [int(month), crop, len(own), int(own.sum()), int((own**2).sum())]
        for (month, crop), own in groups
    ]
