"""XGBoost on several workers together, for samples that no one of them can hold.

The driver holds each sample's place and target. Features go from the Parquet files to the worker
that trains on them, and nowhere else. Nothing here depends on the objective.
"""

import io
import math
import uuid
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cubes.errors import InputError
from cubes.files.storage import Location
from cubes.geometry import Bounds
from cubes.models.boosting import Boosting
from cubes.models.training import PLACE_COLUMNS, Reduction, in_order, inside_bounds

if TYPE_CHECKING:
    from cubes.compute.crew import Crew

_BATCH_ROWS = 2**15


@dataclass(frozen=True)
class _Share:
    """The samples of one worker: for each the number of its file, and its row in that."""

    files: Sequence[Location]
    features: Sequence[str]
    file: np.ndarray
    row: np.ndarray

    def read(self) -> np.ndarray:
        """Their features (sample, feature)."""
        values = np.empty((len(self.row), len(self.features)), "float32")
        for positions, batch in self._batches():
            values[positions] = batch
        return values

    def predict(self, booster: Any, reduce: Reduction) -> np.ndarray:
        scored = [(at, reduce(booster.inplace_predict(batch))) for at, batch in self._batches()]
        positions, results = map(np.concatenate, zip(*scored, strict=True))
        return results[np.argsort(positions)]

    def _batches(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Positions in the share with their features, a few thousand at a time."""
        order = np.lexsort((self.row, self.file))
        for positions in np.split(order, np.flatnonzero(np.diff(self.file[order])) + 1):
            rows, start = self.row[positions], 0
            parquet = _open(self.files[self.file[positions[0]]])
            for batch in parquet.iter_batches(_BATCH_ROWS, columns=list(self.features)):
                inside = slice(*np.searchsorted(rows, [start, start + len(batch)]))
                if inside.start < inside.stop:
                    table = batch.take(rows[inside] - start).to_pandas()
                    yield positions[inside], table[list(self.features)].to_numpy("float32")
                start += len(batch)


@dataclass(frozen=True)
class Partitioned:
    """A `Learner` whose samples stay in their Parquet files.

    Each fit reads them again, which costs little beside boosting and halves a worker's memory.
    """

    crew: "Crew"
    places: pd.DataFrame
    """Every sample's columns other than features, in the order that masks and targets follow."""
    _all: _Share
    _boosting: Boosting

    @classmethod
    def open(
        cls,
        crew: "Crew",
        files: Sequence[Location],
        bounds: Bounds,
        features: Sequence[str],
        boosting: Boosting,
        columns: Sequence[str] = tuple(PLACE_COLUMNS),
    ) -> "Partitioned":
        """Index the samples within `bounds`. `columns` may add others, such as a target."""
        parts = [
            # Bound here, as Dask would turn a region's bounds into a plain tuple.
            crew.submit(worker, partial(_index, file, number, bounds, list(columns)))
            for (number, file), worker in zip(enumerate(files), cycle(crew.workers))
        ]
        index = in_order(pd.concat(crew.client.gather(parts)))
        whole = _Share(files, features, index["_file"].to_numpy(), index["_row"].to_numpy())
        return cls(crew, index[list(columns)], whole, boosting)

    def fit(self, rows: np.ndarray, target: np.ndarray, objective: dict[str, Any]) -> Any:
        """An `xgboost.Booster` for the `target` of each of these rows."""
        from xgboost import collective
        from xgboost import dask as xgboost_dask

        crew, width = self.crew, len(self._all.features)
        parameters = self._boosting.parameters(width, objective)
        del parameters["nthread"]  # Each worker has this one task, so it may use all its threads.
        values, labels = self._arrays(rows, target.astype("float32"))
        data = xgboost_dask.DaskQuantileDMatrix(
            crew.client, values, labels, max_bin=parameters["max_bin"]
        )
        seconds = math.ceil(crew.timeout)
        network = collective.Config(
            timeout=seconds, tracker_timeout=seconds, tracker_host_ip=crew.scheduler_host
        )
        rounds = self._boosting.trees
        trained = xgboost_dask.train(
            crew.client, parameters, data, rounds, verbose_eval=False, coll_cfg=network
        )
        return trained["booster"]

    def predict(self, booster: Any, rows: np.ndarray, reduce: Reduction) -> np.ndarray:
        """What `reduce` makes of the predictions for these rows."""
        crew = self.crew
        parts = [
            crew.submit(worker, _Share.predict, share, crew.send(worker, booster), reduce)
            for worker, share, _ in self._deal(rows)
        ]
        return np.concatenate(crew.client.gather(parts))

    def _deal(self, rows: np.ndarray) -> Iterator[tuple[str, Any, int]]:
        """Each worker with the future and length of its run of the rows. None is left empty."""
        chosen, whole = np.flatnonzero(rows), self._all
        runs = np.array_split(chosen, min(len(self.crew.workers), len(chosen)))
        for worker, run in zip(self.crew.workers, runs, strict=False):
            share = _Share(whole.files, whole.features, whole.file[run], whole.row[run])
            yield worker, self.crew.send(worker, share), len(run)

    def _arrays(self, rows: np.ndarray, target: np.ndarray) -> tuple[Any, Any]:
        """Features and target as Dask arrays with one chunk on each worker."""
        from dask.array import Array

        crew, token = self.crew, uuid.uuid4().hex
        x, y = f"features-{token}", f"target-{token}"
        values, labels = {}, {}
        lengths: list[int] = []
        for n, (worker, share, length) in enumerate(self._deal(rows)):
            part = crew.send(worker, target[sum(lengths) :][:length])
            # The tasks bear the chunks' own keys: a further task might be run on another worker.
            values[x, n, 0] = crew.submit(worker, _Share.read, share, key=(x, n, 0))
            labels[y, n] = crew.submit(worker, np.array, part, key=(y, n))
            lengths.append(length)
        for future in values.values():  # XGBoost would turn a failed read into a bare assertion.
            if (error := future.exception()) is not None:
                raise error
        chunks = (tuple(lengths), (len(self._all.features),))
        return Array(values, x, chunks, "float32"), Array(labels, y, chunks[:1], "float32")


def _open(file: Location) -> Any:
    from pyarrow.parquet import ParquetFile

    try:
        return ParquetFile(io.BytesIO(file.read_bytes()))
    except FileNotFoundError:
        raise InputError(
            f"A worker does not find the samples {file}. Workers on other machines need an "
            "`output` that they share, such as s3://...; if it was deleted, use --overwrite."
        ) from None


def _index(file: Location, number: int, bounds: Bounds, columns: list[str]) -> pd.DataFrame:
    table = _open(file).read(columns).to_pandas()
    table = table.assign(_file=np.int32(number), _row=np.arange(len(table), dtype="int32"))
    return inside_bounds(table, bounds)
