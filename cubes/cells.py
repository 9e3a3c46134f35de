"""Cells: the squares of longitude and latitude that each get a model of their own."""

import math
import re
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from cubes.geometry import Bounds
from cubes.settings import Settings


class Cells(Settings):
    """The grid of local models, as in Di Tommaso et al. (2023), 3.3 and 3.5."""

    size: Annotated[float, Field(ge=0.0001, le=360)] = 5.0
    """A cell's side in degrees."""
    buffer: Annotated[float, Field(ge=0)] | None = None
    """Degrees around a cell in which its model also trains and competes. A tenth of `size`."""
    min_samples: Annotated[int, Field(ge=2)] = 100
    """A cell that holds fewer samples uses the model pooled over all cells."""

    @model_validator(mode="after")
    def _buffer_within_neighbours(self) -> Self:
        if self.margin > self.size:
            raise ValueError("`buffer` may not exceed `size`.")
        return self

    @property
    def margin(self) -> float:
        return self.size / 10 if self.buffer is None else self.buffer

    def number(self, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
        """For each point an integer that stands for the cell that holds it."""
        col, row = (np.floor(np.asarray(v) / self.size).astype("int64") for v in (lon, lat))
        return (col + _SHIFT) * 2 * _SHIFT + row + _SHIFT

    def name(self, number: int) -> str:
        """A cell's name, after its south-west corner.

        >>> Cells().name(Cells().number(-56.0, 12.0))
        'N10W60'
        """
        col, row = (part - _SHIFT for part in divmod(int(number), 2 * _SHIFT))
        west, south = round(col * self.size, 8), round(row * self.size, 8)
        return f"{'NS'[south < 0]}{abs(south):.10g}{'EW'[west < 0]}{abs(west):.10g}"

    def bounds(self, name: str, *, buffered: bool = True) -> Bounds:
        """The west, south, east and north edges of the cell of this name."""
        _, north_south, lat, east_west, lon = re.split(r"([NSEW])", name)
        south = float(lat) * (-1 if north_south == "S" else 1)
        west = float(lon) * (-1 if east_west == "W" else 1)
        margin = self.margin if buffered else 0
        return (
            west - margin,
            south - margin,
            west + self.size + margin,
            south + self.size + margin,
        )

    def covering(self, bounds: Bounds) -> list[str]:
        """The names of the cells that a box touches."""
        west, south, east, north = (edge / self.size for edge in bounds)
        return [
            self.name(int(self.number(*np.array([col + 0.5, row + 0.5]) * self.size)))
            for col in range(math.floor(west), max(math.floor(west) + 1, math.ceil(east)))
            for row in range(math.floor(south), max(math.floor(south) + 1, math.ceil(north)))
        ]


_SHIFT = 2**22  # Makes rows and columns positive, at the smallest size too.


def within(bounds: Bounds, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """Which points lie in a box; its west and south edges belong to it."""
    west, south, east, north = bounds
    return (lon >= west) & (lon < east) & (lat >= south) & (lat < north)


def boxes_meet(first: Bounds, second: Bounds) -> bool:
    """Whether two boxes share any point."""
    return all(first[n] <= second[n + 2] and second[n] <= first[n + 2] for n in (0, 1))
