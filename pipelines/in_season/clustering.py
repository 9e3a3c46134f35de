"""The stage `cluster`: k-means over all pixel-seasons, a stored piece at a time."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from cubes.files.storage import Location
from cubes.models.kmeans import cluster_sums, fit_centres, move_centres
from cubes.stages.job import Job
from cubes.stages.plan import read_stored, store_table
from pipelines.in_season.sampling import Piece, batches, step_table, steps_in
from pipelines.in_season.settings import MOST_PHENOREGIONS

_LABELS_PER_CLUSTER = 6
_LEAST_SAMPLE, _SAMPLE_PER_CLUSTER = 20_000, 20
_MOST_ROUNDS = 20


def usual_count(labelled: int, classes: int) -> int:
    """As many phenoregions as the labels can name, and where they allow, a few for each class."""
    return min(
        MOST_PHENOREGIONS, max(2, labelled // _LABELS_PER_CLUSTER, min(labelled, 3 * classes))
    )


def find_phenoregions(
    job: Job, name: str, pieces: Sequence[Piece], count: int, seed: int
) -> np.ndarray:
    """Centres (phenoregion, step): found on a sample, then moved by rounds over everything."""
    folder, tasks = job.work / "clusters" / name, batches(pieces)
    rate = max(_LEAST_SAMPLE, _SAMPLE_PER_CLUSTER * count) / sum(piece.pixels for piece in pieces)

    def parts(number: int) -> dict[str, Location]:
        return {key: folder / f"{number}-{key}.parquet" for key in tasks}

    drawn, centres = parts(0), folder / "0.parquet"
    job.runner.map(f"cluster.{name}-0", tasks, lambda k: partial(_draw, tasks[k], rate, drawn[k]))
    start = partial(_start, list(drawn.values()), count, seed, centres)
    job.runner.once(f"cluster.{name}-0-centres", start)
    for number in range(1, 1 + (_MOST_ROUNDS if rate < 1 else 0)):
        sums, moved = parts(number), folder / f"{number}.parquet"
        work = {key: partial(_add_up, tasks[key], centres, sums[key]) for key in tasks}
        job.runner.map(f"cluster.{name}-{number}", work, work.__getitem__)
        move = partial(_move, centres, list(sums.values()), moved)
        centres = moved
        if job.runner.once(f"cluster.{name}-{number}-centres", move)["settled"]:
            break
    return steps_in(read_stored(centres))


def _draw(pieces: Sequence[Piece], rate: float, file: Location) -> None:
    tables = (read_stored(piece.file("series")) for piece in pieces)
    store_table(file, pd.concat([table[table["ticket"] < rate] for table in tables]))


def _start(files: Sequence[Location], count: int, seed: int, file: Location) -> None:
    sample = pd.concat(map(read_stored, files)).sort_values("ticket")
    store_table(file, step_table(fit_centres(steps_in(sample), count, seed)))


def _add_up(pieces: Sequence[Piece], centres: Location, file: Location) -> None:
    known = steps_in(read_stored(centres))
    sums = sum(cluster_sums(steps_in(read_stored(p.file("series"))), known) for p in pieces)
    store_table(file, step_table(np.asarray(sums)))


def _move(centres: Location, files: Sequence[Location], file: Location) -> dict[str, bool]:
    sums = np.asarray(sum(read_stored(part).to_numpy("float64") for part in files))
    moved, settled = move_centres(steps_in(read_stored(centres)), sums)
    store_table(file, step_table(moved))
    return {"settled": settled}
