"""Smoothing and sieving of NumPy images. Each looks only so far, so tiles with that halo agree."""

from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from cubes.labels.legend import NODATA
from cubes.settings import Settings

UNCERTAINTIES = {
    "margin": {"long_name": "the highest probability less the second highest", "units": "1"},
    "entropy": {"long_name": "entropy of the probabilities over its greatest value", "units": "1"},
}
PROBABILITY = {"long_name": "the model's probability of each class", "units": "1"}

_FEWEST_STEPS = 32


class Finishing(Settings):
    """What is done to a map of classes after prediction. By default nothing."""

    smooth: Annotated[int, Field(ge=0, le=32)] = 0
    """Average the probabilities within this many pixels, with Gaussian weights."""
    min_pixels: Annotated[int, Field(ge=1, le=256)] = 1
    """The minimum mapping unit: smaller patches are taken over by the larger ones around them."""
    layers: list[Literal["probability", "margin", "entropy"]] = []  # noqa: RUF012
    """Further layers to store: `probability`, `margin` and `entropy`."""

    @property
    def is_off(self) -> bool:
        return not (self.halo or self.layers)

    @property
    def halo(self) -> int:
        return self.smooth + sieve_halo(self.min_pixels)

    def apply(self, probabilities: np.ndarray) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """The class codes of `probabilities` (class, y, x), and `confidence` with the `layers`."""
        probabilities = smoothed(probabilities, self.smooth)
        codes = sieved(likeliest(probabilities), self.min_pixels)
        makers: dict[str, Any] = {"probability": np.asarray, "margin": margin, "entropy": entropy}
        more: dict[str, np.ndarray] = {name: makers[name](probabilities) for name in self.layers}
        return codes, {"confidence": probability_of(codes, probabilities), **more}


def smoothed(probabilities: np.ndarray, radius: int) -> np.ndarray:
    """Gaussian means, with a sigma of half the `radius`, of the known pixels. NaN stays NaN."""
    if not radius:
        return probabilities
    from scipy import ndimage

    def blurred(image: np.ndarray) -> np.ndarray:
        return ndimage.gaussian_filter(image, radius / 2, mode="constant", radius=radius)

    known = ~np.isnan(probabilities[0])
    weight = np.where(known, blurred(known.astype("float32")), np.float32("nan"))
    return np.stack([blurred(np.nan_to_num(image)) / weight for image in probabilities])


def likeliest(probabilities: np.ndarray) -> np.ndarray:
    """The code of the most probable class; 255 where the probabilities are missing."""
    best, codes = probabilities.max(axis=0), np.full(probabilities.shape[1:], NODATA, "uint8")
    for code in reversed(range(len(probabilities))):  # Several times as fast as `argmax`.
        np.putmask(codes, probabilities[code] == best, code)
    return codes


def probability_of(codes: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """Each pixel's probability of the class that it has."""
    own = np.take_along_axis(probabilities, np.where(codes == NODATA, 0, codes)[None], axis=0)[0]
    return np.where(codes == NODATA, np.float32("nan"), own)


def margin(probabilities: np.ndarray) -> np.ndarray:
    second, first = np.partition(probabilities, -2, axis=0)[-2:]
    return first - second


def entropy(probabilities: np.ndarray) -> np.ndarray:
    """From 0 for certainty to 1 where all classes are equally likely."""
    from scipy import special

    total = sum(map(special.entr, probabilities))  # Class by class, in one order for any tile.
    return np.minimum(total / np.float32(np.log(len(probabilities))), 1)


def sieve_halo(least: int) -> int:
    """How far `sieved` looks: its steps, and then enough to see that a patch is large."""
    return 0 if least == 1 else max(least, _FEWEST_STEPS) + least - 1


def sieved(codes: np.ndarray, least: int) -> np.ndarray:
    """Let patches of `least` pixels or more grow over the smaller ones. Pixels join by their sides.

    GDAL's sieve merges a patch into its largest neighbour, whose size no tile can know. Here a
    pixel takes the class of most of its settled neighbours, and of equals the lowest code. What
    nothing reaches, such as an island in nodata, stays as it is.
    """
    if least == 1:
        return codes
    is_small = _in_small_patches(codes, least)
    padded = np.pad(np.where(is_small, NODATA, codes), 1, constant_values=NODATA)
    settled, waiting = padded.ravel(), np.flatnonzero(np.pad(is_small, 1))
    sides = np.array([-1, 1, -padded.shape[1], padded.shape[1]])[:, None]
    for _ in range(max(least, _FEWEST_STEPS)):
        around = settled[waiting + sides]
        reached = (around != NODATA).any(axis=0)
        if not reached.any():
            break
        around = np.sort(around[:, reached], axis=0)
        votes = (around == around[:, None]).sum(axis=0) * (around != NODATA)
        settled[waiting[reached]] = around[votes.argmax(axis=0), np.arange(reached.sum())]
        waiting = waiting[~reached]
    grown = settled.reshape(padded.shape)[1:-1, 1:-1]
    return np.where(grown == NODATA, codes, grown)


def _in_small_patches(codes: np.ndarray, least: int) -> np.ndarray:
    from scipy import ndimage

    is_small = np.zeros(codes.shape, bool)
    for code in np.unique(codes[codes != NODATA]):
        patches, _ = ndimage.label(own := codes == code)
        is_small |= own & (np.bincount(patches.ravel()) < least)[patches]
    return is_small
