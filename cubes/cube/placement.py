"""Which source pixel lies under each pixel of the output grid.

GDAL's warper approximates the projection over the window it is given, so its result depends on
the tile size. Here every pixel centre is projected exactly, once per source grid and tile, and
the answer serves all bands and dates.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from affine import Affine
from odc.geo.geobox import GeoBox

from cubes.catalog.scenes import PixelGrid
from cubes.cube.copying import take_columns
from cubes.geometry import centres, crs_of, move_points, same_crs, whole_pixel


@dataclass(frozen=True)
class Repeat:
    """Source and target share a CRS, so rows and columns are chosen independently."""

    window: GeoBox
    shape: tuple[int, int]
    covered: tuple[slice, slice]
    rows: np.ndarray
    cols: np.ndarray

    def apply(self, native: np.ndarray, fill: float) -> np.ndarray:
        """Spread the window's pixels over the target."""
        if not np.array_equal(self.cols, np.arange(native.shape[1])):
            native = take_columns(native, self.cols)
        if not np.array_equal(self.rows, np.arange(native.shape[0])):
            native = native.take(self.rows, axis=0)
        if native.shape == self.shape:
            return native
        whole = np.full(self.shape, fill, native.dtype)
        whole[self.covered] = native
        return whole


@dataclass(frozen=True)
class Warp:
    """Each target pixel has a source pixel of its own; one past the last means none."""

    window: GeoBox
    index: np.ndarray

    def apply(self, native: np.ndarray, fill: float) -> np.ndarray:
        """Spread the window's pixels over the target."""
        return np.append(native.ravel(), native.dtype.type(fill)).take(self.index)


@lru_cache(maxsize=16)
def place(source: PixelGrid, target: GeoBox) -> Repeat | Warp | None:
    """How to take nearest neighbours from `source` for `target`; None if they do not overlap."""
    inverse = ~Affine(*source.transform)
    if same_crs(source.crs, crs_of(target)) and inverse.b == inverse.d == 0:
        x, y = centres(target)
        rows = whole_pixel(inverse.e * y.ravel() + inverse.f)
        return _repeat(source, rows, whole_pixel(inverse.a * x.ravel() + inverse.c))
    x, y = _projected_centres(target, source.crs)
    with np.errstate(invalid="ignore"):  # Centres that the source's CRS cannot show are infinite.
        rows = whole_pixel(inverse.d * x + inverse.e * y + inverse.f)
        return _warp(source, rows, whole_pixel(inverse.a * x + inverse.b * y + inverse.c))


@lru_cache(maxsize=3)
def _projected_centres(target: GeoBox, crs: str) -> tuple[np.ndarray, np.ndarray]:
    return move_points(*centres(target), crs_of(target), crs)


def _repeat(source: PixelGrid, rows: np.ndarray, cols: np.ndarray) -> Repeat | None:
    down = np.flatnonzero((rows >= 0) & (rows < source.shape[0]))
    across = np.flatnonzero((cols >= 0) & (cols < source.shape[1]))
    if not (down.size and across.size):
        return None
    covered = slice(down[0], down[-1] + 1), slice(across[0], across[-1] + 1)
    window, top, left = _window(source, rows[down], cols[across])
    return Repeat(window, (rows.size, cols.size), covered, rows[down] - top, cols[across] - left)


def _warp(source: PixelGrid, rows: np.ndarray, cols: np.ndarray) -> Warp | None:
    covered = (rows >= 0) & (rows < source.shape[0]) & (cols >= 0) & (cols < source.shape[1])
    if not covered.any():
        return None
    window, top, left = _window(source, rows[covered], cols[covered])
    index = (rows - top) * window.width + (cols - left)
    return Warp(window, np.where(covered, index, window.width * window.height))


def _window(source: PixelGrid, rows: np.ndarray, cols: np.ndarray) -> tuple[GeoBox, int, int]:
    top, left = int(rows.min()), int(cols.min())
    return source.geobox[top : int(rows.max()) + 1, left : int(cols.max()) + 1], top, left
