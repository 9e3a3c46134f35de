"""The stages `export` and `publish`: COGs, tables, the report and, last of all, the STAC item."""

import logging
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

from cubes.errors import listing
from cubes.pages.report import Story
from cubes.stages.identity import ADDITIONS
from cubes.stages.job import Job, restate_recipe
from cubes.stages.reporting import read_views, write_report
from cubes.stages.tables import write_tables
from cubes.store.cogs import list_cogs, write_cog
from cubes.store.maps import MapStore
from cubes.store.output import write_metrics
from cubes.store.ownership import listed_files, sweep
from cubes.store.stac import write_item
from cubes.store.views import Viewpoint, viewpoints

log = logging.getLogger(__name__)


def publish(
    job: Job,
    store: MapStore,
    product: str,
    metrics: Mapping[str, Any],
    story: Callable[[], Story],
    also_shown: Sequence[Viewpoint] = (),
) -> None:
    """Finish an output whose store is filled.

    `metrics` join those of the imagery. The report tells the `story`, and its pictures are those
    `also_shown` and then the store's own.
    """
    record, output, folder = job.runner.record, job.output, job.output / "cog"
    cogs = {cog.name: cog for cog in list_cogs(store, job.settings.formats.cog_size)}
    job.runner.map("export", cogs, lambda name: partial(write_cog, store, cogs[name], folder))
    write_tables(job, store)
    views = read_views(job, store, [*also_shown, *viewpoints(store)])

    job.runner.enter("publish")
    if record.is_published() and store.is_finished() and not record.missing(listed_files(output)):
        return
    job.runner.require_whole_run("publish")
    record.unpublish()
    if skipped := job.unreadable.reasons:
        log.warning("Skipped as unreadable: the scenes %s.", listing(sorted(skipped)))
    sweep(output)
    store.finish({"product": product})
    about = {"imagery": _imagery_metrics(job), "warnings": record.warnings()}
    write_metrics(output, {"product": product, **metrics, **about})
    added = job.settings.model_dump(mode="json", include=set(ADDITIONS), exclude_none=True)
    if asked := {key: value for key, value in added.items() if value}:
        restate_recipe(output, **asked)
    write_report(job, store, product, story(), views)
    titled = {"title": job.settings.title} if job.settings.title else {}
    properties = {**titled, "cropcubes:product": product}
    write_item(output, store, list(cogs.values()), job.plan.period, properties)


def _imagery_metrics(job: Job) -> dict[str, Any]:
    imagery, offsets = job.plan.imagery, defaultdict(list)
    for scene, rule in imagery.offsets().items():
        offsets[rule].append(scene)
    return {
        "scenes": len(imagery.scenes),
        "days": len(imagery.days),
        "scenes_per_month": imagery.scenes_per_month(),
        "bands": imagery.bands,
        "offsets": offsets,
        "duplicates": job.plan.notes["duplicates"],
        "unreadable": dict(sorted(job.unreadable.reasons.items())),
    }
