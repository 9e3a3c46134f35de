"""The stages `train` and `assess`: a task per cell, and then the model that they make together."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from cubes.compute.crew import Crew
from cubes.compute.runner import Work
from cubes.files.storage import Location, locate
from cubes.files.writing import write_csv
from cubes.geometry import Bounds
from cubes.models.boosting import Boosting
from cubes.models.census import require_classes
from cubes.models.distributed import Partitioned
from cubes.models.manifests import member_file
from cubes.models.model import Member, Model, open_model
from cubes.models.training import Fit, fit_classifier, fit_member, inside_bounds
from cubes.models.validation import Results, held_out_metrics, held_out_suspects
from cubes.stages.features import SeasonFeatures
from cubes.stages.inputs import InputPath
from cubes.stages.job import Job
from cubes.stages.large_models import Size, map_models, on_all_workers
from cubes.stages.plan import read_stored, store_table
from cubes.stages.samples import Samples

log = logging.getLogger(__name__)


class ModelSettings(Boosting):
    """The model to train, or a saved one to use."""

    path: InputPath | None = None
    """The `models` folder of an earlier run. Then no labels are needed, and nothing is trained."""

    def saved(self) -> Model | None:
        return open_model(locate(self.path)) if self.path else None


def train_cells(
    job: Job, features: SeasonFeatures, samples: Samples, boosting: Boosting, *, suspects: bool
) -> Model:
    """Train each cell's model and the pooled one, and save them with their held-out accuracy.

    With `suspects`, the labels that they contradict are listed.
    """
    census, described = samples.census, features.definitions
    legend, folder = require_classes(census.classes), job.output / "models"

    def held_out(name: str) -> Location:
        return job.work / "held-out" / f"{name}.parquet"

    boxes = census.models

    def work_for(name: str, together: bool) -> Work:
        sources = (samples.files_meeting(boxes[name]), boxes[name], list(described), boosting)
        if together:
            fit = partial(_fit_together, job, name, sizes[name], *sources)
        else:
            fit = partial(_fit_alone, *sources)
        return partial(_train, fit, member_file(folder, name), held_out(name))

    counts = {name: census.samples_of(name) for name in boxes}
    sizes = {name: Size(n.total(), len(described), len(n)) for name, n in counts.items()}
    results = map_models(job, sizes, work_for, boosting.distributed)

    def scored() -> Results:
        return ((name, read_stored(held_out(name)), r["split"]) for name, r in results.items())

    def assess() -> None:
        members = {n: Member.from_json(r, member_file(folder, n)) for n, r in results.items()}
        model = Model(described, legend.names, census.cells, members, census.local)
        metrics = held_out_metrics(model, census, scored())
        replace(model, metrics=metrics, _origin=features.origin).save(folder.url)

    job.runner.once("assess", assess)
    model, file = open_model(folder), job.output / "tables" / "suspect_labels.csv"
    if suspects:
        job.runner.once(
            "assess.suspects", lambda: write_csv(held_out_suspects(model, scored()), file)
        )
    return model


def adopt_model(job: Job, settings: ModelSettings) -> Model:
    """Copy a saved model into the output, which then stands on its own."""
    model, folder = settings.saved(), job.output / "models"
    assert model is not None, "the recipe names a saved model"
    job.runner.once("assess", partial(model.save, folder.url))
    return open_model(folder)


def _train(fit_model: Callable[[], Fit], model: Location, held_out: Location) -> dict[str, Any]:
    fit = fit_model()
    model.write_bytes(fit.member.trees.content())
    store_table(held_out, fit.held_out)
    return fit.member.to_json() | {"split": fit.split}


def _fit_alone(
    files: Sequence[Location], bounds: Bounds, features: Sequence[str], boosting: Boosting
) -> Fit:
    samples = pd.concat([inside_bounds(read_stored(file), bounds) for file in files])
    return fit_member(samples, features, boosting)


def _fit_together(
    job: Job,
    name: str,
    size: Size,
    files: Sequence[Location],
    bounds: Bounds,
    features: Sequence[str],
    boosting: Boosting,
) -> Fit:
    def fit(crew: Crew) -> Fit:
        learner = Partitioned.open(crew, files, bounds, features, boosting)
        return fit_classifier(learner.places, learner, boosting)

    if boosting.select or boosting.tune:
        log.warning("The model %s is too large for one worker, so not selected or tuned.", name)
    return on_all_workers(job, name, size, fit)
