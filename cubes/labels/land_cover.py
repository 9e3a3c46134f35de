"""Land cover as it bears on heights: water, desert, and the outliers of each class."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from odc.geo.geobox import GeoBox

from cubes.cube.rasters import Raster

UNKNOWN = -1
"""The class of a place that no land cover map shows."""
DESERT_HEIGHT = 0.001
"""Metres. Photons from below 0.5 m count as ground, so what a desert returns is noise."""

LEGENDS = {
    "glad": {"water": (*range(200, 208), 254), "desert": (0, 1)},
    "worldcover": {"water": (80,), "desert": (60,)},
    "esri-land-cover": {"water": (1,), "desert": (8,)},
}

_FEWEST_TO_TRIM = 100


@dataclass(frozen=True)
class LandCover:
    """A map of classes, with the codes that mean water and desert."""

    raster: Raster
    water: Collection[int]
    desert: Collection[int]

    def touching(self, grid: GeoBox) -> "LandCover":
        return replace(self, raster=self.raster.touching(grid))

    def read(self, grid: GeoBox) -> np.ndarray:
        """The class at each pixel's centre."""
        return np.nan_to_num(self.raster.read_codes(grid), nan=UNKNOWN).astype("int64")


def outliers(heights: pd.Series, classes: pd.Series, percent: float) -> pd.Series:
    """The heights among the lowest or highest `percent` of their class, if that has a hundred."""
    by_class = heights.groupby(classes)
    low, high = (by_class.transform("quantile", q) for q in (percent / 100, 1 - percent / 100))
    return ~heights.between(low, high) & (by_class.transform("size") >= _FEWEST_TO_TRIM)
