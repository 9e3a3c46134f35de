"""Geometric temperatures: what latitude, season and elevation alone would give."""

from dataclasses import dataclass, replace
from datetime import date

import numpy as np
from odc.geo.geobox import GeoBox

from cubes.cube.resampling import Surface
from cubes.features.periods import MONTHS
from cubes.geometry import LONLAT, move_points

# After Kilibarda et al. (2014), as Hunter et al. (2025) compute them.
_COEFFICIENTS = {"min": (24.16453, 15.71751), "max": (37.03043, 15.43029)}
_COLDEST_DAY = 18
_LAPSE_RATE = 0.006


def geometric_temperature(
    kind: str, month: int, latitude: np.ndarray, elevation: np.ndarray
) -> np.ndarray:
    """The `min` or `max` temperature on the 15th of a month, in degrees Celsius."""
    equator, swing = _COEFFICIENTS[kind]
    day = date(2000, month, 15).timetuple().tm_yday
    winter = np.cos(2 * np.pi * (day - _COLDEST_DAY) / 365)
    phi = np.radians(latitude)
    cooling = swing * (np.abs(np.sin(phi)) + winter * np.sin(phi))
    return equator * np.cos(phi) - cooling - _LAPSE_RATE * elevation


@dataclass(frozen=True)
class GeometricTemperatures:
    """The 24 monthly minima and maxima, as a group of features."""

    elevation: Surface

    @property
    def definitions(self) -> dict[str, str]:
        return {
            f"geometric_{kind}_{month}": "temperature from latitude, month and elevation"
            for kind in _COEFFICIENTS
            for month in MONTHS
        }

    def touching(self, grid: GeoBox) -> "GeometricTemperatures":
        return replace(self, elevation=self.elevation.touching(grid))

    def at(self, x: np.ndarray, y: np.ndarray, crs: str, year: int | None = None) -> np.ndarray:
        """Temperatures (feature, *points). They are the same in every year."""
        patch = self.elevation.around(x, y, crs)
        elevation, latitude = patch.bilinear(patch.values), move_points(x, y, crs, LONLAT)[1]
        return np.array(
            [
                geometric_temperature(kind, month, latitude, elevation).astype("float32")
                for kind in _COEFFICIENTS
                for month in range(1, 13)
            ]
        )
