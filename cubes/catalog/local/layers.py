"""What indexing knows of a file, and of each band in it."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import rasterio

from cubes.catalog.scenes import PixelGrid, pixel_grid
from cubes.errors import InputError
from cubes.geometry import crs_name


class Span(NamedTuple):
    """When a layer was observed. The two are equal unless it is a composite."""

    start: datetime
    end: datetime


@dataclass(frozen=True)
class Raster:
    """A file's header."""

    path: Path
    name: str
    """The path below the indexed folder."""
    grid: PixelGrid
    dtype: str
    nodata: float | None
    scales: tuple[float, ...]
    offsets: tuple[float, ...]
    descriptions: tuple[str | None, ...]

    @property
    def count(self) -> int:
        return len(self.scales)


@dataclass(frozen=True)
class Layer:
    """One band of one file at one time: an asset to be."""

    raster: Raster
    band: str
    span: Span
    index: int = 1
    scene: str = ""
    """The provider's id of the scene, for files under their download names."""
    sensor: str = ""
    encoding: Mapping[str, Any] = field(default_factory=dict)
    """The fields of `raster:bands`."""
    wrapped: bool = False

    def sample(self, size: int = 512) -> np.ndarray:
        """The stored numbers, thinned to at most `size` pixels a side."""
        try:
            with rasterio.open(self.raster.path) as file:
                shape = tuple(min(size, side) for side in file.shape)
                return file.read(self.index, out_shape=shape).ravel()
        except rasterio.errors.RasterioError as error:
            raise _unreadable(self.raster.name, error) from None


def read_header(path: Path, name: str) -> Raster:
    """Open a file for its header alone."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
            file = rasterio.open(path)
    except rasterio.errors.RasterioError as error:
        raise _unreadable(name, error) from None
    with file:
        if file.crs is None or file.transform.is_identity:
            raise InputError(
                f"{name} has no coordinate system or position. Assign them, or leave the file "
                "out with --exclude."
            )
        grid = pixel_grid(crs_name(file.crs), tuple(file.transform), file.shape)
        nodata = file.nodata if file.nodata is not None and np.isfinite(file.nodata) else None
        return Raster(
            path, name, grid, file.dtypes[0], nodata, file.scales, file.offsets, file.descriptions
        )


def _unreadable(name: str, error: Exception) -> InputError:
    return InputError(f"Cannot read {name} ({error}). Replace it, or leave it out with --exclude.")
