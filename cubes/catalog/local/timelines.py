"""Lists of dates for files that hold one band per date."""

import logging
import os
import re
import unicodedata
from collections import Counter
from contextlib import suppress
from datetime import datetime

from cubes.catalog.local.layers import Raster
from cubes.catalog.local.names import days_in, words_in
from cubes.errors import InputError, listing
from cubes.files.storage import Location, existing
from cubes.files.tables import read_table

log = logging.getLogger(__name__)

_LARGEST = 2**22
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_YEAR_FIRST = re.compile(r"(?<!\d)(\d{4})[-/.](\d\d?)[-/.](\d\d?)(?!\d)")
_YEAR_LAST = re.compile(r"(?<!\d)(\d\d?)[-/.](\d\d?)[-/.](\d{4})(?!\d)")
_MONTH_NAME = re.compile(
    rf"(?:(\d\d?)[-. ]+)?({'|'.join(_MONTHS)})[a-z]*[-. ]+(?:(\d\d?),? +)?(\d{{4}})", re.IGNORECASE
)


def read_timeline(path: str | os.PathLike[str]) -> list[datetime]:
    """The first date of each row, with or without a header, in the order of the bands."""
    location = existing(path, "list of dates")
    rows = [(n, row) for n, row in enumerate(_rows(location), 1) if re.search(r"\w", row)]
    day_first = _day_comes_first([row for _, row in rows], location)
    dated: list[tuple[str, datetime]] = []
    for number, row in rows:
        if day := _day(row, day_first):
            dated.append((row, day))
        elif dated:  # Only a title and a header may come without one.
            raise InputError(
                f"Line {number} of {location} holds no date: {row[:40]!r}. Write it as YYYY-MM-DD."
            )
    if not dated:
        raise InputError(f"{location} lists no dates. Write one per line, as YYYY-MM-DD.")
    days = _in_band_order(dated)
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


def _rows(location: Location) -> list[str]:
    if location.is_folder() or location.size() > _LARGEST:
        raise InputError(f"{location} is no list of dates: expected a file of at most 4 MB.")
    if location.suffix in (".xlsx", ".xls", ".parquet"):
        table = read_table(location)
        return [",".join(map(str, row)) for row in (table.columns, *table.to_numpy())]
    # Dates are ASCII in every code page, and in UTF-16 once its zeros are gone.
    text = location.read_bytes().replace(b"\0", b"").decode(errors="ignore")
    return unicodedata.normalize("NFKC", text).lstrip("\ufeff").splitlines()


def _day_comes_first(rows: list[str], location: Location) -> bool:
    pairs = [(int(m[1]), int(m[2]), m[0]) for row in rows if (m := _YEAR_LAST.search(row))]
    day_first, month_first = (any(pair[n] > 12 for pair in pairs) for n in (0, 1))
    unclear = [text for first, second, text in pairs if first != second]
    if unclear and day_first == month_first:
        raise InputError(
            f"Cannot tell the day from the month in {unclear[0]!r} of {location}. Write the dates "
            "as YYYY-MM-DD."
        )
    return day_first


def _day(row: str, day_first: bool) -> datetime | None:
    with suppress(ValueError):
        if match := _YEAR_FIRST.search(row):
            return datetime(int(match[1]), int(match[2]), int(match[3]))
        if match := _YEAR_LAST.search(row):
            day, month = (match[1], match[2]) if day_first else (match[2], match[1])
            return datetime(int(match[3]), int(month), int(day))
        if (match := _MONTH_NAME.search(row)) and (day := match[1] or match[3]):
            return datetime(int(match[4]), _MONTHS.index(match[2].lower()) + 1, int(day))
    return next(iter(days_in(row)), None)


def _in_band_order(dated: list[tuple[str, datetime]]) -> list[datetime]:
    """A first column that numbers the bands outranks the order of the rows."""
    matches = [re.match(r'\s*"?(\d+)"?\s*[,;\t]', row) for row, _ in dated]
    numbers = [int(match[1]) for match in matches if match]
    days = [day for _, day in dated]
    if sorted(numbers) == list(range(1, len(days) + 1)):
        return [day for _, day in sorted(zip(numbers, days, strict=True))]
    return days
