"""Coordinate systems, and moving points and shapes between them."""

import warnings
from functools import lru_cache
from typing import Any

import numpy as np
import pyproj
import shapely
from odc.geo.geobox import GeoBox

from cubes.errors import InputError

LONLAT = "EPSG:4326"
METRES_PER_DEGREE = 111_320.0

Bounds = tuple[float, float, float, float]
Window = tuple[slice, slice]
"""Rows and columns of a grid."""


def crs_name(crs: Any) -> str:
    """One spelling for a CRS: `EPSG:<code>` where it has one, otherwise WKT."""
    return _crs_name(crs.to_wkt() if hasattr(crs, "to_wkt") else str(crs))


@lru_cache(maxsize=512)
def _crs_name(text: str) -> str:
    try:
        crs = pyproj.CRS.from_user_input(text)
    except pyproj.exceptions.CRSError:
        raise InputError(
            f"Unknown coordinate system {text[:60]!r}. Give a code such as EPSG:32631, or WKT."
        ) from None
    code = crs.to_epsg() or _hidden_code(crs)
    return f"EPSG:{code}" if code else crs.to_wkt()


def _hidden_code(crs: pyproj.CRS) -> int | None:
    """Older GDAL wrote TOWGS84 into its WKT, which hides the code that the WKT itself states."""
    source = crs.source_crs if crs.is_bound else None
    stated = source.to_json_dict().get("id", {}) if source else {}
    code = stated["code"] if stated.get("authority") == "EPSG" else None
    return code if source and code and same_crs(source.to_wkt(), f"EPSG:{code}") else None


@lru_cache(maxsize=512)
def same_crs(first: str, second: str) -> bool:
    """Whether two spellings put every point at the same coordinates."""
    if first == second:
        return True
    with warnings.catch_warnings():
        # The names that a PROJ string loses are exactly what should not count.
        warnings.simplefilter("ignore", UserWarning)
        a, b = (pyproj.CRS.from_user_input(crs).to_dict() for crs in (first, second))
    return bool(a) and a == b


@lru_cache(maxsize=256)
def transformer(source: str, target: str) -> pyproj.Transformer:
    """A cached transformer that takes and gives x before y."""
    return pyproj.Transformer.from_crs(source, target, always_xy=True)


def move_points(x: Any, y: Any, source: str, target: str) -> tuple[np.ndarray, np.ndarray]:
    """Coordinates in another CRS; infinite where it has none for a point."""
    x, y = np.broadcast_arrays(np.asarray(x, "float64"), np.asarray(y, "float64"))
    if same_crs(source, target):
        return x, y
    if x.size == 1:  # pyproj would take the array for a scalar.
        moved = transformer(source, target).transform(x.item(), y.item())
        return np.full(x.shape, moved[0]), np.full(x.shape, moved[1])
    return transformer(source, target).transform(x, y)


def move_vertices(shapes: Any, source: str, target: str) -> Any:
    """One shape or an array of them in another CRS, vertex by vertex."""
    return shapely.transform(
        shapes, lambda xy: np.column_stack(move_points(xy[:, 0], xy[:, 1], source, target))
    )


def move_shape(shape: shapely.Geometry, source: str, target: str) -> shapely.Geometry:
    """A shape in another CRS, with vertices added so that long edges keep their course."""
    if same_crs(source, target) or shape.is_empty:
        return shape
    west, south, east, north = shape.bounds
    dense = shapely.segmentize(shape, max(east - west, north - south, 1e-9) / 200)
    moved = move_vertices(dense, source, target)
    if not np.isfinite(shapely.get_coordinates(moved)).all():
        raise InputError(
            f"The area reaches beyond what {target[:40]} can show. Choose another `grid: {{crs}}`."
        )
    return shapely.make_valid(moved)


@lru_cache(maxsize=4096)
def move_bounds(bounds: Bounds, source: str, target: str) -> Bounds:
    """A box in `target` that holds the whole of `bounds`; unbounded where that is unknown."""
    if same_crs(source, target):
        return bounds
    west, south, east, north = transformer(source, target).transform_bounds(*bounds)
    if not np.isfinite([west, south, east, north]).all():
        return (-np.inf, -np.inf, np.inf, np.inf)
    if west > east:  # Across the antimeridian.
        west, east = -180.0, 180.0
    margin = 0.002 * max(east - west, north - south)  # Edges bulge between sampled points.
    return (west - margin, south - margin, east + margin, north + margin)


def crs_of(grid: GeoBox) -> str:
    """The name of a grid's CRS."""
    return crs_name(str(grid.crs))


def bounds_of(grid: GeoBox) -> Bounds:
    """The west, south, east and north edges of a grid, in its own CRS."""
    box = grid.boundingbox
    return (box.left, box.bottom, box.right, box.top)


def centres(grid: GeoBox, rows: Any = None, cols: Any = None) -> tuple[np.ndarray, np.ndarray]:
    """The x and y of the given pixels' centres, or of all as arrays that broadcast to the grid."""
    if rows is None:
        rows, cols = np.ogrid[: grid.height, : grid.width]
    affine = grid.affine
    return affine.c + affine.a * (cols + 0.5), affine.f + affine.e * (rows + 0.5)


def pixels_at(grid: GeoBox, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rows and columns of the pixels under points; beyond the grid's shape for those outside."""
    affine = grid.affine
    return whole_pixel((y - affine.f) / affine.e), whole_pixel((x - affine.c) / affine.a)


def whole_pixel(position: np.ndarray) -> np.ndarray:
    """The pixel that holds a fractional position, the same however it was rounded on the way."""
    known = np.nan_to_num(position, nan=-1, posinf=-1, neginf=-1)
    return np.floor(np.clip(known, -1, 2**30) + 1e-6).astype("int64")


def pixel_metres(grid: GeoBox) -> float:
    """A pixel's approximate north-south size in metres."""
    axis = pyproj.CRS.from_user_input(crs_of(grid))
    unit = METRES_PER_DEGREE if axis.is_geographic else axis.axis_info[0].unit_conversion_factor
    return abs(grid.affine.e) * unit
