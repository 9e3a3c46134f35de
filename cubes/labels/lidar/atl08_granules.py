"""20 m segments from the classified photons of an ATL08 granule."""

import re
from typing import Any

import h5py
import numpy as np
import pandas as pd
import shapely

from cubes.errors import InputError
from cubes.files.storage import Location
from cubes.labels.lidar.granules import (
    find_dataset,
    in_area,
    open_hdf5,
    read_rows,
    require_dataset,
    times_since_epoch,
)
from cubes.labels.lidar.segments import as_segments

BEAMS = ("gt1l", "gt1r", "gt2l", "gt2r", "gt3l", "gt3r")

_PER_LAND_SEGMENT = 5
_GROUND, _CANOPY, _TOP = 1, 2, 3
_BACKWARD, _FORWARD, _TURNING = 0, 1, 2
_FILL = 1e30  # Fills are the largest float32, whose attribute subsets may have lost.


def read_granule(file: Location, area: shapely.Geometry | None) -> pd.DataFrame:
    """The segments of a granule that lie in an area of longitude and latitude."""
    with open_hdf5(file) as granule:
        if not any(name in granule for name in (*BEAMS, "orbit_info")):
            raise InputError(f"{file} has none of the beams gt1l to gt3r, so it is not ATL08.")
        if any(f"{name}/heights" in granule for name in BEAMS):
            raise InputError(f"{file} is ATL03, whose photons have no class. Give ATL08 granules.")
        beams = [granule[name] for name in BEAMS if f"{name}/land_segments" in granule]
        parts = [rows for beam in beams if len(rows := _read_beam(beam, file, area))]
        rows = pd.concat(parts) if parts else pd.DataFrame()
        return as_segments(rows.assign(version=_version(granule, file)))


def _read_beam(beam: h5py.Group, file: Location, area: shapely.Geometry | None) -> pd.DataFrame:
    photons = require_dataset(beam, file, "signal_photons/ph_segment_id")[:]
    first, last, seconds = (
        require_dataset(beam, file, f"land_segments/{name}")[:]
        for name in ("segment_id_beg", "segment_id_end", "delta_time")
    )
    if not len(first):
        return pd.DataFrame()
    within = first[:, None] + np.arange(_PER_LAND_SEGMENT)
    ids = np.union1d(photons, within[within <= last[:, None]]).astype("int64")
    lon, lat = _positions(beam, file, ids, first, last)
    wanted = np.isfinite(lon) & in_area(area, lon, lat)
    ids, lon, lat = ids[wanted], lon[wanted], lat[wanted]
    land = np.maximum(np.searchsorted(first, ids, side="right") - 1, 0)
    return _photon_metrics(beam, file, photons, ids).assign(
        segment_id=ids,
        lon=lon,
        lat=lat,
        time=times_since_epoch(seconds[land]),
        beam=beam.name.strip("/"),
        strong_beam=_is_strong(beam),
        night=_is_night(beam, land),
    )


def _photon_metrics(
    beam: h5py.Group, file: Location, photons: np.ndarray, ids: np.ndarray
) -> pd.DataFrame:
    """Photons are grouped by their own segment ids: subsets leave `ph_ndx_beg` wrong."""
    wanted = np.isin(photons, ids)
    kind, height = (
        read_rows(require_dataset(beam, file, f"signal_photons/{name}"), wanted)
        for name in ("classed_pc_flag", "ph_h")
    )
    segment = np.searchsorted(ids, photons[wanted])
    is_plant = np.isin(kind, (_CANOPY, _TOP))
    measured = is_plant & (np.abs(height) < _FILL)
    heights = pd.Series(height[measured], dtype="float64").groupby(segment[measured])
    columns = {
        "median_height": heights.median(),
        "mean_height": heights.mean(),
        "p95_height": heights.quantile(0.95),
        "photons": np.bincount(segment, minlength=len(ids)),
        "ground_photons": np.bincount(segment[kind == _GROUND], minlength=len(ids)),
        "vegetation_photons": np.bincount(segment[is_plant], minlength=len(ids)),
    }
    return pd.DataFrame(columns, pd.RangeIndex(len(ids)))


def _positions(
    beam: h5py.Group, file: Location, ids: np.ndarray, first: np.ndarray, last: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """As the granule states them, and otherwise along the track between those that it does."""
    from scipy.interpolate import make_interp_spline

    names = ("land_segments/longitude", "land_segments/latitude")
    fine = [found for name in names if (found := find_dataset(beam, f"{name}_20m")) is not None]
    whole = last - first == _PER_LAND_SEGMENT - 1
    if len(fine) == len(names) and whole.any():
        known = (first[whole, None] + np.arange(_PER_LAND_SEGMENT)).ravel()
        lon, lat = (dataset[:][whole].ravel().astype("float64") for dataset in fine)
    else:  # Before version 5, only each 100 m has a position.
        known = (first + last) / 2
        lon, lat = (require_dataset(beam, file, name)[:].astype("float64") for name in names)
    valid = (np.abs(lon) <= 180) & (np.abs(lat) <= 90)
    known, once = np.unique(known[valid], return_index=True)
    if len(known) < 2:
        raise InputError(
            f"In {file}, {beam.name.strip('/')} has a single position, from which its 20 m "
            "segments cannot be placed. Use a larger subset, or version 5 or later."
        )
    track = np.column_stack([np.unwrap(lon[valid][once], period=360), lat[valid][once]])
    lon, lat = make_interp_spline(known, track, k=1)(ids).T
    return lon - 360 * np.round(lon / 360), lat


def _is_strong(beam: h5py.Group) -> bool | None:
    dataset = find_dataset(beam.file, "orbit_info/sc_orient")
    headings = set() if dataset is None else set(np.ravel(dataset[()]).tolist())
    if headings == {_TURNING}:
        return False
    if (stated := _text(beam.attrs.get("atlas_beam_type", ""))) in ("strong", "weak"):
        return stated == "strong"
    if headings in ({_BACKWARD}, {_FORWARD}):
        return beam.name.endswith("l") == (headings == {_BACKWARD})
    return None


def _is_night(beam: h5py.Group, land: np.ndarray) -> np.ndarray | None:
    if (flag := find_dataset(beam, "land_segments/night_flag")) is not None:
        return flag[:][land] == 1
    if (sun := find_dataset(beam, "land_segments/solar_elevation")) is not None:
        return sun[:][land] < 0
    return None


def _version(granule: h5py.File, file: Location) -> str | None:
    if (release := find_dataset(granule, "ancillary_data/release")) is not None:
        return _text(release[()])
    doi = _text(granule.attrs.get("identifier_product_doi", ""))
    match = re.search(r"atl08(?:\.|_\d{14}_\d{8}_)(\d{3})", f"{doi} {file.name.lower()}")
    return match[1] if match else None


def _text(value: Any) -> str:
    """An attribute that may be bytes, text or an array of one of them."""
    first = np.ravel(value)[0]
    return (
        (first.decode(errors="replace") if isinstance(first, bytes) else str(first)).strip().lower()
    )
