"""Tiles: the blocks of the output grid that are the unit of work."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import shapely
from odc.geo.geobox import GeoBox

from cubes.errors import InputError

MOST_TILES = 1_000_000


@dataclass(frozen=True)
class Tile:
    """A block of the `whole` grid, with a `halo` of pixels that are read but not written."""

    key: str
    whole: GeoBox
    core: tuple[slice, slice]
    halo: int = 0

    @property
    def window(self) -> tuple[slice, slice]:
        """The rows and columns with the halo, which may reach beyond the grid."""
        rows, cols = (slice(part.start - self.halo, part.stop + self.halo) for part in self.core)
        return rows, cols

    @property
    def grid(self) -> GeoBox:
        """The tile's pixels, halo included."""
        rows, cols = self.window
        moved = self.whole.translate_pix(cols.start, rows.start)
        return GeoBox((rows.stop - rows.start, cols.stop - cols.start), moved.affine, moved.crs)

    def trim(self, values: np.ndarray) -> np.ndarray:
        """An array on `grid` without the halo."""
        height, width = values.shape[-2:]
        return values[..., self.halo : height - self.halo, self.halo : width - self.halo]


@dataclass(frozen=True)
class Tiling:
    """A grid cut into squares of `size` pixels from its top left corner."""

    grid: GeoBox
    size: int

    def __post_init__(self) -> None:
        if (count := self.shape[0] * self.shape[1]) > MOST_TILES:
            raise InputError(
                f"The grid makes {count:,} tiles of {self.size} pixels; the limit is "
                f"{MOST_TILES:,}. Raise `tile_size`, or split the `area` over several runs."
            )

    @property
    def shape(self) -> tuple[int, int]:
        """The number of tiles down and across."""
        return -(-self.grid.height // self.size), -(-self.grid.width // self.size)

    @staticmethod
    def key(row: int, col: int) -> str:
        return f"r{row:04d}c{col:04d}"

    @staticmethod
    def nearness(key: str) -> int:
        """Sorts tiles along a Z curve, so that those which share a source block come together."""
        row, col = (int(f"{int(number):b}", 4) for number in key[1:].split("c"))
        return 2 * row + col

    def keys(self, chosen: np.ndarray) -> list[str]:
        """The keys of the tiles that are true in an array of `shape`."""
        return [self.key(row, col) for row, col in np.argwhere(chosen).tolist()]

    def deal(self, pixels: pd.DataFrame) -> dict[str, pd.DataFrame]:
        """The rows of a table with `row` and `col`, by the key of their tile."""
        groups = pixels.groupby([pixels["row"] // self.size, pixels["col"] // self.size])
        return {self.key(*where): rows for where, rows in groups}

    def tile(self, key: str, halo: int = 0) -> Tile:
        starts = (int(number) * self.size for number in key[1:].split("c"))
        ends = zip(starts, self.grid.shape, strict=True)
        rows, cols = (slice(start, min(start + self.size, end)) for start, end in ends)
        return Tile(key, self.grid, (rows, cols), halo)

    def meeting(self, shape: shapely.Geometry | None) -> np.ndarray:
        """Which tiles a shape in the grid's CRS touches; all for None."""
        if shape is None:
            return np.ones(self.shape, bool)
        affine = self.grid.affine
        y = (affine.f + affine.e * self.size * np.arange(self.shape[0] + 1))[:, None]
        x = affine.c + affine.a * self.size * np.arange(self.shape[1] + 1)
        shapely.prepare(shape)
        return shapely.intersects(shape, shapely.box(x[:-1], y[1:], x[1:], y[:-1]))

    def spans(self, boxes: np.ndarray) -> np.ndarray:
        """For boxes (west, south, east, north) the first and one past the last row and column."""
        affine = self.grid.affine
        cols = (boxes[:, [0, 2]] - affine.c) / (affine.a * self.size)
        rows = (boxes[:, [3, 1]] - affine.f) / (affine.e * self.size)
        spans = [
            np.floor(rows[:, 0]),
            np.ceil(rows[:, 1]),
            np.floor(cols[:, 0]),
            np.ceil(cols[:, 1]),
        ]
        return np.clip(np.column_stack(spans), 0, np.repeat(self.shape, 2)).astype("int64")
