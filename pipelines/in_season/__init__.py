"""in-season: crop maps while the crop grows, after Konduri et al. (2020), section 3."""

from functools import partial
from typing import Any, Literal

from cubes.models.phenology import SeasonModel
from cubes.stages.job import Job
from cubes.stages.plan import Plan
from cubes.stages.publishing import publish
from cubes.stages.regions import RegionSource, plan_regions, region_areas
from pipelines.in_season.evaluation import evaluate, has_model, keep_model
from pipelines.in_season.mapping import map_dates
from pipelines.in_season.planning import plan_season
from pipelines.in_season.report import story
from pipelines.in_season.report import summary as summary
from pipelines.in_season.sampling import sample_seasons
from pipelines.in_season.settings import SeasonSettings
from pipelines.in_season.training import cluster_seasons, label_clusters, split_labels

STAGES = ("plan", "sample", "cluster", "train", "assess", "predict", "export", "publish")


class Recipe(SeasonSettings):
    """The keys of an in-season recipe."""

    product: Literal["in-season"]
    regions: RegionSource | None = None
    """Administrative units to give areas for, with any reported statistics."""


def plan(recipe: Recipe) -> Plan:
    return plan_regions(plan_season(recipe), recipe.regions)


def run(job: Job, recipe: Recipe) -> None:
    if not has_model(job):  # A run that only adds dates trains nothing.
        if saved := recipe.model.saved():
            keep_model(job, saved)
        else:
            _train(job, recipe)
    job, mapped = map_dates(job, recipe)
    model = SeasonModel.open(job.output)
    metrics = _model_metrics(model, is_saved=bool(recipe.model.path))
    metrics |= region_areas(job, mapped.store) | {"map": mapped.metrics}
    publish(job, mapped.store, recipe.product, metrics, partial(story, metrics, model))


def _train(job: Job, recipe: Recipe) -> None:
    seasons = sample_seasons(job, recipe)
    shares = split_labels(seasons, recipe.test_years)
    centres = cluster_seasons(job, seasons, shares, recipe)
    final, trial = (
        label_clusters(job, seasons, share, centres[share.name], recipe)
        for share in (shares.final, shares.train)
    )
    assert final is not None, "sampling has found labels"
    validation = evaluate(job, trial, shares, recipe)
    keep_model(job, final, {"validation": validation, "labels": seasons.metrics})


def _model_metrics(model: SeasonModel, *, is_saved: bool) -> dict[str, Any]:
    about = {
        "count": len(model.centres),
        "unlabelled": model.unlabelled,
        "step_days": model.profile.series.days,
        **model.origin,
    }
    if not is_saved:
        return {**model.metrics, "phenoregions": about}
    # Its accuracy was measured on another year or place, and says little of this map's.
    at_training = model.metrics["validation"]
    return {"validation": None, "validation_at_training": at_training, "phenoregions": about}
