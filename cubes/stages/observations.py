"""What is noted while tiles are read: unreadable scenes, and some pixels' series."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cubes.compute.tiles import Tile
from cubes.cube.packing import encoding_of, unpack
from cubes.features.indices import Formulas, computable
from cubes.pages.pictures import thinning

_PIXELS_A_SIDE = 48
_TELLING = ("ndvi", "evi", "gcvi", "nir")


class Sightings:
    """What a tile's task has to tell of the cubes that it read."""

    def __init__(self) -> None:
        self.summary: dict[str, Any] = {"unreadable": {}, "observed": []}

    def of(self, cube: xr.Dataset, tile: Tile) -> xr.Dataset:
        """Take note of a cube on the tile's whole grid, and give it back."""
        self.add({"unreadable": cube.attrs["unreadable"], "observed": _observe(cube, tile)})
        return cube

    def add(self, summary: Mapping[str, Any]) -> None:
        self.summary["unreadable"] |= summary["unreadable"]
        self.summary["observed"] += summary["observed"]


def _observe(cube: xr.Dataset, tile: Tile) -> list[dict[str, Any]]:
    """Monthly counts and sums at the tile's pixels of one lattice over the whole map."""
    step = thinning(tile.whole.shape)  # So that the pictures hold these pixels' classes.
    step *= -(-max(tile.whole.shape) // (step * _PIXELS_A_SIDE))
    rows, cols = (np.arange(-(-part.start // step) * step, part.stop, step) for part in tile.core)
    if not (rows.size and cols.size and cube.sizes["time"]):
        return []
    names = [str(name) for name in cube.data_vars]
    band = computable([*_TELLING, *names], names)[0]
    formulas = Formulas([band], names)
    at = np.s_[:, rows[:, None] - tile.window[0].start, cols - tile.window[1].start]
    bands = {
        name: unpack(cube[name].values[at], *encoding_of(cube[name])) for name in formulas.bands
    }
    values = formulas.evaluate(bands)[band].reshape(cube.sizes["time"], -1).astype("float64")
    months = cube["time"].values.astype("datetime64[M]").astype(str)
    found = {}
    for month in dict.fromkeys(months.tolist()):
        own = values[months == month]
        found[month] = [
            (~np.isnan(own)).sum(axis=0).tolist(),
            np.round(sum(np.nan_to_num(own)), 3).tolist(),
        ]
    return [{"rows": rows.tolist(), "cols": cols.tolist(), "band": band, "months": found}]


@dataclass
class Observed:
    """The notes of all tiles that a run has done or found done."""

    notes: list[Mapping[str, Any]] = field(default_factory=list)

    def add(self, notes: Iterable[Mapping[str, Any]]) -> None:
        self.notes.extend(notes)

    def table(self) -> pd.DataFrame:
        """By `row`, `col` and `month`: the `clear` observations, and the `band`'s `mean`."""
        columns: dict[str, list[Any]] = {key: [] for key in ("row", "col", "month", "clear", "sum")}
        for note in self.notes:
            rows, cols = (
                a.ravel().tolist() for a in np.meshgrid(note["rows"], note["cols"], indexing="ij")
            )
            for month, (clear, sums) in note["months"].items():
                for column, values in zip(
                    columns.values(), (rows, cols, [month] * len(rows), clear, sums), strict=True
                ):
                    column += values
        table = pd.DataFrame(columns).astype({"row": "int64", "col": "int64"})
        # A month may have been read twice, as when a season so far is mapped again.
        keys = ["row", "col", "month"]
        table = table.sort_values([*keys, "clear", "sum"]).drop_duplicates(keys, keep="last")
        band = self.notes[0]["band"] if self.notes else ""
        return table.assign(mean=table["sum"] / table["clear"], band=band)
