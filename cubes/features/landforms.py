"""Openness and geomorphons: what a pixel sees along eight lines of sight."""

from dataclasses import dataclass

import numpy as np

REACH = 10
"""Pixels along a line of sight, and as far on the diagonals."""

FORMS = (
    *("flat", "peak", "ridge", "shoulder", "spur"),
    *("slope", "hollow", "footslope", "valley", "pit"),
)
"""Geomorphons by their codes from 1, as GRASS numbers them."""

_FLAT_DEGREES = 1.0
_DIRECTIONS = [(down, across) for down in (-1, 0, 1) for across in (-1, 0, 1) if down or across]

# Jasiewicz and Stepinski (2013): a row per count of lower directions, a column per higher.
_ROWS = (
    (1, 1, 1, 8, 8, 9, 9, 9, 10),
    (1, 1, 8, 8, 8, 9, 9, 9),
    (1, 4, 6, 6, 7, 7, 9),
    (4, 4, 6, 6, 6, 7),
    (4, 4, 5, 6, 6),
    (3, 3, 5, 5),
    (3, 3, 3),
    (3, 3),
    (2,),
)
_FORM_OF = np.array([row + (0,) * (9 - len(row)) for row in _ROWS])


@dataclass(frozen=True)
class Horizons:
    """The highest and lowest angles (direction, y, x) to the ground, in degrees above level.

    A direction with no elevation in it, as over the sea or the model's edge, counts as level.
    """

    highest: np.ndarray
    lowest: np.ndarray
    known: np.ndarray

    @classmethod
    def of(cls, elevation: np.ndarray, steps: np.ndarray) -> "Horizons":
        """`steps` are the metres [east, north] of one pixel [down, across], as (2, 2, y, x)."""
        height, width = elevation.shape
        padded = np.pad(elevation, REACH, constant_values=np.nan)
        angles = np.empty((2, len(_DIRECTIONS), height, width), "float32")
        for n, (down, across) in enumerate(_DIRECTIONS):
            high, low = np.full((2, height, width), np.nan)
            for far in range(1, int(REACH / np.hypot(down, across)) + 1):
                there = padded[REACH + far * down :, REACH + far * across :][:height, :width]
                rise = (there - elevation) / far
                np.fmax(high, rise, out=high)
                np.fmin(low, rise, out=low)
            metres = np.hypot(*(down * steps[:, 0] + across * steps[:, 1]))
            angles[:, n] = np.degrees(np.arctan(np.nan_to_num([high, low]) / metres))
        return cls(angles[0], angles[1], ~np.isnan(elevation))

    def positive_openness(self) -> np.ndarray:
        """The mean angle from the zenith to the horizon: 90 on a plane, more on a peak."""
        return np.where(self.known, 90 - sum(self.highest) / len(_DIRECTIONS), np.nan)

    def negative_openness(self) -> np.ndarray:
        """The same from the nadir, below the ground: 90 on a plane, more in a pit."""
        return np.where(self.known, 90 + sum(self.lowest) / len(_DIRECTIONS), np.nan)

    def geomorphon(self) -> np.ndarray:
        """The code of one of the `FORMS`."""
        tilt = self.highest + self.lowest  # The nadir angle less the zenith angle.
        lower, higher = (tilt < -_FLAT_DEGREES).sum(axis=0), (tilt > _FLAT_DEGREES).sum(axis=0)
        return np.where(self.known, _FORM_OF[lower, higher], np.nan)
