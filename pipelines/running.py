"""Running a recipe."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from cubes.compute.runner import Part
from cubes.files.secrets import redact
from cubes.pages.markup import bullets, tag
from cubes.stages.job import open_job
from pipelines.products import LOGGERS, product_module
from pipelines.recipes import read_recipe


@dataclass(frozen=True)
class Result:
    """Where a run wrote, and what its `metrics.json` holds: None until the output is finished."""

    output: str
    metrics: dict[str, Any] | None = field(repr=False)

    def _repr_html_(self) -> str:
        if self.metrics is None:
            return str(tag("p", f"The run in {redact(self.output)} is not finished yet."))
        product = self.metrics["product"]
        lines = [*product_module(product).summary(self.metrics)]
        lines += [f"Warning: {warning}" for warning in self.metrics["warnings"]]
        where = tag("p", "The map and report.html are in ", tag("code", redact(self.output)))
        return str(tag("div", tag("h4", f"{product} is finished"), bullets(lines), where))


def run(
    recipe: str | os.PathLike[str] | Mapping[str, Any],
    *,
    overwrite: bool = False,
    stage: str | None = None,
    shares: int | None = None,
    index: int = 0,
) -> Result:
    """Make a product. Run again after an interruption, it does only what is missing.

    Parameters
    ----------
    recipe
        The path of a YAML recipe, or the same keys as a mapping.
    overwrite
        Start afresh, replacing whatever run the output folder holds.
    stage
        Stop after this stage.
    shares, index
        Do only share `index` (from 0) of `stage`, as one of `shares` independent processes.

    Raises
    ------
    cubes.CropcubesError
        With a sentence that says what to change.
    """
    settings = read_recipe(recipe)
    product = product_module(settings.product)
    make_plan, part = partial(product.plan, settings), Part(stage, index, shares)
    with open_job(
        settings, product.STAGES, make_plan, overwrite=overwrite, part=part, loggers=LOGGERS
    ) as job:
        product.run(job, settings)
    is_finished = job.runner.record.is_published()
    metrics = (job.output / "metrics.json").read_json() if is_finished else None
    return Result(job.output.url, metrics)
