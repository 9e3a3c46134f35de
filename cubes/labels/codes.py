"""The class names behind a raster's codes."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from cubes.errors import InputError, listing
from cubes.files.tables import find_column, read_table

_SHIPPED = Path(__file__).parent / "legends"

SHIPPED_LEGENDS = ("cdl", "worldcover", "esri-land-cover")
"""Named as the sensors whose codes they explain. CDL's names are those of USDA NASS."""


def read_codes(legend: Any) -> dict[int, str]:
    """Names by code, from a mapping, a table of `code` and `name`, or a shipped legend's name.

    Several codes may share a name, which merges them.
    """
    if isinstance(legend, Mapping):
        source, pairs = "The legend", list(legend.items())
    else:
        source = f"The legend {legend}"
        table = read_table(_SHIPPED / f"{legend}.csv" if legend in SHIPPED_LEGENDS else legend)
        pairs = list(zip(*(table[column] for column in _columns(table, source)), strict=True))
    names: dict[int, str] = {}
    for code, name in pairs:
        number, text = _whole_number(code, source), str(name).strip()
        if text and names.setdefault(number, text) != text:
            raise InputError(f"{source} calls {number} both {names[number]!r} and {text!r}.")
    if not names:
        raise InputError(f"{source} names no classes. Give it rows of code and name.")
    return names


def _columns(table: pd.DataFrame, source: str) -> tuple[str, str]:
    code = find_column(table, ["code", "value", "id", "class_id", "class_code", "dn"])
    name = find_column(table, ["name", "class_name", "label", "class", "crop", "description"])
    if code is None or name is None:
        raise InputError(f"{source} needs columns code and name; it has {listing(table.columns)}.")
    return code, name


def _whole_number(code: Any, source: str) -> int:
    try:
        if float(code).is_integer():
            return int(float(code))
    except (TypeError, ValueError):
        pass
    raise InputError(f"{source} has the code {code!r}, which is not a whole number.")
