"""The stages `read` and `join`: GEDI shots from any number of files, sorted into tiles."""

import logging
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import pandas as pd
import shapely

from cubes.compute.runner import Work
from cubes.compute.tiles import Tiling
from cubes.errors import InputError, listing
from cubes.files.coordinates import VectorFormat
from cubes.files.storage import Location
from cubes.geometry import LONLAT, crs_of, move_points, pixels_at
from cubes.labels.lidar.gedi import lacking, read_shots, require_heights, warn_of_missing
from cubes.labels.lidar.shots import UNNUMBERED, Shots, with_angles
from cubes.seasons import Period, parse_time
from cubes.stages.granules import GranuleSource
from cubes.stages.job import Job
from cubes.stages.plan import Plan, read_stored, store_table

log = logging.getLogger(__name__)

_PRODUCTS, _VERSION = ("GEDI02_A", "GEDI02_B"), "002"


class ShotSource(GranuleSource, VectorFormat):
    """GEDI shots: L2A with its L2B, as granules or tables."""


@dataclass(frozen=True)
class TiledShots:
    """Where each tile's shots are stored, with their `row` and `col`. Holds none of them."""

    files: Mapping[str, Sequence[Location]]
    metrics: dict[str, Any]


@dataclass(frozen=True)
class _Reader:
    """Reads what a run needs of one file."""

    source: ShotSource
    area: shapely.Geometry
    percentiles: Sequence[int]

    @classmethod
    def of(cls, plan: Plan, source: ShotSource, percentiles: Sequence[int]) -> "_Reader":
        # Without the list of files, which would travel with every task.
        return cls(source.model_copy(update={"path": None}), plan.outline, percentiles)

    def read(self, address: str) -> Shots:
        with self.source.open(address) as file:
            shots = read_shots(file, self.area, self.percentiles, self.source)
        absent = [f"rh{n}" for n in self.percentiles if f"rh{n}" not in shots.rows]
        absent += ["delta_time"] if "time" in shots.missing else []
        if absent and not shots.angles_only:
            raise InputError(f"{shots.source} lacks {listing(absent, 12)}. Export them too.")
        return shots


def plan_shots(plan: Plan, source: ShotSource, period: Period, percentiles: Sequence[int]) -> Plan:
    """Add the shots of `period` to a plan: search for their granules, or try the first file."""
    plan = plan.adding(notes={"shot_period": str(period)})
    if source.path is None:
        found = source.search(_PRODUCTS, _VERSION, plan.outline, period)
        return plan.adding(notes={"granules": found})
    reader = _Reader.of(plan, source, percentiles)
    require_heights(reader.read(path).angles_only for path in source.path)
    return plan


def tile_shots(job: Job, source: ShotSource, percentiles: Sequence[int]) -> TiledShots:
    """Read each file within the area, join L2B's view angles, and part the shots by tile."""
    plan, reader = job.plan, _Reader.of(job.plan, source, percentiles)
    period = parse_time(plan.notes["shot_period"])
    addresses = {f"{n:06d}": a for n, a in enumerate(source.path or plan.notes["granules"])}

    def cut(key: str) -> Location:
        return job.work / "granules" / f"{key}.parquet"

    read = job.runner.map(
        "read", addresses, lambda key: partial(_cut, reader, addresses[key], period, cut(key))
    )
    angles = {key: r["span"] for key, r in read.items() if r["angles_only"] and r["span"]}
    heights = {key: r for key, r in read.items() if not r["angles_only"]}

    def work_for(key: str) -> Work:
        # A shot's number begins with its orbit's, so few L2B files span the same numbers.
        first, last = heights[key]["span"]
        partners = [cut(k) for k, (low, high) in angles.items() if low <= last and first <= high]
        return partial(_join, cut(key), partners, plan.tiling, job.work / "shots")

    joined = job.runner.map("join", [key for key, r in heights.items() if r["span"]], work_for)
    files, mapped = defaultdict(list), set(plan.tiles)
    for key, tiles in joined.items():
        for tile in mapped.intersection(tiles):
            files[tile].append(job.work / "shots" / tile / cut(key).name)
    metrics: dict[str, Any] = {
        "files": len(read),
        "without_place_or_time": sum(result["incomplete"] for result in heights.values()),
        "in_area": sum(result["in_area"] for result in heights.values()),
        "in_time": sum(result["in_time"] for result in heights.values()),
        "on_imagery": sum(n for tiles in joined.values() for t, n in tiles.items() if t in mapped),
        "missing": {r["name"]: r["missing"] for r in read.values() if r["missing"]},
    }
    if not files:
        raise InputError(
            f"No GEDI shot can be used: {metrics['in_area']:,} lie in the area, and "
            f"{metrics['in_time']:,} of those in {period}. Check `shots`, `area` and `time`; GEDI "
            "sees no further than 51.6 degrees from the equator."
        )
    warn_of_missing(metrics["missing"])
    if count := metrics["without_place_or_time"]:
        log.warning("Left out %d shots that have no coordinates or no time.", count)
    return TiledShots(dict(sorted(files.items())), metrics)


def _cut(reader: _Reader, address: str, period: Period, file: Location) -> dict[str, Any]:
    shots = reader.read(address)
    rows = shots.rows
    if not shots.angles_only:
        rows = rows[(rows["time"] >= period.start) & (rows["time"] < period.end)]
    if len(rows):
        store_table(file, rows)
    numbers = rows["shot_number"]
    return {
        "name": Location(address).name,
        "angles_only": shots.angles_only,
        "missing": lacking(shots.missing, shots.angles_only),
        "incomplete": len(shots.unplaced)
        + int(shots.rows.filter(["time"]).isna().to_numpy().sum()),
        "in_area": len(shots.rows),
        "in_time": len(rows),
        "span": [int(numbers.min()), int(numbers.max())] if len(rows) else None,
    }


def _join(
    file: Location, partners: Sequence[Location], tiling: Tiling, folder: Location
) -> dict[str, int]:
    shots, grid = with_angles(read_stored(file), map(read_stored, partners)), tiling.grid
    x, y = move_points(shots["lon"], shots["lat"], LONLAT, crs_of(grid))
    rows, cols = pixels_at(grid, x, y)
    on_grid = (rows >= 0) & (rows < grid.height) & (cols >= 0) & (cols < grid.width)
    shots, counts = shots.assign(x=x, y=y, row=rows, col=cols)[on_grid], {}
    for key, part in tiling.deal(shots).items():
        store_table(folder / key / file.name, part)
        counts[key] = len(part)
    return counts


def gather(files: Sequence[Location]) -> tuple[pd.DataFrame, pd.Series]:
    """A tile's shots in an order that the files' own does not change, and which are repeats."""
    shots = pd.concat(map(read_stored, files), ignore_index=True)
    order = ["shot_number", "view_angle", "quality_flag", "time", "lat", "lon", "rh100"]
    shots = shots.sort_values([name for name in order if name in shots], ignore_index=True)
    same_number = shots.duplicated("shot_number") & (shots["shot_number"] != UNNUMBERED)
    return shots, same_number | shots.duplicated(["shot_number", "time", "lat", "lon"])
