"""Points and polygons from users' files."""

import logging
import os
import re
import tempfile
import warnings
import zipfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import geopandas as gpd
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pyogrio
import shapely

from cubes.errors import InputError
from cubes.files.coordinates import COORDINATE_NAMES, VectorFormat, placed, with_geometry
from cubes.files.geojson import read_geojson
from cubes.files.storage import Location, existing
from cubes.files.tables import (
    PARQUET_SUFFIXES,
    TEXT_SUFFIXES,
    WORKBOOK_SUFFIXES,
    Table,
    read_local_table,
)
from cubes.files.text import decode, guess_encoding
from cubes.files.workbooks import choose_layer

log = logging.getLogger(__name__)

LARGEST_ARCHIVE = 8 * 2**30
"""Bytes that a zip file may unpack to."""

_TABLES = (*TEXT_SUFFIXES, *WORKBOOK_SUFFIXES, *PARQUET_SUFFIXES)
_SHAPES = (".shp", ".gpkg", ".geojson", ".kml", ".gdb", ".fgb", ".geoparquet")


def read_vectors(
    path: str | os.PathLike[str] | Location,
    format: VectorFormat | None = None,
    *,
    expected: Sequence[str] = (),
) -> Table:
    """Read a vector file, or a table with coordinates, into a table whose rows are a GeoDataFrame.

    It has a CRS. Geometries are as the file has them, so they may be missing or invalid.
    `expected` is as for `read_table`.
    """
    location, format = existing(path, "file"), format or VectorFormat()
    with location.on_disk() as local:
        return placed(_read(local, str(location), format, expected), format)


def repair(shapes: gpd.GeoSeries, source: str) -> tuple[gpd.GeoSeries, int]:
    """Valid shapes, and how many were not. Those with unknown coordinates become None."""
    shapes = shapes.force_2d()
    broken = (shapes.notna() & ~shapes.is_valid).to_numpy()
    if not broken.any():
        return shapes, 0
    some = shapes.to_numpy()[broken]
    some[["Invalid Coordinate" in reason for reason in shapely.is_valid_reason(some)]] = None
    some = shapely.make_valid(some, method="structure", keep_collapsed=False)
    shapes.values[broken] = gpd.array.from_shapely(some)
    if count := int((shapely.area(some) > 0).sum()):
        log.warning("%s: repaired %d invalid polygons.", source, count)
    return shapes, count


def _read(path: Path, source: str, format: VectorFormat, expected: Sequence[str]) -> Table:
    suffix = path.suffix.lower()
    if suffix in (".zip", ".kmz"):
        with tempfile.TemporaryDirectory(prefix="cropcubes-") as folder:
            _unpack(path, Path(folder), source)
            return _read(Path(folder), source, format, expected)
    if path.is_dir() and suffix not in (".gdb", *PARQUET_SUFFIXES):
        files = _datasets(path)
        if not files:
            raise InputError(f"{source} holds no shapefile, other vector file or table.")
        if len(files) == 1:
            return _read(next(iter(files.values())), source, format, expected)
        file = files[choose_layer(list(files), format.layer, source, "layer")]
        return _read(file, source, format.model_copy(update={"layer": None}), expected)
    if suffix in _TABLES and not (suffix in PARQUET_SUFFIXES and _is_geoparquet(path)):
        names = [*COORDINATE_NAMES, *(format.coordinates or ()), *expected]
        table = read_local_table(path, source, format, names)
        return replace(table, rows=with_geometry(table, format))
    if format.coordinates:
        raise InputError(f"{source} has its own geometries. Remove `coordinates`.")
    try:
        frame = _features(path, source, format)
    except InputError:
        raise
    except (RuntimeError, ValueError, OSError, shapely.errors.ShapelyError) as error:
        reason = str(error).split("; It might help")[0].rstrip(".")
        raise InputError(
            f"Cannot read {source} as a vector file ({reason}). Export it again as GeoPackage, "
            "GeoJSON, shapefile, KML, GeoParquet, CSV or Excel."
        ) from None
    if frame.crs is None and format.crs is None:
        log.warning("%s names no `crs`, so longitude and latitude are assumed.", source)
    frame.index = pd.RangeIndex(1, len(frame) + 1, name="feature")
    return Table(frame, source, format)


def _unpack(path: Path, folder: Path, source: str) -> None:
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > LARGEST_ARCHIVE:
                raise InputError(f"{source} unpacks to over 8 GB. Unpack it, and name the file.")
            archive.extractall(folder)
    except (zipfile.BadZipFile, RuntimeError, OSError) as error:
        raise InputError(f"Cannot unpack {source} ({error}). Zip or download it again.") from None


def _datasets(folder: Path) -> dict[str, Path]:
    """The vector files in a folder, or else its tables, by the name that `layer` takes."""
    files = sorted(file for file in folder.rglob("*") if not file.name.startswith("."))
    found = [file for file in files if file.suffix.lower() in _SHAPES] or [
        file for file in files if file.suffix.lower() in (*_TABLES, ".json")
    ]
    if len({file.stem for file in found}) == len(found):
        return {file.stem: file for file in found}
    return {file.relative_to(folder).as_posix(): file for file in found}


def _is_geoparquet(path: Path) -> bool:
    try:
        return b"geo" in (pyarrow.parquet.ParquetDataset(path).schema.metadata or {})
    except (pa.ArrowException, OSError):
        return False


def _features(path: Path, source: str, format: VectorFormat) -> gpd.GeoDataFrame:
    suffix = path.suffix.lower()
    if suffix in PARQUET_SUFFIXES:
        return gpd.read_parquet(path)
    if suffix in (".geojson", ".json"):
        return read_geojson(path.read_bytes(), source, format.encoding)
    encoding = _inspect_shapefile(path, source, format.encoding) if suffix == ".shp" else None
    data = _kml(path, source, format.encoding) if suffix == ".kml" else path
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Non closed ring|Measured")
        layers = [name for name, kind in pyogrio.list_layers(data) if kind is not None]
        if len(layers) > 1:
            layers = [name for name in layers if pyogrio.read_info(data, layer=name)["features"]]
        layer = choose_layer(layers, format.layer, source, "layer")
        return pyogrio.read_dataframe(data, layer=layer, encoding=encoding, on_invalid="fix")


def _kml(path: Path, source: str, encoding: str | None) -> Path | bytes:
    """The file in an encoding that GDAL's parser knows."""
    content = path.read_bytes()
    declared = re.match(rb"<\?xml[^>]*encoding=.((?:windows-|cp)125\d|gbk|gb2312)\W", content, re.I)
    if not (encoding := encoding or (declared[1].decode() if declared else None)):
        return path
    return re.sub(r"^<\?xml.*?\?>", "", decode(content, source, encoding)).encode()


def _inspect_shapefile(path: Path, source: str, encoding: str | None) -> str | None:
    """Check a shapefile's parts, and find its encoding; None where it declares one."""
    parts = {file.suffix.lower(): file for file in path.parent.iterdir() if file.stem == path.stem}
    if ".shx" not in parts:
        raise InputError(f"{source} lacks its .shx file. Keep all of a shapefile's parts together.")
    with path.open("rb") as file:  # GDAL would give the lost shapes as empty ones.
        if path.stat().st_size < 2 * int.from_bytes(file.read(28)[24:], "big"):
            raise InputError(f"{source} is cut short. Copy or export it again.")
    if encoding or ".cpg" in parts or ".dbf" not in parts:
        return encoding
    content = parts[".dbf"].read_bytes()
    if content[29:30] not in (b"\0", b"\x57"):  # 0x57 is the writer's own code page, unnamed.
        return None
    records = content[int.from_bytes(content[8:10], "little") :]
    return guess_encoding(re.sub(rb" +", b" ", records), source)
