"""Each season's features on any part of the grid: one path for samples and for maps."""

import logging
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import xarray as xr
from odc.geo.geobox import GeoBox

from cubes.catalog.scenes import Scene
from cubes.cube.imagery import Imagery
from cubes.cube.selection import available_bands, default_bands, has_one_nir
from cubes.errors import InputError
from cubes.features.series import definitions
from cubes.features.spec import FeatureSpec
from cubes.geometry import centres, crs_of
from cubes.seasons import Period, parse_time, season_of, split_seasons
from cubes.stages.inputs import RunSettings
from cubes.stages.plan import Plan
from cubes.stages.planning import make_plan

log = logging.getLogger(__name__)

Defaults = Callable[[Sequence[str]], FeatureSpec]
"""Gives a product's features for imagery with the given bands."""

_STRIP_VALUES = 6 * 2**20  # Features held at a time: few enough for malloc to reuse their memory.
_DAYS_SHORT = 15  # What a season may lack of the months that a model was trained on.


class FeatureGroup(Protocol):
    """Features that do not come from the imagery, such as terrain. A group must pickle."""

    @property
    def definitions(self) -> dict[str, str]:
        """How each feature is made, by name."""

    def touching(self, grid: GeoBox) -> "FeatureGroup":
        """The same with only the sources that `grid` needs."""

    def at(self, x: np.ndarray, y: np.ndarray, crs: str, year: int) -> np.ndarray:
        """float32 (feature, *points) at points of one tile, whose x and y broadcast."""


class Trained(Protocol):
    """A saved model of any kind."""

    @property
    def _origin(self) -> Mapping[str, Any]:
        """The `origin` of the features that it was trained on."""


@dataclass(frozen=True)
class SeasonFeatures:
    """Imagery with the features to compute from it."""

    imagery: Imagery
    spec: FeatureSpec
    season_start: str
    seasons: dict[int, Period]
    groups: tuple[FeatureGroup, ...] = ()
    """Their features follow the imagery's, and are missing wherever all of those are."""

    @classmethod
    def of(cls, plan: Plan, *groups: FeatureGroup) -> "SeasonFeatures":
        spec = FeatureSpec.parse(plan.resolved["features"])
        return cls(plan.imagery, spec, plan.season_start, plan.seasons, groups)

    @property
    def definitions(self) -> dict[str, str]:
        """How each feature is made, by name."""
        grid = GeoBox.from_bbox((0, 0, 1, 1), resolution=1)
        nothing = replace(self.imagery, days=(), area=None).read(grid)
        own = definitions(self._apply(nothing, min(self.seasons)))
        return own | {
            name: text for group in self.groups for name, text in group.definitions.items()
        }

    @property
    def origin(self) -> dict[str, Any]:
        """What a model must remember to be given the same features again."""
        return {
            "time_range": str(self._window(min(self.seasons))),
            "season_start": self.season_start,
            "features": self.spec.model_dump(mode="json", exclude_none=True),
            "sensors": _sensors(self.imagery.scenes),
        }

    def touching(self, grid: GeoBox) -> "SeasonFeatures":
        """The same with only the scenes that `grid` needs."""
        groups = tuple(group.touching(grid) for group in self.groups)
        return replace(self, imagery=self.imagery.touching(grid), groups=groups)

    def read(self, grid: GeoBox, year: int, wanted: np.ndarray | None = None) -> xr.Dataset:
        """A season's packed cube, in memory."""
        return self.imagery.during(self.seasons[year]).read(grid, wanted)

    def at(
        self, grid: GeoBox, year: int, rows: np.ndarray, cols: np.ndarray
    ) -> tuple[np.ndarray, dict[str, str]]:
        """Features (feature, pixel) at pixels of `grid`, and the scenes that were unreadable."""
        top, left = int(rows.min()), int(cols.min())
        window = grid[top : int(rows.max()) + 1, left : int(cols.max()) + 1]
        wanted = np.zeros(window.shape, bool)
        wanted[rows - top, cols - left] = True
        cube = self.read(window, year, wanted).drop_vars(["y", "x"])
        down, across = (xr.Variable(("y", "x"), index[None]) for index in (rows - top, cols - left))
        own = self._apply(cube.isel(y=down, x=across), year).values[:, 0]
        others = [group.at(*centres(grid, rows, cols), crs_of(grid), year) for group in self.groups]
        return _joined(own, others), cube.attrs["unreadable"]

    def strips(
        self, cube: xr.Dataset, grid: GeoBox, year: int
    ) -> Iterator[tuple[slice, np.ndarray]]:
        """Features (feature, y, x) of a cube from `read`, some rows at a time to bound memory."""
        others = [group.at(*centres(grid), crs_of(grid), year) for group in self.groups]
        step = max(1, _STRIP_VALUES // (len(self.definitions) * cube.sizes["x"]))
        for top in range(0, cube.sizes["y"], step):
            rows = slice(top, top + step)
            own = self._apply(cube.isel(y=rows), year).values
            yield rows, _joined(own, [values[:, rows] for values in others])

    def _apply(self, cube: xr.Dataset, year: int) -> xr.DataArray:
        stated = cube.assign_attrs(time_range=str(self._window(year)))
        return self.spec.apply(stated, self.season_start)

    def _window(self, year: int) -> Period:
        """The months that any season covers, in this one: all must have the same features."""
        parts = [part.shifted(year - own) for own, part in self.seasons.items()]
        return Period(min(part.start for part in parts), max(part.end for part in parts))


def feature_rows(features: SeasonFeatures, names: Iterable[str]) -> list[int] | slice:
    """The index that takes the named features from a strip, without a copy if it takes all."""
    known = list(features.definitions)
    rows = [known.index(name) for name in names]
    return slice(None) if rows == list(range(len(known))) else rows


def _joined(own: np.ndarray, others: Sequence[np.ndarray]) -> np.ndarray:
    if not others:
        return own
    # Terrain alone must not make a map of a pixel that was never seen.
    return np.where(np.isnan(own).all(axis=0), np.float32("nan"), np.concatenate([own, *others]))


def plan_features(
    settings: RunSettings,
    given: FeatureSpec | None,
    defaults: Defaults,
    model: Trained | None = None,
    *,
    season_start: str = "01-01",
    seasons: dict[int, Period] | None = None,
    also: Sequence[str] = (),
    bytes_per_pixel: int | None = None,
) -> Plan:
    """Plan a run of the `given` features, or of a saved `model`'s, or else of the `defaults`.

    `season_start` is the product's default, and `seasons` replace those of the recipe's `time`.
    The bands in `also` are read too, where the imagery has them. Once any further groups are
    planned, a model must check the definitions of the whole `SeasonFeatures`.
    """
    origin = model._origin if model else {}
    spec = given or (FeatureSpec.parse(origin["features"]) if "features" in origin else None)

    def choose_bands(scenes: Sequence[Scene]) -> list[str]:
        nonlocal spec
        available, usual = available_bands(scenes), default_bands(scenes)
        if has_one_nir(scenes):
            usual = [name for name in usual if name != "nir08"]
        spec = (spec or defaults(usual)).resolve(available, usual)
        needed = spec.bands_to_read(available)
        return [name for name in available if name in needed or name in also]

    start = settings.season_start or origin.get("season_start") or season_start
    seasons = seasons or split_seasons(settings.period(start), start)
    if origin.get("time_range"):
        seasons = _as_in_training(seasons, parse_time(origin["time_range"]), start)
    plan = make_plan(
        settings, choose_bands, season_start=start, seasons=seasons, bytes_per_pixel=bytes_per_pixel
    )
    assert spec is not None
    plan = plan.adding(resolved={"features": spec.model_dump(mode="json", exclude_none=True)})
    _check(SeasonFeatures.of(plan), model)
    return plan


def _as_in_training(seasons: dict[int, Period], trained: Period, start: str) -> dict[int, Period]:
    """Each season cut to the months that a model was trained on, which it must cover."""
    windows = {year: trained.shifted(year - season_of(trained.middle, start)) for year in seasons}
    for year, window in windows.items():
        if (window & seasons[year]).days < window.days - _DAYS_SHORT:
            raise InputError(
                f"The model was trained on {trained}, so `time` must cover {window}, not just "
                f"{seasons[year]}. Change `time`, or train a model on these months."
            )
    return windows


def _check(features: SeasonFeatures, model: Trained | None) -> None:
    composites, days = features.spec.composites, features.imagery.days
    if (
        composites
        and composites.method == "least-cloudy"
        and all(np.isnan(d.cloud_cover) for d in days)
    ):
        raise InputError("The items state no eo:cloud_cover, which the method least-cloudy needs.")
    for year, part in features.seasons.items():
        if part.days < features._window(year).days - _DAYS_SHORT:
            log.warning(
                "`time` covers only %s of the season %d, so its map is less reliable than the "
                "others. Set `season_start` if your season spans New Year.",
                *(part, year),
            )
    if model:
        trained, now = model._origin.get("sensors"), _sensors(features.imagery.scenes)
        if trained and trained != now:
            log.warning("The model was trained on %s, and this imagery is %s.", trained, now)


def _sensors(scenes: Sequence[Scene]) -> str:
    return " and ".join(sorted({scene.sensor or scene.collection or "unnamed" for scene in scenes}))
