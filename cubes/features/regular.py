"""Series on one regular step: composited, cleaned, gap-filled and, if asked, smoothed."""

from collections.abc import Mapping, Sequence
from datetime import date, datetime, timedelta
from functools import partial
from typing import Annotated, Literal, Self

import numpy as np
import xarray as xr
from pydantic import Field, model_validator

from cubes.features.indices import Formulas
from cubes.features.series import (
    BandNames,
    band_names,
    covered_period,
    main_season,
    measured_bands,
    reduce_series,
    times_of,
)
from cubes.features.smoothing import drop_dips, hold_ends, interpolate, savitzky_golay, whittaker
from cubes.settings import Settings

GREENNESS = ("ndvi", "evi", "evi2", "gcvi")
"""Cloud only lowers these, so a step takes its highest value, and sudden dips are dropped."""

USUAL_STEP = 16


class Series(Settings):
    """Each band's value at every step of the season."""

    bands: BandNames | None = None
    """Bands and indices. By default all bands."""
    step: Annotated[int, Field(ge=2, le=183)] | None = None
    """Days. By default 16."""
    dip: Annotated[float, Field(gt=0)] | Literal[False] = 0.3
    """A vegetation index this far below both neighbouring steps is taken for cloud."""
    smoothing: Literal["none", "whittaker", "savitzky-golay"] = "none"
    """With none, gaps are filled linearly."""
    strength: Annotated[float, Field(ge=1e-3, le=1e6)] = 1.0
    """Whittaker's lambda, the weight of second differences."""
    window: Annotated[int, Field(ge=3, le=99)] = 5
    """Savitzky-Golay's window in steps, an odd number."""
    order: Annotated[int, Field(ge=0, le=6)] = 2
    """The degree of its polynomial."""

    @model_validator(mode="after")
    def _window_fits(self) -> Self:
        if self.window % 2 == 0 or self.order >= self.window:
            raise ValueError("`window` must be an odd number greater than `order`.")
        return self

    @property
    def days(self) -> int:
        return self.step or USUAL_STEP

    def steps_of(self, times: Sequence[datetime], year: int, season_start: str) -> np.ndarray:
        """The step of the season `year` in which each time lies.

        Counted by day of the year, as MODIS's composites are, so leap years shift none of them.
        """
        first = _usual_day(date.fromisoformat(f"2001-{season_start}"))
        days = [(t.year - year) * 365 + t.timetuple().tm_yday - first for t in times]
        return np.array(days, "int64") // self.days

    def clean(self, name: str, values: np.ndarray) -> np.ndarray:
        """A band's `composite` with its gaps filled. Both ends stay missing until observed."""
        if self.dip and name in GREENNESS:
            values = drop_dips(values, self.dip)
        if self.smoothing == "whittaker":
            return whittaker(values, self.strength)
        if self.smoothing == "savitzky-golay":
            return savitzky_golay(values, self.window, self.order)
        return interpolate(values)

    def apply(
        self, cube: xr.Dataset, season_start: str, indices: Mapping[str, str] | None = None
    ) -> xr.DataArray:
        """The series of every pixel of `cube`, named like `ndvi_s032` by a step's first day."""
        names, span = self.bands or measured_bands(cube), covered_period(cube)
        formulas, year = Formulas(names, band_names(cube), indices), main_season(span, season_start)
        origin = _usual_day(date.fromisoformat(f"2001-{season_start}"))
        first, last = (
            ((end.year - year) * 365 + _usual_day(end) - origin) // self.days
            for end in (span.start, span.end - timedelta(seconds=1))
        )
        steps = self.steps_of(times_of(cube), year, season_start).clip(first, last) - first
        smoother = {
            "none": "linear gaps",
            "whittaker": f"Whittaker {self.strength:g}",
            "savitzky-golay": f"Savitzky-Golay {self.window}/{self.order}",
        }[self.smoothing]
        how = f"series by {self.days} days from {season_start}, dips {self.dip:g}, {smoother}"
        features = {
            f"{name}_s{step * self.days:03d}": f"{how}, of {formulas.describe(name)}"
            for name in names
            for step in range(first, last + 1)
        }
        reduction = partial(self._reduce, names, formulas, steps, last + 1 - first)
        return reduce_series(cube, formulas.bands, reduction, features, season_start)

    def _reduce(
        self,
        names: Sequence[str],
        formulas: Formulas,
        steps: np.ndarray,
        count: int,
        bands: Mapping[str, np.ndarray],
    ) -> np.ndarray:
        values = formulas.evaluate(bands)
        return np.concatenate(
            [hold_ends(self.clean(n, composite(n, values[n], steps, count))) for n in names]
        )


def composite(name: str, values: np.ndarray, steps: np.ndarray, count: int) -> np.ndarray:
    """Observations (time, pixel) as `count` steps: the highest greenness, or else the mean."""
    result = np.full((count, values.shape[1]), np.nan, "float32")
    for step in np.unique(steps[(steps >= 0) & (steps < count)]):
        own = values[steps == step]
        if name in GREENNESS:
            result[step] = np.fmax.reduce(own, axis=0)
        else:
            seen = (~np.isnan(own)).sum(axis=0)
            np.divide(sum(np.nan_to_num(own)), seen, out=result[step], where=seen > 0)
    return result


def _usual_day(day: date) -> int:
    """The day of the year, were it no leap year."""
    return date(2001, day.month, 1).timetuple().tm_yday + day.day - 1
