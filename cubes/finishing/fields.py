"""A map's majority class, or its mean, in each field."""

import os
from collections.abc import Iterable, Sequence
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import shapely
import xarray as xr
from odc.geo.geobox import GeoBox

from cubes.cube.grid import grid_of
from cubes.cube.packing import encoding_of, unpack
from cubes.errors import InputError, listing
from cubes.finishing.maps import codes_of, main_layer
from cubes.geometry import bounds_of, centres, crs_name, crs_of, move_vertices, pixels_at
from cubes.labels.legend import NODATA, Legend
from cubes.seasons import step_name

if TYPE_CHECKING:
    import geopandas as gpd

_BLOCK = 1024
_COLUMNS = ["field", "step", "code", "pixels", "total"]
_UNIT = 2.0**-20  # Sums of multiples of it are exact, and so the same for any tiling.


def summarise_fields(
    layers: xr.Dataset,
    fields: "gpd.GeoDataFrame | str | os.PathLike[str]",
    *,
    layer: str | None = None,
) -> "gpd.GeoDataFrame":
    """Each field's majority class or, for a layer of numbers, its mean. This computes.

    Parameters
    ----------
    layers
        From `predict` or `open_map`.
    fields
        Polygons in any CRS, or their file. They may overlap. A pixel counts for those that hold
        its centre, so a field narrower than a pixel may get no value.
    layer
        By default `crop`, `height_class` or `height`.

    Returns
    -------
    geopandas.GeoDataFrame
        The fields with `mapped_<layer>` or `mean_<layer>`, for a stack with the year or date
        appended. Beside each, `..._share` is the share of the field's `map_pixels` that have that
        class, or any value. `on_map` is the share of the field's area within the map's bounds.
        Of classes with equally many pixels, the first in the legend wins.
    """
    import dask

    array = layers[name := main_layer(layers, layer)].transpose(..., "y", "x")
    legend, grid, frame = Legend.from_attrs(array.attrs), grid_of(layers), read_fields(fields)
    shapes = on_grid(frame, grid)
    values, encoding = (codes_of(array), None) if legend else (array, encoding_of(array))
    tree, parts = shapely.STRtree(shapes), []
    for top, left in np.mgrid[: grid.height : _BLOCK, : grid.width : _BLOCK].reshape(2, -1).T:
        window = np.s_[top : min(top + _BLOCK, grid.height), left : min(left + _BLOCK, grid.width)]
        if len(near := tree.query(shapely.box(*bounds_of(grid[window])))):
            block = values.data[..., *window]
            parts.append(dask.delayed(tally)(block, encoding, grid[window], near, shapes[near]))
    steps = step_names([array[dim].values for dim in array.dims[:-2]])
    return describe_fields(frame, shapes, grid, dask.compute(*parts), name, steps, legend)


def read_fields(fields: Any, format: Any = None) -> "gpd.GeoDataFrame":
    """Polygons with their attributes, from a file or as given."""
    from cubes.files.coordinates import VectorFormat
    from cubes.files.vectors import read_vectors

    if isinstance(fields, str | os.PathLike):
        fields = read_vectors(fields, format or VectorFormat()).rows
    if getattr(fields, "crs", None) is None or not hasattr(fields, "columns"):
        raise InputError("`fields` must be a vector file, or a GeoDataFrame with a CRS.")
    if not (shapely.area(shapely.make_valid(fields.geometry.to_numpy())) > 0).any():
        raise InputError("The fields enclose nothing. Give polygons, not points or lines.")
    return fields


def on_grid(fields: "gpd.GeoDataFrame", grid: GeoBox) -> np.ndarray:
    """The fields' valid shapes in the grid's CRS; None for those that have none there."""
    shapes = move_vertices(fields.geometry.to_numpy(), crs_name(fields.crs), crs_of(grid))
    shapes[~np.isfinite(shapely.bounds(shapes)).all(axis=1)] = None
    shapes = shapely.make_valid(shapes)
    if not shapely.intersects(shapes, shapely.box(*bounds_of(grid))).any():
        raise InputError("No field lies on the map. Check the fields' coordinates and `crs`.")
    return shapes


def step_names(axes: Sequence[Any]) -> list[str]:
    """What ends the column of each step of a stack with these leading coordinates."""
    return ["".join(f"_{step_name(step)}" for step in steps) for steps in product(*axes)]


def tally(
    stack: np.ndarray,
    encoding: tuple[float, float, float] | None,
    grid: GeoBox,
    numbers: Iterable[int],
    shapes: np.ndarray,
) -> pd.DataFrame:
    """Pixels by field, step and class in one block. Numbers, which have an `encoding`, are summed.

    They count as the class 0.
    """
    stack = stack.reshape(-1, *grid.shape)
    # Moved by a hair, so that a centre on a shared border counts for one side only.
    x, y = (
        axis - 1e-5 * abs(grid.affine.a) * k
        for axis, k in zip(centres(grid), (1, 0.7), strict=True)
    )
    rows: list[tuple[Any, ...]] = []
    for number, shape in zip(numbers, shapes, strict=True):
        west, south, east, north = shape.bounds
        ends = pixels_at(grid, np.array([west, east]), np.array([north, south]))
        down, across = (slice(max(0, pair.min() - 1), pair.max() + 2) for pair in ends)
        held = shapely.contains_xy(shape, x[:, across], y[down])
        for step, values in enumerate(stack[:, down, across][:, held]):
            codes, total = values, 0.0
            if encoding:
                known = unpack(values, *encoding)
                codes = np.where(np.isnan(known), NODATA, 0)
                total = _UNIT * np.nansum(np.rint(known.astype("float64") / _UNIT))
            counts = np.bincount(codes)
            rows += [(number, step, c, counts[c], total * (c == 0)) for c in np.flatnonzero(counts)]
    return pd.DataFrame(rows, columns=_COLUMNS).astype(
        dict.fromkeys(_COLUMNS[:4], "int64") | {"total": "float64"}
    )


def describe_fields(
    fields: "gpd.GeoDataFrame",
    shapes: np.ndarray,
    grid: GeoBox,
    tallies: Iterable[pd.DataFrame],
    name: str,
    steps: Sequence[str],
    legend: Legend | None,
) -> "gpd.GeoDataFrame":
    """The fields with what the blocks' `tallies` say of them."""
    sums = pd.concat(tallies).groupby(_COLUMNS[:3], as_index=False).sum()
    every = pd.RangeIndex(len(fields))
    pixels = sums[sums["step"] == 0].groupby("field")["pixels"].sum().reindex(every, fill_value=0)
    within = shapely.area(shapely.intersection(shapes, shapely.box(*bounds_of(grid))))
    columns = {"map_pixels": pixels, "on_map": (pd.Series(within) / shapely.area(shapes)).round(4)}
    ranked = sums[sums["code"] != NODATA].sort_values("pixels", ascending=False, kind="stable")
    for step, ending in enumerate(steps):
        best = ranked[ranked["step"] == step].drop_duplicates("field").set_index("field")
        best, key = best.reindex(every), f"{'mapped' if legend else 'mean'}_{name}{ending}"
        means = (best["total"] / best["pixels"]).round(6)
        columns[key] = best["code"].map(dict(enumerate(legend.names))) if legend else means
        columns[f"{key}_share"] = (best["pixels"].fillna(0) / pixels).round(4)
    if taken := [key for key in columns if key in fields]:
        raise InputError(f"The fields have the columns {listing(taken)} already. Rename them.")
    return fields.assign(**{key: values.to_numpy() for key, values in columns.items()})
