"""One ensemble per crop against the rest, whose members' spread is the uncertainty."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from cubes.cells import Cells
from cubes.errors import InputError
from cubes.files.storage import Location
from cubes.labels.class_maps import NO_GROUP
from cubes.labels.picking import lottery
from cubes.models.boosting import Boosting, Switch, Trees
from cubes.models.forest import Forest
from cubes.models.manifests import (
    expecting,
    member_file,
    model_folder,
    read_manifest,
    write_manifest,
)
from cubes.models.model import Model
from cubes.models.tuning import choose
from cubes.settings import Settings

_KIND = "one-against-rest"
_VOTES = 2**23  # Held at a time.


class Ensembling(Settings):
    """How each crop's ensemble is trained."""

    kind: Literal["boosted", "forest"] = "boosted"
    """Several boosted models, or a random forest as in Li et al. (2023)."""
    trees: Annotated[int, Field(ge=1, le=10_000)] = 100
    """A member's boosting rounds, or the forest's trees."""
    depth: Annotated[int, Field(ge=1, le=20)] | None = None
    """By default 6, or 20 in a forest. No tree has over 256 leaves."""
    members: Annotated[int, Field(ge=2, le=50)] = 5
    """The boosted models per crop."""
    learning_rate: Annotated[float, Field(gt=0, le=1)] = 0.1
    """The weight of each boosting round."""
    folds: Annotated[int, Field(ge=2, le=20)] = 10
    """Groups of survey blocks that are held out in turn."""
    seed: Annotated[int, Field(ge=0, lt=2**31 - 50)] = 0
    """Another gives other random draws."""
    select: Switch = False
    """Recursive feature elimination for each member, down to this many; `true` means 40."""
    tune: Switch = False
    """Successive halving for each member, among this many settings. A forest is not tuned."""

    @property
    def size(self) -> int:
        """How many models are fitted per crop."""
        return self.members if self.kind == "boosted" else 1

    def fit(
        self,
        values: np.ndarray,
        is_crop: np.ndarray,
        groups: np.ndarray,
        member: int,
        blocks: np.ndarray | None = None,
    ) -> Trees:
        """One member, or the whole forest, for `values` (sample, feature).

        Tuning holds out `blocks`, or else `groups`.
        """
        import xgboost

        seed, features = self.seed + member, values.shape[1]
        if self.kind == "forest":
            options, rounds, weights = self._forest(features), 1, None
        else:
            options, rounds = {"objective": "binary:logistic", "base_score": 0.5}, self.trees
            # A Bayesian bootstrap of whole fields, which never loses a crop's only field.
            fields = np.where(groups == NO_GROUP, np.arange(len(groups)), groups)
            weights = -np.log1p(-lottery(fields, seed))
            weights /= weights.mean()
        base = Boosting(depth=self.depth or 6, learning_rate=self.learning_rate, seed=seed)
        if self.select or self.tune:
            is_boosted = self.kind == "boosted"
            asked = {"trees": self.trees, "select": self.select, "tune": is_boosted and self.tune}
            search, held = base.model_copy(update=asked), groups if blocks is None else blocks
            choice = choose(values, is_crop, held, search, {"objective": "binary:logistic"})
            values = choice.mask(values)
            options |= choice.parameters if is_boosted else self._forest(len(choice.columns))
        options = base.parameters(features, options | {"max_leaves": 256})
        data = xgboost.QuantileDMatrix(
            values, is_crop, weight=weights, max_bin=options["max_bin"], nthread=1
        )
        return Trees.of(xgboost.train(options, data, rounds))

    def _forest(self, features: int) -> dict[str, Any]:
        """Plain least squares on 0 and 1 splits as Gini does, and leaves hold the crop's share."""
        return {
            "objective": "reg:squarederror",
            "base_score": 0,
            "eta": 1,
            "lambda": 0,
            "num_parallel_tree": self.trees,
            "max_depth": self.depth or 20,
            "grow_policy": "lossguide",
            "subsample": 0.632,  # The share of samples that a bootstrap holds.
            "colsample_bynode": features**-0.5,
        }


@dataclass(frozen=True)
class Scores:
    """What the ensembles say of some pixels."""

    probability: np.ndarray
    """float32 (crop, pixel)."""
    winner: np.ndarray
    """The most probable crop; of equals the least uncertain, and then the first."""
    uncertainty: np.ndarray
    """The winner's."""

    @classmethod
    def of(cls, probability: np.ndarray, spread: np.ndarray) -> "Scores":
        """Combine the crops as in Li et al. (2023), 2.5.3."""
        rivals = np.where(probability == probability.max(axis=0), spread, np.inf)
        return cls(probability, rivals.argmin(axis=0).astype("uint8"), rivals.min(axis=0))


@dataclass(frozen=True)
class Ensembles:
    """The trained members of each crop, with the features that they take."""

    kind: str
    members: Mapping[str, Sequence[Trees]]
    features: Mapping[str, str]
    origin: Mapping[str, Any]

    @property
    def description(self) -> Model:
        """The same as a model without trees, to plan and check its features by."""
        return Model(self.features, tuple(self.members), Cells(), {}, {}, {}, self.origin)

    def score(self, values: np.ndarray) -> Scores:
        """Score `values` (feature, pixel)."""
        mean, spread = np.empty((2, len(self.members), values.shape[1]), "float32")
        for n, members in enumerate(self.members.values()):
            step = _VOTES // (_by_tree(members[0]).outputs if self.kind == "forest" else 50)
            for start in range(0, values.shape[1], step):
                part = slice(start, start + step)
                mean[n, part], spread[n, part] = _moments(self._votes(members, values[:, part]))
        return Scores.of(mean, spread)

    def _votes(self, members: Sequence[Trees], values: np.ndarray) -> np.ndarray:
        if self.kind == "boosted":
            return np.array([trees.probabilities(values)[1] for trees in members])
        forest = _by_tree(members[0])
        # XGBoost stores each leaf divided by the number of trees.
        votes = forest.margins(values, np.zeros(forest.outputs)) * np.float64(forest.outputs)
        return votes.round(6).clip(0, 1)

    def save(self, folder: Location) -> None:
        entries = {}
        for number, (crop, members) in enumerate(self.members.items()):
            for member, trees in enumerate(members):
                name = member_name(number, member)
                if trees.source != member_file(folder, name):
                    member_file(folder, name).write_bytes(trees.content())
                entries[name] = {"crop": crop, "sha256": trees.sha256, "base_margin": trees.base}
        manifest = {
            "ensemble": self.kind,
            "features": self.features,
            "origin": self.origin,
            "members": entries,
        }
        write_manifest(folder, _KIND, manifest)

    @classmethod
    def open(cls, path: Location) -> "Ensembles":
        """The ensembles in an output or its `models` folder. Trees are read when needed."""
        folder = model_folder(path)
        members: dict[str, list[Trees]] = {}
        with expecting(folder, f"{_KIND} model"):
            manifest = read_manifest(folder)
            for name, entry in manifest["members"].items():
                trees = Trees(
                    entry["sha256"], tuple(entry["base_margin"]), member_file(folder, name)
                )
                members.setdefault(entry["crop"], []).append(trees)
            return cls(manifest["ensemble"], members, manifest["features"], manifest["origin"])


def member_name(crop: int, member: int) -> str:
    return f"crop{crop}-member{member}"


def _moments(votes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and Eq. 7, row by row: NumPy's own order depends on the number of pixels."""
    mean = sum(row.astype("float64") for row in votes) / len(votes)
    return np.asarray(mean), np.sqrt(sum((row - mean) ** 2 for row in votes) / len(votes))


@lru_cache(maxsize=16)
def _by_tree(trees: Trees) -> Forest:
    """A forest laid out with an output per tree."""
    document = json.loads(trees.content())
    model = document["learner"]["gradient_booster"]["model"]
    model["tree_info"] = list(range(len(model["trees"])))
    if (forest := Forest.compile(json.dumps(document).encode())) is None:
        raise InputError("The saved forest has trees that cropcubes does not grow. Retrain it.")
    return forest
