"""The intervals into which a season is cut for compositing."""

import re
from collections.abc import Iterator
from datetime import datetime, timedelta
from typing import Any

from dateutil.relativedelta import relativedelta

from cubes.seasons import Period, season, season_of

NAMED_STEPS = ("month", "two-months", "half-month")
MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")


def parse_step(value: Any) -> str | int:
    """A named step, or a number of days (`10`, `10d` or `10 days`)."""
    text = re.sub(r"[\s_]+", "-", str(value).strip().lower())
    if text in NAMED_STEPS:
        return text
    if (match := re.fullmatch(r"(\d+)-?(?:d|days?)?", text)) and 1 <= int(match[1]) <= 366:
        return int(match[1])
    raise ValueError(f"{value!r} is not one of {', '.join(NAMED_STEPS)}, or 1 to 366 days.")


def intervals(step: str | int, span: Period, season_start: str, main: int) -> dict[str, Period]:
    """The named intervals that `span` touches.

    Names say where in the season an interval lies, so that they mean the same in any year. Those
    outside the `main` season end in its distance in years.

    >>> list(intervals("month", Period(datetime(2018, 12, 5), datetime(2019, 3, 1)), "01-01", 2019))
    ['dec_y-1', 'jan', 'feb']
    """
    years = range(season_of(span.start, season_start), season_of(span.end, season_start) + 1)
    return {
        name + (f"_y{year - main:+d}" if year != main else ""): interval
        for year in years
        for name, interval in _cut(step, season(year, season_start))
        if (interval & span).days > 0
    }


def _cut(step: str | int, whole: Period) -> list[tuple[str, Period]]:
    names, starts = zip(*_starts(step, whole.start), strict=True)
    # The last interval takes the odd days, so leap years have as many intervals as others.
    return list(zip(names, map(Period, starts, [*starts[1:], whole.end]), strict=True))


def _starts(step: str | int, first: datetime) -> Iterator[tuple[str, datetime]]:
    if isinstance(step, int):
        for day in range(0, max(1, round(365 / step)) * step, step):
            yield f"d{day:03d}", first + timedelta(days=day)
        return
    for months in range(0, 12, 2 if step == "two-months" else 1):
        start = first + relativedelta(months=months)
        name = MONTHS[start.month - 1]
        if step == "half-month":
            yield f"{name}1", start
            yield f"{name}2", start + timedelta(days=15)
        else:
            yield (name if step == "month" else f"{name}_{MONTHS[start.month % 12]}"), start
