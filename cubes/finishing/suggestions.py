"""Where a new label would teach a model most: places at which it is unsure all around."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
import pandas as pd
import xarray as xr
from odc.geo.geobox import GeoBox
from pydantic import Field, model_validator

from cubes.cube.grid import grid_of
from cubes.cube.packing import encoding_of, unpack
from cubes.errors import InputError, listing
from cubes.geometry import LONLAT, centres, crs_of, move_points
from cubes.labels.picking import lottery
from cubes.settings import Settings

if TYPE_CHECKING:
    import geopandas as gpd

_BLOCK = 1024


class Suggesting(Settings):
    """How many places to suggest, and how far apart."""

    count: Annotated[int, Field(ge=1, le=1000)] = 50
    """The most places."""
    spacing: Annotated[int, Field(ge=1, le=256)] = 10
    """No two lie within this many pixels of each other."""

    @model_validator(mode="before")
    @classmethod
    def _bare_count(cls, value: Any) -> Any:
        if value is True:
            return {}
        return {"count": value} if isinstance(value, int | str) else value

    @property
    def halo(self) -> int:
        return self.spacing + 1

    def candidates(self, doubt: np.ndarray, top: int, left: int) -> list[list[float]]:
        """The row, column and doubt of a block's best places. `doubt` has the halo around it."""
        from scipy import ndimage

        # The least of 3 by 3 pixels: a mixed pixel on a field's edge is unsure, but no use.
        least = ndimage.minimum_filter(np.nan_to_num(doubt, nan=0), 3).astype("float64")
        rows, cols = np.indices(doubt.shape) + np.array([top, left])[:, None, None] - self.halo
        ranked = least * (1 + 1e-8 * lottery(rows, cols))
        is_peak = (least > 0) & (ranked == ndimage.maximum_filter(ranked, 2 * self.spacing + 1))
        core = np.s_[self.halo : -self.halo, self.halo : -self.halo]
        found = np.column_stack([part[core][is_peak[core]] for part in (rows, cols, ranked)])
        return found[np.argsort(-found[:, 2])[: self.count]].tolist()

    def choose(self, candidates: Iterable[list[list[float]]], grid: GeoBox) -> pd.DataFrame:
        """The `longitude`, `latitude` and `doubt` of the best of all blocks' places."""
        found = np.array([row for block in candidates for row in block]).reshape(-1, 3)
        rows, cols, doubt = found[np.argsort(-found[:, 2])[: self.count]].T
        lon, lat = move_points(*centres(grid, rows, cols), crs_of(grid), LONLAT)
        return pd.DataFrame({"longitude": lon, "latitude": lat, "doubt": doubt.round(4)})


def doubt_layers(names: Iterable[Any]) -> list[str]:
    """Those of a map's layers that `doubt_of` needs."""
    names = list(names)
    for needed in (["margin"], ["confidence"], ["height_p05", "height_p95"]):
        if set(needed) <= set(names):
            return needed
    raise InputError(f"This needs `confidence` or an interval, and the map has {listing(names)}.")


def doubt_of(layers: Mapping[str, np.ndarray]) -> np.ndarray:
    """One less the margin or the confidence, or else the width of the interval."""
    first, *others = layers.values()
    return others[0] - first if others else 1 - first


def suggest_labels(layers: xr.Dataset, *, count: int = 50, spacing: int = 10) -> "gpd.GeoDataFrame":
    """The places at which a map is least sure, to label next. This computes.

    They serve training. An accuracy measured at them would be far too low.

    Parameters
    ----------
    layers
        From `predict` or `open_map`. Of a stack, the last year or date counts.
    count
        The most places. A small map gives fewer.
    spacing
        Each place is the most doubtful within this many pixels.

    Returns
    -------
    geopandas.GeoDataFrame
        Points with their `doubt`, the highest first: the least within 3 by 3 pixels of one less
        `margin`, or else of one less `confidence`, or of the width of a height's interval.
    """
    import dask
    import geopandas as gpd

    rule, grid = Suggesting.parse({"count": count, "spacing": spacing}), grid_of(layers)
    last = layers[doubt_layers(layers)].transpose(..., "y", "x")
    last = last.isel({dim: -1 for dim in last.dims if dim not in ("y", "x")})
    encodings = {str(name): encoding_of(layer) for name, layer in last.items()}

    def search(blocks: dict[str, np.ndarray], top: int, left: int) -> list[list[float]]:
        doubt = doubt_of({name: unpack(blocks[name], *how) for name, how in encodings.items()})
        sides = zip((top, left), grid.shape, strict=True)
        beyond = [
            (max(0, rule.halo - at), rule.halo - min(rule.halo, max(0, end - at - _BLOCK)))
            for at, end in sides
        ]
        return rule.candidates(np.pad(doubt, beyond), top, left)

    parts = []
    for corner in np.mgrid[: grid.height : _BLOCK, : grid.width : _BLOCK].reshape(2, -1).T.tolist():
        window = tuple(slice(max(0, at - rule.halo), at + _BLOCK + rule.halo) for at in corner)
        parts.append(dask.delayed(search)({n: last[n].data[window] for n in encodings}, *corner))
    table = rule.choose(dask.compute(*parts), grid)
    points = gpd.points_from_xy(table["longitude"], table["latitude"], crs=LONLAT)
    return gpd.GeoDataFrame(table, geometry=points)
