"""The true area of pixels, on the WGS 84 ellipsoid, in any coordinate system."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyproj
import shapely
from odc.geo.geobox import GeoBox

from cubes.geometry import LONLAT, Window, centres, crs_of, move_points, pixel_metres

_WGS84 = pyproj.Geod(ellps="WGS84")
_NODE_METRES = 1000  # A projection is linear over this distance to within a few centimetres.
_PARTS = 2**24


@dataclass(frozen=True)
class PixelAreas:
    """Areas as whole numbers of a tiny `unit`, whose sums are the same for any tiling."""

    grid: GeoBox

    @cached_property
    def unit(self) -> float:
        """In km2."""
        aspect = abs(self.grid.affine.a / self.grid.affine.e)
        return aspect * pixel_metres(self.grid) ** 2 / 1e6 / _PARTS

    def units(self, window: Window) -> np.ndarray:
        """The area of each pixel in a window of the grid."""
        return np.rint(interpolate(self.grid, window, self.km2) / self.unit)

    def km2(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        """The area of single pixels; 0 where the projection shows no ground."""
        with np.errstate(invalid="ignore"):
            down = self._in_space(rows + 0.5, cols) - self._in_space(rows - 0.5, cols)
            across = self._in_space(rows, cols + 0.5) - self._in_space(rows, cols - 0.5)
            return np.nan_to_num(np.linalg.norm(np.cross(down, across), axis=-1)) / 1e6

    def _in_space(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        """Metres from the Earth's centre, which know no pole and no antimeridian."""
        x, y = centres(self.grid, rows, cols)
        lon, lat = np.radians(move_points(x, y, crs_of(self.grid), LONLAT))
        radius = _WGS84.a / np.sqrt(1 - _WGS84.es * np.sin(lat) ** 2)
        ring, height = radius * np.cos(lat), radius * (1 - _WGS84.es) * np.sin(lat)
        return np.stack([ring * np.cos(lon), ring * np.sin(lon), height], axis=-1)


def interpolate(
    grid: GeoBox, window: Window, function: Callable[[np.ndarray, np.ndarray], np.ndarray]
) -> np.ndarray:
    """A smooth function of rows and columns, from its values on a lattice of the whole grid."""
    step = max(1, int(_NODE_METRES / pixel_metres(grid)))
    rows, cols = (np.arange(part.start, part.stop) for part in window)
    down, across = (np.arange(axis[0] // step, axis[-1] // step + 2) for axis in (rows, cols))
    nodes = function(step * down[:, None], step * across[None])
    left, top = cols // step - across[0], rows // step - down[0]
    lines = nodes[..., left] + np.diff(nodes, axis=-1)[..., left] * (cols % step / step)
    rise = np.diff(lines, axis=-2)[..., top, :]
    return lines[..., top, :] + rise * (rows % step / step)[:, None]


def shape_km2(shape: shapely.Geometry) -> float:
    """The area of polygons in longitude and latitude."""
    dense = shapely.orient_polygons(shapely.segmentize(shape, 0.02))
    return abs(_WGS84.geometry_area_perimeter(dense)[0]) / 1e6
