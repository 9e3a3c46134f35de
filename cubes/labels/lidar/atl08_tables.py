"""ATL08 segments in the tables of OpenLandMap and SlideRule, or as `read_atl08` gave them."""

import re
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
from cubes.labels.lidar.atl08_granules import BEAMS
from cubes.labels.lidar.granules import in_area, times_since_epoch
from cubes.labels.lidar.segments import as_segments

_PROFILE = "canopy_h_metrics"
_HEIGHTS = {
    "median_height": ("median_height", "med_ht"),
    "mean_height": ("mean_height", "mean_ht", "h_mean_canopy"),
    "p95_height": ("p95_height", "p95_ht"),
}
_COUNTS = {
    "photons": ("photons", "n_ph_20m", "ph_count", "photon_count"),
    "ground_photons": ("ground_photons", "n_ph_te_20m", "gnd_ph_count", "ground_photon_count"),
    "vegetation_photons": ("vegetation_photons", "veg_ph_count", "vegetation_photon_count"),
}
MARKS = ("med_ht", _PROFILE, *_COUNTS["vegetation_photons"])
"""Columns by which a table is known to hold segments."""

_PERCENTILES = {"median_height": 9, "p95_height": 18}  # SlideRule's profile runs 5, 10, 15, ...
_YES, _NO = ("1", "true", "yes", "strong", "night"), ("0", "false", "no", "weak", "day")
_FILL = 1e30


def read_segment_table(
    file: Location, area: shapely.Geometry | None, format: VectorFormat
) -> pd.DataFrame:
    """The segments of a table that lie in an area of longitude and latitude."""
    table = _located(file, format)
    if not table.find(*_HEIGHTS["median_height"], _PROFILE):
        raise InputError(
            f"{table.source} has no median_height, med_ht or {_PROFILE}, so it holds no ATL08 "
            f"segments; it has {listing(table.rows.columns, 12)}."
        )
    points = shapely.centroid(table.rows.geometry.to_crs(LONLAT).values)
    lon, lat = shapely.get_x(points), shapely.get_y(points)
    columns = {"lon": lon, "lat": lat, **_heights(table), **_counts(table), **_circumstances(table)}
    return as_segments(pd.DataFrame(columns, table.rows.index)[in_area(area, lon, lat)])


def _located(file: Location, format: VectorFormat) -> Table:
    if not is_plain_table(file):
        return read_vectors(file, format, expected=MARKS)
    table = read_table(file, format, expected=MARKS)
    fine = [table.find("lon_20m"), table.find("lat_20m")]
    if all(fine) and not format.coordinates:
        format = format.model_copy(update={"coordinates": fine})
    elif file.suffix in PARQUET_SUFFIXES and table.find("geometry"):
        # GeoParquet keeps its CRS beside the columns, and SlideRule's time was its index.
        located = read_vectors(file, format)
        index = {name: table.rows[name].array for name in table.rows if name not in located.rows}
        return replace(located, rows=located.rows.assign(**index))
    return placed(replace(table, rows=with_geometry(table, format)), format)


def _heights(table: Table) -> dict[str, pd.Series]:
    heights = {}
    if found := table.find(_PROFILE):
        profiles = np.array([_profile(table, found, cell) for cell in table.rows[found]])
        heights = {
            name: pd.Series(profiles.reshape(-1, 19)[:, n], table.rows.index)
            for name, n in _PERCENTILES.items()
        }
    for name, spellings in _HEIGHTS.items():
        if found := table.find(*spellings):
            heights[name] = table.numbers(found)
    return {name: h.mask((h > _FILL) | (h == -9999)) for name, h in heights.items()}


def _profile(table: Table, column: str, cell: Any) -> np.ndarray:
    """The 5th to 95th percentiles, from a list or from the text that a CSV makes of one."""
    parts = re.findall(r"[^\s,;()\[\]]+", cell) if isinstance(cell, str) else cell
    if not np.ndim(parts) or not len(parts):
        return np.full(19, np.nan)
    try:
        if len(parts) not in (19, 20):
            raise ValueError
        return np.array(parts[:19], "float64")
    except ValueError:
        raise InputError(
            f"{table.source}: {str(cell)[:40]!r} in {column} is not a list of SlideRule's 20 "
            "percentiles. Export the table again, best as Parquet."
        ) from None


def _counts(table: Table) -> dict[str, pd.Series]:
    counts = {
        name: table.integers(found)
        for name, spellings in _COUNTS.items()
        if (found := table.find(*spellings))
    }
    bins = [found for n in range(5) if (found := table.find(f"bin{n}"))]
    if len(bins) == 5:
        counts.setdefault("vegetation_photons", sum(map(table.integers, bins)))
    return counts


def _circumstances(table: Table) -> dict[str, pd.Series]:
    columns = {}
    if found := table.find("time", "start_dt", "date", "time_ns"):
        (columns["time"],) = table.dates(found)
    elif found := table.find("delta_time"):
        columns["time"] = pd.Series(times_since_epoch(table.numbers(found)), table.rows.index)
    if found := table.find("night", "night_flag"):
        columns["night"] = _yes_or_no(table, found)
    elif found := table.find("solar_elevation"):
        columns["night"] = table.numbers(found).astype("Float64") < 0
    if found := table.find("strong_beam", "beam_strength"):
        columns["strong_beam"] = _yes_or_no(table, found)
    elif found := table.find("spot"):
        spot = table.integers(found)
        columns["strong_beam"] = (spot % 2 == 1).mask((spot == 0).fillna(False))
    if found := table.find("beam", "gt"):
        names = {str(10 * n): beam for n, beam in enumerate(BEAMS, 1)}
        columns["beam"] = as_text(table.rows[found]).str.lower().replace(names | {"": None})
    if found := table.find("segment_id"):
        columns["segment_id"] = table.integers(found)
    if found := table.find("version"):
        columns["version"] = as_text(table.rows[found]).replace({"": None}).str.zfill(3)
    return columns


def _yes_or_no(table: Table, column: str) -> pd.Series:
    cells = table.rows[column]
    words = as_text(cells).str.lower().str.replace(r"[.,]0+$", "", regex=True)
    blank = words.isin(["", "na", "n/a", "nan", "null", "none", "<na>"]) | cells.isna()
    if len(wrong := cells[~(words.isin([*_YES, *_NO]) | blank)]):
        raise bad_cell(wrong, wrong.iloc[0], table.source, "is neither 1 nor 0. Correct it.")
    return words.isin(_YES).astype("boolean").mask(blank)
