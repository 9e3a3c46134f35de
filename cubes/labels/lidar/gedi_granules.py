"""GEDI's L2A and L2B granules in HDF5, versions 1 to 3."""

import re
from collections.abc import Sequence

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
from cubes.labels.lidar.shots import OPTIONAL, Shots

_L2B_MARKS = ("l2b_quality_flag", "l2b_quality_flag_rel3", "pai", "pai_z", "cover", "rh100", "rch")


def read_granule(
    file: Location, area: shapely.Geometry | None, percentiles: Sequence[int]
) -> Shots:
    """The shots of a granule that lie in `area`."""
    with open_hdf5(file) as granule:
        # A subset keeps the group of a beam that misses its area, but empty.
        beams = [b for n, b in granule.items() if re.fullmatch("BEAM[01]{4}", n) and len(b)]
        if not beams:
            raise InputError(f"{file} has no beams such as BEAM0101, so it is not GEDI L2A or L2B.")
        if _is_l2b(file, beams):
            parts = [_angles(beam, file, area) for beam in beams]
            return Shots.of(pd.concat(parts, ignore_index=True), str(file), angles_only=True)
        parts = [_heights(beam, file, area, percentiles) for beam in beams]
        return Shots.of(pd.concat(parts, ignore_index=True), str(file))


def _is_l2b(file: Location, beams: Sequence[h5py.Group]) -> bool:
    if "GEDI02_A" in file.name or any("rh" in beam for beam in beams):
        return False
    marks = (*_L2B_MARKS, *OPTIONAL["view_angle"], "geolocation/local_beam_elevation")
    return "GEDI02_B" in file.name or any(find_dataset(b, *marks) is not None for b in beams)


def _heights(
    beam: h5py.Group, file: Location, area: shapely.Geometry | None, percentiles: Sequence[int]
) -> pd.DataFrame:
    lon, lat = (require_dataset(beam, file, *_anywhere(f"{n}_lowestmode")) for n in ("lon", "lat"))
    wanted = in_area(area, lon[:], lat[:])
    rh = require_dataset(beam, file, "rh")
    if rh.shape != (len(wanted), 101):
        raise InputError(f"{file}: {rh.name} has the shape {rh.shape}, not ({len(wanted)}, 101).")
    columns = {
        "shot_number": _shot_numbers(beam, file, wanted),
        "beam": int(beam.name[-4:], 2),
        "lon": _column(lon, file, wanted),
        "lat": _column(lat, file, wanted),
    }
    if (seconds := find_dataset(beam, *_anywhere("delta_time"))) is not None:
        columns["time"] = times_since_epoch(_column(seconds, file, wanted))
    for name, spellings in OPTIONAL.items():
        if (dataset := find_dataset(beam, *_anywhere(*spellings))) is not None:
            columns[name] = _column(dataset, file, wanted)
    heights = read_rows(rh, wanted, list(percentiles)).astype("float32")
    named = pd.DataFrame(heights, columns=[f"rh{n}" for n in percentiles])
    return pd.concat([pd.DataFrame(columns), named], axis=1)


def _angles(beam: h5py.Group, file: Location, area: shapely.Geometry | None) -> pd.DataFrame:
    wanted = np.ones(len(require_dataset(beam, file, *_anywhere("shot_number"))), bool)
    lon, lat = (find_dataset(beam, *_anywhere(f"{n}_lowestmode")) for n in ("lon", "lat"))
    if area is not None and lon is not None and lat is not None:
        # With a margin, in case the two products place a shot a little differently.
        near = shapely.box(*area.bounds).buffer(0.01)
        wanted = in_area(near, _column(lon, file, wanted), _column(lat, file, wanted))
    columns = {"shot_number": _shot_numbers(beam, file, wanted)}
    if (angle := find_dataset(beam, *_anywhere(*OPTIONAL["view_angle"]))) is not None:
        columns["view_angle"] = _column(angle, file, wanted)
    return pd.DataFrame(columns)


def _anywhere(*names: str) -> list[str]:
    """Products and versions differ in what they keep under `geolocation`."""
    return [path for name in names for path in (name, f"geolocation/{name}")]


def _shot_numbers(beam: h5py.Group, file: Location, wanted: np.ndarray) -> np.ndarray:
    dataset = require_dataset(beam, file, *_anywhere("shot_number"))
    if dataset.dtype.kind == "f":
        raise InputError(
            f"{file} stores {dataset.name} as floats, which have lost its last digits. "
            "Use the original granule."
        )
    return _column(dataset, file, wanted).astype("uint64")


def _column(dataset: h5py.Dataset, file: Location, wanted: np.ndarray) -> np.ndarray:
    if dataset.shape != wanted.shape:
        raise InputError(
            f"{file}: {dataset.name} has the shape {dataset.shape}, but the beam has "
            f"{len(wanted)} shots. Use the original granule."
        )
    return read_rows(dataset, wanted)
