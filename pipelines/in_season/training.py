"""The stage `train`: Mapcurves' overlaps, and the boosted models, from some of the labels."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from cubes.files.storage import Location
from cubes.labels.legend import Legend
from cubes.models.boosting import Boosting, Trees, class_objective
from cubes.models.kmeans import nearest
from cubes.models.mapcurves import OVERLAP
from cubes.models.phenology import Profile, SeasonModel, region_ranks, tree_features, trees_file
from cubes.models.tuning import fit_chosen
from cubes.stages.job import Job
from cubes.stages.plan import read_stored, store_table
from pipelines.in_season.clustering import find_phenoregions, usual_count
from pipelines.in_season.sampling import Piece, Seasons, batches, steps_in
from pipelines.in_season.settings import SeasonSettings

log = logging.getLogger(__name__)

_MOST_SAMPLES = 200_000  # For the boosted models, and for evaluation.


@dataclass(frozen=True)
class Share:
    """The labels of `pieces`; if `held` is set, only those in, or outside, the held blocks."""

    name: str
    pieces: Sequence[Piece]
    held: bool | None = None

    @property
    def years(self) -> list[int]:
        return sorted({piece.year for piece in self.pieces})

    @property
    def labelled(self) -> list[Piece]:
        return [piece for piece in self.pieces if piece.labelled]


@dataclass(frozen=True)
class Shares:
    """All the labels, for the map, and their split for evaluation."""

    final: Share
    train: Share
    test: Share


def split_labels(seasons: Seasons, test_years: Sequence[int] | None) -> Shares:
    """Hold out seasons, from clustering too. With labels of only one, hold out blocks."""
    final = Share("final", seasons.pieces)
    years = {piece.year for piece in final.labelled}
    test = set(test_years or [max(years)])
    if not test < years:
        return Shares(final, Share("trial", final.pieces, False), Share("test", final.pieces, True))
    return Shares(
        final,
        Share("trial", [piece for piece in final.pieces if piece.year not in test]),
        Share("test", [piece for piece in final.pieces if piece.year in test]),
    )


def cluster_seasons(
    job: Job, seasons: Seasons, shares: Shares, settings: SeasonSettings
) -> dict[str, np.ndarray]:
    """The phenoregions of the final model and of the one on trial, by name."""

    def centres(share: Share) -> np.ndarray:
        labelled = sum(piece.labelled for piece in share.pieces)
        count = settings.phenoregions or usual_count(labelled, len(seasons.classes))
        return find_phenoregions(job, share.name, share.pieces, count, settings.model.seed)

    final = centres(shares.final)
    trial = centres(shares.train) if shares.train.held is None else final
    return {shares.final.name: final, shares.train.name: trial}


def label_clusters(
    job: Job, seasons: Seasons, share: Share, centres: np.ndarray, settings: SeasonSettings
) -> SeasonModel | None:
    """The model that a share of the labels gives; None if there are none in it."""
    folder, tasks = job.work / "fits" / share.name, batches(share.labelled)
    files = {key: folder / f"overlaps-{key}.parquet" for key in tasks}
    count = partial(_count_overlaps, seasons.profile, centres, share.held)
    job.runner.map(f"train.{share.name}", tasks, lambda k: partial(count, tasks[k], files[k]))
    overlaps = _summed(list(map(read_stored, files.values())))
    if overlaps.empty:
        return None
    trees: list[Trees] = []
    if settings.method == "boosted":
        samples, regions = draw_samples(job, "train", share), sorted(set(overlaps["region"]))
        fit = partial(_boost, seasons.profile, samples, seasons.classes, regions, settings.model)
        results = job.runner.map(
            f"train.{share.name}-boosted",
            map(str, range(1, seasons.profile.count + 1)),
            lambda length: partial(fit, int(length), trees_file(folder, int(length))),
        )
        trees = [Trees(r[0], tuple(r[1]), trees_file(folder, int(n))) for n, r in results.items()]
    origin = {"seasons": share.years, "labelled_seasons": sorted({p.year for p in share.labelled})}
    parts = (seasons.profile, seasons.classes, centres, overlaps, seasons.cells)
    return SeasonModel(*parts, tuple(trees), origin)


def draw_samples(job: Job, stage: str, share: Share) -> list[Location]:
    """Files that together hold a bounded, random sample of a share's labelled pixels."""
    tasks = batches(share.labelled)
    rate = _MOST_SAMPLES / sum(piece.labelled for piece in share.pieces)
    files = {key: job.work / "fits" / share.name / f"samples-{key}.parquet" for key in tasks}
    draw = partial(_draw, share.held, rate)
    job.runner.map(f"{stage}.{share.name}-draw", tasks, lambda k: partial(draw, tasks[k], files[k]))
    return list(files.values())


def read_samples(files: Sequence[Location]) -> pd.DataFrame:
    """In an order that does not depend on the tiles."""
    return pd.concat(map(read_stored, files)).sort_values(["ticket", "label"], ignore_index=True)


def _units(pieces: Sequence[Piece], held: bool | None) -> Iterator[tuple[Piece, pd.DataFrame]]:
    for piece in pieces:
        units = read_stored(piece.file("labelled"))
        yield piece, units if held is None else units[units["held"] == held]


def _summed(overlaps: list[pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(overlaps).groupby(OVERLAP, as_index=False)["count"].sum()


def _count_overlaps(
    profile: Profile,
    centres: np.ndarray,
    held: bool | None,
    pieces: Sequence[Piece],
    file: Location,
) -> None:
    parts = []
    for piece, units in _units(pieces, held):
        own = nearest(profile.whole(steps_in(units).T), centres)
        known = units[["region"]].assign(phenoregion=own)
        parts.append(_summed([read_stored(piece.file("counts")).join(known, "unit", "inner")]))
    store_table(file, _summed(parts))


def _draw(held: bool | None, rate: float, pieces: Sequence[Piece], file: Location) -> None:
    drawn = (u[(u["ticket"] < rate) & (u["label"] != "")] for _, u in _units(pieces, held))
    store_table(file, pd.concat(drawn))


def _boost(
    profile: Profile,
    files: Sequence[Location],
    classes: tuple[str, ...],
    regions: list[str],
    boosting: Boosting,
    length: int,
    file: Location,
) -> list[object]:
    """Each series is cut before it is cleaned, as it will be when a date is mapped."""
    samples = read_samples(files)
    ranks = region_ranks(pd.Categorical(samples["region"]), regions)
    values = tree_features(profile.whole(steps_in(samples).T[:length]), ranks)
    target = Legend(classes).codes(samples["label"])
    blocks, objective = samples["block"].to_numpy(), class_objective(len(classes))
    trees = Trees.of(fit_chosen(values, target, blocks, boosting, objective))
    file.write_bytes(trees.content())
    return [trees.sha256, trees.base]
