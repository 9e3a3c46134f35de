"""A job: one run of a recipe in its output folder, fresh or resumed."""

import logging
import os
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import yaml

from cubes.compute.runner import Part, Runner, Stopped, TileResult
from cubes.compute.tiles import Tile
from cubes.cube.blocks import forget_blocks
from cubes.errors import InputError, StoreError, listing
from cubes.files.secrets import redact
from cubes.files.storage import Location, locate, watching
from cubes.finishing.fields import on_grid, read_fields
from cubes.stages.identity import differences, identity, input_files
from cubes.stages.inputs import RunSettings
from cubes.stages.observations import Observed
from cubes.stages.plan import Plan
from cubes.stages.planning import Unreadable, settle_offsets
from cubes.store.layers import Layer
from cubes.store.maps import MapStore
from cubes.store.ownership import OWN_NAMES, clear, keeping_ledger, refuse_foreign, refuse_occupied
from cubes.store.record import Record

log = logging.getLogger(__name__)

_PIXELS_PER_WORKER = 2_000_000  # Fewer are done sooner than a worker starts.


@dataclass(frozen=True)
class Job:
    """What a product's stages work with."""

    settings: RunSettings
    plan: Plan
    runner: Runner
    unreadable: Unreadable
    observed: Observed = field(default_factory=Observed)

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
        """`Runner.map_tiles` over the plan's tiles, with their summaries noted."""
        return self.runner.map_tiles(
            stage,
            self.plan.tiling,
            self.plan.tiles if keys is None else keys,
            work_for,
            halo=halo,
            store=store,
            accept=self.note,
        )

    def note(self, summary: dict[str, Any] | None) -> None:
        """Keep the `unreadable` scenes and the `observed` pixels that a unit's result lists."""
        self.unreadable.add((summary or {}).get("unreadable", {}))
        self.observed.add((summary or {}).get("observed", ()))

    def create_store(
        self,
        stage: str,
        layers: Sequence[Layer],
        *,
        filled_by: Sequence[str],
        axes: dict[str, Sequence[Any]] | None = None,
        intermediate: str | None = None,
        name: str = "map",
    ) -> MapStore:
        """`<name>.zarr`, or an `intermediate` store in the work folder, made empty in `stage`.

        If it has been deleted since, the stages that it is `filled_by` are done again.
        """
        path = f"work/{intermediate}.zarr" if intermediate else f"{name}.zarr"
        axes = {"year": list(self.plan.seasons)} | (axes or {})
        size, version = self.plan.tiling.size, self.settings.formats.zarr
        store = MapStore(self.output / path, self.plan.grid, layers, axes, size, version)

        def create() -> None:
            for lost in filled_by:
                self.runner.record.forget_stage(lost)
            store.create({"time_range": str(self.plan.period)})

        self.runner.once(f"{stage}.{intermediate or name}", create)
        return store


@contextmanager
def open_job(
    settings: RunSettings,
    stages: Sequence[str],
    make_plan: Callable[[], Plan],
    *,
    overwrite: bool = False,
    part: Part = Part(),  # noqa: B008 (it is immutable)
    loggers: Sequence[str] = ("cubes",),
) -> Iterator[Job]:
    """Resume the run in the output folder, or plan a new one and begin it there.

    The warnings of `loggers` are kept for `metrics.json`.
    """
    part.check(stages)
    record = Record(locate(settings.output))
    if part.shares is not None and (overwrite or record.header() is None):
        raise InputError(
            f"A share cannot begin the run in {record.output}. First run with `--stage plan` "
            "and without --shares."
        )
    with _Warnings(record, loggers) as warnings, keeping_ledger(record.output):
        own = identity(settings)
        if not overwrite and _resumes(record, own):
            log.info("Resuming %s with the scenes that were found when it began", record.output)
            plan = _frozen_plan(record, settings, make_plan)
            warnings.keep()
            _mark_replaceable(record, part, None)
            if not (record.output / "recipe.yaml").exists():
                record.unpublish()
                _write_recipe(record.output, _resolved(settings, plan))
        else:
            refuse_foreign(record.output)
            _refuse_deleting(input_files(settings), record.output)
            plan = settle_offsets(make_plan(), settings.imagery)
            _refuse_deleting(_sources(settings, plan, record.output), record.output)
            if settings.fields:  # They are needed last, which is a late time to refuse them.
                on_grid(read_fields(settings.fields.path, settings.fields), plan.grid)
            _begin(record, settings, plan, own, warnings)  # Only now: a failed plan costs nothing.
        size = plan.tiling.size
        pixels = len(plan.tiles) * min(size, plan.grid.height) * min(size, plan.grid.width)
        workers = 0 if part.shares else min(len(plan.tiles), pixels // _PIXELS_PER_WORKER)
        connect = partial(settings.cluster.connect, workers)
        unreadable = Unreadable(settings.imagery.max_unreadable, plan.notes["unreadable"])
        with Runner(record, stages, connect, part, settings.cluster.timeout) as runner:
            runner.callback(forget_blocks)
            try:
                yield Job(settings, plan, runner, unreadable)
            except Stopped:
                log.info("Finished the part of the run that was asked for")
            except InputError:
                with suppress(StoreError):
                    _mark_replaceable(record, part, runner.run)
                raise


def _resumes(record: Record, own: dict[str, str]) -> bool:
    header = record.header()
    if header is None:
        if not record.is_claimed():
            refuse_occupied(record.output)
        return False
    if own in header["identities"]:
        return True
    if header.get("replaceable") == header["run"] and not (record.output / "models").names():
        return False
    changed = min((differences(own, known) for known in header["identities"]), key=len)
    exact = [key for key in changed if not any(other.startswith(f"{key}.") for other in changed)]
    raise InputError(
        f"{record.output} holds the run of a different recipe ({listing(exact)} changed). Choose "
        "another output, or replace it with --overwrite (`overwrite=True` in Python)."
    )


def _frozen_plan(record: Record, settings: RunSettings, make_plan: Callable[[], Plan]) -> Plan:
    try:
        return Plan.load(record.folder / "plan", settings.imagery, make_plan)
    except FileNotFoundError:
        raise InputError(
            f"The plan in {record.folder} has been deleted, and a new search might find other "
            "scenes. Start afresh with --overwrite (`overwrite=True` in Python)."
        ) from None


def _sources(settings: RunSettings, plan: Plan, output: Location) -> set[str]:
    """The catalog and the rasters that a plan reads, where they are in the output's store."""
    scenes = [*plan.imagery.scenes, *(s for raster in plan.rasters.values() for s in raster.scenes)]
    paths = {settings.imagery.catalog, *(a.href for scene in scenes for a in scene.assets)}
    start = "/" if output.is_local else output.url
    return {path for path in paths if path.startswith(start) and path != output.url}


def _refuse_deleting(inputs: Iterable[str], output: Location) -> None:
    if not set(output.names()) & set(OWN_NAMES):
        return
    doomed = tuple(f"{_real((output / name).url)}/" for name in OWN_NAMES)
    for path in inputs:
        if _real(path) == _real(output.url) or f"{_real(path)}/".startswith(doomed):
            raise InputError(
                f"{redact(path)} is an input, and a run in {output} would replace it. "
                "Choose another output."
            )


def _real(path: str) -> str:
    return path if "://" in path else os.path.realpath(path)


def _resolved(settings: RunSettings, plan: Plan) -> RunSettings:
    given = settings.model_dump(mode="json", exclude_none=True, exclude={"cluster"})
    return type(settings).parse(given | plan.resolved)


def _write_recipe(output: Location, resolved: RunSettings) -> None:
    recipe = resolved.model_dump(mode="json", exclude_none=True, exclude={"cluster"})
    _store_recipe(output, recipe)


def restate_recipe(output: Location, **keys: Any) -> None:
    """Bring keys that are no part of a run's identity up to date in its `recipe.yaml`."""
    recipe = yaml.safe_load((output / "recipe.yaml").read_bytes()) | keys
    _store_recipe(output, {key: value for key, value in recipe.items() if value is not None})


def _store_recipe(output: Location, recipe: dict[str, Any]) -> None:
    text = yaml.safe_dump(recipe, sort_keys=False, allow_unicode=True, default_flow_style=None)
    (output / "recipe.yaml").write_bytes(redact(text).encode())


def _begin(
    record: Record, settings: RunSettings, plan: Plan, own: dict[str, str], warnings: "_Warnings"
) -> None:
    resolved = _resolved(settings, plan)
    identities = [own, identity(resolved)]
    clear(record.output)
    plan.save(record.folder / "plan")
    _write_recipe(record.output, resolved)
    warnings.keep()  # A resumed run does not plan, so it would not give them again.
    record.begin({"run": uuid.uuid4().hex, "identities": identities})


def _mark_replaceable(record: Record, part: Part, failed_run: str | None) -> None:
    """A run that failed on its input has to be changed, which should not need --overwrite."""
    header = record.header() if part.shares is None and not record.is_published() else None
    if header and header.get("replaceable") != failed_run:
        record.begin(header | {"replaceable": failed_run})


class _Warnings(logging.Handler):
    """Copies warnings to the record, from where they reach `metrics.json`."""

    def __init__(self, record: Record, loggers: Sequence[str]) -> None:
        super().__init__(logging.WARNING)
        self._record, self._loggers = record, list(map(logging.getLogger, loggers))
        self._waiting: list[str] | None = []

    def __enter__(self) -> "_Warnings":
        self._is_alone = not any(logger.hasHandlers() for logger in self._loggers)
        for logger in self._loggers:
            logger.addHandler(self)
        return self

    def __exit__(self, *error: object) -> None:
        for logger in self._loggers:
            logger.removeHandler(self)

    def emit(self, record: logging.LogRecord) -> None:
        if self._is_alone and logging.lastResort:  # Being a handler would silence it.
            logging.lastResort.handle(record)
        if record.name.startswith("cubes.compute"):
            return  # Where the work ran, and with what trouble, is no property of the map.
        if self._waiting is None:
            with watching(None):
                self._record.warn(redact(record.getMessage()))
        else:
            self._waiting.append(redact(record.getMessage()))

    def keep(self) -> None:
        """Start writing: the folder now belongs to this run."""
        waiting, self._waiting = self._waiting or [], None
        for message in waiting:
            self._record.warn(message)
