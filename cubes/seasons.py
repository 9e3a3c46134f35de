"""Periods of time and growing seasons. All times are UTC and carry no time zone."""

import re
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from typing import Annotated, Any

import numpy as np
from dateutil.relativedelta import relativedelta
from pydantic import BeforeValidator

from cubes.errors import InputError

EARLIEST, LATEST = datetime(1900, 1, 1), datetime(2200, 1, 1)


@dataclass(frozen=True, order=True)
class Period:
    """The time from `start` up to, but not including, `end`."""

    start: datetime
    end: datetime

    def __contains__(self, moment: datetime) -> bool:
        return self.start <= moment < self.end

    def __and__(self, other: "Period") -> "Period":
        start = max(self.start, other.start)
        return Period(start, max(start, min(self.end, other.end)))

    def __str__(self) -> str:
        """The form that `parse_time` reads back."""
        if self.start.time() == self.end.time() == datetime.min.time():
            return f"{self.start:%Y-%m-%d}/{self.end - timedelta(days=1):%Y-%m-%d}"
        return f"{self.start.isoformat()}/{(self.end - timedelta(seconds=1)).isoformat()}"

    def shifted(self, years: int) -> "Period":
        """The same days of the calendar in another year."""
        step = relativedelta(years=years)
        return Period(self.start + step, self.end + step)

    def mostly_meets(self, other: "Period") -> bool:
        """Whether the two share at least half of the shorter. An instant must lie in the other."""
        short, long = sorted((self, other), key=lambda period: period.days)
        return (short & long).days >= short.days / 2 if short.days else short.start in long

    @property
    def days(self) -> float:
        return (self.end - self.start) / timedelta(days=1)

    @property
    def middle(self) -> datetime:
        return self.start + (self.end - self.start) / 2

    @property
    def is_bounded(self) -> bool:
        return self.start > EARLIEST and self.end < LATEST


def parse_time(time: Any) -> Period:
    """Read a year, month, day or `first/last` range. The last year, month or day is included.

    >>> str(parse_time(2019)), str(parse_time("2019-04/2019-10"))
    ('2019-01-01/2019-12-31', '2019-04-01/2019-10-31')
    """
    if isinstance(time, Period):
        return time
    parts = list(time) if isinstance(time, list | tuple) else str(time).split("/")
    try:
        if len(parts) not in (1, 2):
            raise ValueError
        period = Period(_span(parts[0]).start, _span(parts[-1]).end)
    except (ValueError, OverflowError):
        raise InputError(
            f"Cannot read the time {str(time)!r}. Write a year (2019), a month (2019-04) "
            "or a range of real dates (2019-04-01/2019-10-31)."
        ) from None
    if period.end <= period.start:
        raise InputError(f"The time {str(time)!r} ends before it starts. Swap its two dates.")
    return period


def _span(value: Any) -> Period:
    text = "" if value is None else str(value).strip()
    if text in ("", ".."):
        return Period(EARLIEST, LATEST)
    if match := re.fullmatch(r"(\d{4})(?:-(\d\d?))?(?:-(\d\d?))?", text):
        year, month, day = match.groups()
        start = datetime(int(year), int(month or 1), int(day or 1))
        step = relativedelta(days=1) if day else relativedelta(months=1 if month else 12)
        return Period(start, start + step)
    start = parse_moment(text)
    return Period(start, start + timedelta(seconds=1 if ":" in text else 86400))


def parse_moment(text: str) -> datetime:
    """Read an ISO 8601 timestamp as UTC."""
    moment = datetime.fromisoformat(text.upper())
    return moment.astimezone(UTC).replace(tzinfo=None) if moment.tzinfo else moment


def parse_month_day(value: Any) -> str:
    """Normalise a day of the year to `MM-DD`."""
    try:
        month, day = str(value).strip().split("-")
        return f"{date(2001, int(month), int(day)):%m-%d}"
    except ValueError:
        raise InputError(
            f"{str(value)!r} is not a month and day that every year has. Write it as MM-DD, "
            "such as 09-01 for 1 September."
        ) from None


MonthDay = Annotated[str, BeforeValidator(parse_month_day)]


def season(year: int, season_start: str) -> Period:
    """The season that starts in `year`."""
    month, day = map(int, season_start.split("-"))
    return Period(datetime(year, month, day), datetime(year + 1, month, day))


def season_of(moment: datetime, season_start: str) -> int:
    """The year in which the season that holds `moment` starts."""
    return moment.year if f"{moment:%m-%d}" >= season_start else moment.year - 1


def split_seasons(period: Period, season_start: str) -> dict[int, Period]:
    """The part of `period` in each season, by the year in which the season starts.

    A season of which less than a month is covered is left out, unless it is the longest:
    a range that ends on the next season's first day means one season.
    """
    years = range(season_of(period.start, season_start), season_of(period.end, season_start) + 1)
    parts = {year: period & season(year, season_start) for year in years}
    shortest = min(28, max(part.days for part in parts.values()))
    return {year: part for year, part in parts.items() if part.days >= shortest}


def step_name(step: Any) -> str:
    """A step of a stack, which is a year, a date or a name, as text."""
    return str(step)[:10] if isinstance(step, np.datetime64 | date) else str(step)
