"""Scenes: STAC items reduced to what reading them needs, the same for every provider."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from datetime import datetime
from functools import lru_cache
from typing import Any, NamedTuple

from affine import Affine
from odc.geo.geobox import GeoBox

from cubes.files.secrets import redact
from cubes.geometry import Bounds


class PixelGrid(NamedTuple):
    """A file's grid. Unlike a `GeoBox` it is cheap to make, hash and store by the million."""

    crs: str
    transform: tuple[float, ...]
    shape: tuple[int, int]

    @property
    def geobox(self) -> GeoBox:
        return GeoBox(self.shape, Affine(*self.transform), self.crs)

    @property
    def bounds(self) -> Bounds:
        a, b, c, d, e, f = self.transform
        corners = [(col, row) for col in (0, self.shape[1]) for row in (0, self.shape[0])]
        xs = [a * col + b * row + c for col, row in corners]
        ys = [d * col + e * row + f for col, row in corners]
        return (min(xs), min(ys), max(xs), max(ys))


@lru_cache(maxsize=65536)
def pixel_grid(crs: str, transform: tuple[float, ...], shape: tuple[int, int]) -> PixelGrid:
    """A grid, shared between the many assets that lie on it."""
    return PixelGrid(crs, tuple(map(float, transform[:6])), (int(shape[0]), int(shape[1])))


class Asset(NamedTuple):
    """One band of one file. Its physical value is `stored * scale + offset`."""

    href: str
    access: str = ""
    band: int = 1
    grid: PixelGrid | None = None
    dtype: str | None = None
    nodata: float | None = None
    scale: float = 1.0
    offset: float = 0.0
    valid: tuple[float, float] | None = None
    quality: str | None = None
    """The quality layer that masks this band."""
    is_quality: bool = False
    """Whether this is such a layer. Their files' own fills may collide with the code for good."""
    wrapped: bool = False
    """Whether the file holds int16 numbers in a uint16 band, as some JPEG 2000 files do."""

    def __repr__(self) -> str:  # Dask logs the arguments of a task that fails.
        return f"Asset({redact(self.href)!r}, band={self.band})"


@dataclass(frozen=True, slots=True)
class Scene:
    """One acquisition of one tile, with its assets under their common names."""

    id: str
    collection: str
    sensor: str
    start: datetime
    end: datetime
    bounds: Bounds | None
    """Longitude and latitude; west exceeds east across the antimeridian."""
    cloud_cover: float | None
    bands: Mapping[str, Asset]
    quality: Mapping[str, Asset]
    offset_rule: str = ""
    """Why a Sentinel-2 scene has the offset it has: a key of `sentinel2.RULES`."""
    place: str = ""
    """With `moment`, what all processings of this acquisition share."""
    moment: datetime | None = None
    version: str = ""

    @property
    def assets(self) -> list[Asset]:
        return [*self.bands.values(), *self.quality.values()]

    def readdressed(self, change: Callable[["Scene", str, str], str]) -> "Scene":
        """The scene with each asset at the address `change(scene, name, address)`."""
        bands, quality = (
            {name: a._replace(href=change(self, name, a.href)) for name, a in assets.items()}
            for assets in (self.bands, self.quality)
        )
        return replace(self, bands=bands, quality=quality)

    def to_json(self) -> list[Any]:
        """A compact form for a run's plan."""
        values = (getattr(self, field.name) for field in fields(self))
        return [value.isoformat() if isinstance(value, datetime) else value for value in values]

    @classmethod
    def from_json(cls, row: list[Any]) -> "Scene":
        values = dict(zip((field.name for field in fields(cls)), row, strict=False))
        for name in ("start", "end", "moment"):
            values[name] = values[name] and datetime.fromisoformat(values[name])
        for name in ("bands", "quality"):
            values[name] = {key: _asset(asset) for key, asset in values[name].items()}
        values["bounds"] = values["bounds"] and tuple(values["bounds"])
        return cls(**values)


def _asset(row: list[Any]) -> Asset:
    asset = Asset(*row)
    grid = asset.grid and pixel_grid(asset.grid[0], tuple(asset.grid[1]), tuple(asset.grid[2]))
    return asset._replace(grid=grid, valid=asset.valid and (asset.valid[0], asset.valid[1]))
