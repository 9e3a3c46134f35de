"""Points and polygons from users' files."""

import os

import geopandas as gpd
import pandas as pd
import pyogrio

from cubes.errors import InputError
from cubes.files.storage import Location, existing
from cubes.files.tables import find_column, read_table
from cubes.geometry import LONLAT, crs_name


def read_vectors(
    path: str | os.PathLike[str] | Location, *, crs: str | None = None, layer: str | None = None
) -> gpd.GeoDataFrame:
    """Read a vector file, or a table with coordinates. `crs` serves where the file has none."""
    location = existing(path, "file")
    frame = _points(location, crs) if location.suffix == ".csv" else _shapes(location, layer)
    if frame.crs is not None:
        return frame
    if crs is None:
        raise InputError(f"{location} has no coordinate system. Name it with `crs`.")
    return frame.set_crs(crs_name(crs))


def _shapes(location: Location, layer: str | None) -> gpd.GeoDataFrame:
    try:
        with location.on_disk() as local:
            return gpd.read_file(local, layer=layer)
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError) as error:
        raise InputError(f"Cannot read {location} as a vector file: {error}") from None


def _points(location: Location, crs: str | None) -> gpd.GeoDataFrame:
    table = read_table(location)
    x, y = find_column(table, ["longitude", "lon"]), find_column(table, ["latitude", "lat"])
    if x is None or y is None:
        raise InputError(f"{location} has no coordinates. Add columns longitude and latitude.")
    points = gpd.points_from_xy(pd.to_numeric(table[x]), pd.to_numeric(table[y]))
    return gpd.GeoDataFrame(table, geometry=points, crs=crs_name(crs or LONLAT))
