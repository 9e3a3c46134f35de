"""The stages `labels` and `thin` for heights: a file, a degree or a tile at a time."""

import logging
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any, Literal

import numpy as np
import pandas as pd
import shapely
from odc.geo.geobox import GeoBox
from pydantic import Field

from cubes.areas import clip_to, inside
from cubes.compute.runner import TileResult
from cubes.compute.tiles import Tile, Tiling
from cubes.cube.rasters import Raster
from cubes.errors import InputError, listing
from cubes.files.coordinates import VectorFormat
from cubes.files.storage import Location, locate
from cubes.geometry import LONLAT, crs_of, move_points, pixels_at
from cubes.labels.heights import (
    TOO_TALL,
    HeightReader,
    Tally,
    height_column,
    kind_of,
    quota_for,
    raster_heights,
)
from cubes.labels.lidar.segments import SegmentFilters
from cubes.labels.picking import lottery
from cubes.labels.sampling import describe_dropped, require_samples
from cubes.stages.granules import GranuleSource
from cubes.stages.inputs import FORMAT_KEYS
from cubes.stages.job import Job
from cubes.stages.labels import Pixels
from cubes.stages.plan import Plan, read_stored, store_table

log = logging.getLogger(__name__)

COLUMNS = ["row", "col", "year", "month", "height"]

_AT_EARTHDATA = {"atl08": ("ATL08", "007"), "gedi": ("GEDI02_A", "002")}
_MOST_TOO_TALL = 0.2
_THINNED = "over the quota"


class HeightSource(GranuleSource, VectorFormat):
    """Heights in metres: ATL08 or GEDI granules or tables, points, or rasters."""

    kind: Literal["atl08", "gedi", "points"] | None = None
    """By default what the first file holds, and for a `catalog` ATL08."""
    column: str | None = None
    """The height. By default `median_height` of ATL08, `rh98` of GEDI and `height` of points."""
    year: Annotated[int, Field(ge=1900, le=2198)] | None = None
    """The year of heights that carry no date. By default the last that has imagery."""
    filters: SegmentFilters = SegmentFilters()
    per_month: Annotated[int, Field(ge=1)] = 50
    """The quota of each month in each 1 degree tile: the paper's ten draws of five."""
    samples: Annotated[int, Field(ge=1)] = 20_000
    """The quota grows until there are this many. From a raster, this many on average."""
    trim: Annotated[float, Field(ge=0, le=25)] | None = None
    """The percent of each land cover class that training leaves out at either end. By default 1
    for ATL08 and GEDI, and 0 for others."""
    seed: Annotated[int, Field(ge=0, lt=2**31)] = 0
    """Another gives other random draws."""

    @property
    def format(self) -> VectorFormat:
        return VectorFormat(**{key: getattr(self, key) for key in FORMAT_KEYS})


@dataclass(frozen=True)
class HeightLabels:
    """For each tile that has any, the way to its heights (`COLUMNS`), with what was left out."""

    pixels: Mapping[str, Pixels]
    metrics: dict[str, Any]


def plan_heights(plan: Plan, source: HeightSource) -> Plan:
    """Add the heights to a plan: what kind they are, and where."""
    files = list(source.path or ())
    kind = source.kind or (
        kind_of(locate(files[0]), source.format, source.column) if files else "atl08"
    )
    if source.catalog:
        if kind not in _AT_EARTHDATA:
            raise InputError("NASA Earthdata has `kind: atl08` and `kind: gedi`, but no points.")
        name, version = _AT_EARTHDATA[kind]
        files = source.search([name], version, plan.outline, plan.period)
    if kind != "atl08" and source.filters != SegmentFilters():
        raise InputError(f"`labels: {{filters}}` are for ATL08, not for {kind}. Remove them.")
    column, year = height_column(kind, source.column), _undated_year(plan, source)
    plan = plan.adding(notes={"heights": {"kind": kind, "column": column, "year": year}})
    if kind == "raster":
        reader = plan.imagery.mosaicker.reader
        raster = Raster(tuple(Raster.from_file(file, reader).scenes[0] for file in files), reader)
        if not raster.touching(plan.grid).scenes:
            raise InputError("The raster of heights does not overlap the area. Give one that does.")
        return plan.adding(rasters={"labels": raster})
    if kind == "points":
        found = (_reader(plan, source).read(locate(file)) for file in files)
        _require_heights([_summary(tally, len(rows)) for rows, tally in found])
    return plan.adding(tables={"granules": pd.DataFrame({"address": files})})


def labelled_heights(job: Job, source: HeightSource) -> HeightLabels:
    """Read, filter and thin the heights that `plan_heights` added."""
    about = job.plan.notes["heights"]
    draw = _from_raster if about["kind"] == "raster" else _from_files
    pixels, summaries, more = draw(job, source)
    dropped, unchecked = _total(summaries, "dropped"), _total(summaries, "unchecked")
    for reason, count in unchecked.items():
        log.warning(
            "%d heights are kept unchecked: their files do not mark those %s.", count, reason
        )
    undated = sum(summary["undated"] for summary in summaries)
    if undated and source.year is None and len(job.plan.seasons) > 1:
        log.warning(
            "Heights without a date are taken to be of %d, the last year with imagery. If they "
            "were measured in another, set `labels: {year}`.",
            about["year"],
        )
    dropped += Counter({_THINNED: more.pop("thinned")})
    counts = {"read": sum(summary["read"] for summary in summaries), "dropped": dropped}
    return HeightLabels(pixels, {"kind": about["kind"], "column": about["column"]} | counts | more)


def _undated_year(plan: Plan, source: HeightSource) -> int:
    years = [year for year, part in plan.seasons.items() if plan.imagery.during(part).days]
    if source.year is not None and source.year not in years:
        raise InputError(
            f"The heights are of {source.year}, and `time` has imagery only of {listing(years)}. "
            f"Widen `time` to include {source.year}."
        )
    return source.year or max(years)


def _reader(plan: Plan, source: HeightSource) -> HeightReader:
    about = plan.notes["heights"]
    when = (list(plan.seasons), plan.season_start, about["year"])
    return HeightReader(
        about["kind"], about["column"], source.filters, source.format, plan.outline, *when
    )


def _summary(tally: Tally, kept: int) -> dict[str, Any]:
    return vars(tally) | {"kept": kept}


def _total(summaries: Iterable[Mapping[str, Any]], key: str) -> Counter[str]:
    return sum((Counter(summary[key]) for summary in summaries), Counter())


def _require_heights(summaries: list[dict[str, Any]]) -> int:
    kept, dropped = sum(summary["kept"] for summary in summaries), _total(summaries, "dropped")
    if dropped[TOO_TALL] > _MOST_TOO_TALL * kept:
        raise InputError(
            f"{dropped[TOO_TALL]:,} heights are {TOO_TALL}, against {kept:,} that are not. Give "
            "metres above the ground, not centimetres or elevations, and declare any nodata value."
        )
    if not kept and any(reason.startswith(("measured", "from a", "with")) for reason in dropped):
        raise InputError(
            f"No height is left ({describe_dropped(dropped)}). Give more of them or, for ATL08, "
            "relax `labels: {filters}`."
        )
    require_samples(kept, dropped)
    return kept


_Drawn = tuple[dict[str, Pixels], list[dict[str, Any]], dict[str, Any]]


def _from_raster(job: Job, source: HeightSource) -> _Drawn:
    plan = job.plan

    def cut(tile: Tile) -> tuple[Tile, Raster, shapely.Geometry | None, int]:
        raster, area = plan.rasters["labels"], clip_to(plan.imagery.area, tile.grid)
        return tile, raster.touching(tile.grid), area, plan.notes["heights"]["year"]

    results = job.map_tiles("labels", lambda tile: partial(_count_pixels, *cut(tile)))
    kept = _require_heights(list(results.values()))
    rate = min(1.0, source.samples / kept)
    pixels: dict[str, Pixels] = {
        key: partial(_draw_pixels, rate, source.seed, *cut(plan.tiling.tile(key)))
        for key, result in results.items()
        if result["kept"]
    }
    return pixels, list(results.values()), {"thinned": 0, "share_drawn": rate}


def _pixels(
    tile: Tile, raster: Raster, area: shapely.Geometry | None, year: int
) -> tuple[pd.DataFrame, Tally]:
    heights, within = raster_heights(raster, tile.grid), inside(area, tile.grid)
    rows, cols = np.nonzero(~np.isnan(heights) & (True if within is None else within))
    place = {"row": rows + tile.core[0].start, "col": cols + tile.core[1].start}
    table = pd.DataFrame({**place, "year": year, "month": 0, "height": heights[rows, cols]})
    tally = Tally(read=len(table), undated=len(table))
    return tally.plausible(table), tally


def _count_pixels(*where: Any) -> TileResult:
    table, tally = _pixels(*where)
    return TileResult(summary=_summary(tally, len(table)))


def _draw_pixels(rate: float, seed: int, *where: Any) -> pd.DataFrame:
    table, _ = _pixels(*where)
    return table[
        lottery(table["row"].to_numpy(), table["col"].to_numpy(), seed)[: len(table)] < rate
    ]


def _from_files(job: Job, source: HeightSource) -> _Drawn:
    plan, folder, reader = job.plan, job.work / "heights", _reader(job.plan, source)
    addresses = {f"f{n:06d}": a for n, a in enumerate(plan.tables["granules"]["address"])}
    opener = source.model_copy(update={"path": None})  # Without the list of all the others.

    def file(key: str) -> Location:
        return folder / f"{key}.parquet"

    def read_work(key: str) -> Any:
        return partial(_read_file, opener, addresses[key], reader, plan.grid, file(key))

    results = job.runner.map("labels", addresses, read_work)
    kept, strata = _require_heights(list(results.values())), _total(results.values(), "strata")
    quota = quota_for(strata.values(), source.per_month, source.samples)
    by_degree = defaultdict(list)
    for key, result in results.items():
        for degree in {stratum.partition("/")[0] for stratum in result["strata"]}:
            by_degree[degree].append(file(key))
    drawn = job.runner.map(
        "thin",
        sorted(by_degree),
        lambda key: partial(_thin, by_degree[key], key, quota, source.seed, plan.tiling, file(key)),
    )
    by_tile, mapped = defaultdict(list), set(plan.tiles)
    for degree, counts in drawn.items():
        for key in counts.keys() & mapped:
            by_tile[key].append(file(degree))
    pixels: dict[str, Pixels] = {key: partial(_in_tile, key, f) for key, f in by_tile.items()}
    thinned = kept - sum(sum(counts.values()) for counts in drawn.values())
    return pixels, list(results.values()), {"thinned": thinned, "quota": quota}


def _read_file(
    source: HeightSource, address: str, reader: HeightReader, grid: GeoBox, target: Location
) -> dict[str, Any]:
    with source.open(address) as file:
        table, tally = reader.read(file)
    rows, cols = pixels_at(grid, *move_points(table["lon"], table["lat"], LONLAT, crs_of(grid)))
    beyond = (rows < 0) | (cols < 0) | (rows >= grid.height) | (cols >= grid.width)
    table = tally.keep(table.assign(row=rows, col=cols), {"outside the area": pd.Series(beyond)})
    corners = zip(np.floor(table["lon"]), np.floor(table["lat"]), strict=True)
    table = table.assign(degree=pd.array([f"x{x:.0f}y{y:.0f}" for x, y in corners], "string"))
    store_table(target, table)
    sizes = table.groupby(["degree", "year", "month"]).size()
    strata = {"/".join(map(str, key)): int(size) for key, size in sizes.items()}
    return _summary(tally, len(table)) | {"strata": strata}


def _thin(
    files: list[Location], degree: str, quota: int, seed: int, tiling: Tiling, target: Location
) -> dict[str, int]:
    """Draw each month's quota in a 1 degree tile. A height that is in two files counts once."""
    parts = (table[table["degree"] == degree] for table in map(read_stored, files))
    table = pd.concat(parts).drop_duplicates()
    place = ((table[axis].to_numpy() * 1e7).astype("int64") for axis in ("lon", "lat"))
    table = table.assign(ticket=lottery(*place, table["year"].to_numpy(), seed))
    table = table.sort_values(["ticket", "height"]).groupby(["year", "month"]).head(quota)
    tiles = list(map(tiling.key, table["row"] // tiling.size, table["col"] // tiling.size))
    store_table(target, table[COLUMNS].assign(tile=tiles))
    return Counter(tiles)


def _in_tile(key: str, files: list[Location]) -> pd.DataFrame:
    parts = (table[table["tile"] == key] for table in map(read_stored, files))
    return pd.concat(parts, ignore_index=True)[COLUMNS]
