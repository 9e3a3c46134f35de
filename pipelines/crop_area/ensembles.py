"""Training one-against-the-rest ensembles, and again without each fold of a survey's blocks."""

import logging
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import shapely
from odc.geo.geobox import GeoBox
from scipy.spatial import KDTree

from cubes.assess.sheets import primary_units
from cubes.assess.splits import spatial_blocks
from cubes.assess.statistics import name_key
from cubes.compute.runner import Work
from cubes.errors import InputError, suggest
from cubes.files.storage import Location, locate
from cubes.geometry import centres
from cubes.labels.class_maps import NO_GROUP
from cubes.models.boosting import Trees
from cubes.models.manifests import member_file
from cubes.models.one_against_rest import Ensembles, Ensembling, member_name
from cubes.stages.features import SeasonFeatures
from cubes.stages.inputs import InputPath
from cubes.stages.job import Job
from cubes.stages.labels import Pixels
from cubes.stages.plan import Plan, read_stored
from cubes.stages.samples import Samples
from pipelines.crop_area.surveys import as_crops, survey_of, surveyed_blocks

log = logging.getLogger(__name__)

_UNIT = ""  # The label of a survey's unit among the samples.
_PLACE = ["row", "col"]


class EnsembleSettings(Ensembling):
    """The ensembles to train, or saved ones to use."""

    path: InputPath | None = None
    """The `models` folder of an earlier run. Then no labels are needed, and nothing is trained."""

    def saved(self, crops: Sequence[str]) -> Ensembles | None:
        """The saved ensembles of these crops."""
        if self.path is None:
            return None
        model = Ensembles.open(locate(self.path))
        require_crops(crops, list(model.members), "The saved model has")
        known = {name_key(crop): members for crop, members in model.members.items()}
        members = {crop: known[name_key(crop)] for crop in crops}
        return Ensembles(model.kind, members, model.features, model.origin)


def require_crops(crops: Sequence[str], classes: Sequence[str], subject: str) -> None:
    for crop in crops:
        if name_key(crop) not in map(name_key, classes):
            raise InputError(f"{subject} no {crop!r}, one of the `crops`. {suggest(crop, classes)}")


def with_units(plan: Plan, pixels: Mapping[str, Pixels]) -> dict[str, Pixels]:
    """The labelled pixels and the survey's, to sample in one pass. No unit is trained on."""
    units, joined = survey_of(plan).visited, dict(pixels)
    if "row" not in units:
        return joined
    places = units[_PLACE].drop_duplicates()
    places = places.assign(year=min(plan.seasons), label=_UNIT, group=NO_GROUP)
    for key, own in plan.tiling.deal(places).items():
        joined[key] = partial(_joined, pixels.get(key), own)
    return joined


def label_metrics(samples: Samples) -> dict[str, Any]:
    counts = {name: n for name, n in samples.metrics["samples"].items() if name != _UNIT}
    return samples.metrics | {"samples": counts}


def train_ensembles(
    job: Job, features: SeasonFeatures, samples: Samples, settings: Ensembling, crops: Sequence[str]
) -> Ensembles:
    """The stage `train`: a task per crop and member."""
    labelled = Counter(label_metrics(samples)["samples"])
    require_crops(crops, list(labelled), "The labelled pixels have")
    if len(set(map(name_key, labelled))) < 2:
        raise InputError(f"All labelled pixels are {crops[0]!r}. Label other land too.")
    folder, data = job.output / "models", _Data.of(samples, features, crops)
    names = {c: [member_name(n, m) for m in range(settings.size)] for n, c in enumerate(crops)}
    tasks = {name: (crop, m) for crop, own in names.items() for m, name in enumerate(own)}
    results = job.runner.map(
        "train",
        tasks,
        lambda name: partial(_train, data, settings, *tasks[name], member_file(folder, name)),
    )
    trees = {n: Trees(r[0], tuple(r[1]), member_file(folder, n)) for n, r in results.items()}
    members = {crop: [trees[name] for name in own] for crop, own in names.items()}
    return Ensembles(settings.kind, members, features.definitions, features.origin)


def keep_ensembles(job: Job, model: Ensembles) -> Ensembles:
    """Save the ensembles in the output, which then stands on its own."""
    job.runner.once("assess", partial(model.save, job.output / "models"))
    return Ensembles.open(job.output / "models")


def held_out_scores(
    job: Job, features: SeasonFeatures, samples: Samples, settings: Ensembling, crops: Sequence[str]
) -> pd.DataFrame | None:
    """Each surveyed pixel's scores from models that saw nothing of its block (Li et al., 2.6.2)."""
    units = survey_of(job.plan).visited
    if "row" not in units:
        return None
    folds = Folds.of(units, surveyed_blocks(job.plan), job.plan.grid, settings)
    data = _Data.of(samples, features, crops)

    def work_for(key: str) -> Work:
        return partial(_cross_validate, data, settings, folds, int(key))

    results = job.runner.map("train.folds", map(str, np.unique(folds.fold)), work_for)
    if any(result is None for result in results.values()):
        log.warning("No cross-validation: without one fold of blocks, no labels are left.")
        return None
    if lost := sorted({crop for result in results.values() for crop in result["lost"]}):
        log.warning(
            "Some fold of blocks holds all labels of %s, so their cross-validated accuracy is low.",
            ", ".join(lost),
        )
    return pd.concat(pd.DataFrame(result["scores"]) for result in results.values())


@dataclass(frozen=True)
class Folds:
    """The survey's blocks dealt into folds."""

    places: np.ndarray
    """Each unit's row and column."""
    fold: np.ndarray
    shapes: Sequence[tuple[shapely.Geometry, int]]
    """The outlines of the blocks, where they are known, with their folds."""
    grid: GeoBox

    @classmethod
    def of(
        cls,
        units: pd.DataFrame,
        blocks: Mapping[str, shapely.Geometry],
        grid: GeoBox,
        settings: Ensembling,
    ) -> "Folds":
        """A one-stage sample has no blocks, so its units are grouped into squares."""
        block = primary_units(units)
        if "psu" not in units:
            block, _ = spatial_blocks(units.assign(group=NO_GROUP), 5 * settings.folds)
        fold = np.random.default_rng(settings.seed).permutation(block.max() + 1)[block]
        fold %= settings.folds
        own = dict(zip(units.get("psu", ()), fold.tolist(), strict=False))
        shapes = [(shape, own[name]) for name, shape in blocks.items() if name in own]
        return cls(units[_PLACE].to_numpy(), fold, shapes, grid)

    def holds(self, samples: pd.DataFrame, fold: int) -> np.ndarray:
        """The samples of a fold: by their block or else the nearest unit, in whole fields."""
        places = samples[_PLACE].to_numpy()
        found = self.fold[KDTree(self.places).query(places)[1]]
        x, y = centres(self.grid, *places.T)
        for shape, own in self.shapes:
            found[shapely.intersects_xy(shape, x, y)] = own
        groups = samples["group"].to_numpy()
        return (found == fold) | np.isin(groups, groups[(found == fold) & (groups != NO_GROUP)])


@dataclass(frozen=True)
class _Data:
    files: Sequence[Location]
    features: Sequence[str]
    crops: Sequence[str]

    @classmethod
    def of(cls, samples: Samples, features: SeasonFeatures, crops: Sequence[str]) -> "_Data":
        return cls(list(samples.files), list(features.definitions), crops)

    def read(self) -> pd.DataFrame:
        """All samples, in an order that does not depend on the tiling."""
        table = pd.concat(map(read_stored, self.files))
        return table.sort_values([*_PLACE, "label", "group"], ignore_index=True)

    def fit(self, samples: pd.DataFrame, settings: Ensembling, crop: str, member: int) -> Trees:
        is_crop = (as_crops(samples["label"], self.crops) == crop).to_numpy()
        values = samples[list(self.features)].to_numpy("float32")
        blocks = spatial_blocks(samples, 25)[0] if settings.tune else None
        return settings.fit(values, is_crop, samples["group"].to_numpy(), member, blocks)


def _joined(pixels: Pixels | None, units: pd.DataFrame) -> pd.DataFrame:
    parts = [units, pixels()] if pixels else [units]
    table = pd.concat(parts, ignore_index=True)
    is_unit = pd.MultiIndex.from_frame(table[_PLACE]).isin(pd.MultiIndex.from_frame(units[_PLACE]))
    return table[~is_unit | (table["label"] == _UNIT)]


def _train(data: _Data, settings: Ensembling, crop: str, member: int, file: Location) -> list[Any]:
    samples = data.read()
    trees = data.fit(samples[samples["label"] != _UNIT], settings, crop, member)
    file.write_bytes(trees.content())
    return [trees.sha256, trees.base]


def _cross_validate(
    data: _Data, settings: Ensembling, folds: Folds, fold: int
) -> dict[str, Any] | None:
    samples = data.read()
    own = pd.DataFrame(folds.places[folds.fold == fold], columns=_PLACE).drop_duplicates()
    units = samples[samples["label"] == _UNIT].merge(own)
    training = samples[(samples["label"] != _UNIT) & ~folds.holds(samples, fold)]
    if training.empty:
        return None
    # One member each, or the folds would cost ten times the map's own models.
    members = {crop: [data.fit(training, settings, crop, 0)] for crop in data.crops}
    values = units[list(data.features)].to_numpy("float32").T
    scores = Ensembles(settings.kind, members, {}, {}).score(values)
    found = units[_PLACE].assign(
        winner=scores.winner, best=scores.probability.max(axis=0), uncertainty=scores.uncertainty
    )
    lost = set(data.crops) - set(as_crops(training["label"], data.crops))
    return {"scores": found.to_dict("list"), "lost": sorted(lost)}
