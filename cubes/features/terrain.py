"""Terrain from elevation, in true metres and true north on any grid."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from odc.geo.geobox import GeoBox

from cubes.cube.resampling import Surface
from cubes.features.landforms import REACH, Horizons
from cubes.geometry import LONLAT, centres, crs_of, move_points

_EQUATOR, _ECCENTRICITY_SQUARED = 6_378_137.0, 0.00669438  # WGS 84


def ground_steps(grid: GeoBox) -> np.ndarray:
    """Metres gained [east, north] by one pixel [down, across], as (2, 2, y, x)."""
    lon, lat = np.radians(move_points(*centres(grid.pad(1)), crs_of(grid), LONLAT))
    middle = lat[1:-1, 1:-1]
    flattening = 1 - _ECCENTRICITY_SQUARED * np.sin(middle) ** 2
    parallel = _EQUATOR * np.cos(middle) / np.sqrt(flattening)
    meridian = _EQUATOR * (1 - _ECCENTRICITY_SQUARED) / flattening**1.5

    def turns(angle: np.ndarray) -> np.ndarray:
        steps = np.array([angle[2:, 1:-1] - angle[:-2, 1:-1], angle[1:-1, 2:] - angle[1:-1, :-2]])
        return (steps - 2 * np.pi * np.round(steps / (2 * np.pi))) / 2

    return np.array([parallel * turns(lon), meridian * turns(lat)])


def gradient(elevation: np.ndarray, grid: GeoBox) -> tuple[np.ndarray, np.ndarray]:
    """The rise per metre to the east and to the north, by Horn's 3 by 3 weights.

    A missing neighbour is continued from the opposite one, so coasts and edges keep a slope.
    """
    padded, (height, width) = np.pad(elevation, 1, constant_values=np.nan), elevation.shape

    def rise(down: int, across: int) -> np.ndarray:
        ahead, behind = (
            padded[1 + sign * down :][:height, 1 + sign * across :][:, :width] - elevation
            for sign in (1, -1)
        )
        return np.where(
            np.isnan(ahead), -behind, np.where(np.isnan(behind), ahead, (ahead - behind) / 2)
        )

    south, east = np.nan_to_num(rise(1, 0)), np.nan_to_num(rise(0, 1))
    falling, rising = rise(1, 1), rise(-1, 1)
    falling = np.where(np.isnan(falling), east + south, falling)
    rising = np.where(np.isnan(rising), east - south, rising)
    down = (2 * south + falling - rising) / 4 + 0 * elevation
    across = (2 * east + falling + rising) / 4 + 0 * elevation
    (east_down, east_across), (north_down, north_across) = ground_steps(grid)
    determinant = east_down * north_across - east_across * north_down
    return (
        (down * north_across - across * north_down) / determinant,
        (across * east_down - down * east_across) / determinant,
    )


def slope(elevation: np.ndarray, grid: GeoBox) -> np.ndarray:
    """Degrees from the horizontal."""
    return np.degrees(np.arctan(np.hypot(*gradient(elevation, grid))))


def aspect(elevation: np.ndarray, grid: GeoBox) -> np.ndarray:
    """The direction in which the ground falls, in degrees clockwise from north; -1 where flat."""
    east, north = gradient(elevation, grid)
    return np.where((east == 0) & (north == 0), -1, np.degrees(np.arctan2(-east, -north)) % 360)


def hillshade(elevation: np.ndarray, grid: GeoBox) -> np.ndarray:
    """The light on the ground from 0 to 1, with the sun 45 degrees high in the north-west."""
    east, north = gradient(elevation, grid)
    facing = np.sqrt(0.5) + (east - north) / 2
    return np.maximum(facing / np.sqrt(1 + east**2 + north**2), 0)


def horizons(elevation: np.ndarray, grid: GeoBox) -> Horizons:
    """The lines of sight from which openness and geomorphons follow."""
    return Horizons.of(elevation, ground_steps(grid))


@dataclass(frozen=True)
class Derivative:
    """A layer that follows from elevation within `halo` pixels."""

    compute: Callable[[np.ndarray, GeoBox], Any]
    halo: int
    smooth: bool = True
    """False for classes and angles, which must not be interpolated."""
    take: Callable[[Any], np.ndarray] = np.asarray
    """Gives the layer from what `compute` gives, which several layers may share."""


def _itself(elevation: np.ndarray, grid: GeoBox) -> np.ndarray:
    return elevation


DERIVATIVES = {
    "elevation": Derivative(_itself, 0),
    "slope": Derivative(slope, 1),
    "aspect": Derivative(aspect, 1, smooth=False),
    "hillshade": Derivative(hillshade, 1),
    "positive_openness": Derivative(horizons, REACH, take=Horizons.positive_openness),
    "negative_openness": Derivative(horizons, REACH, take=Horizons.negative_openness),
    "geomorphon": Derivative(horizons, REACH, smooth=False, take=Horizons.geomorphon),
}


@dataclass(frozen=True)
class Terrain:
    """Layers derived on the elevation model's own pixels, then carried to where they are used."""

    surface: Surface
    layers: Mapping[str, Derivative]

    @classmethod
    def of(cls, surface: Surface, names: Sequence[str], scale: int = 1) -> "Terrain":
        """At a `scale` of 2, pixels are first averaged two by two, and names end in `_2x`."""
        suffix = f"_{scale}x" if scale > 1 else ""
        return cls(surface.coarser(scale), {name + suffix: DERIVATIVES[name] for name in names})

    @property
    def definitions(self) -> dict[str, str]:
        return {name: f"{name} from an elevation model" for name in self.layers}

    @property
    def halo(self) -> int:
        return max(layer.halo for layer in self.layers.values())

    def touching(self, grid: GeoBox) -> "Terrain":
        return replace(self, surface=self.surface.touching(grid, self.halo))

    def at(self, x: np.ndarray, y: np.ndarray, crs: str, year: int | None = None) -> np.ndarray:
        """The layers (layer, *points) at points of one tile. They are the same in every year."""
        patch = self.surface.around(x, y, crs, self.halo)
        needed = {layer.compute for layer in self.layers.values()}
        made = {compute: compute(patch.values, patch.window) for compute in needed}
        values = [
            (patch.bilinear if layer.smooth else patch.nearest)(layer.take(made[layer.compute]))
            for layer in self.layers.values()
        ]
        return np.array(values, "float32")
