"""Single layers such as class maps, masks and elevation, from a file or a catalog."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from odc.geo.geobox import GeoBox

from cubes.catalog.duplicates import keep_newest
from cubes.catalog.items import Item, parse_item
from cubes.catalog.providers import access_to
from cubes.catalog.scenes import Asset, PixelGrid, Scene
from cubes.cube.clouds import CloudMask
from cubes.cube.headers import complete_headers
from cubes.cube.packing import physical
from cubes.cube.reading import Reader, naming
from cubes.cube.selection import default_bands, select_bands
from cubes.errors import InputError, ReadError, listing
from cubes.files.storage import Location, existing
from cubes.geometry import bounds_of, crs_of, move_bounds
from cubes.seasons import EARLIEST, LATEST, Period

_BAND = "value"


@dataclass(frozen=True)
class Raster:
    """One band, in one file or in the items of a collection, to be read onto any grid."""

    scenes: tuple[Scene, ...]
    reader: Reader

    @classmethod
    def from_file(cls, path: Any, reader: Reader, *, band: int = 1) -> "Raster":
        """A raster that GDAL can open. It holds for all time."""
        location: Location = existing(path, "raster")
        try:
            asset = reader.header(Asset(location.url, access_to(location.url), band))
        except ReadError as error:
            raise InputError(f"Cannot open the raster: {error}") from None
        scene = Scene(location.name, "", "", EARLIEST, LATEST, None, None, {_BAND: asset}, {})
        return cls((scene,), reader)

    @classmethod
    def from_items(cls, items: Iterable[Item], reader: Reader, band: str | None = None) -> "Raster":
        """The items' only band, or the one named."""
        scenes, _ = keep_newest(map(parse_item, items))
        names = [band] if band else default_bands(scenes)
        if len(names) > 1:
            raise InputError(f"The collection has the bands {listing(names)}. Name one as `band`.")
        scenes = select_bands(scenes, names, CloudMask(quality=False), reader)
        scenes = complete_headers(scenes, reader, _fail)
        return cls(tuple(replace(s, bands={_BAND: s.bands[names[0]]}) for s in scenes), reader)

    @property
    def sensor(self) -> str:
        return self.scenes[0].sensor if self.scenes else ""

    @property
    def grids(self) -> set[PixelGrid]:
        return {asset.grid for s in self.scenes for asset in s.bands.values() if asset.grid}

    def during(self, period: Period) -> "Raster":
        """The scenes that share at least half of their own time, or of `period`, with it."""
        spans = ((scene, Period(scene.start, scene.end)) for scene in self.scenes)
        return replace(self, scenes=tuple(s for s, span in spans if span.mostly_meets(period)))

    def touching(self, grid: GeoBox) -> "Raster":
        """The scenes whose files may overlap `grid`."""
        return replace(self, scenes=tuple(s for s in self.scenes if _meets(s.bands[_BAND], grid)))

    def read(self, grid: GeoBox) -> np.ndarray:
        """Nearest values as float64, NaN where missing. Where scenes overlap the newest wins."""
        values = np.full(grid.shape, np.nan)
        for scene in reversed(self.touching(grid).scenes):
            asset = scene.bands[_BAND]
            with naming(scene, "the raster"):
                pixels = self.reader.read(asset, grid, partial(physical, asset=asset), np.nan)
            if pixels is not None:
                np.copyto(values, pixels, where=np.isnan(values))
        return values

    def read_codes(self, grid: GeoBox) -> np.ndarray:
        """As `read`, for a raster that must hold class codes."""
        codes = self.read(grid)
        if (fractions := codes[codes % 1 > 0]).size:
            raise InputError(
                f"The raster {self.scenes[0].id} holds {fractions[0]:g}, which is no class code. "
                "Give a raster of whole numbers."
            )
        return codes


def _meets(asset: Asset, grid: GeoBox) -> bool:
    assert asset.grid is not None
    west, south, east, north = move_bounds(bounds_of(grid), crs_of(grid), asset.grid.crs)
    left, bottom, right, top = asset.grid.bounds
    return left < east and right > west and bottom < north and top > south


def _fail(scene: Scene, error: ReadError) -> None:
    raise error
