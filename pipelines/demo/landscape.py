"""A simulated landscape: rectangular fields whose crops green up and ripen in their own time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import geopandas as gpd
import numpy as np
import shapely
from affine import Affine
from odc.geo.geobox import GeoBox

from cubes.catalog.scenes import pixel_grid
from cubes.cube.placement import place
from cubes.geometry import bounds_of, crs_of


@dataclass(frozen=True)
class Crop:
    """Days of the year on which the canopy is half grown and half gone, and its looks."""

    green_up: float
    senescence: float
    cover: float
    brightness: float = 1.0
    """Of its leaves in the near infrared."""


CROPS = {
    "maize": Crop(165, 268, 0.95),
    "soybean": Crop(178, 255, 0.92, brightness=1.12),
    "winter wheat": Crop(70, 190, 0.9, brightness=0.95),
    "potato": Crop(150, 235, 0.85, brightness=1.08),
    "grass": Crop(55, 325, 0.72, brightness=0.9),
}

SPECTRA = {  # Reflectance of bare soil and of a closed canopy.
    "blue": (0.08, 0.025),
    "green": (0.11, 0.06),
    "red": (0.15, 0.03),
    "rededge1": (0.18, 0.10),
    "rededge2": (0.20, 0.34),
    "rededge3": (0.22, 0.43),
    "nir": (0.24, 0.46),
    "nir08": (0.25, 0.47),
    "swir16": (0.33, 0.19),
    "swir22": (0.27, 0.08),
}


def square_grid(size: int, resolution: float = 10) -> GeoBox:
    """A grid in the farmland of northern France."""
    affine = Affine(resolution, 0, 520_020, 0, -resolution, 5_500_020)
    return GeoBox((size, size), affine, "EPSG:32631")


class Landscape:
    """Fields on a grid, each with a crop and its own sowing date, vigour and soil."""

    def __init__(
        self,
        grid: GeoBox,
        *,
        crops: Sequence[str] = tuple(CROPS),
        field_size: int = 24,
        seed: int = 0,
    ) -> None:
        rng = np.random.default_rng(seed)
        self.grid = grid
        self.windows = list(_parcels(slice(0, grid.height), slice(0, grid.width), field_size, rng))
        count = len(self.windows)
        self.crops = np.array(crops)[rng.permutation(count) % len(crops)]
        self.delay = rng.normal(0, 6, count)
        """Days by which each field is late."""
        self.vigour, self.soil = rng.uniform(0.88, 1.04, count), rng.uniform(0.8, 1.2, count)
        self.field = np.empty(grid.shape, "int32")
        for number, window in enumerate(self.windows):
            self.field[window] = number

    def fields(self) -> gpd.GeoDataFrame:
        """The true crop of every field."""
        shapes = [shapely.box(*bounds_of(self.grid[window])) for window in self.windows]
        return gpd.GeoDataFrame({"crop": self.crops}, geometry=shapes, crs=crs_of(self.grid))

    def fields_on(self, grid: GeoBox) -> np.ndarray:
        """The number of the field under each pixel of another grid; -1 beyond the landscape."""
        own = pixel_grid(crs_of(self.grid), tuple(self.grid.affine), tuple(self.grid.shape))
        placement = place(own, grid)
        if placement is None:
            return np.full(grid.shape, -1)
        window: Any = self.grid.overlap_roi(placement.window)
        return placement.apply(self.field[window], -1)

    def cover(self, moment: datetime) -> np.ndarray:
        """The share of each field's ground that green leaves cover."""
        day = moment.timetuple().tm_yday - self.delay
        rise, fall, peak = np.array(
            [
                (CROPS[name].green_up, CROPS[name].senescence, CROPS[name].cover)
                for name in self.crops
            ]
        ).T
        return peak * self.vigour * (np.tanh((day - rise) / 18) - np.tanh((day - fall) / 18)) / 2

    def reflectance(self, band: str, moment: datetime) -> np.ndarray:
        """Each field's reflectance: soil and leaves mixed by cover."""
        soil, leaf = SPECTRA[band]
        brightness = np.array([CROPS[name].brightness for name in self.crops]) if leaf > 0.3 else 1
        cover = self.cover(moment)
        return (1 - cover) * soil * self.soil + cover * leaf * brightness


def _parcels(
    rows: slice, cols: slice, size: int, rng: np.random.Generator
) -> Iterator[tuple[slice, slice]]:
    """Cut a window across its longer side until the parts are about `size` pixels wide."""
    height, width = rows.stop - rows.start, cols.stop - cols.start
    if max(height, width) < size * rng.uniform(1.2, 2):
        yield rows, cols
        return
    longer = rows if height > width else cols
    cut = longer.start + max(1, round(max(height, width) * rng.uniform(0.35, 0.65)))
    for half in (slice(longer.start, cut), slice(cut, longer.stop)):
        yield from _parcels(*((half, cols) if height > width else (rows, half)), size, rng)
