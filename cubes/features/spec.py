"""A set of features as data: what a recipe asks for and what a saved model remembers."""

from collections.abc import Sequence
from typing import Annotated, Any, Self

import xarray as xr
from pydantic import AfterValidator, model_validator

from cubes.features.composites import RANKED_BY, Composites
from cubes.features.harmonics import Harmonics
from cubes.features.indices import Formulas, parse_formula
from cubes.features.regular import Series
from cubes.settings import Settings


def _readable(formula: str) -> str:
    parse_formula(formula)
    return formula


class FeatureSpec(Settings):
    """Which features to compute."""

    harmonics: Harmonics | None = None
    composites: Composites | None = None
    series: Series | None = None
    indices: dict[str, Annotated[str, AfterValidator(_readable)]] = {}  # noqa: RUF012
    """Further indices by name, such as `{ndre: (nir - rededge1) / (nir + rededge1)}`."""

    @model_validator(mode="before")
    @classmethod
    def _bare_key_means_defaults(cls, values: Any) -> Any:
        if not isinstance(values, dict):
            return values
        return {key: {} if value is None else value for key, value in values.items()}

    @model_validator(mode="after")
    def _not_empty(self) -> Self:
        if not self._kinds:
            raise ValueError("Name `harmonics`, `composites` or `series`, or several.")
        return self

    def resolve(self, available: Sequence[str], default: Sequence[str]) -> "FeatureSpec":
        """The same features with nothing left to the imagery or to the table of indices."""
        parts: dict[str, Any] = {}
        if self.harmonics:
            bands = self.harmonics.bands or list(default)
            parts["harmonics"] = self.harmonics.model_copy(update={"bands": bands})
        if self.composites:
            method = self.composites.method_for(available)
            update = {"bands": self.composites.bands or list(default), "method": method}
            parts["composites"] = self.composites.model_copy(update=update)
        if self.series:
            bands = self.series.bands or list(default)
            parts["series"] = self.series.model_copy(update={"bands": bands})
        resolved = self.model_copy(update=parts)
        return resolved.model_copy(update={"indices": resolved._formulas(available).indices})

    def bands_to_read(self, available: Sequence[str]) -> list[str]:
        """The bands that a resolved specification needs."""
        needed = set(self._formulas(available).bands)
        if self.composites and self.composites.day_of_year:
            needed.add("day_of_year")
        return [name for name in available if name in needed]

    def apply(self, cube: xr.Dataset, season_start: str) -> xr.DataArray:
        """All features of `cube`."""
        parts = [kind.apply(cube, season_start, self.indices) for kind in self._kinds]
        if len(parts) == 1:
            return parts[0]
        return xr.concat(parts, "feature", coords="minimal", compat="override", join="override")

    @property
    def _kinds(self) -> list[Harmonics | Composites | Series]:
        return [kind for kind in (self.harmonics, self.composites, self.series) if kind]

    def _formulas(self, available: Sequence[str]) -> Formulas:
        names = [name for kind in self._kinds for name in kind.bands or ()]
        if self.composites and self.composites.method in RANKED_BY:
            names.append(RANKED_BY[self.composites.method])
        return Formulas(names, available, self.indices)
