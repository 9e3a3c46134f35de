"""Simulated GEDI shots, written as L2A and L2B granules in the real layout."""

from collections.abc import Iterator
from datetime import datetime
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
from odc.geo.geobox import GeoBox
from scipy.special import ndtr

from cubes.geometry import LONLAT, centres, crs_of, move_points
from cubes.labels.lidar.granules import EPOCH
from pipelines.demo.landscape import Landscape

BEAMS = (0, 1, 2, 3, 5, 6, 8, 11)

_LEVELS = np.linspace(-12, 40, 521)
_PULSE = 1.1  # Metres: the standard deviation of the return from bare, level ground.


def canopy(landscape: Landscape, moment: datetime) -> np.ndarray:
    """The crop's height in every pixel: it rises with the leaves, and maize the most."""
    grown = np.where(landscape.crops == "maize", 2.8, 0.8)
    return (grown * landscape.cover(moment) ** 2)[landscape.field]


def relative_heights(height: np.ndarray) -> np.ndarray:
    """RH0 to RH100 of the returns from the ground and from a canopy this many metres high."""
    leaves = _LEVELS - 0.8 * height[:, None]
    energy = 0.55 * ndtr(_LEVELS / _PULSE) + 0.45 * ndtr(leaves / _PULSE)
    shares = np.linspace(0.001, 0.999, 101)
    return np.array([np.interp(shares, row, _LEVELS) for row in energy]).reshape(-1, 101)


def overpass(
    grid: GeoBox,
    heights: np.ndarray,
    moment: datetime,
    count: int,
    rng: np.random.Generator,
    *,
    slanted: float = 0.0,
    poor: float = 0.05,
) -> pd.DataFrame:
    """Shots on random pixels of a map of canopy `heights`, far denser than GEDI's own.

    The `slanted` share sees a tall crop where there is a short one and the reverse. The `poor`
    share fails the quality or the degrade flag, and sees noise.
    """
    rows, cols = np.divmod(rng.choice(np.flatnonzero(~np.isnan(heights)), count), grid.width)
    lon, lat = move_points(*centres(grid, rows, cols), crs_of(grid), LONLAT)
    is_slanted, fault = rng.random(count) < slanted, rng.random(count)
    height = heights[rows, cols] * rng.normal(1, 0.08, count) + rng.normal(0, 0.15, count)
    height = np.where(is_slanted, np.where(height > 1.5, 0.5, 2.5), height.clip(0))
    height = np.where(fault < poor, rng.uniform(0, 4, count), height)
    angle = np.where(is_slanted, rng.uniform(1.47, 1.5, count), rng.uniform(1.53, 1.57, count))
    rh = (relative_heights(height) + rng.normal(0, 0.05, (count, 1))).round(2)
    shots = pd.DataFrame({"lon": lon, "lat": lat, "time": pd.Timestamp(moment), "angle": angle})
    shots["quality_flag"] = (fault >= poor / 2).astype("uint8")
    shots["degrade_flag"] = np.where((fault >= poor / 2) & (fault < poor), 70, 0).astype("uint8")
    return pd.concat([shots, pd.DataFrame(rh, columns=[f"rh{n}" for n in range(101)])], axis=1)


def write_granules(folder: Path, shots: pd.DataFrame, orbit: int, version: int = 2) -> list[Path]:
    """Write an overpass as L2A and L2B. L2B's rows are in another order, as they may be."""
    folder.mkdir(parents=True, exist_ok=True)
    name = f"{shots['time'].min():%Y%j%H%M%S}_O{orbit:05d}_02_T00001_02_003_01_V{version:03d}.h5"
    paths = [folder / f"GEDI02_{level}_{name}" for level in "AB"]
    quality = "l2a_quality_flag_rel3" if version == 3 else "quality_flag"
    place = "" if version == 3 else "geolocation/"
    with h5py.File(paths[0], "w") as heights, h5py.File(paths[1], "w") as angles:
        heights.attrs["description"] = angles.attrs["description"] = "Simulated data."
        for beam, rows in _beams(shots, orbit):
            group = heights.create_group(f"BEAM{beam:04b}")
            group["shot_number"] = rows["number"].to_numpy("uint64")
            group["delta_time"] = (rows["time"] - EPOCH).dt.total_seconds()
            group["lon_lowestmode"], group["lat_lowestmode"] = rows["lon"], rows["lat"]
            group["rh"] = rows.filter(regex=r"^rh\d").to_numpy("float32")
            group[quality], group["degrade_flag"] = rows["quality_flag"], rows["degrade_flag"]
            group["sensitivity"] = np.full(len(rows), 0.96, "float32")
            group, rows = angles.create_group(f"BEAM{beam:04b}"), rows[::-1]
            group["shot_number"] = rows["number"].to_numpy("uint64")
            group[f"{place}lon_lowestmode"] = rows["lon"]
            group[f"{place}lat_lowestmode"] = rows["lat"]
            group["geolocation/local_beam_elevation"] = rows["angle"].to_numpy("float32")
    return paths


def _beams(shots: pd.DataFrame, orbit: int) -> Iterator[tuple[int, pd.DataFrame]]:
    for position, beam in enumerate(BEAMS):
        rows = shots[position :: len(BEAMS)]
        first = int(f"{orbit}{beam:02d}002{1:08d}")
        yield beam, rows.assign(number=np.arange(first, first + len(rows), dtype="uint64"))
