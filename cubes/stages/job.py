"""A job: one run of a recipe in its output folder, fresh or resumed."""

import logging
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import yaml

from cubes.compute.runner import Part, Runner, Stopped, TileResult
from cubes.compute.tiles import Tile
from cubes.errors import InputError, StoreError, listing
from cubes.files.secrets import redact
from cubes.files.storage import Location, locate
from cubes.stages.identity import differences, identity, input_files
from cubes.stages.inputs import RunSettings
from cubes.stages.plan import Plan
from cubes.stages.planning import Unreadable, settle_offsets
from cubes.store.layers import Layer
from cubes.store.maps import MapStore
from cubes.store.record import OWN_NAMES, Record, clear, refuse_occupied
from cubes.store.stac import ITEM

log = logging.getLogger(__name__)

_PIXELS_PER_WORKER = 2_000_000  # Fewer are done sooner than a worker starts.


@dataclass(frozen=True)
class Job:
    """What a product's stages work with."""

    settings: RunSettings
    plan: Plan
    runner: Runner
    unreadable: Unreadable

    @property
    def output(self) -> Location:
        return self.runner.record.output

    @property
    def work(self) -> Location:
        """The folder for what stages keep for one another."""
        return self.runner.record.folder

    def map_tiles(
        self,
        stage: str,
        work_for: Callable[[Tile], Callable[[], TileResult]],
        *,
        keys: Iterable[str] | None = None,
        halo: int = 0,
        store: MapStore | None = None,
    ) -> dict[str, Any]:
        """`Runner.map_tiles` over the plan's tiles. Summaries may list `unreadable` scenes."""
        return self.runner.map_tiles(
            stage,
            self.plan.tiling,
            self.plan.tiles if keys is None else keys,
            work_for,
            halo=halo,
            store=store,
            accept=lambda summary: self.unreadable.add((summary or {}).get("unreadable", {})),
        )

    def create_store(
        self,
        stage: str,
        layers: Sequence[Layer],
        *,
        filled_by: Sequence[str],
        axes: dict[str, Sequence[Any]] | None = None,
        intermediate: str | None = None,
    ) -> MapStore:
        """`map.zarr`, or an `intermediate` store in the work folder, made empty in `stage`.

        If it has been deleted since, the stages that it is `filled_by` are done again.
        """
        name = f"work/{intermediate}.zarr" if intermediate else "map.zarr"
        axes = {"year": list(self.plan.seasons)} | (axes or {})
        size, version = self.plan.tiling.size, self.settings.formats.zarr
        store = MapStore(self.output / name, self.plan.grid, layers, axes, size, version)
        step = f"{stage}.{intermediate or 'map'}"
        if self.runner.record.finished(step) and not store.location.exists():
            self.runner.require_whole_run(step)
            (self.output / ITEM).remove()
            for lost in (*filled_by, step):
                self.runner.record.forget_stage(lost)
        self.runner.once(step, partial(store.create, {"time_range": str(self.plan.period)}))
        return store


@contextmanager
def open_job(
    settings: RunSettings,
    stages: Sequence[str],
    make_plan: Callable[[], Plan],
    *,
    overwrite: bool = False,
    part: Part = Part(),  # noqa: B008 (it is immutable)
) -> Iterator[Job]:
    """Resume the run in the output folder, or plan a new one and begin it there."""
    part.check(stages)
    record = Record(locate(settings.output))
    if part.shares is not None and (overwrite or record.header() is None):
        raise InputError(
            f"A share cannot begin the run in {record.output}. First run with `--stage plan` "
            "and without --shares."
        )
    with _Warnings(record) as warnings:
        own = identity(settings)
        if not overwrite and _resumes(record, own):
            log.info("Resuming %s with the scenes that were found when it began", record.output)
            plan = Plan.load(record.folder / "plan", settings.imagery)
        else:
            _refuse_deleting_inputs(settings, record.output)
            plan = settle_offsets(make_plan(), settings.imagery)
            _begin(record, settings, plan, own)  # Only now, so a failed plan costs nothing.
        warnings.keep()
        size = plan.tiling.size
        pixels = len(plan.tiles) * min(size, plan.grid.height) * min(size, plan.grid.width)
        workers = 0 if part.shares else min(len(plan.tiles), pixels // _PIXELS_PER_WORKER)
        connect = partial(settings.cluster.connect, workers)
        unreadable = Unreadable(settings.imagery.max_unreadable, plan.notes["unreadable"])
        with Runner(record, stages, connect, part, settings.cluster.timeout) as runner:
            try:
                yield Job(settings, plan, runner, unreadable)
            except Stopped:
                log.info("Finished the part of the run that was asked for")
            except InputError:
                _mark_replaceable(record, part)
                raise


def _resumes(record: Record, own: dict[str, str]) -> bool:
    header = record.header()
    if header is None:
        if not record.is_claimed():
            refuse_occupied(record.output)
        return False
    if own in header["identities"]:
        return True
    if header.get("replaceable") and not (record.output / "models").exists():
        return False
    changed = min((differences(own, known) for known in header["identities"]), key=len)
    exact = [key for key in changed if not any(other.startswith(f"{key}.") for other in changed)]
    raise InputError(
        f"{record.output} holds the run of a different recipe ({listing(exact)} changed). Choose "
        "another output, or replace it with --overwrite (`overwrite=True` in Python)."
    )


def _refuse_deleting_inputs(settings: RunSettings, output: Location) -> None:
    doomed = [f"{(output / name).url}/" for name in OWN_NAMES]
    for path in input_files(settings):
        if path == output.url or f"{path}/".startswith(tuple(doomed)):
            raise InputError(
                f"{redact(path)} is an input, and a run in {output} would replace it. "
                "Choose another output."
            )


def _begin(record: Record, settings: RunSettings, plan: Plan, own: dict[str, str]) -> None:
    given = settings.model_dump(mode="json", exclude_none=True, exclude={"cluster"})
    resolved = type(settings).parse(given | plan.resolved)
    recipe = resolved.model_dump(mode="json", exclude_none=True, exclude={"cluster"})
    text = yaml.safe_dump(recipe, sort_keys=False, allow_unicode=True, default_flow_style=None)
    clear(record.output)
    record.claim()
    plan.save(record.folder / "plan")
    (record.output / "recipe.yaml").write_bytes(redact(text).encode())
    record.begin({"run": uuid.uuid4().hex, "identities": [own, identity(resolved)]})


def _mark_replaceable(record: Record, part: Part) -> None:
    """A run that failed on its input has to be changed, which should not need --overwrite."""
    if part.shares is None and not record.is_published():
        with suppress(StoreError):
            if header := record.header():
                record.begin(header | {"replaceable": True})


class _Warnings(logging.Handler):
    """Copies the library's warnings to the record, from where they reach `metrics.json`."""

    def __init__(self, record: Record) -> None:
        super().__init__(logging.WARNING)
        self._record = record
        self._waiting: list[str] | None = []

    def __enter__(self) -> "_Warnings":
        self._is_alone = not logging.getLogger("cubes").hasHandlers()
        logging.getLogger("cubes").addHandler(self)
        return self

    def __exit__(self, *error: object) -> None:
        logging.getLogger("cubes").removeHandler(self)

    def emit(self, record: logging.LogRecord) -> None:
        if self._is_alone and logging.lastResort:  # Being a handler would silence it.
            logging.lastResort.handle(record)
        if self._waiting is None:
            self._record.warn(redact(record.getMessage()))
        else:
            self._waiting.append(redact(record.getMessage()))

    def keep(self) -> None:
        """Start writing: the folder now belongs to this run."""
        waiting, self._waiting = self._waiting or [], None
        for message in waiting:
            self._record.warn(message)
