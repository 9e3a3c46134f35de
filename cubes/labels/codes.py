"""The class names behind a raster's codes."""

import re
import unicodedata
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cubes.errors import InputError
from cubes.files.numbers import bad_cell
from cubes.files.tables import TableFormat, read_table

_SHIPPED = Path(__file__).parent / "legends"

SHIPPED_LEGENDS = ("cdl", "worldcover", "esri-land-cover")
"""Named as the sensors whose codes they explain. CDL's names are those of USDA NASS."""

_CODES = ("code", "value", "class_code", "class_id", "crop_code", "id", "dn", "gridcode")
_NAMES = ("name", "class_name", "crop_name", "label", "class", "crop", "category", "description")


def class_name(value: Any) -> str:
    """A class as trimmed text: the same for 5, 5.0 and "5", and for either form of an accent."""
    if np.ndim(value) == 0 and (pd.isna(value) or value == "#N/A"):  # Excel's failed look-up.
        return ""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        value = int(value)
    text = " ".join(re.sub("[\u200b\ufeff]", "", str(value)).split())
    return unicodedata.normalize("NFC", re.sub(r"^(-?\d+)[.,]00?$", r"\1", text))


def read_codes(legend: Any) -> dict[int, str]:
    """Names by code, from a mapping, a table of `code` and `name`, or a shipped legend's name.

    Several codes may share a name, which merges them. A table that leaves something open is
    given as `{"path": ..., "encoding": ...}`.
    """
    legend = dict(legend) if isinstance(legend, TableFormat) else legend
    if isinstance(legend, Mapping) and "path" not in legend:
        source = "The legend"
        pairs = [(_whole_number(code, source), name) for code, name in legend.items()]
    else:
        options = dict(legend) if isinstance(legend, Mapping) else {"path": legend}
        source, pairs = _read_pairs(options.pop("path"), TableFormat.parse(options, "legend"))
    names: dict[int, str] = {}
    for number, name in pairs:
        text = class_name(name)
        if text and names.setdefault(number, text) != text:
            raise InputError(f"{source} calls {number} both {names[number]!r} and {text!r}.")
    if not names:
        raise InputError(f"{source} names no classes. Give it rows of code and name.")
    return names


def _read_pairs(path: Any, format: TableFormat) -> tuple[str, list[tuple[int, Any]]]:
    path = _SHIPPED / f"{path}.csv" if path in SHIPPED_LEGENDS else path
    try:
        table = read_table(path, format, expected=(*_CODES, *_NAMES))
        codes, names = table.integers(table.require(*_CODES)), table.rows[table.require(*_NAMES)]
    except InputError as error:
        if "`" not in str(error):
            raise
        hint = "A legend takes keys as `legend: {path: ..., key: ...}`."
        raise InputError(f"{error} {hint}") from None
    if len(uncoded := names[codes.isna() & (names.map(class_name) != "")]):
        raise bad_cell(uncoded, uncoded.iloc[0], table.source, "has no code. Give it one.")
    known = codes.notna()
    return f"The legend {table.source}", list(
        zip(map(int, codes[known]), names[known], strict=True)
    )


def _whole_number(code: Any, source: str) -> int:
    try:
        if float(code).is_integer():
            return int(float(code))
    except (TypeError, ValueError):
        pass
    raise InputError(f"{source} has the code {code!r}, which is not a whole number.")
