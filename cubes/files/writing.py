"""The one writer of tables that people open."""

import os
import re

import numpy as np
import pandas as pd

from cubes.files.storage import Location, locate

_FORMULA = "[' \t\r\n]*[-=+@\uff0d\uff1d\uff0b\uff20]"  # Some spreadsheets take the wide signs too.

GUARDED = f"^'({_FORMULA})"
"""Matches the apostrophe that `write_csv` put before a cell, and in its group what follows."""


def write_csv(table: pd.DataFrame, path: str | os.PathLike[str] | Location) -> None:
    """Write a table, without its index, so that no cell of text can run as a formula.

    Text that starts with `=`, `+`, `-` or `@` gets an apostrophe before it, which `read_table`
    takes off again. Numbers keep every digit, and missing values are empty.
    """
    columns = (_cells(column) for _, column in table.items())
    rows = [map(_cell, table.columns), *zip(*columns, strict=True)]
    text = "".join(",".join(row) + "\n" for row in rows)
    # Without the mark, Excel reads UTF-8 as the local code page.
    locate(path).write_bytes(text.encode("ascii" if text.isascii() else "utf-8-sig"))


def _cells(column: pd.Series) -> list[str]:
    values = column.astype(str) if column.dtype.kind == "M" else column.astype(object)
    pairs = zip(values, column.isna(), strict=True)
    return ["" if is_missing else _cell(value) for value, is_missing in pairs]


def _cell(value: object) -> str:
    text = str(value)
    if isinstance(value, int | float | np.number):
        return text
    if re.match(_FORMULA, text):
        text = f"'{text}"
    # Spreadsheets may split on any of these, and the next piece could start a formula.
    return '"' + text.replace('"', '""') + '"' if re.search('[,;|"\t\r\n]', text) else text
