"""Class labels from tables, vector files and rasters, as one kind of GeoDataFrame."""

import logging
import os
import unicodedata
from collections.abc import Mapping
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import rasterio.features
import shapely

from cubes.areas import read_area
from cubes.cube.grid import GridSettings, choose_grid
from cubes.cube.rasters import Raster
from cubes.cube.reading import Reader
from cubes.errors import InputError, listing, suggest
from cubes.files.storage import locate
from cubes.files.tables import find_column
from cubes.files.vectors import read_vectors
from cubes.geometry import LONLAT, crs_name, crs_of, move_shape
from cubes.labels.codes import read_codes
from cubes.labels.dates import with_dates

log = logging.getLogger(__name__)

LARGEST_RASTER = 25_000_000
"""Pixels that `read_labels` turns into polygons. Recipes read rasters of any size by tile."""

_RASTER_SUFFIXES = (".tif", ".tiff", ".vrt", ".img", ".jp2")
_CLASS_COLUMNS = ("label", "class", "crop", "crop_type", "class_name")


def read_labels(
    path: str | os.PathLike[str],
    *,
    column: str | None = None,
    legend: str | os.PathLike[str] | Mapping[int, str] | None = None,
    crs: str | None = None,
    layer: str | None = None,
    area: Any = None,
) -> gpd.GeoDataFrame:
    """Read points or polygons with a class each.

    Parameters
    ----------
    path
        A vector file, a table with coordinates, or a raster of class codes.
    column
        The column that holds the class. By default `label`, `class`, `crop` or `crop_type`.
    legend
        Names for class codes: a mapping, a table of `code` and `name`, or one of `cdl`,
        `worldcover` and `esri-land-cover`. Codes that it leaves out are unlabelled.
    crs
        The coordinate system, where the file does not say.
    layer
        The layer or sheet, where the file has several.
    area
        Keep the labels that touch this area, given as in `search`.

    Returns
    -------
    geopandas.GeoDataFrame
        The file's columns in its own CRS, with the class as text in `label`, and any `date`,
        `year`, `from` and `to` parsed. A raster gives one polygon per patch of a class.
        `attrs["dropped"]` counts the rows left out, by reason.
    """
    shape = None if area is None else read_area(area)
    names = None if legend is None else read_codes(legend)
    if is_raster(path):
        frame, column = _patches(Raster.from_file(path, Reader()), shape), "code"
    else:
        frame = read_vectors(path, crs=crs, layer=layer)
    if shape is not None:
        frame = frame[frame.intersects(move_shape(shape, LONLAT, crs_name(frame.crs)))]
    return as_labels(frame, column, names, str(locate(path)))


def is_raster(path: str | os.PathLike[str]) -> bool:
    return locate(path).suffix in _RASTER_SUFFIXES


def as_labels(
    frame: gpd.GeoDataFrame, column: str | None, names: Mapping[int, str] | None, source: str
) -> gpd.GeoDataFrame:
    """A GeoDataFrame in the form that `read_labels` gives."""
    if not isinstance(frame, gpd.GeoDataFrame) or frame.crs is None:
        raise InputError(f"{source} must be a GeoDataFrame with a CRS, as `read_labels` gives.")
    classes = class_names(frame[_class_column(frame, column, source)])
    unusable = {"without a class": classes == ""}
    if names is not None:
        classes = classes.map({str(code): name for code, name in names.items()})
        unusable["with a code that the legend lacks"] = classes.isna()
    shapes = frame.geometry.make_valid(method="structure", keep_collapsed=False)
    unusable["without a geometry"] = shapes.isna() | shapes.is_empty
    unusable["that are lines"] = pd.Series(shapely.get_dimensions(shapes.values) == 1, frame.index)

    dropped, keep = dict(frame.attrs.get("dropped", {})), np.ones(len(frame), bool)
    for reason, rows in unusable.items():
        if count := int((keep & rows.to_numpy()).sum()):
            dropped[reason] = dropped.get(reason, 0) + count
            log.warning("%s: left out %d labels %s.", source, count, reason)
        keep &= ~rows.to_numpy()
    if not keep.any():
        reasons = listing(f"{count} {reason}" for reason, count in dropped.items())
        raise InputError(f"{source} holds no usable labels{f' ({reasons})' if reasons else ''}.")
    labels = frame.assign(label=classes.values, **{frame.geometry.name: shapes.values})[keep]
    labels = with_dates(labels, source).reset_index(drop=True)
    labels.attrs = {"dropped": dropped}
    return labels


def class_names(values: pd.Series) -> pd.Series:
    """Classes as trimmed text: the same for 5, 5.0 and "5", and for either form of an accent."""

    def text(value: Any) -> str:
        if pd.isna(value):
            return ""
        if isinstance(value, float | np.floating) and float(value).is_integer():
            value = int(value)
        return unicodedata.normalize("NFC", " ".join(str(value).split()))

    codes, distinct = pd.factorize(values, use_na_sentinel=False)
    return pd.Series(np.array([text(value) for value in distinct], object)[codes], values.index)


def _class_column(frame: gpd.GeoDataFrame, column: str | None, source: str) -> str:
    others = [name for name in frame.columns if name != frame.geometry.name]
    if column is not None and column in others:
        return column
    if found := find_column(frame, [column] if column else _CLASS_COLUMNS):
        return found
    if column:
        raise InputError(f"{source} has no column {column!r}. {suggest(column, others)}")
    raise InputError(f"Say which `column` of {source} holds the class: {listing(others, 25)}.")


def _patches(raster: Raster, area: shapely.Geometry | None) -> gpd.GeoDataFrame:
    grid = choose_grid(raster.grids, area, GridSettings())
    if grid.width * grid.height > LARGEST_RASTER:
        raise InputError(
            f"The raster has {grid.height:,} by {grid.width:,} pixels here, and `read_labels` "
            f"takes {LARGEST_RASTER:,}. Give an `area`, or use a recipe, which has no limit."
        )
    codes = raster.read_codes(grid)
    known = ~np.isnan(codes)
    found = rasterio.features.shapes(
        np.where(known, codes, 0).astype("int32"), known, 4, grid.affine
    )
    patches = [(int(code), shapely.geometry.shape(shape)) for shape, code in found]
    return gpd.GeoDataFrame(patches, columns=["code", "geometry"], crs=crs_of(grid))
