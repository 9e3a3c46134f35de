"""Composites: one value per pixel, band and interval of the season."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import numpy as np
import xarray as xr
from pydantic import BeforeValidator, Field

from cubes.cube.packing import encoding_of
from cubes.errors import InputError
from cubes.features.gaps import fill_linear
from cubes.features.indices import Formulas, computable
from cubes.features.periods import intervals, parse_step
from cubes.features.selection import choose_highest, choose_middle, take_chosen
from cubes.features.series import (
    BandNames,
    band_names,
    covered_period,
    main_season,
    measured_bands,
    reduce_series,
)
from cubes.seasons import parse_month_day
from cubes.settings import Settings

Method = Literal["median-nir", "median", "max-ndvi", "least-cloudy"]

RANKED_BY = {"median-nir": "nir", "max-ndvi": "ndvi"}


class Composites(Settings):
    """Composites over regular intervals."""

    bands: BandNames | None = None
    """Bands and indices. By default all bands."""
    period: Annotated[str | int, BeforeValidator(parse_step)] = "month"
    """`month`, `two-months`, `half-month` or a number of days."""
    method: Method | None = None
    """`median-nir` (the default where there is NIR), `median`, `max-ndvi` or `least-cloudy`."""
    max_gap: Annotated[int, Field(ge=0, le=10_000)] = 1
    """The most missing intervals in a row that are filled linearly."""
    day_of_year: bool = False
    """Add the day of the year of each chosen observation."""

    def method_for(self, bands: Sequence[str]) -> Method:
        """The method to use on imagery with these bands."""
        method = self.method or ("median-nir" if "nir" in bands else "median")
        if method in RANKED_BY and not computable([RANKED_BY[method]], bands):
            raise InputError(
                f"The method {method} needs {RANKED_BY[method]}, which the imagery cannot give. "
                "Load its bands, or use the method median."
            )
        if method == "median" and self.day_of_year:
            raise InputError("A median of each band has no single day. Switch `day_of_year` off.")
        return method

    def apply(
        self, cube: xr.Dataset, season_start: str, indices: Mapping[str, str] | None = None
    ) -> xr.DataArray:
        """The composites of every pixel of `cube`."""
        available = band_names(cube)
        names, method = self.bands or measured_bands(cube), self.method_for(available)
        span = covered_period(cube)
        cut = intervals(self.period, span, season_start, main_season(span, season_start))
        if not cube.indexes["time"].is_monotonic_increasing:
            cube = cube.sortby("time")
        bounds = [*(interval.start for interval in cut.values()), list(cut.values())[-1].end]
        compositor = _Compositor(
            names=names,
            formulas=Formulas(names, available, indices),
            key=Formulas([RANKED_BY[method]] if method in RANKED_BY else [], available, indices),
            method=method,
            edges=np.searchsorted(cube["time"].values, np.array(bounds, "datetime64[ns]")),
            max_gap=self.max_gap,
            days=cube["time"].dt.dayofyear.values if self.day_of_year else None,
        )
        how = f"{method} composite by {self.period} from {season_start}, gaps to {self.max_gap}"
        features = {
            f"{name}_{interval}": f"{how}, of {compositor.formulas.describe(name)}"
            for name in [*names, *(["doy"] if self.day_of_year else [])]
            for interval in cut
        }
        bands = list(dict.fromkeys(compositor.formulas.bands + compositor.key.bands))
        if self.day_of_year and "day_of_year" in available:
            bands = list(dict.fromkeys([*bands, "day_of_year"]))
        extra = [_cloud_cover(cube, bands[0])] if method == "least-cloudy" else []
        return reduce_series(cube, bands, compositor, features, season_start, *extra)


def composites(
    cube: xr.Dataset,
    *,
    bands: Sequence[str] | None = None,
    period: str | int = "month",
    method: Method | None = None,
    max_gap: int = 1,
    day_of_year: bool = False,
    season_start: str = "01-01",
) -> xr.DataArray:
    """Composite each pixel's clear observations over regular intervals, lazily.

    Indices are computed from the composited, gap-filled bands, as in Li et al. (2023), 2.4.4.

    Parameters
    ----------
    cube
        From `load`, packed or not.
    bands
        Bands and `INDICES`. By default all bands.
    period
        `month`, `two-months`, `half-month` or a number of days, counted from `season_start`.
        Days left over at the season's end form an interval if they are at least half of one.
    method
        `median-nir` takes all bands from the observation with the median NIR, the lower of two
        middles (Li et al., 2.4.2); it is the default where the cube has NIR. `max-ndvi` takes them
        from the greenest, and `least-cloudy` from the scene with the least cloud cover in which
        the pixel is clear (Ghosh et al. 2021, 4.1). `median` is each band's own median.
    max_gap
        The most missing intervals in a row that are filled linearly from their two neighbours.
    day_of_year
        Add `doy_<interval>`, the day of each chosen observation; NaN where a gap was filled.
    season_start
        The month and day on which the first interval starts.

    Returns
    -------
    xarray.DataArray
        float32 of (feature, y, x), named like `nir_apr`, `nir_apr2`, `nir_mar_apr` or `nir_d090`.
        NaN where an interval stays empty.

    Examples
    --------
    >>> time = np.array(["2019-04-10", "2019-06-10"], "datetime64[ns]")
    >>> cube = xr.Dataset({"nir": (("time", "y", "x"), [[[0.25]], [[0.75]]])}, {"time": time})
    >>> composites(cube)[:, 0, 0].to_series().to_dict()
    {'nir_apr': 0.25, 'nir_may': 0.5, 'nir_jun': 0.75}
    """
    given = {"period": period, "method": method, "max_gap": max_gap, "day_of_year": day_of_year}
    return Composites.parse({"bands": bands, **given}).apply(cube, parse_month_day(season_start))


@dataclass(frozen=True)
class _Compositor:
    names: Sequence[str]
    formulas: Formulas
    key: Formulas
    method: Method
    edges: np.ndarray
    max_gap: int
    days: np.ndarray | None

    def __call__(self, bands: Mapping[str, np.ndarray], *cloud_cover: np.ndarray) -> np.ndarray:
        if self.method == "median":
            chosen = {name: self._median(bands[name]) for name in self.formulas.bands}
        else:
            choice = self._choose(bands, *cloud_cover)
            chosen = {n: take_chosen(bands[n], self.edges, choice) for n in self.formulas.bands}
        if self.max_gap:
            chosen = {name: fill_linear(band, self.max_gap) for name, band in chosen.items()}
        values = self.formulas.evaluate(chosen)
        rows = [values[name] for name in self.names]
        if self.days is not None and "day_of_year" in bands:  # MODIS knows each pixel's own.
            rows.append(take_chosen(bands["day_of_year"], self.edges, choice))
        elif self.days is not None:
            rows.append(np.append(self.days, np.nan).astype("float32")[choice])
        return np.concatenate(rows)

    def _choose(self, bands: Mapping[str, np.ndarray], *cloud_cover: np.ndarray) -> np.ndarray:
        if self.method == "least-cloudy":
            missing = np.logical_or.reduce([np.isnan(bands[n]) for n in self.formulas.bands])
            clearness = -np.nan_to_num(cloud_cover[0], nan=101).astype("float32")
            return choose_highest(np.where(missing, np.nan, clearness[:, None]), self.edges)
        key = self.key.evaluate(bands)[RANKED_BY[self.method]]
        if self.method == "max-ndvi":
            return choose_highest(key, self.edges)
        return choose_middle(key, self.edges, False)

    def _median(self, band: np.ndarray) -> np.ndarray:
        low, high = (choose_middle(band, self.edges, upper) for upper in (False, True))
        return (take_chosen(band, self.edges, low) + take_chosen(band, self.edges, high)) / 2


def _cloud_cover(cube: xr.Dataset, band: str) -> Any:
    """Each step's cover: as its scenes state it, or else as measured over the whole cube."""
    if "cloud_cover" in cube.coords and (
        cube["cloud_cover"].notnull().any() or not cube["time"].size
    ):
        return cube["cloud_cover"].values
    missing = cube[band].isnull() | (cube[band] == encoding_of(cube[band])[2])
    return 100 * missing.mean(["y", "x"]).data
