"""Numbers as people write them. Errors name the row, which is the column's index."""

import re
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from cubes.errors import InputError

MISSING = ("", "na", "n/a", "#n/a", "nan", "nat", "null", "none", "-")
"""What stands for no number or date, in lower case. As a class, "NA" is a name."""

_AMBIGUOUS = r"^[-+]?[1-9]\d{0,2}[.,]\d{3}$"
_SPELLINGS = {
    mark: re.compile(
        rf"[-+]?(\d*|[1-9]\d{{0,2}}(\{other}\d{{2,3}})*\{other}\d{{3}})(\{mark}\d*)?([eE][-+]?\d+)?"
    )
    for mark, other in (".,", ",.")
}
_ASCII = {0x2212: "-"} | {0xFEE0 + code: chr(code) for code in range(33, 127)}  # Full-width forms.
_GAPS = re.compile(r"(?<=\d)[\s'\u2019](?=\d{3}(?!\d))")
_DEGREES = re.compile(
    r"([NSEW]?)\s*(-?)([\d.]+)\s*[°º:d ]?\s*(?:(?<![\d.])([\d.]+)\s*['\u2032\u2019: ]?\s*)?"
    r"(?:(?<![\d.])([\d.]+)\s*(?:[\"\u2033”]|'')?\s*)?([NSEW]?)"
)


def bad_cell(column: pd.Series, value: Any, source: str, problem: str) -> InputError:
    """The error for the first row of `column` that holds `value`."""
    row = column.index[np.argmax((column == value).fillna(False).to_numpy(bool))]
    place = f"{column.index.name or 'row'} {row}"
    return InputError(f"{source}, {place}: {str(value)[:60]!r} in {column.name!r} {problem}")


def as_text(column: pd.Series) -> pd.Series:
    """Trimmed text, with null for every spelling of a missing value."""
    text = column.astype("string[pyarrow]").str.strip()
    return text.mask(text.str.lower().isin(MISSING))


def is_ambiguous(text: str) -> bool:
    """Whether a number's one mark could be decimal or could group thousands."""
    return re.match(_AMBIGUOUS, text) is not None


def marks_shown(texts: Iterable[str]) -> set[str]:
    """The decimal marks of those numbers that can be read in only one way."""
    fits = ([mark for mark in ".," if _SPELLINGS[mark].fullmatch(text)] for text in texts)
    return {marks[0] for marks in fits if len(marks) == 1}


def parse_numbers(
    column: pd.Series, source: str, decimal: str | None = None, usual: Iterable[str] = "."
) -> pd.Series:
    """A column as float64, NaN where it is empty.

    Without `decimal`, other values settle what 1,234 means. Where none does, its mark is
    decimal if it is among the `usual` ones, and otherwise an error.
    """
    if pd.api.types.is_numeric_dtype(column):
        return column.astype("float64")
    if decimal == "." or (decimal is None and "." in usual):
        with suppress(pa.ArrowException):
            return _cast(column, pa.float64()).astype("float64")
    text = as_text(column)
    codes, distinct = pd.factorize(text)
    plain = [_GAPS.sub("", value).translate(_ASCII) for value in distinct]
    shown = {decimal} if decimal else marks_shown(plain)
    values = np.full(len(plain) + 1, np.nan)  # The last serves the missing, whose code is -1.
    for n, value in enumerate(plain):
        marks = [mark for mark in decimal or ".," if _SPELLINGS[mark].fullmatch(value)]
        if len(marks) == 2 and is_ambiguous(value):
            marks = list(shown or {value[-4]}.intersection(usual))
            if len(marks) != 1:
                problem = 'may have decimals or thousands. Set `decimal` to "." or ",".'
                raise bad_cell(text, distinct[n], source, problem)
        try:
            whole, _, part = value.partition(marks[0])
            values[n] = float(re.sub("[.,]", "", whole) + (f".{part}" if part else ""))
        except (IndexError, ValueError):
            mark = f" with the `decimal` mark {decimal!r}" if decimal else ""
            problem = f"is not a number{mark}. Correct it or leave it empty."
            raise bad_cell(text, distinct[n], source, problem) from None
    return pd.Series(values[codes], column.index, name=column.name)


def parse_integers(column: pd.Series, source: str, decimal: str | None = None) -> pd.Series:
    """A column of exact whole numbers: Int64, or UInt64 if it was stored so or needs it."""
    if pd.api.types.is_integer_dtype(column):
        return column.astype("UInt64" if column.dtype.kind == "u" else "Int64")
    exact = 2**24 if str(column.dtype).lower() == "float32" else 10**15
    if not pd.api.types.is_numeric_dtype(column):
        column = as_text(column)
        for kind in (pa.int64(), pa.uint64()):
            with suppress(pa.ArrowException):
                return _cast(column, kind)
    values = parse_numbers(column, source, decimal, usual="")
    if (wrong := values.abs() >= exact).any():
        problem = "has lost digits as a decimal number. Export the column as integers or text."
        raise bad_cell(column, column[wrong].iloc[0], source, problem)
    if (wrong := values % 1 > 0).any():
        raise bad_cell(column, column[wrong].iloc[0], source, "is not a whole number. Correct it.")
    return values.astype("Int64")


def parse_degrees(column: pd.Series, source: str, hemispheres: str) -> pd.Series:
    """Decimal degrees from numbers, or from forms such as 12°30'15"S. `hemispheres`: NS or EW."""
    with suppress(InputError):
        return parse_numbers(column, source, usual=".,")
    text = as_text(column)
    codes, distinct = pd.factorize(text)
    values = np.full(len(distinct) + 1, np.nan)
    for n, value in enumerate(distinct):
        if (degrees := _degrees(value, hemispheres)) is None:
            axis = "latitude" if hemispheres == "NS" else "longitude"
            raise bad_cell(text, value, source, f"is not a {axis}. Correct it or leave it empty.")
        values[n] = degrees
    return pd.Series(values[codes], column.index, name=column.name)


def _degrees(text: str, hemispheres: str) -> float | None:
    match = _DEGREES.fullmatch(text[:60].translate(_ASCII).replace(",", "."))
    if not match or (side := match[1] + match[6]) not in ("", *hemispheres):
        return None
    try:
        degrees, minutes, seconds = (float(part or 0) for part in match.group(3, 4, 5))
    except ValueError:
        return None
    if (
        max(minutes, seconds) >= 60
        or (match[2] and side in ("N", "E"))
        or (minutes and degrees % 1)
    ):
        return None
    return (degrees + minutes / 60 + seconds / 3600) * (-1 if match[2] or side in ("S", "W") else 1)


def _cast(column: pd.Series, kind: pa.DataType) -> pd.Series:
    text = pa.array(column.astype("string[pyarrow]"))
    values = pc.cast(pc.if_else(pc.equal(text, ""), None, text), kind)
    nullable = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}
    return values.to_pandas(types_mapper=nullable.get).set_axis(column.index).rename(column.name)
