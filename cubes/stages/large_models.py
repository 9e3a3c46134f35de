"""Which models one worker can train, and giving each of the others the whole cluster."""

import logging
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

from cubes.compute.crew import Crew, in_lockstep, worker_sizes
from cubes.compute.gateway import full_size
from cubes.compute.memory import format_bytes, worker_memory
from cubes.compute.runner import Work
from cubes.errors import InputError
from cubes.stages.job import Job

log = logging.getLogger(__name__)

T = TypeVar("T")

ALONE, TOGETHER = "train", "train.distributed"
_FEWER = "use fewer samples (`labels: {per_class}`) or features"


@dataclass(frozen=True)
class Size:
    """What a model's need of memory follows from. `outputs` counts classes or quantiles."""

    samples: int
    features: int
    outputs: int

    @property
    def alone(self) -> int:
        """The limit needed by one task, which holds the table, its sorted copy and a fold."""
        return worker_memory(self.samples, 22 * self.features + 24 * self.outputs)

    def together(self, workers: int) -> int:
        """The limit needed by each of several workers, which hold their rows raw and binned."""
        return worker_memory(
            math.ceil(self.samples / workers), 12 * self.features + 24 * self.outputs
        )

    def __str__(self) -> str:
        return f"{self.samples:,} samples of {self.features:,} features"


def map_models(
    job: Job,
    sizes: Mapping[str, Size],
    work_for: Callable[[str, bool], Work],
    distributed: bool | None,
) -> dict[str, Any]:
    """The stage `train`: each model's result, by name.

    `work_for(name, together)` gives a task for one worker, or with `together` a function that
    runs here and calls `on_all_workers`. `distributed` overrules the choice by size.
    """
    runner = job.runner
    runner.enter(ALONE)
    large = runner.record.finished(TOGETHER)
    finished = large | runner.record.finished(ALONE)
    missing = {name: size for name, size in sizes.items() if name not in finished}
    if missing and distributed is not False:
        large |= _too_large(job, missing, forced=bool(distributed))
    results = {}
    if large:
        results = runner.map(TOGETHER, sorted(large), lambda name: work_for(name, True), here=True)
    small = [name for name in sizes if name not in large]
    results |= runner.map(ALONE, small, lambda name: work_for(name, False))
    return {name: results[name] for name in sizes}


def on_all_workers(job: Job, name: str, size: Size, work: Callable[[Crew], T]) -> T:
    """Do a model's `work` on a fixed set of workers, or refuse if they cannot hold it."""
    client, cluster = job.runner.client, job.settings.cluster
    with full_size(client) as greatest:
        present = worker_sizes(client, cluster.timeout)
        count = greatest or max(len(present), (cluster.scheduler and cluster.workers) or 0)
        limit = min(memory or cluster.memory_limit * threads for memory, threads in present)
        least = next((n for n in range(1, count + 1) if size.together(n) <= limit), None)
        if least is None:
            raise InputError(
                f"The model {name} has {size}. Spread over {count} workers it needs "
                f"{format_bytes(size.together(count))} on each, and they have "
                f"{format_bytes(limit)}. Give `cluster` more workers or memory, or {_FEWER}."
            )
        what = f"Training {name}"
        return in_lockstep(
            client, work, what=what, size=count, least=least, timeout=cluster.timeout
        )


def _too_large(job: Job, sizes: Mapping[str, Size], *, forced: bool) -> set[str]:
    client, cluster = job.runner.client, job.settings.cluster
    if forced and client is None:
        raise InputError(
            "`model: {distributed: true}` needs a cluster. Give `cluster: {workers: 2}`, a "
            "scheduler or a gateway, or remove the key."
        )
    if forced:
        return set(sizes)
    limit = cluster.memory_limit
    if client is not None:  # Each of a worker's threads may be training a model.
        present = worker_sizes(client, cluster.timeout)
        limit = min(memory // threads or limit for memory, threads in present)
    large = {name for name, size in sizes.items() if size.alone > limit}
    if large and client is None:
        name = max(sorted(large), key=lambda name: sizes[name].alone)
        raise InputError(
            f"The model {name} has {sizes[name]} and needs {format_bytes(sizes[name].alone)}; the "
            f"limit is {format_bytes(limit)}. Raise `cluster: {{memory}}`, give `cluster` several "
            f"workers to share it, or {_FEWER}."
        )
    if large:
        log.warning(
            "Models too large for one worker are trained on all together, so another number of "
            "workers gives slightly different trees."
        )
    return large
