"""Where there is cropland, by one map or the union of several."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
from odc.geo.geobox import GeoBox

from cubes.cube.rasters import Raster
from cubes.errors import InputError

CROPLAND_CODES: dict[str, Collection[int]] = {
    "worldcover": (40,),
    "esri-land-cover": (5,),
    "cdl": (*range(1, 62), *range(66, 78), *range(204, 255)),
}
"""By sensor."""


@dataclass(frozen=True)
class Cropland:
    """Rasters, each with the codes that mean cropland; None for a mask of 0 and 1."""

    maps: tuple[tuple[Raster, Collection[int] | None], ...]

    def touching(self, grid: GeoBox) -> "Cropland":
        return replace(self, maps=tuple((r.touching(grid), codes) for r, codes in self.maps))

    def read(self, grid: GeoBox) -> np.ndarray:
        """True where any of the maps has cropland under a pixel's centre."""
        found = np.zeros(grid.shape, bool)
        for raster, codes in self.maps:
            values = raster.read_codes(grid)
            if codes is None and (others := values[np.abs(values - 0.5) > 0.5]).size:
                raise InputError(
                    f"The cropland mask {raster.scenes[0].id} holds {others[0]:g}, not just 0 and "
                    "1. List the codes that mean cropland, as in `classes: [40]`."
                )
            found |= np.isin(values, list(codes or (1,)))
        return found
