"""crop-area: unbiased crop areas from a survey, and a map that matches them (Li et al. 2023)."""

from collections.abc import Sequence
from functools import partial
from typing import Any, Literal, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from cubes.assess.statistics import name_key
from cubes.cells import Cells
from cubes.features.composites import Composites
from cubes.features.indices import computable
from cubes.features.spec import FeatureSpec
from cubes.features.terrain import Terrain
from cubes.labels.codes import class_name
from cubes.labels.legend import NODATA
from cubes.stages.ancillary import Ancillary, plan_raster, surface_of
from cubes.stages.features import SeasonFeatures, plan_features
from cubes.stages.inputs import (
    LabelSource,
    RunSettings,
    TableFile,
    VectorFile,
    require_labels_or_model,
)
from cubes.stages.job import Job
from cubes.stages.labels import labelled_pixels, plan_labels
from cubes.stages.plan import Plan
from cubes.stages.publishing import publish
from cubes.stages.regions import RegionSource, plan_regions, region_areas
from cubes.stages.samples import sample_tiles
from pipelines.crop_area.block_maps import BlockMaps, block_pixels, plan_block_maps
from pipelines.crop_area.ensembles import (
    EnsembleSettings,
    held_out_scores,
    keep_ensembles,
    label_metrics,
    require_crops,
    train_ensembles,
    with_units,
)
from pipelines.crop_area.matching import match_areas
from pipelines.crop_area.probabilities import score_tiles
from pipelines.crop_area.report import story
from pipelines.crop_area.report import summary as summary
from pipelines.crop_area.surveys import OTHER, frame_beside, plan_survey

STAGES = ("plan", "labels", "sample", "train", "assess", "predict", "match", "export", "publish")

INDICES = ("ndvi", "ndwi", "ndbi", "ndsi", "ndti", "nbr", "evi", "savi", "rep", "ireci")
TERRAIN = ("elevation", "slope", "aspect")

_BYTES_PER_PIXEL = 120  # The layers, and the ranks and areas that go into the histograms.


class Recipe(RunSettings):
    """The keys of a crop-area recipe."""

    product: Literal["crop-area"]
    crops: list[str] = Field(min_length=1, max_length=NODATA - 1)
    """The classes to estimate and map. All else is `other`."""
    sample: VectorFile
    """The filled field sheet."""
    strata: TableFile
    frame: VectorFile | None = Field(None, validate_default=True)
    """Where the strata lie. By default the file that their table names, or else the whole map."""
    labels: LabelSource | None = None
    block_maps: BlockMaps | None = None
    """Train on maps of the blocks that are made from the labels, not on the labels themselves."""
    features: FeatureSpec | None = None
    """Replaces the default: monthly composites of all bands and ten indices."""
    dem: Ancillary | None = None
    """Adds elevation, slope and aspect."""
    model: EnsembleSettings = EnsembleSettings()
    regions: RegionSource | None = None

    @field_validator("crops", mode="before")
    @classmethod
    def _distinct_crops(cls, crops: Any) -> Any:
        crops = crops.split(",") if isinstance(crops, str) else crops
        names = [*map(class_name, crops if isinstance(crops, list | tuple) else [crops])]
        if len({"", OTHER, *map(name_key, names)}) < len(names) + 2:
            raise ValueError(
                f"Name each crop once, and leave out {OTHER!r}, which is all the rest."
            )
        return names

    @field_validator("frame", mode="before")
    @classmethod
    def _named_by_the_strata(cls, frame: Any, info: ValidationInfo) -> Any:
        return frame or ("strata" in info.data and frame_beside(info.data["strata"])) or None

    @model_validator(mode="after")
    def _labels_or_model(self) -> Self:
        require_labels_or_model(self.labels, self.model.path)
        if self.block_maps and not self.labels:
            raise ValueError(
                "`block_maps` are made from `labels`. Remove them, or the saved model."
            )
        return self


def default_features(bands: Sequence[str]) -> FeatureSpec:
    """Monthly median-NIR composites with one-month gaps filled, and the indices of Table 2."""
    return FeatureSpec(
        composites=Composites(bands=computable(dict.fromkeys([*bands, *INDICES]), bands))
    )


def features_of(plan: Plan) -> SeasonFeatures:
    terrain = [Terrain.of(surface_of(plan, "dem"), TERRAIN)] if "dem" in plan.rasters else []
    return SeasonFeatures.of(plan, *terrain)


def plan(recipe: Recipe) -> Plan:
    saved = recipe.model.saved(recipe.crops)
    model, size = saved.description if saved else None, _BYTES_PER_PIXEL + 12 * len(recipe.crops)
    planned = plan_features(recipe, recipe.features, default_features, model, bytes_per_pixel=size)
    if recipe.dem:
        planned = plan_raster(planned, "dem", recipe.dem)
    if model:
        model._check(features_of(planned).definitions)
    planned = plan_survey(planned, recipe.sample, recipe.strata, recipe.frame, recipe.crops)
    if recipe.labels and recipe.block_maps:
        planned = plan_block_maps(planned, recipe.labels, recipe.block_maps)
    elif recipe.labels:
        planned = plan_labels(planned, recipe.labels, Cells())
    if "labels" in planned.tables:
        require_crops(recipe.crops, planned.tables["labels"]["label"].unique(), "The labels have")
    return plan_regions(planned, recipe.regions)


def run(job: Job, recipe: Recipe) -> None:
    features, crops = features_of(job.plan), recipe.crops
    model, held_out, metrics = recipe.model.saved(crops), None, dict[str, Any]()
    if recipe.labels:
        if maps := recipe.block_maps:
            pixels, metrics["block_maps"] = block_pixels(job, maps, crops, recipe.labels.seed)
        else:
            pixels = labelled_pixels(job, recipe.labels, Cells())
        samples = sample_tiles(job, features, with_units(job.plan, pixels), Cells())
        model = train_ensembles(job, features, samples, recipe.model, crops)
        held_out = held_out_scores(job, features, samples, recipe.model, crops)
        metrics["labels"] = label_metrics(samples)
    assert model is not None, "the recipe has labels or a saved model"
    scored = score_tiles(job, features, keep_ensembles(job, model))
    metrics = match_areas(job, scored, held_out) | metrics | region_areas(job, scored.stores.map)
    publish(job, scored.stores.map, recipe.product, metrics, partial(story, metrics, model))
