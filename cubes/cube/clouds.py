"""Which pixels of a scene are clear."""

from collections.abc import Mapping
from functools import cache
from typing import Annotated

import numpy as np
from pydantic import Field

from cubes.catalog.sensors import QUALITY
from cubes.cube.copying import look_up
from cubes.settings import Settings

UNSEEN, CLOUDY, CLEAR = 0, 1, 2
SPECTRAL_TEST_BANDS = ("blue", "green", "red", "nir", "swir16")


class CloudMask(Settings):
    """What counts as cloud. `spectral` and `morphology` follow Li et al. (2023), 2.4.1."""

    quality: bool = True
    """Mask with the sensor's quality layer."""
    spectral: bool = False
    """Also mask white pixels (whiteness under 0.3) whose NIR exceeds 1.4 times their SWIR."""
    morphology: bool = False
    """Close and then open the mask with a 3 by 3 kernel: fills holes, drops specks."""
    dilate: Annotated[int, Field(ge=0, le=100)] = 0
    """Grow the mask by this many output pixels."""

    @property
    def halo(self) -> int:
        """How far a pixel's neighbours bear on whether it is clear."""
        return 4 * self.morphology + self.dilate

    def clear(self, state: np.ndarray, reflectance: Mapping[str, np.ndarray]) -> np.ndarray:
        """Clear pixels, from their quality `state`. The outer `halo` pixels are not reliable."""
        if not (self.spectral or self.halo):
            return state == CLEAR
        from scipy import ndimage

        cloud = state == CLOUDY
        if self.spectral:
            cloud |= looks_like_cloud(**reflectance)
        if self.morphology:
            square = np.ones((3, 3), bool)
            cloud = ndimage.binary_opening(ndimage.binary_closing(cloud, square), square)
        if self.dilate:
            cloud = ndimage.maximum_filter(cloud, 2 * self.dilate + 1)
        return (state != UNSEEN) & ~cloud


def looks_like_cloud(
    blue: np.ndarray, green: np.ndarray, red: np.ndarray, nir: np.ndarray, swir16: np.ndarray
) -> np.ndarray:
    """The whiteness and band ratio tests of Li et al. (2023), Eq. 4-6."""
    with np.errstate(divide="ignore", invalid="ignore"):
        mean = (blue + green + red) / 3
        whiteness = sum(np.abs((band - mean) / mean) for band in (blue, green, red))
        return (whiteness < 0.3) & (nir / swir16 > 1.4)


def quality_state(layer: str, values: np.ndarray) -> np.ndarray:
    """UNSEEN, CLOUDY or CLEAR for each value of a quality layer."""
    return look_up(_states(layer), values)


@cache
def _states(layer: str) -> np.ndarray:
    quality = QUALITY[layer]
    size = np.dtype(quality.dtype).itemsize
    codes = np.arange(256**size, dtype=f"u{size}")
    is_clear = np.isin(codes.astype("uint16") & quality.bits, quality.clear)
    states = np.where(is_clear, CLEAR, CLOUDY).astype("uint8")
    states[codes.view(quality.dtype) == quality.nodata] = UNSEEN
    return states
