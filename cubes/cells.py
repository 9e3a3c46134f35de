"""Cells: the squares of longitude and latitude, or the regions, that each get their own model."""

import math
import re
from collections.abc import Mapping
from typing import Annotated, Any, Self

import numpy as np
import shapely
from pydantic import Field, PrivateAttr, model_validator

from cubes.geometry import Bounds
from cubes.settings import Settings

ELSEWHERE = "elsewhere"
"""The name of what lies in no region."""


class Outline(tuple[float, float, float, float]):
    """A region's bounds, which also know its `shape`. They go wherever a cell's bounds do."""

    shape: shapely.Geometry

    @classmethod
    def of(cls, shape: shapely.Geometry) -> "Outline":
        outline = cls(shape.bounds)
        outline.shape = shape
        return outline


class Cells(Settings):
    """The grid of local models, as in Di Tommaso et al. (2023), 3.3 and 3.5."""

    size: Annotated[float, Field(ge=0.0001, le=360)] = 5.0
    """A cell's side in degrees."""
    buffer: Annotated[float, Field(ge=0)] | None = None
    """Degrees around a cell in which its model also trains and competes. A tenth of `size`."""
    min_samples: Annotated[int, Field(ge=2)] = 100
    """A cell that holds fewer samples uses the model pooled over all cells."""
    _regions: dict[str, Outline] = PrivateAttr(default_factory=dict)
    _buffered: dict[str, Outline] = PrivateAttr(default_factory=dict)

    @model_validator(mode="after")
    def _buffer_within_neighbours(self) -> Self:
        if self.margin > self.size:
            raise ValueError("`buffer` may not exceed `size`.")
        return self

    @property
    def margin(self) -> float:
        usual = 0 if self._regions else self.size / 10
        return usual if self.buffer is None else self.buffer

    @property
    def has_regions(self) -> bool:
        return bool(self._regions)

    def with_regions(self, shapes: Mapping[str, shapely.Geometry]) -> Self:
        """The same settings with regions, in longitude and latitude, in place of squares."""
        cells = self.model_copy()
        cells._regions = cells._buffered = {n: Outline.of(shape) for n, shape in shapes.items()}
        if self.buffer:
            cells._buffered = {n: Outline.of(s.buffer(self.buffer)) for n, s in shapes.items()}
        return cells

    def to_json(self) -> dict[str, Any]:
        """What a saved model keeps."""
        shapes = {name: outline.shape.wkb_hex for name, outline in self._regions.items()}
        return self.model_dump(include=set(Cells.model_fields)) | (
            {"shapes": shapes} if shapes else {}
        )

    @staticmethod
    def from_json(entry: Mapping[str, Any]) -> "Cells":
        cells = Cells.parse({key: value for key, value in entry.items() if key != "shapes"})
        shapes = {name: shapely.from_wkb(text) for name, text in entry.get("shapes", {}).items()}
        return cells.with_regions(shapes) if shapes else cells

    def number(self, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
        """For each point an integer that stands for the cell that holds it."""
        if self._regions:
            return self._region_numbers(np.asarray(lon), np.asarray(lat))
        col, row = (np.floor(np.asarray(v) / self.size).astype("int64") for v in (lon, lat))
        return (col + _SHIFT) * 2 * _SHIFT + row + _SHIFT

    def name(self, number: int) -> str:
        """A cell's name, after its south-west corner.

        >>> Cells().name(Cells().number(-56.0, 12.0))
        'N10W60'
        """
        if self._regions:
            return [*self._regions, ELSEWHERE][int(number)]
        col, row = (part - _SHIFT for part in divmod(int(number), 2 * _SHIFT))
        west, south = round(col * self.size, 8), round(row * self.size, 8)
        return f"{'NS'[south < 0]}{abs(south):.10g}{'EW'[west < 0]}{abs(west):.10g}"

    def bounds(self, name: str, *, buffered: bool = True) -> Bounds:
        """The west, south, east and north edges of the cell of this name."""
        if self._regions:
            return (self._buffered if buffered else self._regions).get(name, _NOWHERE)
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
        if self._regions:
            return [name for name, own in self._regions.items() if boxes_meet(own, bounds)]
        west, south, east, north = (edge / self.size for edge in bounds)
        return [
            self.name(int(self.number(*np.array([col + 0.5, row + 0.5]) * self.size)))
            for col in range(math.floor(west), max(math.floor(west) + 1, math.ceil(east)))
            for row in range(math.floor(south), max(math.floor(south) + 1, math.ceil(north)))
        ]

    def overlapping(self, area: shapely.Geometry) -> list[str]:
        """The names of the cells that share more than an edge with an area."""
        names = self.covering(area.bounds)
        shapes = np.array([shape_of(self.bounds(name, buffered=False)) for name in names], object)
        shapely.prepare(area)
        shared = shapely.intersects(area, shapes) & ~shapely.touches(area, shapes)
        return [name for name, is_shared in zip(names, shared, strict=True) if is_shared]

    def reaching(self, lon: np.ndarray, lat: np.ndarray) -> list[str]:
        """The names of the cells whose buffers may hold some of the points."""
        if self._regions:
            box = (lon.min(), lat.min(), lon.max(), lat.max()) if lon.size else _NOWHERE
            return [name for name, own in self._buffered.items() if boxes_meet(own, box)]
        steps = (-self.margin, 0, self.margin)
        moved = (self.number(lon + dx, lat + dy) for dx in steps for dy in steps)
        return [self.name(number) for number in sorted({n for m in moved for n in np.unique(m)})]

    def _region_numbers(self, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
        """Where regions overlap the first one counts."""
        numbers = np.full(lon.shape, len(self._regions))
        near = set(self.reaching(lon, lat))
        for number, (name, outline) in reversed(list(enumerate(self._regions.items()))):
            if name in near:
                numbers[within(outline, lon, lat)] = number
        return numbers


_NOWHERE = Outline.of(shapely.Polygon())
_SHIFT = 2**22  # Makes rows and columns positive, at the smallest size too.


def within(bounds: Bounds, lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """Which points lie in a box, or a region. A box's west and south edges belong to it."""
    west, south, east, north = bounds
    found = (lon >= west) & (lon < east) & (lat >= south) & (lat < north)
    if isinstance(bounds, Outline):
        found = np.array(found)
        # A copy: a prepared shape may not be shared between threads.
        shape = shapely.from_wkb(bounds.shape.wkb)
        shapely.prepare(shape)
        found[found] = shapely.intersects_xy(shape, lon[found], lat[found])
    return found


def encloses(bounds: Bounds, box: Bounds) -> bool:
    """Whether all of `box` lies in a cell's `bounds`."""
    corners = within(bounds, np.array(box[::2]), np.array(box[1::2])).all()
    return bool(corners and shape_of(bounds).covers(shapely.box(*box)))


def shape_of(bounds: Bounds) -> shapely.Geometry:
    """A cell's polygon."""
    return bounds.shape if isinstance(bounds, Outline) else shapely.box(*bounds)


def boxes_meet(first: Bounds, second: Bounds) -> bool:
    """Whether two boxes share any point."""
    return all(first[n] <= second[n + 2] and second[n] <= first[n + 2] for n in (0, 1))
