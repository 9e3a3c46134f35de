"""Continuous rasters on another grid: interpolated where coarser, averaged where finer.

Positions are counted on a lattice that is fixed for the whole run, so tiles agree at their edges.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from affine import Affine
from odc.geo.geobox import GeoBox

from cubes.cube.grid import finest_grid
from cubes.cube.rasters import Raster
from cubes.geometry import centres, crs_of, move_points, pixel_metres

_MOST_SAMPLES = 16  # Per side of an output pixel.
_STRIP_SAMPLES = 2**22
_STEPS = 4096  # Positions are rounded to this part of a pixel, beyond any tile's rounding error.


@dataclass(frozen=True)
class Surface:
    """A raster of a continuous quantity, such as elevation."""

    raster: Raster
    lattice: GeoBox
    """The grid on whose pixels, extended without end, the raster is worked on."""
    samples: int = 1
    """Per side of such a pixel, how many of the raster's own are averaged."""

    @classmethod
    def of(cls, raster: Raster, grid: GeoBox) -> "Surface":
        """The raster on its own lattice or, where that is much finer than `grid`, on the grid's."""
        own = finest_grid(raster.grids).geobox
        if pixel_metres(grid) < 2 * pixel_metres(own) and own.axis_aligned:
            return cls(raster, own)
        return cls(raster, grid, samples_per_side(raster, grid))

    def coarser(self, factor: int) -> "Surface":
        """The surface averaged over squares of `factor` lattice pixels."""
        lattice = GeoBox((1, 1), self.lattice.affine @ Affine.scale(factor), self.lattice.crs)
        return Surface(self.raster, lattice, self.samples * factor)

    def touching(self, grid: GeoBox, halo: int = 0) -> "Surface":
        """The same with only the scenes needed for `grid`, and `halo` lattice pixels around it."""
        reach = (halo + 3) * pixel_metres(self.lattice) / pixel_metres(grid)
        return replace(self, raster=self.raster.touching(grid.pad(math.ceil(2 * reach) + 1)))

    def around(self, x: np.ndarray, y: np.ndarray, crs: str, halo: int = 0) -> "Patch":
        """Read the lattice around some points, with `halo` more pixels on every side."""
        spans, rows, cols = window_around(self.lattice, x, y, crs, halo)
        moved = self.lattice.affine @ Affine.translation(spans[1].start, spans[0].start)
        window = GeoBox(tuple(span.stop - span.start for span in spans), moved, self.lattice.crs)
        return Patch(average(self.raster, window, self.samples), window, rows, cols)

    def read(self, grid: GeoBox) -> np.ndarray:
        """Values on `grid`, NaN where missing."""
        patch = self.around(*centres(grid), crs_of(grid))
        return patch.bilinear(patch.values)


@dataclass(frozen=True)
class Patch:
    """A window of a surface, with the fractional rows and columns of the points asked for."""

    values: np.ndarray
    window: GeoBox
    rows: np.ndarray
    cols: np.ndarray

    def nearest(self, layer: np.ndarray) -> np.ndarray:
        """A layer on the window, at the points: for classes and angles."""
        return layer[(self.rows + 0.5).astype("int64"), (self.cols + 0.5).astype("int64")]

    def bilinear(self, layer: np.ndarray) -> np.ndarray:
        """A layer on the window, at the points. Missing where the nearest pixel is."""
        top, left = self.rows.astype("int64"), self.cols.astype("int64")
        down, across = self.rows - top, self.cols - left
        total, weights = np.zeros(top.shape), np.zeros(top.shape)
        for row, row_weight in ((top, 1 - down), (top + 1, down)):
            for col, col_weight in ((left, 1 - across), (left + 1, across)):
                corner = layer[row, col]
                weight = np.where(np.isnan(corner), 0, row_weight * col_weight)
                total += weight * np.nan_to_num(corner)
                weights += weight
        known = ~np.isnan(self.nearest(layer))
        return np.divide(total, weights, out=np.full(top.shape, np.nan), where=known)


def window_around(
    lattice: GeoBox, x: np.ndarray, y: np.ndarray, crs: str, halo: int = 0
) -> tuple[tuple[slice, slice], np.ndarray, np.ndarray]:
    """The rows and columns of a lattice that surround some points, and their places within."""
    x, y = move_points(x, y, crs, crs_of(lattice))
    affine = lattice.affine
    rows = np.round(((y - affine.f) / affine.e - 0.5) * _STEPS) / _STEPS
    cols = np.round(((x - affine.c) / affine.a - 0.5) * _STEPS) / _STEPS
    top, left = (math.floor(axis.min()) - halo for axis in (rows, cols))
    bottom, right = (math.floor(axis.max()) + halo + 2 for axis in (rows, cols))
    return (slice(top, bottom), slice(left, right)), rows - top, cols - left


def samples_per_side(raster: Raster, grid: GeoBox) -> int:
    """How finely a pixel of `grid` must be sampled to meet all the raster's pixels in it."""
    ratio = pixel_metres(grid) / pixel_metres(finest_grid(raster.grids).geobox)
    return min(_MOST_SAMPLES, max(1, math.ceil(ratio - 0.01)))


def supersample(raster: Raster, grid: GeoBox, samples: int) -> Iterator[tuple[slice, np.ndarray]]:
    """Strips of `grid`: their rows, and `samples` squared nearest values (y, x, sample) each."""
    step = max(1, _STRIP_SAMPLES // (grid.width * samples**2))
    for top in range(0, grid.height, step):
        rows = slice(top, min(top + step, grid.height))
        height, width = rows.stop - top, grid.width
        affine = grid.affine @ Affine.translation(0, top) @ Affine.scale(1 / samples)
        fine = raster.read(GeoBox((height * samples, width * samples), affine, grid.crs))
        blocks = fine.reshape(height, samples, width, samples).swapaxes(1, 2)
        yield rows, blocks.reshape(height, width, -1)


def average(raster: Raster, grid: GeoBox, samples: int, cover: float = 0.5) -> np.ndarray:
    """The mean over each pixel of `grid`; NaN where less than `cover` of it has values."""
    result = np.full(grid.shape, np.nan)
    for rows, values in supersample(raster, grid, samples):
        count = np.isfinite(values).sum(axis=-1)
        enough = count >= max(1, cover * samples**2)
        np.divide(np.nansum(values, axis=-1), count, out=result[rows], where=enough)
    return result
