"""Separated text, such as CSV, as columns of text."""

import csv
import io
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv

from cubes.errors import InputError
from cubes.files.headers import HEADER_ROWS, column_names, header_row, names_any
from cubes.files.text import decode, is_utf8, marked_encoding

_SEPARATORS = ",;\t| "
_HEAD = 2**20  # Bytes that show the layout. A file within them needs no fast parser.
_BLOCK = 2**24

csv.field_size_limit(2**31 - 1)  # One cell may hold a country's outline.


def read_delimited(
    path: Path,
    source: str,
    encoding: str | None,
    expected: Sequence[str],
    wanted: Callable[[str], bool],
) -> tuple[pa.Table, int, str]:
    """The cells under the header, the number of their first row, and the separator."""
    content = _as_utf8(path, source, encoding)
    head = content[:_HEAD].to_pybytes().decode(errors="ignore").lstrip("\ufeff")
    separator, start, header = _layout(head, expected, source)
    names = column_names(header)
    kept = [name for name in names if wanted(name)]
    if len(content) > _HEAD and kept and f'{separator} "' not in head and _quotes_pair(content):
        with suppress(pa.ArrowInvalid):  # Uneven rows: the careful parser pads or names them.
            return _parse_fast(content, separator, start, names, kept), start + 2, separator
    text = content.to_pybytes().decode().lstrip("\ufeff").rstrip("\x1a\0")
    return _parse_carefully(text, separator, start, names, kept, source), start + 2, separator


def _as_utf8(path: Path, source: str, encoding: str | None) -> pa.Buffer:
    opened = pa.input_stream(str(path)) if path.suffix == ".gz" else pa.memory_map(str(path))
    with opened as file:
        content = file.read_buffer()
    head = content[:1000].to_pybytes()
    marked = marked_encoding(head)
    if not marked and b"\0" in head.rstrip(b"\0"):
        raise InputError(f"{source} is not text. Save the table as CSV, .xlsx or Parquet.")
    if (marked or encoding) in (None, "utf-8", "utf-8-sig") and is_utf8(memoryview(content)):
        return content
    return pa.py_buffer(decode(content.to_pybytes(), source, encoding).encode())


def _rows(text: str, separator: str, strict: bool = False) -> Iterator[list[str]]:
    text = re.sub(f'" +(?=[{separator}\r\n]|$)', '"', text)
    lines = io.StringIO(text, newline="")
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=strict)


def _layout(head: str, expected: Sequence[str], source: str) -> tuple[str, int, list[str]]:
    """The separator that gives known names and even rows, with the header's place and cells."""
    declared = re.match(r'"?sep=([,;\t|])', head, re.IGNORECASE)  # Excel's own first line.
    layouts = []
    for separator in declared[1] if declared else _SEPARATORS:
        rows = list(islice(_rows(head, separator), HEADER_ROWS))
        rows[:1] = [[]] if declared else rows[:1]
        if (start := header_row(rows, expected)) is None:
            continue
        header, named = rows[start], names_any(rows[start], expected)
        if separator != " " or (named and not re.search("[,;\t|]", "".join(header))):
            even = sum(len(row) == len(header) for row in rows) if len(header) > 1 else 0
            layouts.append(((named, even, -start), (separator, start, header)))
    if not layouts:
        raise InputError(f"{source} is empty. It needs a header and a row per record.")
    return max(layouts, key=lambda layout: layout[0])[1]


def _quotes_pair(content: pa.Buffer) -> bool:
    """False if a quote is left open, which the fast parser would let swallow the later rows."""
    values = np.frombuffer(content, "uint8")
    blocks = (values[start : start + _BLOCK] for start in range(0, len(values), _BLOCK))
    return sum(int(np.count_nonzero(block == ord('"'))) for block in blocks) % 2 == 0


def _parse_fast(
    content: pa.Buffer, separator: str, start: int, names: list[str], kept: list[str]
) -> pa.Table:
    return pyarrow.csv.read_csv(
        pa.BufferReader(content),
        pyarrow.csv.ReadOptions(
            column_names=names, skip_rows_after_names=start + 1, block_size=_BLOCK
        ),
        pyarrow.csv.ParseOptions(
            delimiter=separator, newlines_in_values=True, ignore_empty_lines=False
        ),
        pyarrow.csv.ConvertOptions(
            column_types=dict.fromkeys(names, pa.string()), include_columns=kept
        ),
    )


def _parse_carefully(
    text: str, separator: str, start: int, names: list[str], kept: list[str], source: str
) -> pa.Table:
    columns: dict[int, list[str]] = {names.index(name): [] for name in kept}
    number, width = 0, len(names)
    try:
        for number, row in enumerate(_rows(text, separator, strict=True), 1):
            if number <= start + 1:
                continue
            if any(cell.strip() for cell in row[width:]):
                raise InputError(
                    f"{source}, row {number}, has {len(row)} cells under a header of {width}. "
                    f"Put quotes around values that hold {separator!r}."
                )
            row += [""] * (width - len(row))
            for place, cells in columns.items():
                cells.append(row[place])
    except csv.Error:
        raise InputError(
            f'{source}, row {number + 1}, has a quote (") that does not close at the end of its '
            "cell. Close or remove it."
        ) from None
    return pa.table([pa.array(cells, pa.string()) for cells in columns.values()], kept)
