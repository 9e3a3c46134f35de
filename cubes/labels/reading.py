"""Class labels from tables, vector files and rasters, as one kind of GeoDataFrame."""

import logging
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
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
from cubes.files.coordinates import VectorFormat, swapped
from cubes.files.storage import locate
from cubes.files.tables import Table
from cubes.files.vectors import read_vectors, repair
from cubes.geometry import LONLAT, crs_name, crs_of, move_points, move_shape
from cubes.labels.codes import class_name, read_codes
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
    legend: str | os.PathLike[str] | Mapping[Any, Any] | None = None,
    crs: str | None = None,
    layer: str | None = None,
    area: Any = None,
    coordinates: str | Sequence[str] | None = None,
    swap_xy: bool = False,
    encoding: str | None = None,
    decimal: str | None = None,
    day_first: bool | None = None,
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
        The coordinate system, where the file does not say or is wrong.
    layer
        The layer or sheet, where the file has several.
    area
        Keep the labels that touch this area, given as in `search`.
    coordinates
        A table's columns of x (longitude) and y (latitude), or its one column of geometries,
        where their names are unusual.
    swap_xy
        Whether the file has latitude where longitude belongs.
    encoding
        The text's encoding, such as `cp1251`, where it is not Unicode.
    decimal
        `"."` or `","`, where numbers such as 1,234 leave it open.
    day_first
        Whether 01/02/2019 is 1 February, where no other date shows it.

    Returns
    -------
    geopandas.GeoDataFrame
        The file's columns in its own CRS, with the class as text in `label`, and any `date`,
        `year`, `from` and `to` parsed. A raster gives one polygon per patch of a class.
        `attrs["dropped"]` counts the rows left out, by reason, and `attrs["repaired"]` the
        invalid polygons that were mended.
    """
    where = {"crs": crs and crs_name(crs), "coordinates": coordinates, "swap_xy": swap_xy}
    spelling = {"encoding": encoding, "decimal": decimal, "day_first": day_first}
    format = VectorFormat.parse({"layer": layer, **where, **spelling})
    shape = None if area is None else read_area(area)
    names = None if legend is None else read_codes(legend)
    if is_raster(path):
        patches = _patches(Raster.from_file(path, Reader()), shape)
        table, column = Table(patches, str(locate(path)), format), "code"
    else:
        table = read_vectors(path, format, expected=[column] if column else _CLASS_COLUMNS)
    labels = _labels(table, column, names, shape)
    _warn_of_near_twins(labels["label"], table.source)
    return labels


def is_raster(path: str | os.PathLike[str]) -> bool:
    return locate(path).suffix in _RASTER_SUFFIXES


def as_labels(
    frame: gpd.GeoDataFrame, column: str | None, names: Mapping[int, str] | None, source: str
) -> gpd.GeoDataFrame:
    """A GeoDataFrame in the form that `read_labels` gives."""
    if not isinstance(frame, gpd.GeoDataFrame) or frame.crs is None:
        raise InputError(f"{source} must be a GeoDataFrame with a CRS, as `read_labels` gives.")
    return _labels(Table(frame, source, VectorFormat()), column, names, None)


def refuse_swapped(shapes: gpd.GeoSeries, area: shapely.Geometry, crs: str) -> None:
    """Stop where labels miss an area (in `crs`) that they would hit with x and y exchanged."""
    spots = shapes[shapes.notna() & ~shapes.is_empty].representative_point()

    def hits(points: gpd.GeoSeries) -> int:
        x, y = move_points(points.x, points.y, crs_name(shapes.crs), crs)
        return int(shapely.intersects_xy(area, x, y).sum())

    if len(spots) and not hits(spots) and (count := hits(swapped(spots))):
        axes = "latitude and longitude" if shapes.crs.is_geographic else "x and y"
        raise InputError(
            f"No labels lie inside the area, but {count:,} of {len(spots):,} would with {axes} "
            "swapped. If the file has them the wrong way round, read the labels with "
            "`swap_xy: true`."
        )


def _labels(
    table: Table, column: str | None, names: Mapping[int, str] | None, area: shapely.Geometry | None
) -> gpd.GeoDataFrame:
    frame, source = table.rows, table.source
    if frame.empty:
        raise InputError(f"{source} holds no usable labels: it has no rows.")
    classes = class_names(frame[_class_column(table, column)])
    unusable = {"without a class": classes == ""}
    if names is not None:
        codes = classes.str.replace(r"^0+(?=\d)", "", regex=True)
        classes = codes.map({str(code): name for code, name in names.items()})
        unusable["with a code that the legend lacks"] = classes.isna()
    shapes, repaired = repair(frame.geometry, source)
    unusable["without a geometry"] = shapes.isna() | shapes.is_empty
    unusable["that are lines"] = pd.Series(shapely.get_dimensions(shapes.values) == 1, frame.index)
    if area is not None:
        near = shapes.intersects(move_shape(area, LONLAT, crs_name(frame.crs)))
        if not near.any():
            refuse_swapped(shapes, area, LONLAT)
        unusable["outside the area"] = ~near
    keep, dropped = _usable(table, unusable)
    labels = frame.assign(label=classes.values, **{frame.geometry.name: shapes.values})[keep]
    labels = with_dates(replace(table, rows=labels)).reset_index(drop=True)
    labels.attrs = {"dropped": dropped, "repaired": frame.attrs.get("repaired", 0) + repaired}
    return labels


def _usable(table: Table, unusable: Mapping[str, pd.Series]) -> tuple[np.ndarray, dict[str, int]]:
    """Which rows are kept, and the others counted by their first fault."""
    frame = table.rows
    dropped, keep = dict(frame.attrs.get("dropped", {})), np.ones(len(frame), bool)
    for reason, rows in unusable.items():
        if len(lost := frame.index[keep & rows.to_numpy()]):
            dropped[reason] = dropped.get(reason, 0) + len(lost)
            where = f"{frame.index.name or 'row'} {listing(lost)}"
            log.warning("%s: left out %d labels %s (%s).", table.source, len(lost), reason, where)
        keep &= ~rows.to_numpy()
    if not keep.any():
        reasons = listing(f"{count} {reason}" for reason, count in dropped.items())
        raise InputError(f"{table.source} holds no usable labels ({reasons}).")
    return keep, dropped


def _warn_of_near_twins(classes: pd.Series, source: str) -> None:
    spellings: dict[str, str] = {}
    for name in classes.unique():
        if (first := spellings.setdefault(name.casefold(), name)) != name:
            log.warning(
                "%s: %r and %r are two classes. If not, spell them alike.", source, first, name
            )


def class_names(values: pd.Series) -> pd.Series:
    """Each value as `class_name` spells it."""
    codes, distinct = pd.factorize(values, use_na_sentinel=False)
    return pd.Series(np.array([class_name(name) for name in distinct], object)[codes], values.index)


def _class_column(table: Table, column: str | None) -> str:
    others = [name for name in table.rows.columns if name != table.rows.geometry.name]
    if (found := table.find(*([column] if column else _CLASS_COLUMNS))) in others:
        return str(found)
    if not others:
        raise InputError(f"{table.source} has no attributes. A shapefile keeps them in its .dbf.")
    if column:
        raise InputError(f"{table.source} has no column {column!r}. {suggest(column, others)}")
    raise InputError(
        f"Say which `column` of {table.source} holds the class: {listing(others, 25)}."
    )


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
