"""The runner: resumable stages, each a single step or a map over tiles or cells.

A product calls `once`, `map` and `map_tiles` in the order of its flow chart. Each call does only
what the record says is missing and returns every unit's small result, so running the same
function again resumes it. A reduction is plain Python on those results.

The record lists the files that each unit wrote, and a unit counts as done only while they exist.
"""

import hashlib
import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from cubes.compute.executor import Call, UnitError, run_calls
from cubes.compute.memory import reuse_freed_memory
from cubes.compute.progress import progress
from cubes.compute.tiles import Tile, Tiling
from cubes.errors import CropcubesError, InputError, StoreError, suggest
from cubes.files.secrets import redact
from cubes.files.storage import Location, watching
from cubes.store import ownership
from cubes.store.maps import MapStore
from cubes.store.record import Record

Work = Callable[[], Any]
"""One unit's work with its arguments bound. It must pickle, and return JSON."""


class Stopped(Exception):
    """The run has done the part that it was asked for."""


@dataclass(frozen=True)
class Part:
    """The part of a run that this process does: up to `stage`, and of that one share."""

    stage: str | None = None
    index: int = 0
    shares: int | None = None

    def check(self, stages: Sequence[str]) -> None:
        if self.stage is not None and self.stage not in stages:
            raise InputError(f"There is no stage {self.stage!r}. {suggest(self.stage, stages)}")
        if self.shares is not None and (self.stage is None or not 0 <= self.index < self.shares):
            raise InputError(
                f"A share needs a stage and an index from 0 to {self.shares - 1}, not {self.index}."
            )


@dataclass(frozen=True)
class TileResult:
    """What a tile's work gives: arrays on the tile's grid by layer, and a small JSON summary."""

    layers: Mapping[str, np.ndarray] = field(default_factory=dict)
    summary: Any = None


class Runner(ExitStack):
    """Runs stages and keeps their record. Leaving it shuts down a cluster that it started."""

    def __init__(
        self,
        record: Record,
        stages: Sequence[str],
        connect: Callable[[], AbstractContextManager[Any]],
        part: Part,
        patience: float,
    ) -> None:
        super().__init__()
        self.record, self.part = record, part
        self._stages, self._connect, self._patience = list(stages), connect, patience
        self._clients: list[Any] = []
        self.run = (record.header() or {}).get("run")

    @property
    def client(self) -> Any:
        """The Dask client, connected on first use; None when working in this process."""
        if not self._clients:
            self._clients.append(self.enter_context(self._connect()))
        return self._clients[0]

    def once(self, stage: str, work: Work) -> Any:
        """Do a step in this process, unless it is done, and give its JSON result."""
        self.enter(stage)
        results, lost = self.record.audit(stage, self.record.finished(stage) & {"all"})
        if results:
            return results["all"]
        self.require_whole_run(stage)
        self._start(stage, 1)
        try:
            return self._unit(stage, "all", lost)(work)
        except CropcubesError as error:
            self._note_failure(stage, "all", error)
            raise

    def map(
        self,
        stage: str,
        keys: Iterable[str],
        work_for: Callable[[str], Work],
        *,
        accept: Callable[[Any], None] = lambda result: None,
        here: bool = False,
    ) -> dict[str, Any]:
        """Do each key's work on the cluster (or `here`), unless it is done, and give all results.

        A unit may run twice, so what it writes must depend on its arguments alone. `accept` sees
        every result; if it raises, the unit counts as not done. A stage in several rounds names
        them `stage.1`, `stage.2` and so on.
        """
        self.enter(stage)
        keys = list(keys)
        finished = self.record.finished(stage)
        is_shared = self.part.shares is not None and stage == self.part.stage
        mine = keys[self.part.index :: self.part.shares] if is_shared else keys
        results, lost = self.record.audit(stage, [key for key in mine if key in finished])
        missing = [key for key in mine if key not in results]
        for key, result in results.items():
            self._accept(stage, key, result, accept)
        if missing:
            if not is_shared:
                self.require_whole_run(stage)
            self._start(stage, len(keys))
            calls = ((k, partial(self._unit(stage, k, lost), work_for(k))) for k in missing)
            with progress(stage, len(mine) - len(missing), len(mine)) as advance:
                for key, result in self._results(stage, calls, here):
                    self._accept(stage, key, result, accept)
                    results[key] = result
                    advance()
        if is_shared:
            raise Stopped
        return {key: results[key] for key in keys}

    def map_tiles(
        self,
        stage: str,
        tiling: Tiling,
        keys: Iterable[str],
        work_for: Callable[[Tile], Callable[[], TileResult]],
        *,
        halo: int = 0,
        store: MapStore | None = None,
        accept: Callable[[Any], None] = lambda summary: None,
    ) -> dict[str, Any]:
        """As `map`, for tiles with a halo. Their layers go to `store`, and their summaries return.

        A later stage reads them back, with its own halo, by `store.read(name, tile.window)`.
        """

        def work(key: str) -> Work:
            tile = tiling.tile(key, halo)
            return partial(_do_tile, work_for(tile), tile, store)

        keys = list(keys)
        results = self.map(stage, sorted(keys, key=Tiling.nearness), work, accept=accept)
        return {key: results[key] for key in keys}

    def renewed(self, stage: str, inputs: Any) -> str:
        """The name for a round of `stage` that depends on JSON `inputs` which may change.

        Rounds with other inputs are forgotten, along with any stage that extends their name.
        """
        self.enter(stage)
        name = f"{stage}-{hashlib.sha256(json.dumps(inputs).encode()).hexdigest()[:8]}"
        for other in self.record.stages():
            if other.startswith(f"{stage}-") and not other.startswith(name):
                self.record.unpublish()
                self.record.drop_stage(other)
        return name

    def enter(self, stage: str) -> None:
        """Stop if `stage` lies beyond this process's part."""
        if self.part.stage and self._position(stage) > self._position(self.part.stage):
            raise Stopped

    def require_whole_run(self, stage: str) -> None:
        """Refuse to let one of several processes do what must be done by one, or be done before."""
        if self.part.shares is not None:
            name = stage.partition(".")[0]
            raise InputError(
                f"The stage {name} is not finished, and a share of {self.part.stage} cannot do it. "
                f"First run with `--stage {name}` and without --shares."
            )

    def _position(self, stage: str) -> int:
        return self._stages.index(stage.partition(".")[0])

    def _start(self, stage: str, units: int) -> None:
        self.record.unpublish()
        self.record.announce(stage, self._position(stage), units)

    def _unit(self, stage: str, key: str, lost: Mapping[str, Any]) -> "_Unit":
        later = tuple(self._stages[self._position(stage) + 1 :]) if key in lost else ()
        return _Unit(self.record, self.run, stage, key, lost.get(key), later)

    def _results(self, stage: str, calls: Iterable[Call], here: bool) -> Iterable[tuple[str, Any]]:
        try:
            yield from run_calls(calls, None if here else self.client, stage, self._patience)
        except UnitError as failure:
            error = failure.__cause__ or failure
            self._note_failure(stage, failure.key, error)
            raise error from error.__cause__

    def _accept(self, stage: str, key: str, result: Any, accept: Callable[[Any], None]) -> None:
        try:
            accept(result)
        except CropcubesError as error:
            self.record.unpublish()
            self.record.forget(stage, key)
            self._note_failure(stage, key, error)
            raise

    def _note_failure(self, stage: str, key: str, error: BaseException) -> None:
        if isinstance(error, StoreError) and not self.record.output.is_local:
            return  # The store is down, and trying it again would only delay the message.
        with suppress(StoreError):
            if (self.record.header() or {}).get("run") == self.run:
                self.record.fail(stage, key, redact(error) or type(error).__name__)


@dataclass(frozen=True)
class _Unit:
    """Does one unit's work, on any worker, and records it."""

    record: Record
    run: str | None
    stage: str
    key: str
    former: Any
    """Its result before its files were lost."""
    dependants: tuple[str, ...]
    """The stages that were built on that result."""

    def __call__(self, work: Work) -> Any:
        output, written = self.record.output, set[str]()

        def before_writing(files: Sequence[Location]) -> None:
            self._require_run()  # A straggler must not write into a run that replaced its own.
            ownership.enter(output, files)
            written.update(filter(None, (file.relative_to(output) for file in files)))

        self._require_run()
        with watching(before_writing):
            result = json.loads(json.dumps(work()))  # The same whether it is fresh or read back.
        self._require_run()
        if self.dependants and result != self.former:
            for stage in self.record.stages():
                if stage.partition(".")[0] in self.dependants:
                    self.record.forget_stage(stage)
        self.record.finish(self.stage, self.key, result, written)
        return result

    def _require_run(self) -> None:
        if (self.record.header() or {}).get("run") != self.run:
            raise InputError(
                f"A worker does not find this run in {self.record.output}. Workers on other "
                "machines need an `output` that they share, such as s3://..., and no other run "
                "may overwrite it."
            )


def _do_tile(work: Callable[[], TileResult], tile: Tile, store: MapStore | None) -> Any:
    reuse_freed_memory()
    result = work()
    for name, values in result.layers.items():
        assert store is not None, "a stage that gives layers needs a store"
        store.write(name, tile.core, tile.trim(values))
    return result.summary
