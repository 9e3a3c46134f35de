"""Sampling frames: equal-area blocks ranked into strata, and the strata of any pixel."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import shapely
from affine import Affine
from odc.geo.geobox import GeoBox

from cubes.areas import clip_to, inside
from cubes.assess.pixel_areas import interpolate
from cubes.cube.rasters import Raster
from cubes.errors import InputError
from cubes.geometry import LONLAT, Window, centres, crs_of, move_points, move_shape

OUTSIDE = 255
"""The stratum of a pixel outside the frame."""

MOST_BLOCKS = 2_000_000

_WINDOW = 1024


@dataclass(frozen=True)
class Frame:
    """Gives each pixel's stratum, as its row in the strata table; by default the first."""

    shapes: Sequence[shapely.Geometry] | None = None
    """Each stratum, in the CRS of the grids that are asked for."""
    raster: Raster | None = None
    codes: Sequence[int] = ()
    """Each stratum's value in the raster."""

    def touching(self, grid: GeoBox) -> "Frame":
        shapes = self.shapes and [clip_to(shape, grid) for shape in self.shapes]
        return replace(self, shapes=shapes, raster=self.raster and self.raster.touching(grid))

    def strata(self, grid: GeoBox) -> np.ndarray:
        if self.raster:
            return recode(self.raster.read_codes(grid), {c: n for n, c in enumerate(self.codes)})
        found = np.full(grid.shape, OUTSIDE, "uint8")
        for number, shape in enumerate(self.shapes or [None]):
            if shape is None or not shape.is_empty:
                held = inside(shape, grid)
                found[... if held is None else held] = number
        return found


def recode(codes: np.ndarray, strata: Mapping[int, int]) -> np.ndarray:
    """The stratum of each code; `OUTSIDE` for those that have none."""
    places = pd.Index(list(strata), dtype="float64").get_indexer(codes.ravel())
    return np.array([*strata.values(), OUTSIDE], "uint8")[places].reshape(codes.shape)


def windows(grid: GeoBox, within: Window | None = None) -> Iterator[Window]:
    """A grid, or part of it, in pieces that fit in memory."""
    rows, cols = within or (slice(0, grid.height), slice(0, grid.width))
    for top in range(rows.start, rows.stop, _WINDOW):
        for left in range(cols.start, cols.stop, _WINDOW):
            yield np.s_[top : min(top + _WINDOW, rows.stop), left : min(left + _WINDOW, cols.stop)]


@dataclass(frozen=True)
class Blocks:
    """Squares in an equal-area projection, numbered row by row and cut to an outline."""

    lattice: GeoBox
    outline: shapely.Geometry

    @classmethod
    def covering(cls, outline: shapely.Geometry, crs: str, metres: float) -> "Blocks":
        """Blocks in Lambert's azimuthal projection about the middle of an outline in `crs`."""
        middle = outline.envelope.centroid
        lon, lat = map(float, move_points(middle.x, middle.y, crs, LONLAT))
        own = f"+proj=laea +lat_0={lat:.4f} +lon_0={lon:.4f} +datum=WGS84 +units=m"
        moved = move_shape(outline, crs, own)
        west, south, east, north = moved.bounds
        shape = int((north - south) // metres) + 1, int((east - west) // metres) + 1
        if shape[0] * shape[1] > MOST_BLOCKS:
            raise InputError(
                f"Blocks of {metres:g} m make {shape[0] * shape[1]:,}, and the limit is "
                f"{MOST_BLOCKS:,}. Raise --block-size, which is in metres."
            )
        return cls(GeoBox(shape, Affine(metres, 0, west, 0, -metres, north), own), moved)

    def __len__(self) -> int:
        return self.lattice.height * self.lattice.width

    @property
    def crs(self) -> str:
        return str(self.lattice.crs)

    def numbers(self, grid: GeoBox, window: Window) -> np.ndarray:
        """The block that holds the centre of each pixel in a window of `grid`."""

        def place(rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
            return np.array(move_points(*centres(grid, rows, cols), crs_of(grid), self.crs))

        (x, y), affine = np.nan_to_num(interpolate(grid, window, place)), self.lattice.affine
        rows = np.clip((y - affine.f) / affine.e, 0, self.lattice.height - 1).astype("int64")
        cols = np.clip((x - affine.c) / affine.a, 0, self.lattice.width - 1).astype("int64")
        return rows * self.lattice.width + cols

    def shapes(self, numbers: np.ndarray) -> np.ndarray:
        (rows, cols), affine = np.divmod(numbers, self.lattice.width), self.lattice.affine
        x, y = affine.c + affine.a * (cols + [[0], [1]]), affine.f + affine.e * (rows + [[1], [0]])  # noqa: RUF005
        boxes = shapely.box(x[0], y[0], x[1], y[1])
        shapely.prepare(self.outline)
        cut = ~shapely.contains(self.outline, boxes)
        boxes[cut] = shapely.intersection(boxes[cut], self.outline)
        return boxes


def rank_blocks(crop: np.ndarray, shares: Sequence[float]) -> np.ndarray:
    """Each block's stratum, where the richest blocks hold each of `shares` of the crop in turn.

    The block that completes a share belongs to its stratum. Those after the last are `OUTSIDE`,
    unless the shares add up to 1.

    >>> rank_blocks(np.array([10, 55, 1, 30, 4]), [0.5, 0.3, 0.15]).tolist()
    [2, 0, 255, 1, 255]
    """
    order, limits = np.argsort(-crop, kind="stable"), np.cumsum(shares)
    before = (np.cumsum(crop[order]) - crop[order]) / crop.sum()
    ranked = np.searchsorted(limits - 1e-12, before, side="right")
    beyond = len(shares) - 1 if limits[-1] > 1 - 1e-9 else OUTSIDE
    return np.where(ranked == len(shares), beyond, ranked)[np.argsort(order)]
