"""Choosing training pixels from a raster of classes, one tile at a time."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
import shapely
from odc.geo.geobox import GeoBox

from cubes.areas import inside
from cubes.cells import Cells
from cubes.cube.rasters import Raster
from cubes.geometry import LONLAT, bounds_of, centres, crs_of, move_bounds, move_points
from cubes.labels.picking import lottery

NO_GROUP = -1
"""The `group` of a sample that belongs to no polygon."""


@dataclass(frozen=True)
class ClassMap:
    """A raster's labels. They are counted first, and then drawn at a rate that meets the cap."""

    raster: Raster
    names: Mapping[int, str] | None
    """Codes that are not here are unlabelled. Without names, every code is a class."""
    cells: Cells
    area: shapely.Geometry | None = None

    def count(self, grid: GeoBox) -> dict[str, dict[str, int]]:
        """The labelled pixels on `grid`, by cell and class."""
        counts: dict[str, Counter[str]] = {}
        for (cell, label), size in self._labelled(grid).value_counts(["cell", "label"]).items():
            if size:
                counts.setdefault(self.cells.name(cell), Counter())[label] += int(size)
        return {cell: dict(classes) for cell, classes in counts.items()}

    def pick(
        self,
        grid: GeoBox,
        corner: tuple[int, int],
        rates: Mapping[str, Mapping[str, float]],
        seed: int,
    ) -> pd.DataFrame:
        """Pixels drawn at `rates` by cell and class. `corner` places `grid` on the whole grid."""
        pixels = self._labelled(grid)
        pixels[["row", "col"]] += corner
        rate = np.zeros(len(pixels))
        for (cell, label), rows in pixels.groupby(["cell", "label"], observed=True).indices.items():
            rate[rows] = rates[self.cells.name(cell)][label]
        drawn = pixels[lottery(pixels["row"].to_numpy(), pixels["col"].to_numpy(), seed) < rate]
        return drawn[["row", "col"]].assign(label=drawn["label"].astype(object), group=NO_GROUP)

    def _labelled(self, grid: GeoBox) -> pd.DataFrame:
        codes = self.raster.read_codes(grid)
        known = ~np.isnan(codes) if self.names is None else np.isin(codes, list(self.names))
        if (within := inside(self.area, grid)) is not None:
            known &= within
        rows, cols = np.nonzero(known)
        index, present = pd.factorize(codes[known].astype("int64"))
        names = [str(code) if self.names is None else self.names[code] for code in present]
        labels = pd.Categorical(names).take(index)
        cell = self._cell_numbers(grid, rows, cols)
        return pd.DataFrame({"row": rows, "col": cols, "cell": cell, "label": labels})

    def _cell_numbers(self, grid: GeoBox, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        bounds = np.clip(move_bounds(bounds_of(grid), crs_of(grid), LONLAT), -360, 360)
        first, last = self.cells.number(bounds[::2], bounds[1::2])
        # As for nearly every tile, which spares projecting its pixels.
        if first == last and not self.cells.has_regions:
            return np.full(rows.shape, first)
        return self.cells.number(*move_points(*centres(grid, rows, cols), crs_of(grid), LONLAT))
