"""Simulated ATL08 granules, in the layout of NASA's, over a map of heights."""

from datetime import datetime
from pathlib import Path

import h5py
import numpy as np
from odc.geo.geobox import GeoBox

from cubes.geometry import LONLAT, bounds_of, crs_of, move_points, pixels_at
from cubes.labels.lidar.atl08_granules import BEAMS
from cubes.labels.lidar.granules import EPOCH

_FIRST_SEGMENT = 270_000


def write_granule(
    folder: Path, heights: np.ndarray, grid: GeoBox, moment: datetime, rng: np.random.Generator
) -> Path:
    """Write one pass from south to north. It is at night unless its hour is from 6 to 18."""
    west, south, east, north = bounds_of(grid)
    y = south + 10 + 20 * np.arange(5 * int((north - south) // 100))
    path = folder / f"ATL08_{moment:%Y%m%d%H%M%S}_01230502_007_01.h5"
    folder.mkdir(parents=True, exist_ok=True)
    with h5py.File(path, "w") as granule:
        granule.attrs["description"] = "Simulated data."
        granule["orbit_info/sc_orient"] = np.array([0], "int8")
        granule["ancillary_data/release"] = np.array([b"007"])
        for name in BEAMS:
            x = np.full(y.shape, rng.uniform(west + 1, east - 1))
            beam, is_strong = granule.create_group(name), name.endswith("l")
            beam.attrs["atlas_beam_type"] = np.bytes_("strong" if is_strong else "weak")
            _write_segments(beam, *move_points(x, y, crs_of(grid), LONLAT), moment)
            _write_photons(beam, heights[pixels_at(grid, x, y)], 24 if is_strong else 6, rng)
    return path


def _write_segments(beam: h5py.Group, lon: np.ndarray, lat: np.ndarray, moment: datetime) -> None:
    land, count = beam.create_group("land_segments"), len(lon) // 5
    land["segment_id_beg"] = first = _FIRST_SEGMENT + 5 * np.arange(count, dtype="int32")
    land["segment_id_end"] = first + 4
    land["delta_time"] = (moment - EPOCH).total_seconds() + 0.014 * np.arange(count)
    land["night_flag"] = np.full(count, not 6 <= moment.hour <= 18, "int32")
    for name, values in (("longitude", lon), ("latitude", lat)):
        land[f"{name}_20m"] = values.reshape(count, 5).astype("float32")
        land[name] = values[2::5].astype("float32")


def _write_photons(
    beam: h5py.Group, heights: np.ndarray, rate: float, rng: np.random.Generator
) -> None:
    segment = np.repeat(np.arange(len(heights)), rng.poisson(rate, len(heights)))
    kind = rng.choice(4, len(segment), p=[0.1, 0.4, 0.4, 0.1])
    stand = heights * rng.lognormal(0, 0.15, len(heights))
    # As in the real product, nothing below half a metre is called vegetation.
    plant = np.maximum(0.5, stand[segment] * rng.lognormal(0, 0.3, len(segment)))
    ground, noise = rng.normal(0, 0.15, len(segment)), rng.uniform(-20, 60, len(segment))
    photons = beam.create_group("signal_photons")
    photons["ph_segment_id"] = (_FIRST_SEGMENT + segment).astype("int32")
    photons["classed_pc_flag"] = kind.astype("int8")
    photons["ph_h"] = np.choose(kind, [noise, ground, plant, plant]).astype("float32")
