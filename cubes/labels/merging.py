"""Merging and dropping a raster's classes, by a table and by count (Ghosh et al. 2021, 4.2)."""

from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cubes.errors import InputError
from cubes.files.tables import TableFormat, read_table
from cubes.labels.codes import class_name
from cubes.labels.legend import NODATA, Legend

SHIPPED_TABLES = ("calcrop21",)
"""The 21 crops and 7 other classes that Ghosh et al. kept of California's CDL."""

_PAPER_PIXELS, _PAPER_AREA = 1_000_000, 11 * 10_980**2
_ANSWERS = {"yes": True, "true": True, "1": True, "no": False, "false": False, "0": False}


@dataclass(frozen=True)
class MergeTable:
    """The class that each of a raster's classes becomes. Those not listed are dropped."""

    by_code: bool
    """Whether the keys of `classes` are codes rather than names."""
    classes: dict[str, str]
    non_crop: list[str]

    def class_of(self, code: int, name: str) -> str | None:
        return self.classes.get(str(code) if self.by_code else name) or None


def read_merge_table(path: str, format: TableFormat | None = None) -> MergeTable:
    """A table of `code` or `name`, `class`, and optionally `crop`; or a shipped table's name."""
    file = Path(__file__).parent / "legends" / f"{path}.csv" if path in SHIPPED_TABLES else path
    table = read_table(file, format or TableFormat(), expected=("code", "name", "class", "crop"))
    key, crop = table.require("code", "name"), table.find("crop")
    by_code = table.find("code") is not None
    keys = (table.integers(key).astype(object) if by_code else table.rows[key]).map(class_name)
    classes: dict[str, str] = {}
    is_crop: dict[str, bool] = {}
    for row, name in table.rows[table.require("class")].map(class_name).items():
        where = f"Row {row} of {table.source}"
        answer = (class_name(table.rows[crop][row]).lower() if crop else "") or None
        if name and not keys[row]:
            raise InputError(f"{where} has no {key}. Give it one.")
        if classes.setdefault(keys[row], name) != name:
            raise InputError(f"{where} gives {keys[row]} a second class. Keep one of the rows.")
        if answer and answer not in _ANSWERS:
            raise InputError(f"{where} has {answer!r} under {crop!r}. Write yes or no.")
        if name and answer and is_crop.setdefault(name, _ANSWERS[answer]) != _ANSWERS[answer]:
            raise InputError(f"{where} makes {name!r} both a crop and not. Choose one.")
    return MergeTable(by_code, classes, [name for name, yes in is_crop.items() if not yes])


def least_pixels(labelled: int) -> int:
    """The paper's million pixels for a class, or the same share of a smaller area.

    >>> least_pixels(1000 * 1000), least_pixels(10**10)
    (755, 1000000)
    """
    return min(_PAPER_PIXELS, -(-labelled * _PAPER_PIXELS // _PAPER_AREA))


@dataclass(frozen=True)
class Recoding:
    """From a raster's codes to the classes of a legend."""

    legend: Legend
    classes: Mapping[int, str]
    """By code, for the codes that are kept."""

    @classmethod
    def keeping(cls, classes: Mapping[int, str | None], legend: Legend) -> "Recoding":
        return cls(legend, {code: n for code, n in classes.items() if n and n in legend.names})

    def apply(self, codes: np.ndarray) -> np.ndarray:
        """uint8 classes for an array of codes; 255 for NaN and for the codes that are dropped."""
        kept = sorted(self.classes)
        labels = np.append(self.legend.codes(self.classes[c] for c in kept), np.uint8(NODATA))
        position = np.searchsorted(kept, codes)
        return np.where(np.append(kept, np.nan)[position] == codes, labels[position], NODATA)


def common_classes(
    counts: Mapping[int, int], classes: Mapping[int, str | None], least: int
) -> Collection[str]:
    """The classes that have at least `least` pixels once their codes are merged."""
    totals: Counter[str] = Counter()
    for code, count in counts.items():
        if name := classes[code]:
            totals[name] += count
    return [name for name, total in totals.items() if total >= least]
