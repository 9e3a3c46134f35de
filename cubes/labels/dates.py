"""Tying labels to seasons by their `date`, their `year`, or their `from` and `to`."""

import numpy as np
import pandas as pd

from cubes.errors import InputError
from cubes.files.tables import find_column
from cubes.seasons import Period, season

_NAMES = {
    "from": ("from", "start_date", "from_date", "date_from"),
    "to": ("to", "end_date", "to_date", "date_to"),
    "date": ("date",),
    "year": ("year",),
}


def with_dates(labels: pd.DataFrame, source: str) -> pd.DataFrame:
    """The labels with whichever of `from`, `to`, `date` and `year` they have, parsed."""
    found = {name: find_column(labels, aliases) for name, aliases in _NAMES.items()}
    if (found["from"] is None) != (found["to"] is None):
        raise InputError(f"{source} has only one of the columns from and to. Add the other.")
    parsed = {
        name: (_years if name == "year" else _dates)(labels[column], source)
        for name, column in found.items()
        if column is not None
    }
    if "from" in parsed and (backwards := parsed["to"] < parsed["from"]).any():
        raise InputError(f"{source} has {backwards.sum()} labels whose `to` is before `from`.")
    return labels.assign(**parsed)


def _dates(column: pd.Series, source: str) -> pd.Series:
    try:
        return pd.to_datetime(column, format="ISO8601", utc=True).dt.tz_localize(None)
    except ValueError:
        raise InputError(f"{source}: write the dates in {column.name!r} as YYYY-MM-DD.") from None


def _years(column: pd.Series, source: str) -> pd.Series:
    years = pd.to_numeric(column, errors="coerce")
    blank = column.isna() | (column.astype(str).str.strip() == "")
    if (wrong := ~blank & ~(years.between(1900, 2198) & (years % 1 == 0))).any():
        raise InputError(
            f"{source}: {column[wrong].iloc[0]!r} in {column.name!r} is not a year such as 2019."
        )
    return years.astype("Int64")


def label_periods(labels: pd.DataFrame, season_start: str) -> pd.Series:
    """The `Period` that each label speaks of, or None. Of several columns the most exact counts."""
    columns = labels.reindex(columns=["from", "to", "date", "year"]).astype(object)
    keys = list(map(tuple, columns.where(columns.notna(), None).to_numpy()))

    def period(first: object, last: object, date: object, year: int | None) -> Period | None:
        moments = [pd.Timestamp(m).to_pydatetime() for m in (first, last) if m] or (
            [pd.Timestamp(date).to_pydatetime()] if date else []
        )
        if moments:
            return Period(moments[0], moments[-1])
        return None if year is None else season(int(year), season_start)

    periods = {key: period(*key) for key in set(keys)}
    return pd.Series([periods[key] for key in keys], labels.index, dtype=object)


def holds_in(periods: pd.Series, span: Period) -> np.ndarray:
    """Which labels hold in `span`: those that share half of the shorter, and the undated."""
    holds = {period: period is None or period.mostly_meets(span) for period in set(periods)}
    return np.array([holds[period] for period in periods], bool)
