"""Choosing the pixels to train on.

Every random choice is a hash of the pixel's place on the whole grid, so it is the same for any
tiling and any order of the labels.
"""

import math
from collections import Counter
from dataclasses import dataclass
from typing import Annotated

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from odc.geo.geobox import GeoBox
from pydantic import Field

from cubes.cells import Cells
from cubes.geometry import (
    LONLAT,
    bounds_of,
    centres,
    crs_name,
    crs_of,
    move_points,
    move_vertices,
    pixels_at,
)
from cubes.settings import Settings

_LARGEST_WINDOW = 250_000  # Pixels tested per polygon; larger ones are tested on a lattice.


class Sampling(Settings):
    """How many labelled pixels are used."""

    per_class: Annotated[int, Field(ge=1)] = 10_000
    """The most samples of a class per cell and season. From a raster, that many on average."""
    per_polygon: Annotated[int, Field(ge=1)] = 200
    """The most samples from one polygon per season."""
    seed: Annotated[int, Field(ge=0, lt=2**31)] = 0
    """Another gives other random draws."""


def lottery(*keys: np.ndarray | int) -> np.ndarray:
    """A number in [0, 1) that looks random but follows from the integer `keys`."""
    state = np.zeros(np.broadcast_shapes(*map(np.shape, keys), (1,)), "uint64")
    for key in keys:  # SplitMix64's mixing function.
        state += np.asarray(key).astype("uint64")
        state += np.uint64(0x9E3779B97F4A7C15)
        state = (state ^ (state >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
        state = (state ^ (state >> 27)) * np.uint64(0x94D049BB133111EB)
        state ^= state >> 31
    return (state >> 11) / 2.0**53


@dataclass(frozen=True)
class Picker:
    """Picks pixels of a grid under points and polygons."""

    grid: GeoBox
    area: shapely.Geometry | None
    """In the grid's CRS."""
    sampling: Sampling
    cells: Cells

    def pick(self, labels: gpd.GeoDataFrame) -> tuple[pd.DataFrame, Counter[str]]:
        """The `row`, `col`, `label` and `group` of the chosen pixels, and what was left out.

        A pixel belongs to a polygon that holds its centre. A `group` stands for one geometry.
        """
        shapes = self._on_grid(labels)
        near = shapely.intersects(self._extent(), shapes["shape"].values)
        left_out = Counter({"outside the area": int((~near).sum())})
        shapes = shapes[near]
        x, y = shapely.get_coordinates(shapely.point_on_surface(shapes["shape"].values)).T
        cell = self.cells.number(*move_points(x, y, crs_of(self.grid), LONLAT))
        parts = [self._no_pixels()]
        for _, members in shapes.groupby([cell, "label"]):
            pixels = self._candidates(members)
            clear = self._unambiguous(pixels, shapes)
            left_out["pixels in polygons of different classes"] += int((~clear).sum())
            # First pixels of all polygons come before second ones: variety beats repetition.
            ranked = pixels[clear].sort_values(["rank", "ticket", "group"])
            parts.append(ranked.head(self.sampling.per_class))
            left_out["over `per_class`"] += len(members) - len(members[: self.sampling.per_class])
        return pd.concat(parts, ignore_index=True)[["row", "col", "label", "group"]], +left_out

    def _on_grid(self, labels: gpd.GeoDataFrame) -> pd.DataFrame:
        source, target = crs_name(labels.crs), crs_of(self.grid)
        shapes, names = labels.geometry.to_numpy(), labels["label"].to_numpy()
        is_points = shapely.get_dimensions(shapes) == 0
        points, origin = shapely.get_parts(shapes[is_points], return_index=True)
        shapes = np.concatenate([points, shapes[~is_points]])
        names = np.concatenate([names[is_points][origin], names[~is_points]])
        groups = pd.util.hash_array(shapely.to_wkb(shapes, output_dimension=2, hex=True))
        moved = move_vertices(shapes, source, target)
        moved[~np.isfinite(shapely.bounds(moved)).all(axis=1)] = None
        return pd.DataFrame(
            {"shape": moved, "label": names, "group": (groups >> 1).astype("int64")}
        )

    def _extent(self) -> shapely.Geometry:
        extent = shapely.box(*bounds_of(self.grid))
        extent = extent if self.area is None else extent.intersection(self.area)
        shapely.prepare([extent, self.area])
        return extent

    def _candidates(self, members: pd.DataFrame) -> pd.DataFrame:
        """Up to `per_polygon` pixels of each shape of one class, ranked within their shape."""
        seed, cap = self.sampling.seed, self.sampling.per_class
        members = members.iloc[np.argsort(lottery(members["group"].to_numpy(), seed))[:cap]]
        most = min(self.sampling.per_polygon, 8 * math.ceil(cap / len(members)))
        shapes = members["shape"].to_numpy()
        anchors = shapely.get_coordinates(shapely.point_on_surface(shapes))
        rows, cols = pixels_at(self.grid, *anchors.T)
        is_point = shapely.get_dimensions(shapes) == 0
        found = [np.stack([rows, cols, np.arange(len(shapes)), 0 * rows])[:, is_point]]
        for n in np.flatnonzero(~is_point):
            down, across = self._pixels_in(shapes[n])
            if not down.size:  # Too small to hold a centre: it labels the pixel it lies in.
                down, across = rows[n : n + 1], cols[n : n + 1]
            order = np.argsort(lottery(down, across, seed))[:most]
            found.append(np.stack([down[order], across[order], 0 * order + n, range(len(order))]))
        row, col, member, rank = np.concatenate(found, axis=1)
        pixels = members.iloc[member, 1:].assign(row=row, col=col, rank=rank)
        pixels = pixels.assign(ticket=lottery(row, col, seed), is_point=is_point[member])
        return pixels[(row >= 0) & (row < self.grid.height) & (col >= 0) & (col < self.grid.width)]

    def _pixels_in(self, polygon: shapely.Geometry) -> tuple[np.ndarray, np.ndarray]:
        west, south, east, north = polygon.bounds
        rows, cols = pixels_at(self.grid, np.array([west, east]), np.array([north, south]))
        (top, bottom), (left, right) = (
            rows.clip(0, self.grid.height - 1),
            cols.clip(0, self.grid.width - 1),
        )
        step = math.ceil(math.sqrt((bottom - top + 1) * (right - left + 1) / _LARGEST_WINDOW))
        rows, cols = np.mgrid[top : bottom + 1 : step, left : right + 1 : step].reshape(2, -1)
        x, y = centres(self.grid, rows, cols)
        shapely.prepare(polygon)
        keep = shapely.contains_xy(polygon, x, y)
        shapely.destroy_prepared(polygon)
        if self.area is not None:
            keep[keep] = shapely.intersects_xy(self.area, x[keep], y[keep])
        return rows[keep], cols[keep]

    def _unambiguous(self, pixels: pd.DataFrame, shapes: pd.DataFrame) -> np.ndarray:
        """False for a polygon's pixels that a polygon of another class claims too."""
        keep = np.ones(len(pixels), bool)
        if len(pixels) and not pixels["is_point"].all():
            spots = shapely.points(*centres(self.grid, pixels["row"].values, pixels["col"].values))
            rivals = shapes["shape"].to_numpy()[shapes["label"] != pixels["label"].iloc[0]]
            keep[shapely.STRtree(spots).query(rivals, predicate="contains")[1]] = False
        return keep | pixels["is_point"].to_numpy()

    @staticmethod
    def _no_pixels() -> pd.DataFrame:
        types = {"row": "int64", "col": "int64", "label": object, "group": "int64"}
        return pd.DataFrame({name: pd.Series(dtype=dtype) for name, dtype in types.items()})
