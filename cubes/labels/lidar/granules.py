"""Lidar granules: naming them by path, folder or pattern, and opening them wherever they are."""

import os
import re
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import h5py
import numpy as np
import pandas as pd
import shapely

from cubes.errors import InputError
from cubes.files.storage import Location, locate
from cubes.files.tables import PARQUET_SUFFIXES

HDF5_SUFFIXES = (".h5", ".hdf5", ".he5", ".hdf")

EPOCH = pd.Timestamp("2018-01-01")
"""From when GEDI and ICESat-2 count `delta_time`."""

Paths = str | os.PathLike[str] | Location | Iterable[str | os.PathLike[str] | Location]

_IN_FOLDERS = (HDF5_SUFFIXES, (*PARQUET_SUFFIXES, ".csv", ".gpkg"))
_REMOTE_BLOCK = 2**21
_ROWS_AT_ONCE = 50_000


def list_granules(paths: Paths, base: Location | None = None) -> list[Location]:
    """The files that paths, folders and patterns name, each once. Paths are relative to `base`.

    A folder stands for the HDF5 files at any depth in it or, if there are none, for its tables.
    """
    given = [paths] if isinstance(paths, str | os.PathLike | Location) else paths
    if not isinstance(given, Iterable) or not (given := list(given)):
        raise InputError("Name the granules: a file, a folder, a pattern such as *.h5, or a list.")
    if odd := [p for p in given if not isinstance(p, str | os.PathLike | Location) or p == ""]:
        raise InputError(f"{odd[0]!r} is not a path.")
    return list(dict.fromkeys(file for path in given for file in _expand(locate(path, base))))


def _expand(path: Location) -> list[Location]:
    if path.is_folder():
        return _in_folder(path)
    if path.exists():
        return [path]
    if path.url.startswith("http") or not re.search(r"[*?\[]", path.url):
        raise InputError(f"The granule or folder {path} does not exist. Check the path.")
    store = path.filesystem
    matches = sorted(path.attempt("list", lambda: store.glob(path.url)))
    found = [locate(match if path.is_local else store.unstrip_protocol(match)) for match in matches]
    files = [
        file
        for match in found
        if not match.name.startswith(".") and match.suffix not in (".xml", ".partial")
        for file in (_in_folder(match) if match.is_folder() else [match])
    ]
    if not files:
        raise InputError(f"No file matches {path}. Check the pattern.")
    return files


def _in_folder(folder: Location) -> list[Location]:
    files = [folder / name for name in folder.files() if not re.search(r"(^|/)\.", name)]
    for suffixes in _IN_FOLDERS:
        if found := [file for file in files if file.suffix in suffixes]:
            return found
    raise InputError(f"The folder {folder} holds no granule (.h5) or table (.parquet, .csv).")


def is_hdf5(file: Location) -> bool:
    return file.suffix in HDF5_SUFFIXES


@contextmanager
def open_hdf5(file: Location) -> Iterator[h5py.File]:
    """Open a granule. Of a remote one, only the blocks that are read are fetched."""
    with ExitStack() as stack:
        source: Any = file.url
        if not file.is_local:
            options = {"block_size": _REMOTE_BLOCK, "cache_type": "blockcache"}
            source = file.attempt("read", lambda: file.filesystem.open(file.url, **options))
            stack.enter_context(source)
        try:
            yield stack.enter_context(h5py.File(source, "r", locking=False))
        except OSError as error:
            raise InputError(
                f"Cannot read {file} as HDF5 ({error}). It may be cut short, or be a login "
                "page; download it again."
            ) from None


def find_dataset(group: h5py.Group, *names: str) -> h5py.Dataset | None:
    """The first of `names` that is a dataset in `group`."""
    return next((d for name in names if isinstance(d := group.get(name), h5py.Dataset)), None)


def require_dataset(group: h5py.Group, file: Location, *names: str) -> h5py.Dataset:
    """As `find_dataset`, with an error that names what is missing."""
    if (dataset := find_dataset(group, *names)) is None:
        raise InputError(
            f"{file} lacks the dataset {group.name.strip('/')}/{names[0]}. Use the whole "
            "granule, or a subset that includes it."
        )
    return dataset


def read_rows(dataset: h5py.Dataset, wanted: np.ndarray, columns: Any = ...) -> np.ndarray:
    """The `wanted` rows (a mask) of a dataset, reading only the stretches that hold any."""
    parts = [dataset[:0][:, columns]]
    for start in range(0, len(wanted), _ROWS_AT_ONCE):
        if (rows := np.flatnonzero(wanted[start : start + _ROWS_AT_ONCE])).size:
            stretch = dataset[start + rows[0] : start + rows[-1] + 1]
            parts.append(stretch[rows - rows[0]][:, columns])
    return np.concatenate(parts)


def in_area(area: shapely.Geometry | None, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """Which points lie in an area of longitude and latitude; all for None."""
    if area is None:
        return np.ones(len(lon), bool)
    west, south, east, north = area.bounds
    found = (lon >= west) & (lon <= east) & (lat >= south) & (lat <= north)
    own = shapely.from_wkb(area.wkb)  # A prepared shape must not be shared by threads.
    found[found] = shapely.intersects_xy(own, lon[found], lat[found])
    return found


def times_since_epoch(seconds: Any) -> np.ndarray:
    """`delta_time` as UTC times; NaT for fills.

    >>> str(times_since_epoch([86400.5])[0])
    '2018-01-02T00:00:00.500000000'
    """
    seconds = np.asarray(seconds, "float64")
    known = np.where((seconds > 0) & (seconds < 3e9), seconds, np.nan)
    return (EPOCH + pd.to_timedelta(known, unit="s")).to_numpy("datetime64[ns]")
