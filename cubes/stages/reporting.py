"""A run's report.html. Its pictures are read on the workers, in the stage `export`."""

import base64
import zlib
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import yaml

from cubes.errors import listing
from cubes.pages.markup import tag
from cubes.pages.pictures import thinning
from cubes.pages.report import REPORT, Story, View, observation_charts, provenance, report
from cubes.seasons import season_of
from cubes.stages.job import Job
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
    plan, step, main = job.plan, thinning(store.grid.shape), store.layers[0]
    latest = [view for view in views if view.layer == main.name][-1]
    span = plan.seasons[max(plan.seasons)]
    if "date" in main.dims:
        day = pd.Timestamp(store.axes["date"][-1]).to_pydatetime()
        span = plan.seasons[season_of(day, plan.season_start)]
    months = pd.period_range(span.start, span.end - pd.Timedelta(days=1), freq="M").astype(str)
    scenes, recipe = plan.imagery.scenes, yaml.safe_load((job.output / "recipe.yaml").read_bytes())
    del recipe["output"]  # The page stays true, and the same, wherever the folder is copied.
    facts = store_facts(store) | {
        "Time": str(plan.period),
        "Imagery": listing(
            sorted({scene.collection or scene.sensor or "unnamed" for scene in scenes})
        ),
        "Scenes": f"{len(scenes):,} on {len(plan.imagery.days):,} days",
        "Bands": ", ".join(plan.imagery.bands),
    }
    text = yaml.safe_dump(recipe, sort_keys=False, allow_unicode=True, default_flow_style=None)
    if (
        recipe.get("finishing", {}).get("smooth")
        or recipe.get("finishing", {}).get("min_pixels", 1) > 1
    ):
        story = replace(story, accuracy=story.accuracy + tag("p", _BEFORE_FINISHING))
    page = report(
        f"{product}, {plan.period}",
        story,
        views,
        step,
        imagery=observation_charts(job.observed.table(), latest, step, list(months)),
        warnings=job.runner.record.warnings(),
        provenance=provenance(facts, text),
    )
    (job.output / REPORT).write_bytes(page)
