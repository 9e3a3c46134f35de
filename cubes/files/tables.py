"""The one reader of users' tables: separated text, Excel and Parquet."""

import codecs
import os
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet
from pydantic import field_validator

from cubes.errors import InputError, listing
from cubes.files.dates import parse_dates
from cubes.files.delimited import read_delimited
from cubes.files.headers import find_column, plain_name
from cubes.files.numbers import marks_shown, parse_integers, parse_numbers
from cubes.files.storage import Location, existing
from cubes.files.workbooks import read_sheet
from cubes.files.writing import GUARDED
from cubes.settings import Settings

TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".gz")
WORKBOOK_SUFFIXES = (".xlsx", ".xlsm", ".xls")
PARQUET_SUFFIXES = (".parquet", ".geoparquet", ".pq")

_DTYPES = {
    pa.string(): pd.StringDtype("pyarrow"),
    pa.large_string(): pd.StringDtype("pyarrow"),
    # NumPy's integers have no null, so one gap would turn a column of ids into floats.
    pa.int64(): pd.Int64Dtype(),
    pa.uint64(): pd.UInt64Dtype(),
}


class TableFormat(Settings):
    """What a table may leave open. Each is needed only when a message asks for it."""

    layer: str | None = None
    """The layer or sheet, where the file has several."""
    encoding: str | None = None
    """The text's encoding, such as cp1251, where it is not Unicode."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark, where numbers such as 1,234 leave it open."""
    day_first: bool | None = None
    """Whether 01/02/2019 is 1 February, where no other date shows it."""

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        try:
            "a".encode(name or "utf-8")  # Unlike a look-up, this refuses base64 and its kind.
        except LookupError:
            raise ValueError(f"{name!r} is not an encoding such as utf-8 or cp1252.") from None
        return codecs.lookup(name).name if name else None


@dataclass(frozen=True, eq=False)
class Table:
    """A user's table, whose columns are parsed when their meaning is known."""

    rows: pd.DataFrame
    """Trimmed text, or Parquet's own types, indexed by the row number that a spreadsheet shows."""
    source: str
    """The name in messages."""
    format: TableFormat
    separator: str | None = None

    def find(self, *names: str) -> str | None:
        """The column called by the first of `names` that is there, whatever its case or spacing."""
        return find_column(self.rows, names, self.source)

    def require(self, *names: str) -> str:
        """As `find`, with an error if there is none."""
        if (found := self.find(*names)) is None:
            raise InputError(
                f"{self.source} needs a column {names[0]!r}; it has "
                f"{listing(self.rows.columns, 25) or 'none that is known'}."
            )
        return found

    def numbers(self, column: str) -> pd.Series:
        """A column as float64, NaN where it is empty."""
        return parse_numbers(self.rows[column], self.source, self.format.decimal, self._usual_marks)

    def integers(self, column: str) -> pd.Series:
        """A column as Int64 or UInt64, exact to the last digit or refused."""
        return parse_integers(self.rows[column], self.source, self.format.decimal)

    def dates(self, *columns: str) -> list[pd.Series]:
        """Columns as UTC times. They are taken to have day and month in the same order."""
        return parse_dates([self.rows[c] for c in columns], self.source, self.format.day_first)

    @cached_property
    def _usual_marks(self) -> set[str]:
        """The decimal mark that the first rows show, or else the one that the separator implies."""
        cells = self.rows.head(100).to_numpy(object).ravel()
        shown = marks_shown(cell for cell in cells if isinstance(cell, str) and len(cell) > 2)
        if len(shown) == 2:
            return {"."} if self.separator == "," else set()
        return shown or (set() if self.separator == ";" else {"."})


def is_plain_table(file: Location) -> bool:
    """Whether a file is named as a table is, rather than as a vector file."""
    return file.suffix in (*TEXT_SUFFIXES, *WORKBOOK_SUFFIXES, *PARQUET_SUFFIXES)


def read_table(
    path: str | os.PathLike[str] | Location,
    format: TableFormat | None = None,
    *,
    expected: Sequence[str] = (),
    columns: Iterable[str] | None = None,
) -> Table:
    """Read a table without its titles and empty rows. Text stays text, so "NA" stays a name.

    Parameters
    ----------
    expected
        Names that the header is likely to have, which tell it from notes above it.
    columns
        Read only those of these that are there, however they are spelt.
    """
    location = existing(path, "table")
    with location.on_disk() as local:
        return read_local_table(local, str(location), format or TableFormat(), expected, columns)


def read_local_table(
    path: Path,
    source: str,
    format: TableFormat,
    expected: Sequence[str] = (),
    columns: Iterable[str] | None = None,
) -> Table:
    """As `read_table`, for a file on this disk that messages call `source`."""
    keys = None if columns is None else {plain_name(name) for name in columns}

    def wanted(name: str) -> bool:
        return keys is None or plain_name(name) in keys

    separator, expected = None, [*expected, *(keys or ())]
    try:
        start = b"PAR1" if path.is_dir() else _first_bytes(path)
        if start == b"PAR1" or path.suffix.lower() in PARQUET_SUFFIXES:
            return Table(_parquet(path, wanted), source, format)
        if start in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"):  # By content, since names mislead.
            cells, first = read_sheet(path, source, format.layer, expected)
            cells = cells.select(list(filter(wanted, cells.column_names)))
        else:
            cells, first, separator = read_delimited(
                path, source, format.encoding, expected, wanted
            )
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"Cannot read {source} as a table ({error}). Export it again.") from None
    return Table(_tidy(cells, first), source, format, separator)


def _first_bytes(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(4)


def _parquet(path: Path, wanted: Callable[[str], bool]) -> pd.DataFrame:
    dataset = pyarrow.parquet.ParquetDataset(path)
    cells = dataset.read(list(filter(wanted, dataset.schema.names)))
    rows = cells.to_pandas(types_mapper=_DTYPES.get, ignore_metadata=True)
    rows.index = pd.RangeIndex(1, len(rows) + 1, name="row")
    return rows


def _tidy(cells: pa.Table, first: int) -> pd.DataFrame:
    """Trimmed cells by row number, without empty rows and the headers of joined files."""
    if not cells.num_columns:
        return pd.DataFrame()
    columns = {name: _trimmed(cells[name]) for name in cells.column_names}
    empty = header = np.arange(len(cells))
    for name, column in columns.items():  # After the first, few rows are left to look at.
        empty, header = _rows_holding("", column, empty), _rows_holding(name, column, header)
    columns = {re.sub(GUARDED, r"\1", name): _unguarded(part) for name, part in columns.items()}
    rows = pa.table(columns).to_pandas(types_mapper=_DTYPES.get)
    rows.index = pd.RangeIndex(first, first + len(rows), name="row")
    unused = np.concatenate([empty, header]) if len(columns) > 1 else empty
    return rows.drop(rows.index[unused]) if len(unused) else rows


def _trimmed(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Copied only if it has spaces or other than ASCII, which columns of numbers rarely do."""
    texts = (np.frombuffer(chunk.buffers()[2] or b"", "int8") for chunk in column.chunks)
    plain = all(text.min(initial=127) > ord(" ") for text in texts)
    return column if plain else pc.utf8_trim_whitespace(column)


def _unguarded(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Without the apostrophes that keep spreadsheets from running text as formulas."""
    if not pc.any(pc.starts_with(column, "'")).as_py():
        return column
    return pc.replace_substring_regex(column, GUARDED, r"\1")


def _rows_holding(text: str, column: pa.ChunkedArray, among: np.ndarray) -> np.ndarray:
    return among[np.asarray(pc.equal(column, text), bool)[among]] if len(among) else among
