"""Tying labels to seasons by their `date`, their `year`, or their `from` and `to`."""

import numpy as np
import pandas as pd

from cubes.errors import InputError
from cubes.files.numbers import bad_cell
from cubes.files.tables import Table
from cubes.seasons import Period, season

_NAMES = {
    "from": ("from", "start_date", "from_date", "date_from"),
    "to": ("to", "end_date", "to_date", "date_to"),
    "date": ("date", "observation_date", "survey_date", "fecha"),
    "year": ("year", "crop_year", "jahr", "jaar", "année", "año", "ano"),
}


def with_dates(table: Table) -> pd.DataFrame:
    """The rows with whichever of `from`, `to`, `date` and `year` they have, parsed."""
    found = {name: column for name, usual in _NAMES.items() if (column := table.find(*usual))}
    if ("from" in found) != ("to" in found):
        raise InputError(f"{table.source} has only one of the columns from and to. Add the other.")
    parsed = {"year": _years(table, found.pop("year"))} if "year" in found else {}
    parsed.update(zip(found, table.dates(*found.values()), strict=True))
    if "from" in parsed and (backwards := parsed["to"] < parsed["from"]).any():
        ends = table.rows[found["to"]][backwards]
        problem = f"is before its {found['from']!r}. Correct one of them."
        raise bad_cell(ends, ends.iloc[0], table.source, problem)
    return table.rows.assign(**parsed)


def _years(table: Table, column: str) -> pd.Series:
    years = table.integers(column)
    if (wrong := ~years.between(1900, 2198).fillna(True)).any():
        cells = table.rows[column][wrong]
        raise bad_cell(cells, cells.iloc[0], table.source, "is not a year such as 2019.")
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
