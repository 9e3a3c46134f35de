"""crop-type: a map of crops from labelled points, polygons or a raster."""

from collections.abc import Iterator, Sequence
from typing import Any, Literal, Self

from pydantic import model_validator

from cubes.assess.accuracy import headline
from cubes.features.composites import Composites
from cubes.features.harmonics import Harmonics
from cubes.features.indices import computable
from cubes.features.spec import FeatureSpec
from cubes.stages.cells import CellSource, cells_of, plan_cells
from cubes.stages.features import SeasonFeatures, plan_features
from cubes.stages.inputs import LabelSource, RunSettings
from cubes.stages.job import Job
from cubes.stages.labels import labelled_pixels, plan_labels
from cubes.stages.plan import Plan
from cubes.stages.prediction import classify_tiles
from cubes.stages.publishing import publish
from cubes.stages.regions import RegionSource, plan_regions, region_areas
from cubes.stages.samples import sample_tiles
from cubes.stages.training import ModelSettings, adopt_model, train_cells

STAGES = ("plan", "labels", "sample", "train", "assess", "predict", "export", "publish")

DEFAULT_INDICES = ("ndvi", "gcvi", "ndwi", "ndti")


class Recipe(RunSettings):
    """The keys of a crop-type recipe."""

    product: Literal["crop-type"]
    labels: LabelSource | None = None
    features: FeatureSpec | None = None
    """Replaces the default: harmonics and monthly composites of all bands and four indices."""
    model: ModelSettings = ModelSettings()
    cells: CellSource = CellSource()
    regions: RegionSource | None = None
    """Administrative units to give areas for, with any reported statistics."""

    @model_validator(mode="after")
    def _labels_or_model(self) -> Self:
        if (self.labels is None) == (self.model.path is None):
            raise ValueError("Give either `labels` to train on, or a saved `model: {path}`.")
        return self


def default_features(bands: Sequence[str]) -> FeatureSpec:
    """Harmonics, which bridge gaps, with composites, which keep sudden changes such as harvest."""
    series = computable(dict.fromkeys([*bands, *DEFAULT_INDICES]), bands)
    return FeatureSpec(
        harmonics=Harmonics(bands=series), composites=Composites(bands=series, max_gap=3)
    )


def plan(recipe: Recipe) -> Plan:
    saved = recipe.model.saved()
    planned = plan_features(recipe, recipe.features, default_features, saved)
    if saved:
        saved.check(SeasonFeatures.of(planned).definitions)
    planned = plan_regions(planned, recipe.regions)
    if recipe.labels is None:
        return planned
    planned = plan_cells(planned, recipe.cells)
    return plan_labels(planned, recipe.labels, cells_of(planned, recipe.cells))


def run(job: Job, recipe: Recipe) -> None:
    features = SeasonFeatures.of(job.plan)
    metrics: dict[str, Any]
    if recipe.labels:
        cells = cells_of(job.plan, recipe.cells)
        pixels = labelled_pixels(job, recipe.labels, cells)
        samples = sample_tiles(job, features, pixels, cells, keep=True)
        model = train_cells(job, features, samples, recipe.model)
        metrics = {"validation": model.metrics, "labels": samples.metrics}
    else:
        model = adopt_model(job, recipe.model)
        # Its accuracy was measured on another year or place, and says little of this map's.
        metrics = {"validation": None, "validation_at_training": model.metrics}
    mapped = classify_tiles(job, features, model)
    metrics |= region_areas(job, mapped.store)
    publish(job, mapped.store, recipe.product, metrics | {"map": mapped.metrics})


def summary(metrics: dict[str, Any]) -> Iterator[str]:
    yield from headline("Accuracy on held-out blocks", metrics["validation"])
