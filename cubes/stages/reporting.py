"""A run's report.html. Its pictures are read on the workers, in the stage `export`."""

import base64
import zlib
from collections.abc import Sequence
from dataclasses import replace
from datetime import timedelta
from functools import partial

import numpy as np
import pandas as pd
import yaml
from markupsafe import Markup

from cubes.errors import listing
from cubes.finishing.neighbourhoods import Finishing
from cubes.pages.markup import tag
from cubes.pages.pictures import thinning
from cubes.pages.report import REPORT, Story, View, observation_charts, provenance, report
from cubes.seasons import season, season_of
from cubes.stages.job import Job
from cubes.stages.plan import Plan
from cubes.store.maps import MapStore
from cubes.store.views import Viewpoint, picture_rows, store_facts

_TILES_PER_TASK, _MOST_TASKS = 64, 64
_BEFORE_FINISHING = "Held-out figures are those of single pixels, before smoothing and sieving."


def read_views(job: Job, store: MapStore, points: Sequence[Viewpoint]) -> list[View]:
    parts = picture_rows(store, min(_MOST_TASKS, 1 + len(job.plan.tiles) // _TILES_PER_TASK))
    stage = job.runner.renewed("export.pictures", store.steps())
    results = job.runner.map(
        stage, map(str, range(len(parts))), lambda n: partial(_read, points, parts[int(n)])
    )
    views = []
    for number, point in enumerate(points):
        content = b"".join(zlib.decompress(base64.b64decode(r[number])) for r in results.values())
        stored = np.frombuffer(content, point.store.layer(point.layer).dtype)
        views.append(point.view(stored.reshape(parts[-1].stop, -1)))
    return views


def _read(points: Sequence[Viewpoint], rows: slice) -> list[str]:
    packed = (zlib.compress(point.read(rows).tobytes(), 1) for point in points)
    return [base64.b64encode(content).decode() for content in packed]


def write_report(
    job: Job, store: MapStore, product: str, story: Story, views: Sequence[View]
) -> None:
    step, observed = thinning(store.grid.shape), job.observed.table()
    latest = [view for view in views if view.layer == store.layers[0].name][-1]
    if getattr(job.settings, "finishing", Finishing()).halo:
        story = replace(story, accuracy=story.accuracy + tag("p", _BEFORE_FINISHING))
    page = report(
        job.settings.title or f"{product}, {job.plan.period}",
        story,
        views,
        step,
        imagery=observation_charts(observed, latest, step, _months(job.plan, store)),
        warnings=job.runner.record.warnings(),
        provenance=_provenance(job, store, product),
    )
    (job.output / REPORT).write_bytes(page)


def _months(plan: Plan, store: MapStore) -> list[list[str]]:
    """Those of each mapped season. A map as of a date ends its season there."""
    spans = {
        year: (part.start, part.end - timedelta(days=1)) for year, part in plan.seasons.items()
    }
    if "date" in store.layers[0].dims:
        days = pd.to_datetime(store.axes["date"]).to_pydatetime()
        last = {season_of(day, plan.season_start): day for day in days}
        spans = {year: (season(year, plan.season_start).start, day) for year, day in last.items()}
    return [list(pd.period_range(*spans[year], freq="M").astype(str)) for year in sorted(spans)]


def _provenance(job: Job, store: MapStore, product: str) -> Markup:
    imagery, recipe = job.plan.imagery, yaml.safe_load((job.output / "recipe.yaml").read_bytes())
    del recipe["output"]  # The page stays true, and the same, wherever the folder is copied.
    collections = {scene.collection or scene.sensor or "unnamed" for scene in imagery.scenes}
    facts = {
        "Product": product,
        **store_facts(store),
        "Time": str(job.plan.period),
        "Imagery": f"{listing(sorted(collections))} from {recipe['imagery']['catalog']}",
        "Scenes": f"{len(imagery.scenes):,} on {len(imagery.days):,} days",
        "Bands": ", ".join(imagery.bands),
    }
    text = yaml.safe_dump(recipe, sort_keys=False, allow_unicode=True, default_flow_style=None)
    return provenance(facts, text)
