"""ICESat-2 ATL08 segments from granules and tables, as one kind of GeoDataFrame."""

from collections.abc import Sequence
from typing import Any

import geopandas as gpd
import pandas as pd
import shapely

from cubes.areas import read_area
from cubes.files.coordinates import VectorFormat
from cubes.files.storage import Location
from cubes.geometry import LONLAT, crs_name
from cubes.labels.lidar.atl08_granules import read_granule
from cubes.labels.lidar.atl08_tables import read_segment_table
from cubes.labels.lidar.granules import Paths, is_hdf5, list_granules


def read_atl08(
    paths: Paths,
    *,
    area: Any = None,
    crs: str | None = None,
    layer: str | None = None,
    coordinates: str | Sequence[str] | None = None,
    swap_xy: bool = False,
    encoding: str | None = None,
    decimal: str | None = None,
    day_first: bool | None = None,
) -> gpd.GeoDataFrame:
    """Read every 20 m segment of ICESat-2's ATL08, unfiltered.

    Parameters
    ----------
    paths
        Files, folders or patterns, local or remote: granules of version 4 or later with their
        `signal_photons`, or tables from SlideRule or OpenLandMap.
    area
        Read only the segments in this area, given as in `search`.
    crs, layer, coordinates, swap_xy, encoding, decimal, day_first
        What a table leaves open, as in `read_labels`.

    Returns
    -------
    geopandas.GeoDataFrame
        A point per segment, in longitude and latitude. `median_height`, `mean_height` and
        `p95_height` are metres above the ground of its canopy and top-of-canopy photons, NaN
        where it has none. `photons` counts all, and `signal_photons` the `ground_photons` and
        `vegetation_photons`. There are also `segment_id`, `time` (UTC), `beam`, `strong_beam`,
        `night` and `version`. What a file lacks is empty.
    """
    spelling = {"layer": layer, "encoding": encoding, "decimal": decimal, "day_first": day_first}
    format = VectorFormat.parse(
        {"crs": crs and crs_name(crs), "coordinates": coordinates, "swap_xy": swap_xy, **spelling}
    )
    shape = None if area is None else read_area(area)
    parts = [read_segments(file, shape, format) for file in list_granules(paths)]
    rows = pd.concat([part for part in parts if len(part)] or parts, ignore_index=True)
    points = gpd.points_from_xy(rows.pop("lon"), rows.pop("lat"), crs=LONLAT)
    points[~points.is_valid] = None
    return gpd.GeoDataFrame(rows, geometry=points)


def read_segments(
    file: Location, area: shapely.Geometry | None, format: VectorFormat
) -> pd.DataFrame:
    """The segments of one granule or table that lie in an area of longitude and latitude."""
    return read_granule(file, area) if is_hdf5(file) else read_segment_table(file, area, format)
