"""The one reader of users' tables."""

import io
import os
from collections.abc import Iterable

import pandas as pd

from cubes.errors import InputError
from cubes.files.storage import Location, existing


def read_table(path: str | os.PathLike[str] | Location) -> pd.DataFrame:
    """Read a CSV file with every cell as trimmed text, so that "NA" stays a name."""
    location = existing(path, "table")
    try:
        table = pd.read_csv(io.BytesIO(location.read_bytes()), dtype=str, keep_default_na=False)
    except ValueError as error:
        raise InputError(f"Cannot read {location} as a table ({error}). Save it as CSV.") from None
    return table.rename(columns=str.strip).apply(lambda column: column.str.strip())


def find_column(table: pd.DataFrame, names: Iterable[str]) -> str | None:
    """The column called by the first of `names` that the table has, whatever its case."""
    columns = {str(column).strip().lower(): column for column in table.columns}
    return next((columns[name.lower()] for name in names if name.lower() in columns), None)
