"""Imagery: scenes sorted into days, from which any part of a cube can be read."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from datetime import date, datetime, time, timedelta
from functools import cached_property
from typing import Any

import numpy as np
import shapely
import xarray as xr
from odc.geo.geobox import GeoBox
from odc.geo.xr import xr_coords

from cubes.areas import clip_to, inside
from cubes.catalog.scenes import PixelGrid, Scene
from cubes.catalog.sensors import UNITS
from cubes.catalog.sentinel2 import RULES
from cubes.cube.clouds import CloudMask
from cubes.cube.mosaic import Mosaicker
from cubes.cube.packing import choose_packing
from cubes.cube.reading import Reader
from cubes.cube.selection import has_one_nir
from cubes.geometry import Bounds, bounds_of, crs_of, move_bounds
from cubes.seasons import Period

CONNECTIONS = 8
"""Remote days read at once by one tile."""
_ALLOWED = {"copernicus": 4}


@dataclass(frozen=True)
class Day:
    """One step of the time axis. Its time and cover are those of all its scenes, in any tile."""

    time: datetime
    end: datetime
    cloud_cover: float
    scenes: tuple[Scene, ...]


@dataclass(frozen=True)
class Imagery:
    """All that is needed to read a cube, small enough to send to a worker once cut to a tile."""

    days: tuple[Day, ...]
    mosaicker: Mosaicker
    one_nir: bool = False
    area: shapely.Geometry | None = None
    """In the CRS of the grids that are read; pixels outside it are missing."""
    _extents: dict[str, np.ndarray] = field(default_factory=dict, init=False, compare=False)

    @classmethod
    def of(
        cls,
        scenes: Sequence[Scene],
        bands: Sequence[str],
        clouds: CloudMask,
        reader: Reader,
        *,
        skip_unreadable: bool = False,
    ) -> "Imagery":
        """Imagery from scenes whose headers are complete."""
        packing = {
            name: choose_packing(name, (s.bands[name] for s in scenes if name in s.bands))
            for name in bands
        }
        mosaicker = Mosaicker(packing, clouds, reader, skip_unreadable)
        return cls(_by_day(scenes), mosaicker, has_one_nir(scenes))

    @cached_property
    def scenes(self) -> list[Scene]:
        return [scene for day in self.days for scene in day.scenes]

    @property
    def bands(self) -> list[str]:
        return list(self.mosaicker.packing)

    @property
    def grids(self) -> set[PixelGrid]:
        """The grids of the files that hold the bands."""
        assets = (s.bands[name] for s in self.scenes for name in self.bands if name in s.bands)
        return {asset.grid for asset in assets if asset.grid}

    def during(self, period: Period) -> "Imagery":
        """The days that start in `period`."""
        return replace(self, days=tuple(day for day in self.days if day.time in period))

    def touching(self, grid: GeoBox) -> "Imagery":
        """The scenes whose files may overlap `grid`, and the days that have any."""
        west, south, east, north = bounds_of(grid)
        left, bottom, right, top = self.extents(crs_of(grid)).T
        hits = np.flatnonzero((left < east) & (right > west) & (bottom < north) & (top > south))
        by_day = defaultdict(list)
        for hit in hits:
            by_day[self._day_of[hit]].append(self.scenes[hit])
        days = tuple(replace(self.days[n], scenes=tuple(found)) for n, found in by_day.items())
        return replace(self, days=days, area=clip_to(self.area, grid))

    def extents(self, crs: str) -> np.ndarray:
        """The bounds of each scene's files in `crs`. Footprints are too rough to rely on."""
        if crs not in self._extents:
            moved = {grid: move_bounds(grid.bounds, grid.crs, crs) for grid in self._all_grids}
            boxes = [
                _union({moved[a.grid] for a in s.bands.values() if a.grid}) for s in self.scenes
            ]
            self._extents[crs] = np.array(boxes).reshape(-1, 4)
        return self._extents[crs]

    def read(self, grid: GeoBox, wanted: np.ndarray | None = None) -> xr.Dataset:
        """Read the packed cube on `grid` into memory; only the `wanted` pixels, if given.

        Its attribute `unreadable` gives the reason for each scene that was skipped, by id.
        """
        if (within := inside(self.area, grid)) is not None:
            wanted = within if wanted is None else wanted & within
        bands = self.mosaicker.blank((len(self.days), *grid.shape))

        def paint(step: int) -> dict[str, str]:
            image = {name: band[step] for name, band in bands.items()}
            return self.mosaicker.paint(self.days[step].scenes, grid, image, wanted)

        steps = range(len(self.days))
        if remote := {a.access for scene in self.scenes for a in scene.assets if "://" in a.href}:
            with ThreadPoolExecutor(min(_ALLOWED.get(way, CONNECTIONS) for way in remote)) as pool:
                skipped = list(pool.map(paint, steps))
        else:
            skipped = list(map(paint, steps))
        cube = self.as_cube(bands, grid, packed=True)
        # An unstated cover must not be measured on this tile alone: tiles would disagree.
        cube = cube.assign_coords(cloud_cover=("time", np.nan_to_num(cube["cloud_cover"], nan=100)))
        return cube.assign_attrs(unreadable={k: v for day in skipped for k, v in day.items()})

    def as_cube(self, bands: Mapping[str, Any], grid: GeoBox, *, packed: bool) -> xr.Dataset:
        """Label arrays of (time, y, x) with this imagery's times and the grid's coordinates."""
        variables = {}
        for name, array in bands.items():
            attrs = {"units": UNITS.get(name, "1"), "grid_mapping": "spatial_ref"}
            if self.one_nir and name == "nir08" and "nir" in bands:
                attrs["same_as"] = "nir"
            packing = self.mosaicker.packing[name].attrs if packed else {}
            variables[name] = (("time", "y", "x"), array, attrs | packing)
        coords = {
            "time": np.array([day.time for day in self.days], "datetime64[ns]"),
            "end_time": ("time", np.array([day.end for day in self.days], "datetime64[ns]")),
            "cloud_cover": ("time", np.array([day.cloud_cover for day in self.days], "float32")),
        }
        return xr.Dataset(variables, coords=coords | grid_coords(grid))

    def offsets(self) -> dict[str, str]:
        """For each Sentinel-2 scene, by id, the offset applied and why."""
        return {scene.id: RULES[scene.offset_rule] for scene in self.scenes if scene.offset_rule}

    def scenes_per_month(self) -> dict[str, int]:
        return dict(Counter(f"{scene.start:%Y-%m}" for scene in self.scenes))

    @cached_property
    def _day_of(self) -> list[int]:
        return [number for number, day in enumerate(self.days) for _ in day.scenes]

    @property
    def _all_grids(self) -> set[PixelGrid]:
        return {a.grid for scene in self.scenes for a in scene.bands.values() if a.grid}


def grid_coords(grid: GeoBox) -> dict[Any, Any]:
    """Pixel-centre `y` and `x` and a `spatial_ref`, under those names in every CRS."""
    return dict(xr_coords(grid, dims=("y", "x")))


def _union(boxes: set[Bounds]) -> Bounds:
    west, south, east, north = zip(*boxes, strict=True)
    return (min(west), min(south), max(east), max(north))


def _by_day(scenes: Sequence[Scene]) -> tuple[Day, ...]:
    groups = defaultdict(list)
    near = next((scene.bounds[0] for scene in scenes if scene.bounds), 0.0)
    for scene in scenes:
        groups[_solar_day(scene, near)].append(scene)
    return tuple(sorted(map(_day, groups.values()), key=lambda day: day.time))


def _solar_day(scene: Scene, near: float) -> date:
    """The local date, since one morning's pass over the Pacific spans two UTC dates."""
    is_composite = scene.end - scene.start > timedelta(hours=12)
    if is_composite or scene.start.time() == time() or scene.bounds is None:
        return scene.start.date()
    longitude = near + (scene.bounds[0] - near + 180) % 360 - 180  # No jump at the date line.
    return (scene.start + timedelta(hours=longitude / 15)).date()


def _day(scenes: list[Scene]) -> Day:
    covers = [scene.cloud_cover for scene in scenes if scene.cloud_cover is not None]
    return Day(
        time=min(scene.start for scene in scenes),
        end=max(scene.end for scene in scenes),
        cloud_cover=sum(covers) / len(covers) if covers else np.nan,
        # The scene with the most bands, and then the least cloud, has the first say.
        scenes=tuple(sorted(scenes, key=lambda s: (-len(s.bands), s.cloud_cover or 0, s.id))),
    )
