"""Lists of dates for files that hold one band per date."""

import logging
import os
import re
from collections import Counter
from contextlib import suppress
from datetime import datetime

import pandas as pd

from cubes.catalog.local.layers import Raster
from cubes.catalog.local.names import days_in, words_in
from cubes.errors import InputError, listing
from cubes.files.dates import parse_dates
from cubes.files.storage import existing
from cubes.files.tables import Table, read_table

log = logging.getLogger(__name__)

_LARGEST = 2**22
_HEADERS = ("date", "dates", "start_date", "time", "datetime", "timeline")


def read_timeline(path: str | os.PathLike[str]) -> list[datetime]:
    """The dates of a table, with or without a header, in the order of the bands."""
    location = existing(path, "list of dates")
    if location.is_folder() or location.size() > _LARGEST:
        raise InputError(f"{location} is no list of dates: expected a file of at most 4 MB.")
    table = read_table(location, expected=_HEADERS)
    column = table.find(*_HEADERS) or next((c for c in table.rows if _has_dates(table, c)), None)
    if column is None or table.rows.empty:
        raise InputError(f"{location} lists no dates. Write one per line, as YYYY-MM-DD.")
    rows = table.rows
    if _is_date(column):  # There is no header, so the first row was taken for one.
        first = pd.DataFrame([rows.columns], [rows.index[0] - 1], rows.columns)
        rows = pd.concat([first, rows])
    days = _in_band_order(_parse(rows[column], table.source), rows.iloc[:, 0])
    if repeated := [f"{day:%Y-%m-%d}" for day, count in Counter(days).items() if count > 1]:
        raise InputError(f"{location} repeats {listing(repeated)}. Give each band its own date.")
    if days != sorted(days):
        log.warning("The dates in %s are not in order; each is taken for its row's band.", location)
    return days


def timeline_beside(raster: Raster) -> list[datetime] | None:
    """The list next to a stack that has one date for each of its bands, if there is one."""
    fitting, problems = {}, []
    for path in sorted(raster.path.parent.iterdir()):
        if path.suffix.lower() not in (".csv", ".tsv", ".txt"):
            continue
        try:
            if len(days := read_timeline(path)) == raster.count:
                fitting[path] = days
            else:
                problems.append(f"{path.name} lists {len(days)} dates, not {raster.count}.")
        except InputError as error:
            problems.append(str(error))
    own = set(words_in(raster.path.name))
    fitting = {p: days for p, days in fitting.items() if own <= set(words_in(p.name))} or fitting
    if len(set(map(tuple, fitting.values()))) > 1:
        names = listing(path.name for path in fitting)
        raise InputError(f"{names} could each date the bands of {raster.name}. Give --dates.")
    for path, days in fitting.items():
        log.info("%s: its %d bands are dated by %s.", raster.name, raster.count, path.name)
        return days
    for problem in problems[:3]:
        log.info("Not the dates of %s: %s", raster.name, problem)
    return None


def _has_dates(table: Table, column: str) -> bool:
    return any(map(_is_date, [column, *table.rows[column].head(3)]))


def _is_date(cell: object) -> bool:
    for day_first in (True, False):
        with suppress(InputError):
            return bool(
                parse_dates([_spelt_out(pd.Series([cell]))], "", day_first)[0].notna().all()
            )
    return False


def _spelt_out(cells: pd.Series) -> pd.Series:
    """Days of the year, such as MODIS's A2020002, and R's X2020.01.02, as plain dates."""

    def plain(cell: object) -> object:
        is_coded = isinstance(cell, str) and re.fullmatch(r"(?:A|doy)?\d{7}|X[\d.]{10}", cell)
        return f"{days[0]:%Y-%m-%d}" if is_coded and (days := days_in(str(cell))) else cell

    return cells.map(plain).rename("date")


def _parse(cells: pd.Series, source: str) -> list[datetime]:
    try:
        (days,) = parse_dates([_spelt_out(cells)], source)
    except InputError as error:  # `day_first` is a key of recipes, and no option here.
        raise InputError(re.sub(r"Set `day_first`.*", "Write YYYY-MM-DD.", str(error))) from None
    if days.isna().any():
        raise InputError(f"Row {days.isna().idxmax()} of {source} has no date. Give each band one.")
    return [day.to_pydatetime() for day in days]


def _in_band_order(days: list[datetime], first_column: pd.Series) -> list[datetime]:
    """A first column that numbers the bands outranks the order of the rows."""
    numbers = [int(cell) for cell in map(str, first_column) if cell.isdecimal()]
    if sorted(numbers) == list(range(1, len(days) + 1)):
        return [day for _, day in sorted(zip(numbers, days, strict=True))]
    return days
