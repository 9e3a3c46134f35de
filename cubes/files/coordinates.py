"""Geometries from a table's columns, and the coordinate system that they are in."""

import json
import logging
import re
from dataclasses import replace
from typing import Annotated, Any

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import shapely
from pydantic import BeforeValidator, Field

from cubes.errors import InputError, listing, suggest
from cubes.files.geojson import MALFORMED, declared_crs, shape_of
from cubes.files.numbers import as_text, bad_cell, parse_degrees
from cubes.files.tables import Table, TableFormat
from cubes.geometry import LONLAT, crs_name, same_crs

log = logging.getLogger(__name__)

_SHAPES = ("geometry", "wkt", ".geo", "geom", "the_geom", "wkt_geom", "geojson", "wkb_geometry")
_LONGITUDES = (
    *("longitude", "lon", "long", "lng", "longitud", "longitudine", "längengrad", "lon_dd"),
    *("decimal_longitude", "gps_longitude", "gps_lon", "gps_long", "lon_deg", "经度", "долгота"),
)
_LATITUDES = (
    *("latitude", "lat", "latitud", "latitudine", "breitengrad", "lat_dd"),
    *("decimal_latitude", "gps_latitude", "gps_lat", "lat_deg", "纬度", "широта"),
)
_XS = ("x", "easting", "point_x", "x_coord", "coord_x", "x_coordinate", "utm_x", "utm_e")
_YS = ("y", "northing", "point_y", "y_coord", "coord_y", "y_coordinate", "utm_y", "utm_n")

COORDINATE_NAMES = (*_SHAPES, *_LONGITUDES, *_LATITUDES, *_XS, *_YS)


def _split(names: Any) -> Any:
    return [name.strip() for name in names.split(",")] if isinstance(names, str) else names


class VectorFormat(TableFormat):
    """What a file of points or polygons may leave open."""

    crs: str | None = None
    """The coordinate system, where the file does not say or is wrong."""
    coordinates: Annotated[
        Annotated[list[str], Field(min_length=1, max_length=2)] | None, BeforeValidator(_split)
    ] = None
    """A table's columns of x (longitude) and y (latitude), or its one column of geometries."""
    swap_xy: bool = False
    """Whether the file has latitude or northing where longitude or easting belongs."""


def with_geometry(table: Table, format: VectorFormat) -> gpd.GeoDataFrame:
    """A table's rows with the geometry that their columns give; None where those are empty."""
    columns, crs = _columns(table, format), None
    if len(columns) == 1:
        shapes, crs = _shapes(table.rows[columns[0]], table.source)
        rows = table.rows.drop(columns=columns)
    else:
        x, y = _positions(table, columns, format)
        shapes = shapely.points(x, y)
        shapes[(x.isna() | y.isna()).to_numpy()] = None
        rows = table.rows.assign(**{columns[0]: x, columns[1]: y})
    return gpd.GeoDataFrame(rows, geometry=gpd.array.from_shapely(shapes), crs=crs)


def _columns(table: Table, format: VectorFormat) -> list[str]:
    for name in format.coordinates or ():
        if table.find(name) is None:
            hint = suggest(name, table.rows.columns)
            raise InputError(f"{table.source} has no column {name!r} for `coordinates`. {hint}")
    if format.coordinates:
        return [table.require(name) for name in format.coordinates]
    # Earth Engine writes an empty `.geo` when the geometries are not exported.
    if (shape := table.find(*_SHAPES)) and any(map(_looks_like_shape, table.rows[shape])):
        return [shape]
    pairs = [(_LONGITUDES, _LATITUDES), (_XS, _YS)]
    for xs, ys in pairs if _in_degrees(format) else reversed(pairs):
        if (x := table.find(*xs)) and (y := table.find(*ys)):
            return [x, y]
    if shape:
        return [shape]
    raise InputError(
        f"{table.source} has no columns longitude and latitude, x and y, or WKT. Name them with "
        f"`coordinates: [x, y]`; it has {listing(table.rows.columns, 25)}."
    )


def _looks_like_shape(cell: Any) -> bool:
    if isinstance(cell, str):
        return re.search(r"[(\[]\s*-?\d|^0[01][0-9A-Fa-f]{40}", cell) is not None
    return isinstance(cell, bytes)


def _in_degrees(format: VectorFormat) -> bool:
    return format.crs is None or pyproj.CRS(crs_name(format.crs)).is_geographic


def _positions(table: Table, columns: list[str], format: VectorFormat) -> list[pd.Series]:
    if format.decimal or not _in_degrees(format):
        return [table.numbers(column) for column in columns]
    sides = zip(columns, ("NS", "EW") if format.swap_xy else ("EW", "NS"), strict=True)
    return [parse_degrees(table.rows[column], table.source, side) for column, side in sides]


def _shapes(column: pd.Series, source: str) -> tuple[np.ndarray, str | None]:
    """Geometries from WKT, EWKT, WKB or GeoJSON, with the CRS that they declare."""
    if not any(isinstance(cell, bytes) for cell in column.dropna().head(1)):
        column = as_text(column)
    shapes, systems = np.full(len(column), None, object), set()
    for n in np.flatnonzero(column.notna()):
        try:
            shapes[n], system = _shape(cell := column.iloc[n])
        except MALFORMED:
            problem = "is not WKT or GeoJSON. Correct it, or name other `coordinates`."
            raise bad_cell(column, cell, source, problem) from None
        if not (shapes[n] is None or shapes[n].is_empty):
            systems.add(system)
    if len(systems) > 1:
        named = listing(sorted(system or "none" for system in systems))
        raise InputError(f"{source} mixes coordinate systems ({named}). Export it in one.")
    return shapes, next(iter(systems), None)


def _shape(cell: str | bytes) -> tuple[shapely.Geometry, str | None]:
    if isinstance(cell, bytes) or cell.startswith("0"):
        shape = shapely.from_wkb(cell)
        return shape, f"EPSG:{srid}" if (srid := shapely.get_srid(shape)) else None
    if cell.startswith("{"):
        document = json.loads(cell)
        return shape_of(document), declared_crs(document)
    match = re.match(r"SRID=(\d+);", cell, re.IGNORECASE)
    shape = shapely.from_wkt(cell[match.end() if match else 0 :], on_invalid="fix")
    if shape is None:
        raise ValueError(cell)
    return shape, match and f"EPSG:{match[1]}"


def swapped(shapes: gpd.GeoSeries) -> gpd.GeoSeries:
    """Shapes with x and y exchanged."""
    return shapes.transform(lambda xy: xy[:, ::-1])


def placed(table: Table, format: VectorFormat) -> Table:
    """A table of geometries with its CRS settled, and its coordinates checked against that."""
    frame, source = table.rows, table.source
    if format.swap_xy:
        frame = frame.set_geometry(swapped(frame.geometry))
    own = frame.crs if frame.crs and (frame.crs.is_geographic or frame.crs.is_projected) else None
    if format.crs and own and not same_crs(crs_name(own), crs_name(format.crs)):
        log.warning("%s: `crs` replaces the file's own %s.", source, own.name)
    frame = frame.set_crs(
        crs_name(format.crs) if format.crs else own or LONLAT, allow_override=True
    )
    if frame.crs.is_geographic:
        _check_degrees(frame, source)
    return replace(table, rows=frame)


def _check_degrees(frame: gpd.GeoDataFrame, source: str) -> None:
    reach = np.abs(shapely.bounds(frame.geometry.values))
    x, y = reach[:, ::2].max(axis=1), reach[:, 1::2].max(axis=1)
    wrong = (x > 360) | (y > 90.000001)
    if not wrong.any():
        return
    first = shapely.get_coordinates(frame.geometry.values[wrong][:1])[0]
    place = f"{source}, {frame.index.name} {frame.index[wrong][0]}"
    place += f": x {first[0]:.10g}, y {first[1]:.10g}"
    if np.nanmax(x) <= 90 and np.nanmax(y) <= 180:
        raise InputError(
            f"{place} has a latitude beyond 90 degrees, so latitude and longitude seem swapped. "
            "If they are in every row, set `swap_xy: true`."
        )
    if wrong.sum() < np.isfinite(x).sum() / 2:
        raise InputError(f"{place} is no longitude and latitude, unlike most. Correct or empty it.")
    raise InputError(
        f"{place} is not in degrees, and the file names no projected coordinate system. Name it "
        "with `crs`, as in `crs: EPSG:32631`."
    )
