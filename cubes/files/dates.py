"""Dates as people write them. Errors name the row, which is the column's index."""

import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime, timedelta

import pandas as pd
from dateutil import parser

from cubes.files.numbers import as_text, bad_cell
from cubes.seasons import EARLIEST, LATEST

_YEAR_LAST = re.compile(r"(\d\d?)[-/. ]+(\d\d?)[-/. ]+(\d{4}|\d\d)(?![\d:])(.*)")
_YEAR_FIRST = re.compile(r"(\d{4})[-/. 年년]+(\d\d?)[-/. 月월]+(\d\d?)(?!\d)[日일.]?(.*)")
_MONTHS = (  # English, French, German, Spanish, Portuguese, Italian and Dutch.
    "january janvier januar enero janeiro gennaio januari",
    "february fevrier februar febrero fevereiro febbraio februari",
    "march mars marz marzo marco maart mrt mrz",
    "april avril abril aprile",
    "may mai mayo maio maggio mei",
    "june juin juni junio junho giugno",
    "july juillet juli julio julho luglio",
    "august aout agosto augustus",
    "september septembre septiembre setembro settembre",
    "october octobre oktober octubre outubro ottobre",
    "november novembre noviembre novembro",
    "december decembre dezember diciembre dezembro dicembre",
)


def parse_dates(
    columns: Sequence[pd.Series], source: str, day_first: bool | None = None
) -> list[pd.Series]:
    """Columns as UTC times without a zone, NaT where they are empty.

    Without `day_first`, a date such as 25/03/2019 in any of them settles what 01/02/2019 means.
    """
    parsed = [_standard(column) for column in columns]
    texts = {n: as_text(columns[n]) for n, dates in enumerate(parsed) if dates is None}
    if day_first is None:
        day_first = _order(list(texts.values()), source)
    for n, text in texts.items():
        moments = {value: _moment(value, day_first) for value in text.dropna().unique()}
        for value, moment in moments.items():
            if moment is None or not EARLIEST <= moment < LATEST:
                order = f" with `day_first: {str(day_first).lower()}`"
                problem = f"is not a full date{order if _YEAR_LAST.match(value) else ''}."
                raise bad_cell(text, value, source, f"{problem} Write it as 2019-06-30.")
        parsed[n] = text.astype(object).map(moments).astype("datetime64[ns]")
    return parsed


def _standard(column: pd.Series) -> pd.Series | None:
    """The dates of a column that is typed, or all ISO 8601, which needs no look at each value."""
    if not pd.api.types.is_datetime64_any_dtype(column):
        column = as_text(column)
        if not column.str.match(r"(19|20|21)\d\d-\d\d-\d\d").all():
            return None
    try:
        dates = pd.to_datetime(column, format="ISO8601", utc=True)
        return dates.dt.tz_localize(None).astype("datetime64[ns]")
    except ValueError:
        return None


def _order(texts: Sequence[pd.Series], source: str) -> bool:
    """Whether days come before months, where the dates show it or it makes no difference."""
    examples: dict[bool | None, tuple[pd.Series, str]] = {}
    for text in texts:
        for value in text.dropna().unique():
            if (match := _YEAR_LAST.match(value)) and int(match[1]) != int(match[2]):
                first, second = int(match[1]) > 12, int(match[2]) > 12
                if not (first and second):
                    examples.setdefault(first if first or second else None, (text, value))
    if True in examples and False in examples:
        problem = f"has the month first, but {examples[True][1]!r} the day. Write all in one order."
        raise bad_cell(*examples[False], source, problem)
    if list(examples) == [None]:
        problem = "may have the day or the month first. Set `day_first` to true or false."
        raise bad_cell(*examples[None], source, problem)
    return False not in examples


def _moment(text: str, day_first: bool) -> datetime | None:
    text = unicodedata.normalize("NFKC", text)
    with suppress(ValueError, OverflowError):
        if re.fullmatch(r"\d+(\.\d+)?", text):
            return _from_number(float(text))
        if match := _YEAR_FIRST.fullmatch(text):
            return _at(*match.groups())
        if match := _YEAR_LAST.fullmatch(text):
            first, second, year, clock = match.groups()
            return _at(year, *((second, first) if day_first else (first, second)), clock)
        if re.match(r"\d{8}T", text):
            return _at(text[:4], text[4:6], text[6:8], text[8:])
        return _from_words(text)
    return None


def _at(year: str, month: str, day: str, clock: str) -> datetime:
    full = datetime.strptime(year, "%y").year if len(year) == 2 else int(year)
    date = datetime(full, int(month), int(day))
    if not clock.strip():
        return date
    if not re.match(r"T\d|[\s,]+\d\d?:\d\d|Z$", clock):
        raise ValueError(clock)
    return _in_utc(parser.parse(f"{date:%Y-%m-%d}{'' if clock == 'Z' else clock}"))


def _in_utc(moment: datetime) -> datetime:
    return moment.replace(tzinfo=None) - (moment.utcoffset() or timedelta())


def _from_number(number: float) -> datetime | None:
    if 30_000 <= number < 60_000:  # Excel's days, from 1982 to 2064.
        return datetime(1899, 12, 30) + timedelta(days=number)
    if 1e11 <= number < 5e12:  # Earth Engine's milliseconds.
        return datetime(1970, 1, 1) + timedelta(milliseconds=number)
    digits = f"{number:.0f}"
    return _at(digits[:4], digits[4:6], digits[6:], "") if len(digits) == 8 else None


def _from_words(text: str) -> datetime | None:
    def english(word: re.Match[str]) -> str:
        start = word[0].lower()
        months = [m for m in _MONTHS if any(name.startswith(start) for name in m.split())]
        return months[0][:3] if len(months) == 1 else word[0]

    text = "".join(c for c in unicodedata.normalize("NFD", text) if not unicodedata.combining(c))
    text = re.sub(r"[A-Za-z]{3,}", english, re.sub(r"\bde\b", " ", text))
    if not any(month[:3] in text for month in _MONTHS):
        return None
    # A part that the text lacks is taken from the default, and shows as a difference.
    one, other = (parser.parse(text, default=datetime(2000 + n, n, n)) for n in (1, 3))
    return _in_utc(one) if one == other else None
