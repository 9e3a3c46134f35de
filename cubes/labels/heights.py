"""Measured heights from ATL08, GEDI, points or a raster, as one kind of table."""

import re
from bisect import bisect_left
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
import pandas as pd
import shapely
from odc.geo.geobox import GeoBox

from cubes.cube.rasters import Raster
from cubes.cube.resampling import samples_per_side, supersample
from cubes.errors import InputError, listing, suggest
from cubes.files.coordinates import VectorFormat
from cubes.files.storage import Location
from cubes.files.tables import is_plain_table, read_table
from cubes.files.vectors import read_vectors, repair
from cubes.geometry import LONLAT
from cubes.labels.dates import with_dates
from cubes.labels.lidar.atl08 import read_segments
from cubes.labels.lidar.atl08_granules import BEAMS
from cubes.labels.lidar.atl08_tables import MARKS
from cubes.labels.lidar.gedi import read_shots
from cubes.labels.lidar.granules import in_area, is_hdf5, open_hdf5
from cubes.labels.lidar.segments import HEIGHTS, SegmentFilters
from cubes.labels.reading import is_raster, refuse_swapped

Kind = Literal["atl08", "gedi", "points", "raster"]

USUAL_COLUMNS = {"atl08": "median_height", "gedi": "rh98"}
LOWEST, TALLEST = -2.0, 150.0
"""Metres. Lidar puts bare ground a little below 0; beyond these lie fills and other units."""
TOO_TALL = f"above {TALLEST:g} m"

_POINT_COLUMNS = ("height", "height_m", "vegetation_height", "canopy_height", "median_height")
_GEDI_MARKS = ("shot_number", "shot", "rh98", "rh95", "rh100", "rh_101")
_FINEST_SAMPLING = 6  # Per side, so that pixels which overlap in part count in part.


def kind_of(file: Location, format: VectorFormat, column: str | None) -> Kind:
    """What a file of heights holds, by its content and the `column` that is asked for."""
    if is_raster(file.url):
        return "raster"
    if is_hdf5(file):
        with open_hdf5(file) as granule:
            return "atl08" if any(n in granule for n in (*BEAMS, "orbit_info")) else "gedi"
    expected = (*MARKS, *_GEDI_MARKS, *_POINT_COLUMNS, *([column] if column else ()))
    table = (read_table if is_plain_table(file) else read_vectors)(file, format, expected=expected)
    if table.find(*MARKS) and column in (None, "med_ht", *HEIGHTS):
        return "atl08"
    is_gedi = table.find(*_GEDI_MARKS) and re.fullmatch(r"(?i)rh\d+", column or "rh98")
    return "gedi" if is_gedi and (column or not table.find(*_POINT_COLUMNS)) else "points"


def height_column(kind: Kind, column: str | None) -> str | None:
    """The column to read from lidar of this kind, checked; any other as it was given."""
    if kind not in USUAL_COLUMNS:
        return column
    name = (column or USUAL_COLUMNS[kind]).lower().replace("med_ht", "median_height")
    if kind == "atl08" and name not in HEIGHTS:
        raise InputError(f"ATL08 has no height {column!r}. {suggest(name, HEIGHTS)}")
    if kind == "gedi" and not re.fullmatch(r"rh(100|[1-9]?\d)", name):
        raise InputError(f"GEDI has no height {column!r}. Give one of rh0 to rh100.")
    return name


@dataclass
class Tally:
    """What was read, left out by reason, and left unchecked for want of a column."""

    read: int = 0
    dropped: Counter[str] = field(default_factory=Counter)
    unchecked: Counter[str] = field(default_factory=Counter)
    undated: int = 0

    def keep(self, rows: pd.DataFrame, failures: Mapping[str, pd.Series]) -> pd.DataFrame:
        """The rows that pass. Each of the others is counted under its first failure."""
        kept = np.ones(len(rows), bool)
        for reason, fails in failures.items():
            self.unchecked[reason] += int((kept & fails.isna().to_numpy()).sum())
            lost = kept & fails.to_numpy(bool, na_value=False)
            self.dropped[reason] += int(lost.sum())
            kept &= ~lost
        return rows[kept]

    def plausible(self, rows: pd.DataFrame) -> pd.DataFrame:
        """The rows whose `height` can be one of vegetation, with none below 0."""
        height = rows["height"]
        failures = {"without a height": height.isna(), TOO_TALL: height > TALLEST}
        rows = self.keep(rows, failures | {f"below {LOWEST:g} m": height < LOWEST})
        return rows.assign(height=rows["height"].clip(lower=0))


@dataclass(frozen=True)
class HeightReader:
    """Reads the trusted heights of a file that lie in an area and in some seasons."""

    kind: Kind
    column: str | None
    filters: SegmentFilters
    format: VectorFormat
    area: shapely.Geometry
    years: Collection[int]
    season_start: str
    undated_year: int

    def read(self, file: Location) -> tuple[pd.DataFrame, Tally]:
        """`lon`, `lat`, `height`, the season's `year` and the calendar `month` (0 if unknown)."""
        tally = Tally()
        read = {"atl08": self._segments, "gedi": self._shots, "points": self._points}[self.kind]
        rows = tally.plausible(read(file, tally))
        time = rows["time"].dt
        is_early = 100 * time.month + time.day < int(self.season_start.replace("-", ""))
        year = (time.year - is_early).fillna(rows.get("year", np.nan))
        tally.undated = int(year.isna().sum())
        rows = rows[["lon", "lat", "height"]].assign(
            year=year.fillna(self.undated_year).astype("int64"),
            month=time.month.fillna(0).astype("int64"),
        )
        return tally.keep(rows, {"of other seasons": ~rows["year"].isin(self.years)}), tally

    def _segments(self, file: Location, tally: Tally) -> pd.DataFrame:
        segments = read_segments(file, self.area, self.format)
        tally.read = len(segments)
        rows = tally.keep(segments, self.filters.failures(segments))
        return rows.assign(height=rows[self.column])

    def _shots(self, file: Location, tally: Tally) -> pd.DataFrame:
        shots = read_shots(file, self.area, [int(str(self.column)[2:])], self.format)
        if shots.angles_only:
            empty = pd.DataFrame(columns=["lon", "lat", "height"], dtype="float64")
            return empty.assign(time=pd.NaT)
        if len(shots.rows) and self.column not in shots.rows:
            raise InputError(f"{file} has no {self.column}. Name another as `labels: {{column}}`.")
        tally.read = len(rows := shots.rows)
        failures = {
            "with a quality_flag of 0": rows["quality_flag"] != 1,
            "with a degrade_flag": rows["degrade_flag"] != 0,
        }
        rows = tally.keep(rows, failures)
        return rows.assign(height=rows.get(self.column, np.nan)).astype({"height": "float64"})

    def _points(self, file: Location, tally: Tally) -> pd.DataFrame:
        names = [self.column] if self.column else _POINT_COLUMNS
        table = read_vectors(file, self.format, expected=names)
        if (column := table.find(*names)) is None:
            others = [name for name in table.rows.columns if name != table.rows.geometry.name]
            raise InputError(
                f"{table.source} has no column {names[0]!r}. Name the one that holds metres as "
                f"`labels: {{column}}`: {listing(others, 25)}."
            )
        shapes, _ = repair(table.rows.geometry, table.source)
        spots = shapes.mask(shapes.is_empty).representative_point().to_crs(LONLAT)
        dates = pd.DataFrame(with_dates(table)).reindex(columns=["from", "to", "date", "year"])
        first, last, day = (pd.to_datetime(dates[name]) for name in ("from", "to", "date"))
        rows = pd.DataFrame({"lon": spots.x, "lat": spots.y, "height": table.numbers(column)})
        rows = rows.assign(
            time=(first + (last - first) / 2).fillna(day), year=dates["year"].astype("float64")
        )
        tally.read = len(rows)
        outside = ~in_area(self.area, rows["lon"].to_numpy(), rows["lat"].to_numpy())
        if outside.all():
            refuse_swapped(shapes, self.area, LONLAT)
        failures = {"without a place": rows["lon"].isna(), "outside the area": pd.Series(outside)}
        return tally.keep(rows, failures)


def raster_heights(raster: Raster, grid: GeoBox) -> np.ndarray:
    """The mean over each pixel of which half was measured; infinite where any is too tall."""
    heights = np.full(grid.shape, np.nan)
    if not raster.touching(grid).scenes:
        return heights
    samples = max(_FINEST_SAMPLING, samples_per_side(raster, grid))
    for rows, values in supersample(raster, grid, samples):
        known = values >= LOWEST  # Fills that a file does not declare must not be averaged.
        total = np.where(values > TALLEST, np.inf, values).sum(axis=-1, where=known)
        count = known.sum(axis=-1)
        np.divide(total, count, out=heights[rows], where=2 * count >= samples**2)
    return heights


def quota_for(counts: Collection[int], least: int, wanted: int) -> int:
    """The smallest quota from `least` with which strata of these `counts` give `wanted` samples.

    >>> quota_for([10, 900, 900], 50, 1010), quota_for([900] * 100, 50, 1010)
    (500, 50)
    """
    sizes = np.array(list(counts))
    quotas = range(least, max(least, sizes.max(initial=0)))
    return least + bisect_left(quotas, wanted, key=lambda quota: np.minimum(sizes, quota).sum())
