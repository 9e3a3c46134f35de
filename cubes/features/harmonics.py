"""Harmonic regression on each pixel's clear observations."""

from collections.abc import Mapping, Sequence
from datetime import timedelta
from functools import partial
from typing import Annotated, Self

import numpy as np
import xarray as xr
from pydantic import Field, model_validator

from cubes.features.indices import Formulas
from cubes.features.least_squares import fit_masked, waves_at
from cubes.features.series import (
    BandNames,
    band_names,
    covered_period,
    main_season,
    measured_bands,
    reduce_series,
    times_of,
)
from cubes.seasons import parse_month_day, season
from cubes.settings import Settings


class Harmonics(Settings):
    """Harmonic regression, as in Di Tommaso et al. (2023), 2.3."""

    bands: BandNames | None = None
    """Bands and indices to fit. By default all bands."""
    order: Annotated[int, Field(ge=1, le=12)] = 3
    """The number of cosine and sine pairs."""
    frequency: Annotated[float, Field(gt=0, le=12)] = 1.0
    """Cycles per 365 days of the first pair."""
    min_observations: int | None = None
    """Pixels with fewer clear observations give NaN. By default the number of coefficients."""

    @model_validator(mode="after")
    def _enough_observations(self) -> Self:
        if self.min_observations is not None and self.min_observations < len(self.terms):
            raise ValueError(
                f"`min_observations` must be at least {len(self.terms)} at this order."
            )
        return self

    @property
    def terms(self) -> list[str]:
        pairs = range(1, self.order + 1)
        return ["c", *(f"{wave}{k}" for k in pairs for wave in ("cos", "sin"))]

    def apply(
        self, cube: xr.Dataset, season_start: str, indices: Mapping[str, str] | None = None
    ) -> xr.DataArray:
        """The coefficients of every pixel of `cube`."""
        names = self.bands or measured_bands(cube)
        formulas = Formulas(names, band_names(cube), indices)
        origin = season(main_season(covered_period(cube), season_start), season_start).start
        t = np.array([(moment - origin) / timedelta(days=365) for moment in times_of(cube)])
        fewest = self.min_observations or len(self.terms)
        fit = partial(
            _fit, names, formulas, waves_at(2 * np.pi * self.frequency * t, self.order), fewest
        )
        method = f"harmonics of order {self.order}, frequency {self.frequency:g}"
        features = {
            f"{name}_{term}": f"{method}, from {season_start}, of {formulas.describe(name)}"
            for name in names
            for term in self.terms
        }
        return reduce_series(cube, formulas.bands, fit, features, season_start)


def harmonics(
    cube: xr.Dataset,
    *,
    bands: Sequence[str] | None = None,
    order: int = 3,
    frequency: float = 1.0,
    season_start: str = "01-01",
    min_observations: int | None = None,
) -> xr.DataArray:
    """Fit ``c + sum(cos_k * cos(2 pi f k t) + sin_k * sin(2 pi f k t))`` to each pixel, lazily.

    Follows Di Tommaso et al. (2023), 2.3. `t` is the exact time since the season's start in days,
    over 365. A cube that spans several seasons gets one fit, counted from the middle one.

    The fit is plain least squares wherever that is well conditioned. Where a long gap leaves it
    undetermined, a small ridge penalty on the waves keeps the coefficients in the data's range.

    Parameters
    ----------
    cube
        From `load`, packed or not.
    bands
        Bands and `INDICES` to fit. By default all bands.
    order, frequency
        The number of cosine and sine pairs, and the cycles per 365 days of the first.
    season_start
        The month and day on which `t` is zero.
    min_observations
        Pixels with fewer clear observations give NaN. By default ``2 * order + 1``.

    Returns
    -------
    xarray.DataArray
        float32 of (feature, y, x), named `nir_c`, `nir_cos1`, `nir_sin1` and so on.

    Examples
    --------
    >>> time = np.arange("2019-01-01", "2020-01-01", 10, dtype="datetime64[D]")
    >>> wave = 0.3 + 0.2 * np.cos(2 * np.pi * np.arange(0, 365, 10) / 365)
    >>> cube = xr.Dataset({"nir": (("time", "y", "x"), wave[:, None, None])}, {"time": time})
    >>> round(harmonics(cube, order=1).sel(feature="nir_cos1").item(), 4)
    0.2
    """
    given = {"order": order, "frequency": frequency, "min_observations": min_observations}
    return Harmonics.parse({"bands": bands, **given}).apply(cube, parse_month_day(season_start))


def _fit(
    names: Sequence[str],
    formulas: Formulas,
    waves: np.ndarray,
    fewest: int,
    bands: Mapping[str, np.ndarray],
) -> np.ndarray:
    values = formulas.evaluate(bands)
    coefficients = fit_masked(np.stack([values[name] for name in names]), waves, fewest)
    return coefficients.reshape(-1, coefficients.shape[-1])
