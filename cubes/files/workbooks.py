"""A sheet of an Excel workbook as columns of text."""

import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from cubes.errors import InputError, listing, suggest
from cubes.files.headers import HEADER_ROWS, column_names, header_row, names_any
from cubes.files.numbers import is_ambiguous

log = logging.getLogger(__name__)


def choose_layer(names: Sequence[str], layer: str | None, source: str, kind: str) -> str:
    """The layer or sheet that was asked for, or the only one."""
    if not names:
        raise InputError(f"{source} holds no {kind} with data. Check the file.")
    if layer is None:
        if len(names) > 1:
            raise InputError(
                f"{source} has {len(names)} {kind}s: {listing(names, 25)}. Name one with `layer`."
            )
        return names[0]
    alike = (name for name in names if name.strip().casefold() == layer.strip().casefold())
    if found := layer if layer in names else next(alike, None):
        return found
    raise InputError(f"{source} has no {kind} {layer!r} with data. {suggest(layer, names)}")


def read_sheet(
    path: Path, source: str, layer: str | None, expected: Sequence[str]
) -> tuple[pa.Table, int]:
    """The cells under the header, and the number of their first row."""
    try:
        with path.open("rb") as file:
            sheets = pd.read_excel(file, None, header=None, dtype=object, na_filter=False)
    except Exception as error:  # Each format's parser has exceptions of its own.
        raise InputError(
            f"Cannot read {source} as a workbook ({error}). Save it as .xlsx, without a "
            "password, or as CSV."
        ) from None
    used = [name for name, sheet in sheets.items() if not sheet.empty]
    if layer is None and len(used) > 1:
        fitting = [name for name in used if _has_columns(sheets[name], expected)]
        if len(fitting) == 1:
            log.warning(
                "%s: reading %r, the only one of its sheets with the usual columns. "
                "`layer` names another.",
                *(source, layer := fitting[0]),
            )
    cells = sheets[choose_layer(used, layer, source, "sheet")].map(_text)
    start = header_row(cells.head(HEADER_ROWS).to_numpy().tolist(), expected)
    if start is None:
        raise InputError(f"{source} has no header in its first {HEADER_ROWS} rows. Move it up.")
    columns = [pa.array(cells[name].iloc[start + 1 :], pa.string()) for name in cells]
    return pa.table(columns, column_names(cells.iloc[start].tolist())), start + 2


def _has_columns(sheet: pd.DataFrame, expected: Sequence[str]) -> bool:
    rows = sheet.head(HEADER_ROWS).map(_text).to_numpy().tolist()
    start = header_row(rows, expected)
    return start is not None and names_any(rows[start], expected)


def _text(cell: Any) -> str:
    if pd.isna(cell):
        return ""
    if isinstance(cell, int) and abs(cell) >= 10**15:
        return f"{cell:.14e}"  # Excel keeps 15 digits, so this must not pass for an exact id.
    if isinstance(cell, float) and is_ambiguous(str(cell)):
        return f"{cell}0"  # A stored 1.234 is never 1234, whatever typed cells beside it say.
    return str(cell)
