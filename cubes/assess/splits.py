"""Folds that hold out whole spatial blocks and whole polygons."""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cubes.geometry import METRES_PER_DEGREE
from cubes.labels.class_maps import NO_GROUP

LARGEST_BLOCK = 51_200.0
"""Metres; about the half degree of Di Tommaso et al. (2023), and 100 m times a power of two."""
_SMALLEST_BLOCK = 25.0
_BLOCKS_PER_FOLD = 5


@dataclass(frozen=True)
class Split:
    """Each sample's fold. There is one fold only, and no validation, if all share a block."""

    fold: np.ndarray
    blocks: int
    block_metres: float

    @property
    def folds(self) -> int:
        return int(self.fold.max()) + 1


def spatial_blocks(
    samples: pd.DataFrame, wanted: int, metres: float | None = None
) -> tuple[np.ndarray, float]:
    """Each sample's block, and the blocks' side in metres.

    Samples have `lon`, `lat` and `group`; a polygon lies wholly in the block of its centre. The
    side is halved until `wanted` blocks hold samples, or no smaller side would make more.
    """
    places = samples[["lon", "lat"]]
    centres = places.groupby(samples["group"].to_numpy()).transform("mean")
    alone = (samples["group"] == NO_GROUP).to_numpy()[:, None]
    lon, lat = np.where(alone, places, centres).T
    y = (lat - lat.min()) * METRES_PER_DEGREE
    x = (lon - lon.min()) * METRES_PER_DEGREE * np.cos(np.radians(lat.mean()))

    def cut(side: float) -> np.ndarray:
        keys = (x // side).astype("int64") << 32 | (y // side).astype("int64")
        return np.unique(keys, return_inverse=True)[1]

    if metres is None:
        wanted, metres = min(wanted, cut(_SMALLEST_BLOCK).max() + 1), LARGEST_BLOCK
        while cut(metres).max() + 1 < wanted:
            metres /= 2
    return cut(metres), metres


def spatial_folds(
    samples: pd.DataFrame, folds: int, *, metres: float | None = None, seed: int = 0
) -> Split:
    """Deal blocks into folds, with each class in `label` spread as evenly as the blocks allow."""
    from sklearn.model_selection import StratifiedGroupKFold

    block, side = spatial_blocks(samples, _BLOCKS_PER_FOLD * folds, metres)
    blocks = int(block.max()) + 1
    classes = pd.factorize(samples["label"], sort=True)[0]
    folds = min(folds, blocks, np.bincount(classes).max())
    fold = np.zeros(len(samples), "int64")
    if folds > 1:
        shuffled = np.random.default_rng(seed).permutation(blocks)[block]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The least populated class")
            for n, (_, held) in enumerate(
                StratifiedGroupKFold(folds).split(fold, classes, shuffled)
            ):
                fold[held] = n
    return Split(np.unique(fold, return_inverse=True)[1], blocks, side)
