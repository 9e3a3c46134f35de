"""The area of interest: a shapely geometry in longitude and latitude."""

import logging
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import shapely
from odc.geo.geobox import GeoBox

from cubes.errors import InputError
from cubes.geometry import LONLAT, bounds_of, centres, crs_name, move_shape
from cubes.settings import Settings

log = logging.getLogger(__name__)


def read_area(area: Any) -> shapely.Geometry:
    """Read a `[west, south, east, north]` box, vector file, GeoDataFrame, shape or GeoJSON.

    A file that leaves something open is given as `{"path": ..., "layer": ..., "crs": ...}`.
    """
    area = dict(area) if isinstance(area, Settings) else area
    if isinstance(area, str | os.PathLike):
        shape = _file(area, {})
    elif isinstance(area, Mapping) and "path" in area:
        shape = _file(area["path"], {key: area[key] for key in area if key != "path"})
    elif hasattr(area, "union_all"):
        shape = _union(area, "The area")
    elif hasattr(area, "crs") and hasattr(area, "geom"):
        shape = move_shape(area.geom, crs_name(area.crs or LONLAT), LONLAT)
    elif isinstance(area, shapely.Geometry):
        shape = shapely.make_valid(area)
    elif isinstance(area, Mapping):
        shape = _geojson(area)
    else:
        shape = _box(area)
    _check(shape)
    return shape


def _file(path: Any, options: Mapping[str, Any]) -> shapely.Geometry:
    # GeoPandas is slow to import.
    from cubes.files.coordinates import VectorFormat
    from cubes.files.vectors import read_vectors, repair

    format = VectorFormat.parse(options, "area")
    try:
        table = read_vectors(path, format)
    except InputError as error:
        if "`" not in str(error):
            raise
        raise InputError(
            f"{error} An area takes keys as `area: {{path: ..., key: ...}}`."
        ) from None
    shapes, _ = repair(table.rows.geometry, table.source)
    parts = shapes.explode().explode()  # Twice, for a collection of multi-part shapes.
    polygons = parts[shapely.area(parts.values) > 0]
    if polygons.empty:
        raise InputError(
            f"The area file {table.source} encloses nothing. Give polygons, not points or lines."
        )
    if others := len(shapes) - polygons.index.nunique():
        log.warning("%s: left out %d shapes that are not polygons.", table.source, others)
    return _union(polygons, f"The area file {table.source}")


def _geojson(area: Mapping[str, Any]) -> shapely.Geometry:
    from cubes.files.geojson import MALFORMED, shape_of

    try:
        parts = [shape_of(feature) for feature in area.get("features", [area])]
    except MALFORMED:
        raise InputError("The area has keys, but is not GeoJSON and has no `path`.") from None
    return shapely.union_all(shapely.make_valid(parts))


def _union(frame: Any, name: str) -> shapely.Geometry:
    if frame.crs is None:
        raise InputError(f"{name} has no coordinate system. Set one, or give a box in degrees.")
    return move_shape(frame.geometry.make_valid().union_all(), crs_name(frame.crs), LONLAT)


def _box(area: Any) -> shapely.Geometry:
    try:
        west, south, east, north = map(float, area)
    except (TypeError, ValueError):
        raise InputError(
            f"Cannot read the area {area!r}. Give [west, south, east, north] or a vector file."
        ) from None
    if west > east:
        raise InputError(
            f"The area's west edge ({west:g}) lies east of its east edge ({east:g}). The order is "
            "[west, south, east, north]; an area across the antimeridian needs one run per side."
        )
    if south > north:
        raise InputError(
            f"The area's south edge ({south:g}) lies north of its north edge ({north:g}). "
            "The order is [west, south, east, north]."
        )
    return shapely.box(west, south, east, north)


def _check(shape: shapely.Geometry) -> None:
    if shape.is_empty or not shape.area > 0:
        raise InputError("The area encloses nothing. Give polygons or a box, not points or lines.")
    west, south, east, north = shape.bounds
    if max(abs(south), abs(north)) > 90 or max(abs(west), abs(east)) > 360:
        raise InputError(
            f"The area [{west:g}, {south:g}, {east:g}, {north:g}] is not in degrees of longitude "
            "and latitude. Give [west, south, east, north], or a vector file with its CRS."
        )
    longitudes = shapely.get_coordinates(shape)[:, 0]
    is_global = north - south > 60  # What straddles the line and is meant to is far smaller.
    wraps = east - west > 300 and not shape.intersects(shapely.box(-90, -90, 90, 90))
    jumps = not is_global and 300 < east - west < 360 and (np.abs(longitudes) > 150).all()
    if west < -180 - 1e-9 or east > 180 + 1e-9 or wraps or jumps:
        raise InputError(
            "The area crosses the antimeridian (180 degrees). Split it there and run each side, "
            "with longitudes between -180 and 180."
        )


def clip_to(shape: shapely.Geometry | None, grid: GeoBox) -> shapely.Geometry | None:
    """The part of a shape (in the grid's CRS) that matters to the grid; None if it covers all."""
    if shape is None:
        return None
    window = shapely.box(*bounds_of(grid.pad(1)))
    shapely.prepare(shape)
    return None if shape.contains(window) else shape.intersection(window)


def inside(shape: shapely.Geometry | None, grid: GeoBox) -> np.ndarray | None:
    """Which pixels have their centre in a shape (in the grid's CRS); None if all do."""
    part = clip_to(shape, grid)
    if part is None:
        return None
    shapely.prepare(part)
    return shapely.intersects_xy(part, *centres(grid))
