"""GEDI shots in the tables of Earth Engine, gedidb, chewie and gedixr."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import shapely

from cubes.errors import InputError, listing
from cubes.files.coordinates import VectorFormat, placed, with_geometry
from cubes.files.numbers import as_text, bad_cell
from cubes.files.storage import Location
from cubes.files.tables import (
    PARQUET_SUFFIXES,
    Table,
    is_plain_table,
    read_table,
)
from cubes.files.vectors import read_vectors
from cubes.geometry import LONLAT
from cubes.labels.lidar.granules import in_area, times_since_epoch
from cubes.labels.lidar.shots import OPTIONAL, UNNUMBERED, Shots

_NUMBERS = ("shot_number", "shot")
_TIMES = ("time", "date_time", "acq_time", "date", "system:time_start")
_L2B_MARKS = ("local_beam_elevation", "l2b_quality_flag", "cover", "tcc", "pai", "fhd_normal")
_EXPECTED = (*_NUMBERS, "rh100", "rh98", "quality_flag")
_HEIGHT = re.compile(r"rh([_ .-]?)(\d{1,3})(?: ?[(\[]m[)\]])?", re.IGNORECASE)
_TALLEST = 120  # Metres. No forest has a median above this, so it must be centimetres.


def read_shot_table(
    file: Location, area: shapely.Geometry | None, percentiles: Sequence[int], format: VectorFormat
) -> Shots:
    """The shots of a table that lie in `area`, with those of the `percentiles` that it has."""
    is_plain = is_plain_table(file)
    table = (read_table if is_plain else read_vectors)(file, format, expected=_EXPECTED)
    heights = _height_columns(table)
    # L2B has an `rh100` of its own, in centimetres.
    if set(heights) <= {100} and table.find(*_L2B_MARKS):
        table.require(*_NUMBERS)
        return Shots.of(pd.DataFrame(_columns(table)), table.source, angles_only=True)
    if not heights:
        raise InputError(
            f"{table.source} has no relative heights such as rh95, so it holds no GEDI shots; "
            f"it has {listing(table.rows.columns, 12)}."
        )
    points = (_placed(table, file, format) if is_plain else table).rows.geometry
    points = points.to_crs(LONLAT).values
    lon, lat = (get(shapely.centroid(points)) for get in (shapely.get_x, shapely.get_y))
    metres = _metres(table, {n: heights[n] for n in percentiles if n in heights})
    rows = pd.DataFrame({**_columns(table), "lon": lon, "lat": lat, **metres}, table.rows.index)
    unplaced = rows.index[np.isnan(lon)]
    if 0 < len(unplaced) == len(rows):
        raise InputError(f"{table.source} holds no shot with coordinates. Export it again.")
    return Shots.of(
        rows[~np.isnan(lon) & in_area(area, lon, lat)], table.source, unplaced=unplaced.tolist()
    )


def _placed(table: Table, file: Location, format: VectorFormat) -> Table:
    lowest = [table.find(f"{axis}_lowestmode") for axis in ("lon", "lat")]
    if all(lowest) and not format.coordinates:
        format = format.model_copy(update={"coordinates": lowest})
    elif file.suffix in PARQUET_SUFFIXES and table.find("geometry"):
        return read_vectors(file, format)  # GeoParquet keeps its CRS beside the columns.
    return placed(replace(table, rows=with_geometry(table, format)), format)


def _height_columns(table: Table) -> dict[int, str]:
    """Columns by percentile. gedidb counts `rh_1` to `rh_101`; the others `rh0` to `rh100`."""
    matches = [m for name in table.rows.columns if (m := _HEIGHT.fullmatch(str(name).strip()))]
    joined = {int(m[2]): m.string for m in matches if not m[1]}
    apart = {int(m[2]): m.string for m in matches if m[1]}
    if twice := [n for n in table.rows.columns if re.fullmatch(r"(?i)rh_?\d+ \[\d+\]", str(n))]:
        raise InputError(f"{table.source} has {twice[0].split()[0]!r} twice. Remove one.")
    if not apart or len(joined) > len(apart):
        if 101 in joined:
            raise InputError(f"{table.source} has an rh101. Name RH0 to RH100 as rh0 to rh100.")
        return joined
    if any(m[1] and m[2].startswith("0") for m in matches):
        return apart
    if 101 in apart or table.find("beam_name", "beam_type"):
        return {number - 1: name for number, name in apart.items()}
    number, name = max(apart.items())
    raise InputError(
        f"In {table.source}, {name!r} may be RH{number} or, as in gedidb, RH{number - 1}. Rename "
        "the columns after their percentiles, as rh0 to rh100."
    )


def _metres(table: Table, columns: dict[int, str]) -> dict[str, pd.Series]:
    heights = {f"rh{n}": table.numbers(name).replace(-9999, np.nan) for n, name in columns.items()}
    is_gedixr = table.find("shot") and not table.find("shot_number")
    if is_gedixr and not any((values % 1 > 0).any() for values in heights.values()):
        return {name: values / 100 for name, values in heights.items()}
    for name, values in heights.items():
        if values.notna().any() and values.abs().median() > _TALLEST:
            raise InputError(
                f"In {table.source}, {name} is typically {values.median():g}, which cannot be "
                "metres. Divide centimetres by 100."
            )
    return heights


def _columns(table: Table) -> dict[str, Any]:
    columns = {
        name: _flags(table, found) if name.endswith("flag") else table.numbers(found)
        for name, spellings in OPTIONAL.items()
        if (found := table.find(*spellings))
    }
    if found := table.find(*_NUMBERS):
        numbers = table.integers(found)
        if (wrong := table.rows[found][(numbers < 0).fillna(False)]).size:
            raise bad_cell(wrong, wrong.iloc[0], table.source, "is no shot number. Correct it.")
        columns["shot_number"] = numbers.fillna(UNNUMBERED).astype("uint64")
    if found := table.find("delta_time"):
        columns["time"] = pd.Series(times_since_epoch(table.numbers(found)), table.rows.index)
    elif found := table.find(*_TIMES):
        (columns["time"],) = table.dates(found)
    if found := table.find("beam", "beam_name"):
        columns["beam"] = _beams(table, found)
    return columns


def _flags(table: Table, column: str) -> pd.Series:
    words = as_text(table.rows[column]).str.lower()
    if words.isin(["true", "false"]).any():
        cells = words.replace({"true": "1", "false": "0"})
        table = replace(table, rows=cells.to_frame())
    return table.numbers(column)


def _beams(table: Table, column: str) -> pd.Series:
    """Beams by number, which is the name's digits read as binary."""
    digits = as_text(table.rows[column]).str.upper().str.extract(r"BEAM([01]{4})")[0]
    if digits.isna().all():
        return table.numbers(column)
    return digits.map({f"{number:04b}": number for number in range(16)}).astype("float64")
