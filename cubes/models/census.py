"""Deciding from counts alone which cells get a model, so samples can stay where they are."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cubes.cells import Cells, within
from cubes.errors import InputError
from cubes.geometry import Bounds
from cubes.labels.legend import Legend
from cubes.models.model import POOLED

EVERYWHERE: Bounds = (-np.inf, -np.inf, np.inf, np.inf)


def count_samples(samples: pd.DataFrame, cells: Cells) -> dict[str, Any]:
    """What `Census` needs to know of some samples, as JSON."""
    lon, lat = samples["lon"].to_numpy(), samples["lat"].to_numpy()
    own = Counter(cells.number(lon, lat).tolist())
    reached = {name: within(cells.bounds(name), lon, lat) for name in cells.reaching(lon, lat)}
    return {
        "bounds": [lon.min(), lat.min(), lon.max(), lat.max()] if len(samples) else None,
        "classes": dict(Counter(samples["label"])),
        "own": {cells.name(number): count for number, count in own.items()},
        "buffered": {name: dict(Counter(samples["label"][rows])) for name, rows in reached.items()},
    }


@dataclass(frozen=True)
class Census:
    """How many samples of each class there are: in all, in each cell and within its buffer."""

    cells: Cells
    classes: Counter[str]
    own: Counter[str]
    buffered: dict[str, Counter[str]]

    @classmethod
    def of(cls, counts: Iterable[dict[str, Any]], cells: Cells) -> "Census":
        """Add up results of `count_samples`."""
        census = cls(cells, Counter(), Counter(), defaultdict(Counter))
        for count in counts:
            census.classes.update(count["classes"])
            census.own.update(count["own"])
            for cell, classes in count["buffered"].items():
                census.buffered[cell].update(classes)
        return census

    @property
    def local(self) -> dict[str, str]:
        """For each cell with enough labels, the name of its model.

        A cell whose buffer holds every sample would only train the pooled model again.
        """
        return {
            cell: POOLED if self.buffered[cell] == self.classes else cell
            for cell, count in sorted(self.own.items())
            if count >= self.cells.min_samples and len(self.buffered[cell]) > 1
        }

    @property
    def models(self) -> dict[str, Bounds]:
        """The models to train, each with the box that holds its samples."""
        own = [name for name in self.local.values() if name != POOLED]
        return {POOLED: EVERYWHERE} | {name: self.cells.bounds(name) for name in own}

    def samples_of(self, model: str) -> Counter[str]:
        """A model's samples by class."""
        return self.classes if model == POOLED else self.buffered[model]


def require_classes(classes: Iterable[str]) -> Legend:
    """The legend of the classes, of which there must be at least two."""
    legend = Legend.of(classes)
    if len(legend.names) < 2:
        found = f"the single class {legend.names[0]!r}" if legend.names else "no class"
        raise InputError(
            f"The labels inside the area have {found}, and a map needs at least two classes; "
            "add labels of others, or check `column`."
        )
    return legend
