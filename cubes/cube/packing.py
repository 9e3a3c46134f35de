"""From a file's stored numbers to physical values, held as CF-packed int16 where that is exact."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import xarray as xr

from cubes.catalog.scenes import Asset
from cubes.catalog.sensors import REFLECTANCES
from cubes.cube.copying import look_up, scale_known

FILL = -32768
_SHORT = ("uint8", "int8", "uint16", "int16")


@dataclass(frozen=True)
class Packing:
    """How a band is held in memory: as int16 with a scale and offset, or as float32 with NaN."""

    dtype: str = "float32"
    scale: float = 1.0
    offset: float = 0.0

    @property
    def fill(self) -> float:
        return FILL if self.dtype == "int16" else np.nan

    @property
    def attrs(self) -> dict[str, Any]:
        """The CF attributes that let any reader unpack the band."""
        if self.dtype != "int16":
            return {}
        return {"scale_factor": self.scale, "add_offset": self.offset, "_FillValue": np.int16(FILL)}

    def pack(self, stored: np.ndarray, asset: Asset) -> np.ndarray:
        """Harmonise the numbers that a file stores."""
        if stored.dtype.name not in _SHORT:
            return self._pack_values(physical(stored, asset))
        encoding = Asset("", nodata=asset.nodata, scale=asset.scale, offset=asset.offset)
        table = _table(self, stored.dtype.name, encoding._replace(valid=asset.valid))
        return look_up(table, stored)

    def is_missing(self, packed: np.ndarray) -> np.ndarray:
        return packed == FILL if self.dtype == "int16" else np.isnan(packed)

    def unpack(self, packed: np.ndarray) -> np.ndarray:
        """Physical values as float32, NaN where missing."""
        return unpack(packed, self.scale, self.offset, self.fill)

    def _pack_values(self, values: np.ndarray) -> np.ndarray:
        if self.dtype != "int16":
            return values.astype("float32")
        steps = np.clip(np.rint((values - self.offset) / self.scale), FILL + 1, -FILL - 1)
        return np.nan_to_num(steps, nan=FILL).astype("int16")


@lru_cache(maxsize=256)
def _table(packing: Packing, dtype: str, encoding: Asset) -> np.ndarray:
    size = np.dtype(dtype).itemsize
    every = np.arange(256**size, dtype=f"u{size}").view(dtype)
    return packing._pack_values(physical(every, encoding))


def physical(stored: np.ndarray, asset: Asset) -> np.ndarray:
    """An asset's stored numbers as float64 in physical units, NaN where missing."""
    missing = ~np.isfinite(stored)
    if asset.nodata is not None:
        missing |= stored == asset.nodata
    if asset.valid:
        missing |= (stored < asset.valid[0]) | (stored > asset.valid[1])
    return np.where(missing, np.nan, stored.astype("float64") * asset.scale + asset.offset)


def unpack(packed: np.ndarray, scale: float, offset: float, fill: float) -> np.ndarray:
    """CF-packed numbers as float32. Cubes and features both come through here, so they agree."""
    if (scale, offset) == (1, 0) and packed.dtype == "float32" and np.isnan(fill):
        return packed
    if packed.dtype == "int16" and fill == FILL:
        return scale_known(packed, scale, offset, FILL)
    values = packed.astype("float32")
    values *= np.float32(scale)
    if offset:
        values += np.float32(offset)
    np.putmask(values, packed == fill, np.nan)
    return values


def encoding_of(band: xr.DataArray) -> tuple[float, float, float]:
    """The scale, offset and fill with which to `unpack` a cube's variable."""
    attrs = band.attrs
    fill = attrs.get("_FillValue", attrs.get("nodata"))
    scale, offset = float(attrs.get("scale_factor", 1)), float(attrs.get("add_offset", 0))
    return scale, offset, np.nan if fill is None else float(fill)


def choose_packing(name: str, assets: Iterable[Asset]) -> Packing:
    """The packing that keeps every stored step of a band's assets, if there is one.

    Reflectances of several scales are rounded to 0.0001. Floats of unknown range stay floats.
    """
    encodings = {(asset.dtype, asset.scale, asset.offset, asset.nodata) for asset in assets}
    if any(dtype not in _SHORT for dtype, *_ in encodings):
        return Packing()
    if name in REFLECTANCES:
        scales = {scale for _, scale, *_ in encodings}
        mixed = len(encodings) > 1 and max(scales) < 0.01
        if mixed or all(math.isclose(scale, 1e-4) for scale in scales):
            return Packing("int16", 1e-4)
    if len(encodings) > 1:
        return Packing()
    ((dtype, scale, offset, nodata),) = encodings
    if dtype == "uint16":
        offset += scale * (-FILL if nodata == 0 else -FILL - 1)
    return Packing("int16", scale, offset)
