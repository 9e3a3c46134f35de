"""Features for a run of years, in which each year's gaps are filled from the others."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from odc.geo.geobox import GeoBox

from cubes.compute.tiles import Tile
from cubes.features.indices import Formulas
from cubes.features.periods import intervals
from cubes.features.seasonal import SeasonalFill, fill_weighted
from cubes.geometry import centres, crs_of
from cubes.seasons import Period, season
from cubes.stages.features import SeasonFeatures
from cubes.stages.observations import Sightings
from cubes.stages.plan import Plan

_BLOCK_VALUES = 2**24  # Features held at a time.
_WATER_NIR, _WATER_SHARE = 0.08, 0.75


@dataclass(frozen=True)
class YearlyFeatures:
    """`SeasonFeatures` whose composites are gap-filled across years before indices are taken.

    A year in which a pixel was never seen clear has no features there: they would all be borrowed.
    The further groups must be the same in every year.
    """

    base: SeasonFeatures
    fill: SeasonalFill | None
    names: tuple[str, ...]
    """The features that are given."""
    masks_water: bool = False
    """Whether pixels that look like open water through the years have no features either."""

    @classmethod
    def of(
        cls,
        base: SeasonFeatures,
        fill: SeasonalFill | None,
        names: Sequence[str] | None = None,
        *,
        masks_water: bool = False,
    ) -> "YearlyFeatures":
        """By default with all features but those of intervals in which no year has a scene."""
        features = cls(base, fill, (), masks_water)
        if names is None:
            unseen = features._unseen_intervals()
            empty = {name for name, (_, part) in features._composites.items() if part in unseen}
            names = [name for name in base.definitions if name not in empty]
        return replace(features, names=tuple(names))

    @property
    def years(self) -> list[int]:
        return list(self.base.seasons)

    @property
    def definitions(self) -> dict[str, str]:
        """How each of the named features that can be made is made."""
        known, fill = self.base.definitions, self.fill
        how = f", filled seasonally at {fill.season:g} and {fill.year:g} dB" if fill else ""
        return {n: known[n] + how * (n in self._composites) for n in self.names if n in known}

    @property
    def sees_water(self) -> bool:
        """Whether the composites have the bands by which water is known."""
        return {"red", "nir"} <= set(self._rows)

    @property
    def bytes_per_pixel(self) -> int:
        """What a tile holds of every year at once."""
        static = sum(len(group.definitions) for group in self.base.groups)
        return 4 * (len(self.years) * len(self._raw_names) + 2 * static) + 200 * bool(static)

    def touching(self, grid: GeoBox) -> "YearlyFeatures":
        return replace(self, base=self.base.touching(grid))

    def at(
        self, grid: GeoBox, years: np.ndarray, rows: np.ndarray, cols: np.ndarray
    ) -> tuple[np.ndarray, dict[str, str]]:
        """Features (feature, pixel), each pixel's of its own year, and the unreadable scenes."""
        raw = np.full((len(self.years), len(self._raw_names), len(rows)), np.nan, "float32")
        unreadable: dict[str, str] = {}
        for n, year in enumerate(self.years):
            if self.fill or self.masks_water or year in years:
                raw[n], skipped = self._raw.at(grid, year, rows, cols)
                unreadable |= skipped
        static = self._static(*centres(grid, rows, cols), crs_of(grid))
        values = np.empty((len(self.names), len(rows)), "float32")
        for pixels, n, block in self._blocks(raw, static):
            np.copyto(values[:, pixels], block, where=years[pixels] == self.years[n])
        return values, unreadable

    def read(self, tile: Tile, seen: Sightings) -> Iterator[tuple[slice, int, np.ndarray]]:
        """Blocks of the flattened tile.

        A block has its pixels, the number of its year, and features (feature, pixel).
        """
        grid = tile.grid
        raw = np.empty((len(self.years), len(self._raw_names), *grid.shape), "float32")
        for n, year in enumerate(self.years):
            cube = seen.of(self._raw.read(grid, year), tile)
            for rows, strip in self._raw.strips(cube, grid, year):
                raw[n, :, rows] = strip
            del cube  # Before the next year's is read.
        static = self._static(*centres(grid), crs_of(grid))
        return self._blocks(raw.reshape(*raw.shape[:2], -1), static)

    def _static(self, x: np.ndarray, y: np.ndarray, crs: str) -> dict[str, np.ndarray]:
        return {
            name: values.ravel()
            for group in self.base.groups
            if set(group.definitions) & set(self.names)
            for name, values in zip(
                group.definitions, group.at(x, y, crs, self.years[0]), strict=True
            )
        }

    def _blocks(
        self, raw: np.ndarray, static: dict[str, np.ndarray]
    ) -> Iterator[tuple[slice, int, np.ndarray]]:
        step = max(1, _BLOCK_VALUES // (raw.shape[0] * raw.shape[1] + 3 * len(self.names)))
        for start in range(0, raw.shape[2], step):
            pixels = slice(start, start + step)
            part = raw[..., pixels]
            missing = np.isnan(part).all(axis=1) | self._water(part)
            bands = {band: self._filled(part[:, rows]) for band, rows in self._rows.items()}
            for n in range(len(self.years)):
                series = self._formulas.evaluate({band: b[n] for band, b in bands.items()})
                known = {name: values[pixels] for name, values in static.items()}
                known |= dict(zip(self._raw_names, part[n], strict=True))
                known |= {name: series[s][i] for name, (s, i) in self._composites.items()}
                block = np.array([known[name] for name in self.names], "float32")
                block[:, missing[n]] = np.nan
                yield pixels, n, block

    def _filled(self, band: np.ndarray) -> np.ndarray:
        if self.fill is None:
            return band
        series = np.ascontiguousarray(band.reshape(-1, band.shape[-1]))
        return fill_weighted(series, self._weights).reshape(band.shape)

    def _water(self, raw: np.ndarray) -> np.ndarray:
        if not (self.masks_water and self.sees_water):
            return np.zeros(raw.shape[-1], bool)
        red, nir = raw[:, self._rows["red"]], raw[:, self._rows["nir"]]
        wet = ((nir < red) & (nir < _WATER_NIR)).sum(axis=(0, 1))
        return wet > _WATER_SHARE * np.isfinite(nir).sum(axis=(0, 1))

    def _cut(self, span: Period, year: int) -> dict[str, Period]:
        composites = self.base.spec.composites
        return (
            intervals(composites.period, span, self.base.season_start, year) if composites else {}
        )

    def _unseen_intervals(self) -> set[int]:
        days = [day.time for day in self.base.imagery.days]
        cuts = [self._cut(season(year, self.base.season_start), year) for year in self.years]
        return {
            n
            for n, name in enumerate(self._intervals)
            if not any(day in cut[name] for cut in cuts for day in days)
        }

    @cached_property
    def _intervals(self) -> list[str]:
        return list(self._cut(self.base._window(self.years[0]), self.years[0]))

    @cached_property
    def _weights(self) -> np.ndarray:
        assert self.fill is not None
        whole = list(self._cut(season(self.years[0], self.base.season_start), self.years[0]))
        steps = [y * len(whole) + whole.index(name) for y in self.years for name in self._intervals]
        return self.fill.weights(np.array(steps), len(whole))

    @cached_property
    def _series(self) -> list[str]:
        composites = self.base.spec.composites
        return (composites and composites.bands) or []

    @cached_property
    def _formulas(self) -> Formulas:
        return Formulas(self._series, self.base.imagery.bands, self.base.spec.indices)

    @cached_property
    def _composites(self) -> dict[str, tuple[str, int]]:
        """The band or index, and the number of the interval, of each composite."""
        return {f"{s}_{i}": (s, n) for s in self._series for n, i in enumerate(self._intervals)}

    @cached_property
    def _raw(self) -> SeasonFeatures:
        """The features that are kept of each year: composites of bands, and any harmonics."""
        spec = self.base.spec
        if spec.composites:
            bands = spec.composites.model_copy(update={"bands": self._formulas.bands})
            spec = spec.model_copy(update={"composites": bands})
        return replace(self.base, spec=spec, groups=())

    @cached_property
    def _raw_names(self) -> list[str]:
        return list(self._raw.definitions)

    @cached_property
    def _rows(self) -> dict[str, list[int]]:
        return {
            band: [self._raw_names.index(f"{band}_{name}") for name in self._intervals]
            for band in self._formulas.bands
        }


def as_annual(plan: Plan) -> Plan:
    """The plan with one composite a year, if no year has more than one date."""
    if any(len(plan.imagery.during(part).days) > 1 for part in plan.seasons.values()):
        return plan
    features = plan.resolved["features"]
    composites = features["composites"] | {"period": 365}
    return plan.adding(resolved={"features": features | {"composites": composites}})
