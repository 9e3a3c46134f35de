"""The stage `finish`: from stored probabilities to a smoothed and sieved map of classes."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from cubes.compute.runner import TileResult
from cubes.compute.tiles import Tile
from cubes.finishing.neighbourhoods import PROBABILITY, UNCERTAINTIES, Finishing
from cubes.labels.legend import NODATA, Legend
from cubes.stages.job import Job
from cubes.store.layers import Layer
from cubes.store.maps import MapStore

FINISHING_BYTES = 2 * 4 * 32
"""Per pixel and season: two copies of 32 probabilities. The classes are unknown when planning."""


@dataclass(frozen=True)
class Finisher:
    """Makes the layer of classes `name`, and `confidence` and the further layers with `prefix`."""

    finishing: Finishing
    name: str
    legend: Legend
    dims: tuple[str, ...]
    prefix: str = ""

    @property
    def source(self) -> Layer:
        """The layer of the work store in which `predict` leaves the probabilities."""
        return Layer(f"{self.prefix}probability", "float32", (*self.dims, "class"), PROBABILITY)

    @property
    def further_layers(self) -> list[Layer]:
        return [
            self.source
            if name == "probability"
            else Layer(self.prefix + name, "float32", self.dims, UNCERTAINTIES[name])
            for name in dict.fromkeys(self.finishing.layers)
        ]


def probability_store(job: Job, finishers: Sequence[Finisher]) -> MapStore:
    return job.create_store(
        "assess",
        [finisher.source for finisher in finishers],
        filled_by=["predict"],
        axes={"class": finishers[0].legend.names},
        intermediate="probabilities",
    )


def finish_tiles(
    job: Job, source: MapStore, store: MapStore, finishers: Sequence[Finisher]
) -> dict[str, dict[str, dict[str, int]]]:
    """Fill the finishers' layers. Gives the pixels by class layer, season and class."""
    results = job.map_tiles(
        "finish",
        lambda tile: partial(_finish, tile, source, finishers),
        halo=finishers[0].finishing.halo,
        store=store,
    )
    return {
        own.name: pixels_by_class(job, own.legend, (r[own.name] for r in results.values()))
        for own in finishers
    }


def count_classes(codes: np.ndarray, classes: int) -> list[int]:
    return np.bincount(codes.ravel(), minlength=NODATA)[:classes].tolist()


def pixels_by_class(job: Job, legend: Legend, counts: Iterable[Any]) -> dict[str, dict[str, int]]:
    """The sum of tiles' counts (season, class), by name."""
    totals = zip(job.plan.seasons, np.sum(list(counts), axis=0).tolist(), strict=True)
    return {str(year): dict(zip(legend.names, own, strict=True)) for year, own in totals}


def _finish(tile: Tile, source: MapStore, finishers: Sequence[Finisher]) -> TileResult:
    layers: dict[str, list[np.ndarray]] = {}
    counts: dict[str, list[list[int]]] = {}
    for finisher in finishers:
        for index in np.ndindex(source.shape(finisher.source)[:-1]):
            codes, more = finisher.finishing.apply(
                source.read(finisher.source.name, tile.window, index)
            )
            named = {finisher.name: codes} | {finisher.prefix + n: v for n, v in more.items()}
            for name, values in named.items():
                layers.setdefault(name, []).append(values)
            found = count_classes(tile.trim(codes), len(finisher.legend.names))
            counts.setdefault(finisher.name, []).append(found)
    return TileResult({name: np.stack(steps) for name, steps in layers.items()}, counts)
