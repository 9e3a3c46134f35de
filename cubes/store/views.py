"""Small pictures of a store of any size, and the facts that go with them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cubes.cube.packing import unpack
from cubes.geometry import crs_of
from cubes.pages.pictures import thinning
from cubes.pages.report import View
from cubes.seasons import step_name
from cubes.store.maps import FORMAT_VERSION, MapStore
from cubes.version import __version__

MOST_VIEWS = 8

_MOST_STEPS = 4
_NOT_SHOWN = (
    "probability",
    "height_p05",
    "height_p95",
    "trend_p",
    "phenoregion",
    "goodness_of_fit",
)


@dataclass(frozen=True)
class Viewpoint:
    """One layer of a store, at one `index` of its stack."""

    store: MapStore
    layer: str
    index: tuple[int, ...] = ()
    title: str | None = None

    def read(self, rows: slice) -> np.ndarray:
        """The stored numbers of the shown pixels in some rows of the picture."""
        step = thinning(self.store.grid.shape)
        window = slice(rows.start * step, rows.stop * step, step), slice(None, None, step)
        return self.store.select(self.layer, (*self.index, *window))

    def view(self, stored: np.ndarray) -> View:
        layer = self.store.layer(self.layer)
        stored = stored if layer.legend else unpack(stored, *layer.encoding)
        steps = (self.store.axes[dim][n] for dim, n in zip(layer.dims, self.index, strict=True))
        words = [self.title or layer.name, *map(step_name, steps)]
        return View(self.title or layer.name, ", ".join(words), stored, layer.attrs)


def viewpoints(store: MapStore) -> list[Viewpoint]:
    """Up to four steps of the first layer, and the last step of the others worth a picture."""
    first, *others = store.layers
    indices = list(np.ndindex(store.shape(first)))
    spread = np.unique(np.linspace(0, len(indices) - 1, _MOST_STEPS).round().astype(int))
    found = [Viewpoint(store, first.name, indices[n]) for n in spread]
    for layer in others:
        if layer.name not in _NOT_SHOWN:
            found.append(Viewpoint(store, layer.name, tuple(n - 1 for n in store.shape(layer))))
    return found[:MOST_VIEWS]


def picture_rows(store: MapStore, parts: int = 1) -> Sequence[slice]:
    """The rows of the store's pictures, in up to so many parts."""
    height = -(-store.grid.height // thinning(store.grid.shape))
    step = -(-height // parts)
    return [slice(top, min(top + step, height)) for top in range(0, height, step)]


def store_facts(store: MapStore) -> dict[str, Any]:
    grid, crs = store.grid, crs_of(store.grid)
    system = crs if crs.startswith("EPSG:") else "a CRS without a code; see item.json"
    return {
        "Software": f"cropcubes {__version__}, format {FORMAT_VERSION}",
        "Grid": f"{grid.width:,} x {grid.height:,} pixels of {abs(grid.affine.e):g} in {system}",
        "Layers": ", ".join(layer.name for layer in store.layers),
    }
