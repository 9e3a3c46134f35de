"""GeoJSON files. GDAL would skip a damaged feature without a word, and takes only UTF-8."""

import json
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from cubes.errors import InputError
from cubes.files.text import decode
from cubes.geometry import LONLAT, crs_name

MALFORMED = (shapely.errors.ShapelyError, AttributeError, LookupError, TypeError, ValueError)
"""What parsing a damaged geometry raises."""


def read_geojson(content: bytes, source: str, encoding: str | None) -> gpd.GeoDataFrame:
    """A FeatureCollection, a list of features, one feature or a bare geometry."""
    try:
        document = json.loads(decode(content, source, encoding))
    except json.JSONDecodeError as error:
        raise InputError(
            f"{source}, line {error.lineno}, column {error.colno}, is not JSON ({error.msg}). "
            "Correct it, or export the file again."
        ) from None
    document = document if isinstance(document, dict) else {"features": document}
    features = document.get("features", [document])
    if not isinstance(features, list):
        raise InputError(f"{source} is not GeoJSON. Export it as a FeatureCollection.")
    shapes, properties = [], []
    for number, feature in enumerate(features, 1):
        try:
            shapes.append(shape_of(feature))
            properties.append(dict(feature.get("properties") or {}))
        except MALFORMED as error:
            raise InputError(
                f"{source}, feature {number}, is not valid GeoJSON ({error}). Correct or remove it."
            ) from None
    # As objects, whole numbers beside a null do not become floats.
    rows = pd.DataFrame(properties, dtype=object)
    return gpd.GeoDataFrame(rows, geometry=shapes, crs=declared_crs(document) or LONLAT)


def shape_of(feature: Any) -> shapely.Geometry | None:
    """The shape of a feature or a bare geometry."""
    if (geometry := feature.get("geometry", feature)) is None:
        return None
    with np.errstate(invalid="ignore"):
        return shapely.geometry.shape(geometry)


def declared_crs(document: Any) -> str | None:
    """The `crs` member of GeoJSON before RFC 7946, which QGIS and Earth Engine still write."""
    if not (crs := document.get("crs")):
        return None
    try:
        name = crs["properties"].get("name") or f"EPSG:{crs['properties']['code']}"
    except MALFORMED:
        name = str(crs)
    return LONLAT if str(name).endswith("CRS84") else crs_name(name)
