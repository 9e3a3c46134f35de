"""Finding a table's header, and its columns by their usual names."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from statistics import median_high

import pandas as pd

from cubes.errors import InputError

HEADER_ROWS = 200
"""How many rows are searched for the header."""


def plain_name(name: object) -> str:
    """A column's name without case, spacing, punctuation or a unit in brackets.

    >>> plain_name(" Crop_Type "), plain_name("Latitude (°N)")
    ('croptype', 'latitude')
    """
    text = re.sub(r"(?<=\S)\s*(\(.*\)|\[.*\])\s*$", "", unicodedata.normalize("NFKC", str(name)))
    return "".join(c for c in text.casefold() if unicodedata.category(c)[0] in "LMN")


def find_column(table: pd.DataFrame, names: Iterable[str], source: str = "The table") -> str | None:
    """The column called by the first of `names` that the table has, however it is spelt."""
    plain = [plain_name(column) for column in table.columns]
    for name in names:
        if name in table.columns:
            return name
        key = plain_name(name)
        found = [column for column, own in zip(table.columns, plain, strict=True) if own == key]
        if any(not table[other].equals(table[found[0]]) for other in found[1:]):
            raise InputError(
                f"{source} has the columns {found[0]!r} and {found[1]!r}, which differ, and "
                f"either could be {name!r}. Rename one."
            )
        if found:
            return found[0]
    return None


def names_any(row: Sequence[str], expected: Iterable[str]) -> bool:
    return not {plain_name(name) for name in expected}.isdisjoint(
        plain_name(cell) for cell in row if 0 < len(cell) < 200
    )


def header_row(rows: Sequence[Sequence[str]], expected: Sequence[str]) -> int | None:
    """Which row is the header: the first full one, or better one with an `expected` name."""
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows]
    if not any(filled):
        return None
    usual = median_high(count for count in filled if count)
    full = [n for n, count in enumerate(filled) if count >= max(min(2, usual), 0.6 * usual)]
    named = [n for n in full[:30] if names_any(rows[n], expected)]
    # A note such as "Crop, maize" may stand above the header, but is narrower.
    return next((n for n in named if filled[n] >= usual - 1), (named or full)[0])


def column_names(header: Sequence[str]) -> list[str]:
    """Trimmed, distinct names. Those given twice are numbered, so that neither wins unseen."""
    names = [" ".join(cell.split()) or f"column {n}" for n, cell in enumerate(header, 1)]
    counts = Counter(names)
    return [f"{name} [{n}]" if counts[name] > 1 else name for n, name in enumerate(names, 1)]
