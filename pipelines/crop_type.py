"""crop-type: a map of crops from labelled points, polygons or a raster."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, Literal, Self

from pydantic import model_validator

from cubes.assess.accuracy import headline
from cubes.features.composites import Composites
from cubes.features.harmonics import Harmonics
from cubes.features.indices import computable
from cubes.features.spec import FeatureSpec
from cubes.finishing.neighbourhoods import Finishing
from cubes.models.importance import GAIN
from cubes.models.model import Model
from cubes.pages.accuracy import held_out, importance
from cubes.pages.report import Story
from cubes.stages.cells import CellSource, cells_of, plan_cells
from cubes.stages.features import SeasonFeatures, plan_features
from cubes.stages.finishing import FINISHING_BYTES
from cubes.stages.inputs import LabelSource, RunSettings, require_labels_or_model
from cubes.stages.job import Job
from cubes.stages.labels import labelled_pixels, plan_labels
from cubes.stages.plan import Plan
from cubes.stages.planning import with_room_for
from cubes.stages.prediction import classify_tiles
from cubes.stages.publishing import publish
from cubes.stages.regions import RegionSource, plan_regions, region_areas
from cubes.stages.samples import sample_tiles
from cubes.stages.training import ModelSettings, adopt_model, train_cells

STAGES = ("plan", "labels", "sample", "train", "assess", "predict", "finish", "export", "publish")

DEFAULT_INDICES = ("ndvi", "gcvi", "ndwi", "ndti")


class Recipe(RunSettings):
    """The keys of a crop-type recipe."""

    product: Literal["crop-type"]
    labels: LabelSource | None = None
    features: FeatureSpec | None = None
    """Replaces the default: harmonics and monthly composites of all bands and four indices."""
    model: ModelSettings = ModelSettings()
    cells: CellSource = CellSource()
    finishing: Finishing = Finishing()
    suspect_labels: bool = False
    """List the labels that held-out models contradict, in `tables/suspect_labels.csv`."""
    regions: RegionSource | None = None
    """Administrative units to give areas for, with any reported statistics."""

    @model_validator(mode="after")
    def _labels_or_model(self) -> Self:
        require_labels_or_model(self.labels, self.model.path)
        if self.suspect_labels and self.labels is None:
            raise ValueError("`suspect_labels` needs `labels`.")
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
    if not recipe.finishing.is_off:
        planned = with_room_for(planned, recipe, FINISHING_BYTES * len(planned.seasons))
    if saved:
        saved._check(SeasonFeatures.of(planned).definitions)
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
        model = train_cells(job, features, samples, recipe.model, suspects=recipe.suspect_labels)
        metrics = {"validation": model.metrics, "labels": samples.metrics}
    else:
        model = adopt_model(job, recipe.model)
        # Its accuracy was measured on another year or place, and says little of this map's.
        metrics = {"validation": None, "validation_at_training": model.metrics}
    mapped = classify_tiles(job, features, model, recipe.finishing)
    metrics |= region_areas(job, mapped.store) | {"map": mapped.metrics}
    publish(job, mapped.store, recipe.product, metrics, partial(_story, metrics, model))


def _story(metrics: dict[str, Any], model: Model) -> Story:
    ranking = importance(model.importance.to_dict(), GAIN)
    return Story(list(summary(metrics)), held_out(metrics["validation"]), ranking)


def summary(metrics: dict[str, Any]) -> Iterator[str]:
    yield from headline("Accuracy on held-out blocks", metrics["validation"])
