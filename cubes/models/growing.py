"""Growing each class's regions from its confident pixels (Ghosh et al. 2021, 4.4).

A region may run through any number of tiles, so no halo is enough. Each tile is taken with one
more row and column, which it shares with the next tiles; any two neighbouring pixels then lie in
one tile together. `borders` lists the regions on those shared lines, `join` finds which of them
reach an anchor anywhere, and `grow` takes these as further anchors.
"""

from collections.abc import Mapping, Sequence
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator
from scipy import ndimage, sparse

from cubes.labels.cleaning import NEIGHBOURS
from cubes.labels.legend import NODATA
from cubes.settings import Settings

Border = Sequence[Sequence[int]]
"""Rows of class, row, column, the region's number in its tile, and whether it has an anchor."""


class Growing(Settings):
    """The probabilities at which a class's region starts and spreads."""

    anchor: Annotated[float, Field(gt=0, lt=1)] = 0.9
    """A pixel above this is an anchor."""
    neighbour: Annotated[float, Field(gt=0, lt=1)] = 0.3
    """A region spreads through pixels of at least this."""

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.neighbour > self.anchor:
            raise ValueError("`neighbour` may not exceed `anchor`.")
        return self

    def borders(self, probabilities: np.ndarray, corner: tuple[int, int]) -> Border:
        """The regions on the outer lines of `probabilities` (class, y, x), placed at `corner`."""
        found, numbered = [], 0
        for code, layer in enumerate(probabilities):
            regions, is_anchored = self._regions(layer)
            rows, cols = np.nonzero(_run_starts(regions > 0))
            own = regions[rows, cols]
            place = (np.full(len(own), code), rows + corner[0], cols + corner[1])
            found.append(np.column_stack([*place, own + numbered, is_anchored[own]]))
            numbered += len(is_anchored)
        return np.concatenate(found).tolist()

    def grow(
        self, probabilities: np.ndarray, corner: tuple[int, int] = (0, 0), anchors: Border = ()
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each pixel's class, and how many classes reached it. Unless one did, the class is 255.

        `anchors` are this tile's from `join`.
        """
        given = np.array(anchors, "int64").reshape(-1, 3) - (0, *corner)
        labels = np.full(probabilities.shape[1:], NODATA, "uint8")
        claims = np.zeros_like(labels)
        for code, layer in enumerate(probabilities):
            regions, is_anchored = self._regions(layer)
            _, rows, cols = given[given[:, 0] == code].T
            is_anchored[regions[rows, cols]] = True
            reached = is_anchored[regions]
            labels[reached] = code
            claims += reached
        labels[claims > 1] = NODATA
        return labels, claims

    def _regions(self, layer: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        regions, count = ndimage.label(layer >= self.neighbour, NEIGHBOURS)
        is_anchored = np.zeros(count + 1, bool)
        is_anchored[regions[layer > self.anchor]] = True
        return regions, is_anchored


def _run_starts(mask: np.ndarray) -> np.ndarray:
    """Of the outer lines, the corners and the first pixel of each run, which stands for it all."""
    starts = np.zeros_like(mask)
    for line in (np.s_[0, :], np.s_[-1, :], np.s_[:, 0], np.s_[:, -1]):
        starts[line] |= mask[line] & ~np.append(False, mask[line][:-1])
    starts[-1, -1] = mask[-1, -1]
    return starts


def join(borders: Mapping[str, Border]) -> dict[str, Border]:
    """For each tile, the class, row and column of pixels whose anchor lies in another tile."""
    tables = [np.array(border, "int64").reshape(-1, 5) for border in borders.values()]
    table = np.concatenate(tables)
    if not len(table):
        return {key: [] for key in borders}
    tile = np.repeat(np.arange(len(tables)), [len(part) for part in tables])
    pixel, region = _numbered(*table[:, :3].T), _numbered(tile, table[:, 3]) + len(table)
    links = sparse.coo_array((np.ones(len(table), bool), (pixel, region)), (2 * len(table),) * 2)
    whole = sparse.csgraph.connected_components(links, directed=False)[1][region]
    has_own = table[:, 4] > 0
    gains = np.isin(whole, whole[has_own]) & ~has_own
    parts = np.split(gains, np.cumsum([len(part) for part in tables])[:-1])
    return {k: t[part, :3].tolist() for k, t, part in zip(borders, tables, parts, strict=True)}


def _numbered(*columns: np.ndarray) -> np.ndarray:
    """The same number, counting from 0, for rows that are the same."""
    keys = np.ravel_multi_index(columns, [column.max() + 1 for column in columns])
    return np.unique(keys, return_inverse=True)[1]
