"""refine-labels: fine labels and a training set from a noisy crop map (Ghosh et al. 2021)."""

from functools import partial
from typing import Literal, Self

from pydantic import model_validator

from cubes.assess.grids import Curation
from cubes.features.spec import FeatureSpec
from cubes.labels.cleaning import Cleaning
from cubes.labels.legend import Legend
from cubes.models.growing import Growing
from cubes.stages.inputs import LabelSource, RunSettings
from cubes.stages.job import Job
from cubes.stages.plan import Plan
from cubes.stages.publishing import publish
from cubes.store.views import Viewpoint
from pipelines.refine_labels.classes import ClassRules, choose_classes, plan_noisy_labels
from pipelines.refine_labels.composites import (
    composite_tiles,
    create_training_store,
    fit_scaling,
    plan_composites,
)
from pipelines.refine_labels.labels import clean_tiles, split_labels
from pipelines.refine_labels.mapping import Stores, grow_tiles, predict_tiles
from pipelines.refine_labels.report import story
from pipelines.refine_labels.report import summary as summary
from pipelines.refine_labels.results import Export, export_training_set, judge_disputes
from pipelines.refine_labels.training import (
    RefinerSettings,
    adopt_refiner,
    plan_refiner,
    sample_pixels,
    train_refiner,
)

STAGES = (
    *("plan", "count", "classes", "composite", "clean", "split", "sample", "train"),
    *("predict", "link", "grow", "assess", "package", "describe", "export", "publish"),
)


class Recipe(RunSettings):
    """The keys of a refine-labels recipe."""

    product: Literal["refine-labels"]
    labels: LabelSource | None = None
    """A raster of classes, usually coarser than the imagery and wrong in places."""
    features: FeatureSpec | None = None
    """Replaces the default: half-monthly composites of all bands, from the least cloudy scene."""
    classes: ClassRules = ClassRules()
    cleaning: Cleaning = Cleaning()
    grids: Curation = Curation()
    model: RefinerSettings = RefinerSettings()
    growing: Growing = Growing()
    training_set: Export = Export()

    @model_validator(mode="after")
    def _labels_or_model(self) -> Self:
        if self.labels is None and self.model.path is None:
            raise ValueError("Give the `labels` to refine, a saved `model: {path}`, or both.")
        return self


def plan(recipe: Recipe) -> Plan:
    planned = plan_composites(recipe, recipe.features, recipe.model.saved())
    if recipe.labels:
        planned = plan_noisy_labels(planned, recipe.labels, recipe.classes)
    return plan_refiner(planned, recipe.model)


def run(job: Job, recipe: Recipe) -> None:
    saved = recipe.model.saved()
    classes = choose_classes(
        job, recipe.labels, recipe.classes, Legend(saved.classes) if saved else None
    )
    grid_size = recipe.grids.side(classes.labelled)
    training = create_training_store(job, classes.legend)
    composite_tiles(job, training)
    counts = clean_tiles(job, training, classes, recipe.cleaning, grid_size)
    split = split_labels(job, counts, classes, recipe.grids)
    if not saved:
        split.require_trainable(classes.legend)

    scaling = saved.scaling if saved else fit_scaling(job)
    stores = Stores.create(job, training, classes.legend)
    samples = sample_pixels(job, training, split, None if saved else recipe.labels)
    if saved:
        model = adopt_refiner(job, saved)
    else:
        model = train_refiner(job, training, split, samples, scaling, recipe.model)
    tested = predict_tiles(job, stores, model)

    # A saved model may have been trained on what are now the test grids.
    metrics = {"validation": None if saved else tested, **grow_tiles(job, stores, recipe.growing)}
    metrics["ndvi_test"] = judge_disputes(job, training, classes)
    metrics["labels"] = export_training_set(
        job, training, classes, split, scaling, recipe.training_set
    )
    metrics["model"] = {"kind": model.kind, **model.training}
    before = [Viewpoint(training, "merged", title="input labels")] if recipe.labels else []
    publish(job, stores.map, recipe.product, metrics, partial(story, metrics, model), before)
