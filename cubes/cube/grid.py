"""Choosing the output grid."""

import math
from collections.abc import Collection
from functools import lru_cache
from typing import Annotated, Any

import numpy as np
import odc.geo.xr  # noqa: F401 (registers the accessor)
import pyproj
import shapely
import xarray as xr
from affine import Affine
from odc.geo.geobox import GeoBox
from pydantic import BeforeValidator, Field

from cubes.catalog.scenes import PixelGrid
from cubes.errors import InputError
from cubes.geometry import (
    LONLAT,
    Bounds,
    crs_name,
    crs_of,
    move_bounds,
    move_shape,
    pixel_metres,
    same_crs,
)
from cubes.settings import Settings

LARGEST_GRID = 2 * 10**12
"""Pixels; about all land at 10 m."""

_WIDEST_UTM = 12
_DEGREES = {10: 0.0001, 20: 0.0002, 30: 0.00025}
_SLACK = 0.01  # Of a pixel: rounding in a projection must not add a row.


def _crs(value: Any) -> str | None:
    return None if value is None else crs_name(f"EPSG:{value}" if isinstance(value, int) else value)


class GridSettings(Settings):
    """Overrides of the default grid."""

    crs: Annotated[str | None, BeforeValidator(_crs)] = None
    """An EPSG code or WKT. By default the imagery's own, or else UTM or EPSG:4326."""
    resolution: Annotated[float, Field(gt=0)] | None = None
    """The pixel size in the units of the CRS. By default that of the finest band."""

    @classmethod
    def of(cls, grid: GeoBox) -> "GridSettings":
        """The settings that lead back to `grid`."""
        return cls(crs=crs_of(grid), resolution=abs(grid.affine.e))


def choose_grid(
    sources: Collection[PixelGrid], area: shapely.Geometry | None, settings: GridSettings
) -> GeoBox:
    """The grid that covers `area`, or all `sources` where there is none.

    It is the finest source's when all share one CRS and lattice and `settings` ask for no other.
    Otherwise pixel edges lie on multiples of the resolution, by default in the UTM zone of the
    area's centre, or in EPSG:4326 for areas more than 12 degrees wide.
    """
    finest = finest_grid(sources)
    a, _, c, _, e, f = finest.transform
    aligned = all(_on_lattice(grid, finest) for grid in sources)
    crs = settings.crs or (finest.crs if aligned else _default_crs(_extent(sources, area, LONLAT)))
    same_size = settings.resolution is None or math.isclose(settings.resolution, abs(e))
    if aligned and same_size and same_crs(crs, finest.crs):
        size, origin = (abs(a), abs(e)), (c, f)
    else:
        side = settings.resolution or _default_resolution(finest, crs)
        size, origin = (side, side), (0.0, 0.0)
        _check_units(side, crs)
    return _covering(_extent(sources, area, crs), crs, size, origin)


def finest_grid(sources: Collection[PixelGrid]) -> PixelGrid:
    """The grid with the smallest pixels; of equals always the same one."""
    return min(sources, key=lambda grid: (_pixel_area(grid), grid))


def grid_of(array: xr.DataArray | xr.Dataset) -> GeoBox:
    """The grid of a cube, of features or of a map."""
    grid = array.odc.geobox
    if not isinstance(grid, GeoBox) or grid.crs is None or not grid.axis_aligned:
        raise InputError(
            "The array has no regular grid with a CRS. Keep its `spatial_ref`, `x` and `y` "
            "coordinates, or adopt it with `cubes.from_xarray`."
        )
    return grid


def _pixel_area(grid: PixelGrid) -> float:
    a, b, _, d, e, _ = grid.transform
    return round(abs(a * e - b * d) * _unit_metres(grid.crs) ** 2, 6)


@lru_cache(maxsize=256)
def _unit_metres(crs: str) -> float:
    return pixel_metres(GeoBox((1, 1), Affine.scale(1, -1), crs))


def _on_lattice(grid: PixelGrid, finest: PixelGrid) -> bool:
    a, b, c, d, e, f = grid.transform
    width, _, left, _, height, top = finest.transform
    if b or d or not same_crs(grid.crs, finest.crs):
        return False
    rows, cols = grid.shape
    edges = [(c - left) / width, (f - top) / height, a * cols / width, e * rows / height]
    steps = np.array([*edges, a / width, e / height])
    return bool(np.abs(steps - steps.round()).max() < _SLACK)


def _default_crs(bounds: Bounds) -> str:
    west, south, east, north = bounds
    if east - west > _WIDEST_UTM:
        return LONLAT
    zone = min(60, int(((west + east) / 2 + 180) // 6) + 1)
    return f"EPSG:{(32600 if south + north >= 0 else 32700) + zone}"


def _default_resolution(finest: PixelGrid, crs: str) -> float:
    metres = math.hypot(finest.transform[1], finest.transform[4]) * _unit_metres(finest.crs)
    if pyproj.CRS(crs).is_geographic:
        if pyproj.CRS(finest.crs).is_geographic:
            return abs(finest.transform[4])
        return _DEGREES.get(round(metres), float(f"{metres / _unit_metres(crs):.2g}"))
    return float(f"{metres / _unit_metres(crs):.3g}")


def _check_units(side: float, crs: str) -> None:
    metres = side * _unit_metres(crs)
    if not 0.05 <= metres <= 200_000:
        unit = pyproj.CRS(crs).axis_info[0].unit_name
        raise InputError(
            f"A `resolution` of {side:g} makes pixels {metres:,.4g} m wide: it is counted in the "
            f"unit of the grid's CRS, here the {unit}. For 10 m write 10, or 0.0001 in degrees."
        )


def _extent(sources: Collection[PixelGrid], area: shapely.Geometry | None, crs: str) -> Bounds:
    if area is not None:
        return move_shape(area.convex_hull, LONLAT, crs).bounds
    boxes = np.array([move_bounds(grid.bounds, grid.crs, crs) for grid in sources])
    wraps = same_crs(crs, LONLAT) and ((boxes[:, 2] - boxes[:, 0]) > 300).any()
    if not np.isfinite(boxes).all() or (wraps and not all(g.crs == LONLAT for g in sources)):
        raise InputError("The imagery reaches across the antimeridian or a pole. Give an `area`.")
    return (*boxes[:, :2].min(axis=0), *boxes[:, 2:].max(axis=0))


def _covering(
    bounds: Bounds, crs: str, size: tuple[float, float], origin: tuple[float, float]
) -> GeoBox:
    (width, height), (x, y) = size, origin
    left = math.floor((bounds[0] - x) / width + _SLACK)
    top = math.floor((y - bounds[3]) / height + _SLACK)
    cols = max(1, math.ceil((bounds[2] - x) / width - _SLACK) - left)
    rows = max(1, math.ceil((y - bounds[1]) / height - _SLACK) - top)
    if rows * cols > LARGEST_GRID:
        raise InputError(
            f"The grid would have {rows:,} by {cols:,} pixels; the limit is {LARGEST_GRID:.0e}. "
            "Choose a smaller `area` or a coarser `grid: {resolution}`."
        )
    return GeoBox(
        (rows, cols), Affine(width, 0, x + left * width, 0, -height, y - top * height), crs
    )
