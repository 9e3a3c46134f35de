"""Seasonally Weighted Average: a gap takes its value mostly from the same season of near years."""

from typing import Annotated

import numpy as np
from pydantic import Field

from cubes.jit import kernel
from cubes.settings import Settings

_LEAST_WEIGHT = 1e-30  # Still a number in single precision.
_LANES = 256


class SeasonalFill(Settings):
    """How fast an observation's weight falls. The defaults are those of Global Pasture Watch."""

    season: Annotated[float, Field(ge=0, le=200)] = 45
    """Decibels lost at the opposite time of the year."""
    year: Annotated[float, Field(ge=0, le=200)] = 2
    """Decibels lost per year of distance."""

    def weights(self, steps: np.ndarray, per_year: int) -> np.ndarray:
        """The weight (gap, observation) between `steps`, of which `per_year` make a year."""
        lag = np.abs(steps[:, None] - steps)
        apart = np.minimum(lag % per_year, per_year - lag % per_year)
        decibels = (2 * self.season * apart + self.year * lag) / per_year
        return np.maximum(10 ** (-decibels / 10), _LEAST_WEIGHT).astype("float32")


@kernel
def fill_weighted(series: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Fill NaN in float32 (step, pixel) with weighted means of the pixel's own observations.

    A matrix product would do, but its sums, and so the map, would depend on the tile's size.
    """
    steps, pixels = series.shape
    result = series.copy()
    value, known = np.zeros((steps, _LANES), np.float32), np.zeros((steps, _LANES), np.float32)
    total, mass = np.empty(_LANES, np.float32), np.empty(_LANES, np.float32)
    for start in range(0, pixels, _LANES):
        width = min(_LANES, pixels - start)
        for t in range(steps):
            for p in range(width):
                here = series[t, start + p]
                known[t, p] = here == here
                value[t, p] = here if here == here else 0
        for t in range(steps):
            total[:], mass[:] = 0, 0
            for other in range(steps):
                weight = weights[t, other]
                for p in range(_LANES):
                    total[p] += weight * value[other, p]
                    mass[p] += weight * known[other, p]
            for p in range(width):
                if not known[t, p]:
                    result[t, start + p] = total[p] / mass[p]
    return result
