"""Taking the doubtful pixels out of a map of classes (Ghosh et al. 2021, 4.2)."""

from typing import Annotated

import numpy as np
from pydantic import Field
from scipy import ndimage

from cubes.labels.legend import NODATA
from cubes.settings import Settings

NEIGHBOURS = np.ones((3, 3), bool)
"""Pixels are connected by their sides and their corners."""


class Cleaning(Settings):
    """Which labels are too doubtful to train on."""

    erode: Annotated[int, Field(ge=0, le=16)] = 1
    """Pixels taken off the edge of every class."""
    speck: Annotated[int, Field(ge=0, le=256)] = 4
    """Connected groups of up to this many pixels are then removed."""

    @property
    def halo(self) -> int:
        """How far `apply` looks.

        A group of over `speck` pixels has `speck + 1` connected ones within `speck` steps of
        each of its pixels, so cutting it off further away cannot make it pass for a speck.
        """
        return self.erode + self.speck

    def apply(self, labels: np.ndarray) -> np.ndarray:
        """uint8 `labels` (y, x) with 255 for those removed. What lies beyond counts as 255."""
        window = {"size": 2 * self.erode + 1, "mode": "constant", "cval": NODATA}
        lowest = ndimage.minimum_filter(labels, **window)
        cleaned = np.where(lowest == ndimage.maximum_filter(labels, **window), labels, NODATA)
        for code in np.unique(cleaned[cleaned != NODATA]):
            groups, _ = ndimage.label(cleaned == code, NEIGHBOURS)
            is_speck = np.bincount(groups.ravel()) <= self.speck
            is_speck[0] = False
            cleaned[is_speck[groups]] = NODATA
        return cleaned
