"""Square grids of labels: choosing those worth training on, and splitting them three ways.

After Ghosh et al. (2021), 4.3 and 4.4.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field

from cubes.errors import InputError
from cubes.geometry import Window
from cubes.labels.legend import NODATA
from cubes.labels.picking import lottery
from cubes.settings import Settings

SPLITS = ("train", "validation", "test")
TRAIN, VALIDATION, TEST = range(3)
PAPER_SIZE = 1098
MOST_GRIDS = 200_000

_SHARES = np.array([0.6, 0.2, 0.2])
_ACROSS = 8  # A small area's labels are cut into about this many grids each way.


class Curation(Settings):
    """The grids into which labels are cut, and which of them are used."""

    size: Annotated[int, Field(ge=4, le=2048)] | None = None
    """A grid's side in pixels: 1098, or less where that would make under 64 full grids."""
    min_known: Annotated[float, Field(ge=0, le=1)] | None = None
    """The least share of a grid with cleaned labels: 0.5, or less for smaller grids."""
    min_crop: Annotated[float, Field(ge=0, le=1)] | None = None
    """The least share of those that are crops: 0.5, or less for smaller grids."""
    seed: Annotated[int, Field(ge=0, lt=2**31)] = 0
    """Orders grids that are alike."""

    def side(self, labelled: int) -> int:
        """The grids' side for a number of labelled pixels."""
        size = self.size or int(np.clip(round(labelled**0.5 / _ACROSS), 4, PAPER_SIZE))
        if labelled / size**2 > MOST_GRIDS:
            raise InputError(
                f"The labels fill over {MOST_GRIDS:,} grids of {size} pixels. Raise "
                "`grids: {size}`, or split the `area` over several runs."
            )
        return size

    def thresholds(self, size: int) -> tuple[float, float]:
        """The least known and crop shares.

        A grid as small as a field holds one class, and the paper's shares would then take every
        town and forest out of the training.
        """
        usual = round(0.5 * min(1, size / PAPER_SIZE), 1)
        known, crop = (usual if s is None else s for s in (self.min_known, self.min_crop))
        return known, crop


@dataclass(frozen=True)
class Grids:
    """The chosen grids of a map, counted in squares of `size` pixels from its top left corner."""

    size: int
    places: np.ndarray
    """(grid, 2): row and column."""
    splits: np.ndarray
    """Each grid's position in `SPLITS`."""

    def window(self, number: int) -> Window:
        """A grid's pixels, which may reach beyond the map."""
        top, left = (self.places[number] * self.size).tolist()
        return slice(top, top + self.size), slice(left, left + self.size)

    def meeting(self, window: Window) -> "Grids":
        """Those with pixels in a window."""
        starts, stops = np.array([(part.start, part.stop) for part in window]).T
        corners = self.places * self.size
        meets = ((corners < stops) & (corners + self.size > starts)).all(axis=1)
        return Grids(self.size, self.places[meets], self.splits[meets])

    def paint(self, window: Window) -> np.ndarray:
        """The split of every pixel in a window; 255 outside the grids."""
        rows, cols = (np.arange(part.start, part.stop) // self.size for part in window)
        near = self.meeting(window)
        coarse = np.full((rows[-1] - rows[0] + 1, cols[-1] - cols[0] + 1), NODATA, "uint8")
        coarse[near.places[:, 0] - rows[0], near.places[:, 1] - cols[0]] = near.splits
        return coarse[np.ix_(rows - rows[0], cols - cols[0])]

    def blocks(self, split: int, side: int) -> np.ndarray:
        """The top left pixels (block, 2) of the squares of `side` that meet a split's grids."""
        found = [np.empty((0, 2), "int64")]
        for corner in self.places[self.splits == split] * self.size:
            (top, left), (bottom, right) = corner // side, (corner + self.size - 1) // side
            found.append(np.mgrid[top : bottom + 1, left : right + 1].reshape(2, -1).T)
        return np.unique(np.concatenate(found), axis=0) * side


def count_by_grid(
    labels: np.ndarray, window: Window, size: int
) -> Iterator[tuple[int, int, int, int]]:
    """The grid's row and column, the class and the number of its pixels, for labels in `window`."""
    rows, cols = np.nonzero(labels != NODATA)
    places = ((rows + window[0].start) // size, (cols + window[1].start) // size)
    shape = (window[0].stop // size + 1, window[1].stop // size + 1, NODATA)
    keys = np.ravel_multi_index((*places, labels[rows, cols]), shape)
    found, counts = np.unique(keys, return_counts=True)
    columns = (*np.unravel_index(found, shape), counts)
    return zip(*(column.tolist() for column in columns), strict=True)


def curate(
    counts: np.ndarray, pixels: np.ndarray, is_crop: np.ndarray, known: float, crop: float
) -> np.ndarray:
    """Which grids, with `counts` (grid, class) in so many `pixels`, reach the two shares."""
    labelled = counts.sum(axis=1)
    crops = counts[:, is_crop].sum(axis=1)
    return (labelled > 0) & (labelled >= known * pixels) & (crops >= crop * labelled)


def split_grids(counts: np.ndarray, places: np.ndarray, seed: int = 0) -> np.ndarray:
    """Deal grids 60/20/20, so that each class and the grids themselves come near those shares.

    Those that hold most of some class go first, each to the split that is furthest behind in
    what the grid holds. A class that lies in one grid is thus trained on.
    """
    shares = counts / np.maximum(counts.sum(axis=0), 1)
    order = np.lexsort((lottery(*places.T, seed), -shares.max(axis=1)))
    # The number of grids counts as much as all classes together.
    number = np.full(len(counts), np.count_nonzero(counts.sum(axis=0)) ** 0.5) / len(counts)
    shares = np.column_stack([shares, number])
    held, splits = np.zeros((len(SPLITS), shares.shape[1])), np.empty(len(counts), "uint8")
    for dealt, grid in enumerate(order):
        fullness = (held + shares[grid] / 2) @ shares[grid] / _SHARES
        is_empty = held[:, -1] == 0
        if is_empty.sum() >= len(counts) - dealt:
            fullness[~is_empty] = np.inf
        splits[grid] = fullness.argmin()
        held[splits[grid]] += shares[grid]
    return splits
