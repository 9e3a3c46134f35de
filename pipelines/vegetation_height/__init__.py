"""vegetation-height: yearly heights, intervals and trends, after Hunter et al. (2025)."""

import logging
from collections.abc import Sequence
from functools import partial
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from cubes.features.composites import Composites
from cubes.features.indices import computable
from cubes.features.seasonal import SeasonalFill
from cubes.features.spec import FeatureSpec
from cubes.features.temperatures import GeometricTemperatures
from cubes.features.terrain import DERIVATIVES, Terrain
from cubes.features.trends import SIGNIFICANCE
from cubes.models.regressors import Ensemble
from cubes.stages.ancillary import Ancillary, plan_raster, surface_of
from cubes.stages.features import FeatureGroup, SeasonFeatures, plan_features
from cubes.stages.inputs import RasterSource, RunSettings, require_labels_or_model
from cubes.stages.job import Job
from cubes.stages.plan import Plan
from cubes.stages.planning import with_room_for
from cubes.stages.publishing import publish
from pipelines.vegetation_height.climate import (
    Climate,
    MonthlyMedians,
    monthly_medians,
    plan_climate,
)
from pipelines.vegetation_height.labels import HeightSource, labelled_heights, plan_heights
from pipelines.vegetation_height.mapping import layer_bytes, map_heights
from pipelines.vegetation_height.report import story
from pipelines.vegetation_height.report import summary as summary
from pipelines.vegetation_height.sampling import Cover, land_cover_of, sample_heights
from pipelines.vegetation_height.training import (
    EnsembleSettings,
    adopt_ensemble,
    train_ensemble,
    warn_of_unlabelled_years,
)
from pipelines.vegetation_height.yearly import YearlyFeatures, as_annual

log = logging.getLogger(__name__)

STAGES = (
    *("plan", "climate", "labels", "thin", "sample", "train", "assess"),
    *("predict", "export", "publish"),
)

INDICES = ("bsi", "evi", "fapar", "ndti", "ndvi", "ndwi", "nirv")


def _named(maps: Any) -> Any:
    is_one = isinstance(maps, str) or (isinstance(maps, dict) and {"path", "catalog"} & set(maps))
    return {"other": maps} if is_one else maps


class Recipe(RunSettings):
    """The keys of a vegetation-height recipe."""

    product: Literal["vegetation-height"]
    labels: HeightSource | None = None
    features: FeatureSpec | None = None
    """Replaces the default: two-monthly composites of all bands and seven indices."""
    fill_gaps: bool = True
    """Fill composites by Seasonally Weighted Average."""
    fill_weights: SeasonalFill = SeasonalFill()
    dem: Ancillary | None = None
    """Adds terrain at two scales, and geometric temperatures."""
    geometric_temperatures: bool = True
    """Add monthly temperatures from latitude and `dem`, where that is given."""
    climate: Climate = Climate()
    land_cover: Cover | None = None
    """Masks water, marks desert, and sets the classes for trimming and scoring."""
    compare: Annotated[dict[str, RasterSource], BeforeValidator(_named)] = {}  # noqa: RUF012
    """Other height maps in metres by name, scored at the held-out labels."""
    model: EnsembleSettings = EnsembleSettings()
    significance: Annotated[float, Field(gt=0, le=1)] = SIGNIFICANCE
    """Trends are kept where p is below this."""

    @model_validator(mode="after")
    def _labels_or_model(self) -> Self:
        require_labels_or_model(self.labels, self.model.path)
        if self.compare and self.labels is None:
            raise ValueError("`compare` needs `labels` at which to compare.")
        if self.model.distributed:
            raise ValueError("Each member is trained by one worker. Remove `model: {distributed}`.")
        return self


def default_features(bands: Sequence[str]) -> FeatureSpec:
    series = computable(dict.fromkeys([*bands, *INDICES]), bands)
    composites = Composites(bands=series, period="two-months", method="median", max_gap=0)
    return FeatureSpec(composites=composites)


def plan(recipe: Recipe) -> Plan:
    saved = recipe.model.saved()
    trained = saved.inputs if saved else None
    planned = plan_features(recipe, recipe.features, default_features, trained)
    if not (recipe.features or saved):
        planned = as_annual(planned)
    rasters = {"dem": recipe.dem, "land_cover": recipe.land_cover}
    for name, source in (rasters | _compared(recipe)).items():
        planned = plan_raster(planned, name, source) if source else planned
    planned = plan_climate(planned, recipe.climate)
    features = _features(planned, recipe, list(map(MonthlyMedians, recipe.climate.sources)), saved)
    if trained:
        trained._check(features.definitions)
    if features.masks_water and (recipe.land_cover or not features.sees_water):
        log.warning(
            "No code of `land_cover` is known to be water, so %s. Give `land_cover: {path, "
            "legend}` or `{path, water}`.",
            "it is found from red and NIR" if features.sees_water else "none is masked",
        )
    planned = with_room_for(
        planned, recipe, features.bytes_per_pixel + layer_bytes(len(planned.seasons))
    )
    return plan_heights(planned, recipe.labels) if recipe.labels else planned


def run(job: Job, recipe: Recipe) -> None:
    climate, cover = (
        monthly_medians(job, recipe.climate),
        land_cover_of(job.plan, recipe.land_cover),
    )
    metrics: dict[str, Any]
    if recipe.labels:
        features = _features(job.plan, recipe, climate, None)
        surfaces = (surface_of(job.plan, name) for name in _compared(recipe))
        others = dict(zip(recipe.compare, surfaces, strict=True))
        samples = sample_heights(job, features, labelled_heights(job, recipe.labels), cover, others)
        ensemble = train_ensemble(job, features, samples, recipe.model, recipe.labels.trim)
        metrics = {"validation": ensemble.metrics, "labels": samples.metrics}
    else:
        ensemble = adopt_ensemble(job, recipe.model)
        features = _features(job.plan, recipe, climate, ensemble)
        # Its accuracy was measured on other years or places, and says little of this map's.
        metrics = {"validation": None, "validation_at_training": ensemble.metrics}
    warn_of_unlabelled_years(ensemble, features.years)
    store, mapped = map_heights(
        job, features, ensemble, cover, recipe.model.intervals, recipe.significance
    )
    metrics["map"] = mapped
    publish(job, store, recipe.product, metrics, partial(story, metrics))


def _compared(recipe: Recipe) -> dict[str, RasterSource | None]:
    return {f"compare.{number}": source for number, source in enumerate(recipe.compare.values())}


def _features(
    plan: Plan, recipe: Recipe, climate: Sequence[FeatureGroup], saved: Ensemble | None
) -> YearlyFeatures:
    groups = list(climate)
    if recipe.dem:
        surface = surface_of(plan, "dem")
        groups += [Terrain.of(surface, list(DERIVATIVES), scale) for scale in (1, 2)]
        groups += [GeometricTemperatures(surface)] if recipe.geometric_temperatures else []
    cover = land_cover_of(plan, recipe.land_cover)
    return YearlyFeatures.of(
        SeasonFeatures.of(plan, *groups),
        recipe.fill_weights if recipe.fill_gaps else None,
        list(saved.features) if saved else None,
        masks_water=not (cover and cover.water),
    )
