"""GEDI shots from granules and tables, as one kind of GeoDataFrame."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import geopandas as gpd
import pandas as pd
import shapely

from cubes.areas import read_area
from cubes.errors import InputError, listing
from cubes.files.coordinates import VectorFormat
from cubes.files.storage import Location
from cubes.geometry import LONLAT, crs_name
from cubes.labels.lidar.gedi_granules import read_granule
from cubes.labels.lidar.gedi_tables import read_shot_table
from cubes.labels.lidar.granules import Paths, is_hdf5, list_granules
from cubes.labels.lidar.shots import UNNUMBERED, Shots, with_angles

log = logging.getLogger(__name__)

PERCENTILES = tuple(range(101))

_FILES_AT_ONCE = 4
_WORTH_A_WARNING = {
    "shot_number": "shot_number",
    "time": "delta_time",
    "quality_flag": "quality_flag",
    "degrade_flag": "degrade_flag",
    "view_angle": "local_beam_elevation",
}


def read_gedi(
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
    """Read every GEDI shot, unfiltered.

    Parameters
    ----------
    paths
        Files, folders or patterns, local or remote: L2A granules of versions 1 to 3, or tables
        from Earth Engine, gedidb, chewie or gedixr. L2B among them gives the view angle.
    area
        Read only the shots in this area, given as in `search`.
    crs, layer, coordinates, swap_xy, encoding, decimal, day_first
        What a table leaves open, as in `read_labels`.

    Returns
    -------
    geopandas.GeoDataFrame
        A point per shot, in longitude and latitude, with `shot_number` (uint64), `time` (UTC),
        `beam`, `quality_flag`, `degrade_flag`, `sensitivity`, `solar_elevation`, `view_angle`
        (radians; nadir is pi / 2) and those of `rh0` to `rh100` (metres) that the files have.
        What a file lacks is empty, and `attrs["missing"]` lists it by file.
    """
    where = {"crs": crs and crs_name(crs), "coordinates": coordinates, "swap_xy": swap_xy}
    spelling = {"encoding": encoding, "decimal": decimal, "day_first": day_first}
    format = VectorFormat.parse({"layer": layer, **where, **spelling})
    shape, files = None if area is None else read_area(area), list_granules(paths)
    with ThreadPoolExecutor(_FILES_AT_ONCE) as pool:
        found = list(pool.map(lambda file: read_shots(file, shape, PERCENTILES, format), files))
    require_heights([part.angles_only for part in found])
    rows = pd.concat([part.rows for part in found if not part.angles_only], ignore_index=True)
    if angles := [part.rows for part in found if part.angles_only]:
        rows = with_angles(rows, [pd.concat(angles)])
    missing = {
        part.source: names for part in found if (names := lacking(part.missing, part.angles_only))
    }
    warn_of_missing(missing)
    for part in found:
        if lost := part.unplaced:
            log.warning("%s: left out row %s, without coordinates.", part.source, listing(lost))
    if count := int(rows["view_angle"].isna().sum()):
        log.warning("%d of %d shots have no view angle. Add their L2B files.", count, len(rows))
    if (unnumbered := rows["shot_number"] == UNNUMBERED).any():
        rows["shot_number"] = rows["shot_number"].astype("UInt64").mask(unnumbered)
    points = gpd.points_from_xy(rows.pop("lon"), rows.pop("lat"), crs=LONLAT)
    shots = gpd.GeoDataFrame(rows, geometry=points)
    shots.attrs = {"missing": missing}
    return shots


def read_shots(
    file: Location,
    area: shapely.Geometry | None = None,
    percentiles: Sequence[int] = PERCENTILES,
    format: VectorFormat | None = None,
) -> Shots:
    """The shots of one granule or table that lie in an area of longitude and latitude."""
    if is_hdf5(file):
        return read_granule(file, area, percentiles)
    return read_shot_table(file, area, percentiles, format or VectorFormat())


def require_heights(angles_only: Iterable[bool]) -> None:
    if all(angles_only):
        raise InputError(
            "These files are all GEDI L2B, which has the view angle but no profile of relative "
            "heights (`rh`). Add the L2A files (GEDI02_A) of the same orbits."
        )


def lacking(missing: Iterable[str], angles_only: bool) -> list[str]:
    """The datasets behind a file's empty columns. L2A is not expected to have the view angle."""
    names = (name for name in missing if angles_only or name != "view_angle")
    return [_WORTH_A_WARNING[name] for name in names if name in _WORTH_A_WARNING]


def warn_of_missing(missing: Mapping[str, Sequence[str]]) -> None:
    """Name each dataset that some files lack."""
    for dataset in _WORTH_A_WARNING.values():
        if files := [file for file, names in missing.items() if dataset in names]:
            log.warning("There is no %s in %s.", dataset, listing(files, 3))
