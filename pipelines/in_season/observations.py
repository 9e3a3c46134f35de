"""What has been observed by a date. Every series, for training or a map, is read through here."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from datetime import date, datetime, time, timedelta

import numpy as np
import pandas as pd
import xarray as xr
from odc.geo.geobox import GeoBox

from cubes.catalog.scenes import Scene
from cubes.cells import Cells
from cubes.cube.imagery import Imagery
from cubes.cube.packing import encoding_of, unpack
from cubes.features.indices import Formulas
from cubes.features.regular import composite
from cubes.features.series import band_names, times_of
from cubes.geometry import LONLAT, centres, crs_of, move_points
from cubes.models.phenology import Profile

log = logging.getLogger(__name__)

ONE_REGION = "all"

_COMPOSITE_DAYS = {"modis-13Q1": 16, "modis-09A1": 8, "modis-11A2": 8}
_BLOCK = 16384


def guess_composite_days(scenes: Sequence[Scene]) -> int:
    """The days covered by items that have a bare date, as files indexed by their names do."""
    days = {
        s.start for s in scenes if s.start == s.end and s.start.time() == time() and not s.sensor
    }
    if not days:
        return 1
    is_modis = all(day.timetuple().tm_yday % 8 == 1 for day in days)
    log.warning(
        "Items such as that of %s state no last day, and are taken for %s. If that is wrong, set "
        "`composite_days`: no map may use a composite before its last day.",
        min(days).date(),
        "16-day composites, as their dates are MODIS's" if is_modis else "single days",
    )
    return 16 if is_modis else 1


def with_last_day(scene: Scene, composite_days: int) -> Scene:
    """A scene with the true end of its composite, which some items omit or cut at New Year."""
    days = _COMPOSITE_DAYS.get(scene.sensor, 1)
    days = max(days, composite_days) if scene.start == scene.end else days
    return replace(scene, end=max(scene.end, scene.start + timedelta(days=days - 1)))


def observed_by(imagery: Imagery, day: date) -> Imagery:
    """The scenes whose last day is `day` or earlier."""
    return replace(imagery, days=tuple(d for d in imagery.days if d.end.date() <= day))


def read_steps(profile: Profile, cube: xr.Dataset, year: int, until: date | None) -> np.ndarray:
    """A season's packed cube as composites (step, pixel), of what was observed by `until`."""
    known = np.ones(cube.sizes["time"], bool)
    if until:
        known = cube["end_time"].values.astype("datetime64[D]") <= np.datetime64(until)
    steps = profile.series.steps_of(times_of(cube), year, profile.season_start) - profile.first
    formulas = Formulas([profile.band], band_names(cube), profile.features.indices)
    pixels = cube.sizes["y"] * cube.sizes["x"]
    stored = {name: cube[name].values.reshape(len(known), pixels) for name in formulas.bands}
    result = np.empty((profile.count, pixels), "float32")
    for block in (slice(start, start + _BLOCK) for start in range(0, pixels, _BLOCK)):
        bands = {n: unpack(v[known, block], *encoding_of(cube[n])) for n, v in stored.items()}
        values = formulas.evaluate(bands)[profile.band]
        result[:, block] = composite(profile.band, values, steps[known], profile.count)
    return result


def regions_on(cells: Cells | None, grid: GeoBox) -> pd.Categorical:
    """The region of every pixel, row by row."""
    if cells is None:
        return pd.Categorical.from_codes(np.zeros(grid.height * grid.width, "int8"), [ONE_REGION])
    places = move_points(*centres(grid), crs_of(grid), LONLAT)
    codes, numbers = pd.factorize(cells.number(*places).ravel())
    return pd.Categorical.from_codes(codes, [cells.name(number) for number in numbers])


def midnight(day: date) -> datetime:
    return datetime.combine(day, time())
