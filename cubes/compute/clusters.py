"""Where the work runs. A cluster that is started here is always shut down again."""

import logging
import pkgutil
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from importlib.machinery import ModuleSpec
from typing import Annotated, Any, Self

from pydantic import AfterValidator, Field, model_validator

from cubes.compute.gateway import gateway_client
from cubes.compute.memory import DEFAULT_LIMIT
from cubes.compute.notebooks import show_dashboard
from cubes.compute.signals import closed_in_peace, uninterrupted, unwinding
from cubes.errors import CropcubesError, InputError, suggest
from cubes.files.secrets import redact
from cubes.settings import Settings
from cubes.version import __version__

log = logging.getLogger(__name__)

_WEB = ("http://", "https://")
_CONNECT_SECONDS = 30
_IGNORE_CTRL_C = "import signal\nsignal.signal(signal.SIGINT, signal.SIG_IGN)"
"""A terminal sends Ctrl-C to the workers too, and they would be restarted while being closed."""
_QUIET_LAST_HEARTBEAT = (
    "import logging\nlogging.getLogger('distributed.worker').addFilter("
    "lambda record: 'with scheduler during heartbeat' not in str(record.msg))"
)
"""A heartbeat can cross the shutdown and print a traceback. The driver reports a lost scheduler."""


def _bytes(size: str) -> int:
    from dask.utils import parse_bytes

    try:
        return parse_bytes(size)
    except ValueError:
        raise ValueError(f"{size!r} is not a size such as 4GB.") from None


def _size(size: str) -> str:
    if _bytes(size) < 10**6:
        raise ValueError(f"{size!r} needs a unit, as in 4GB.")
    return size


class Cluster(Settings):
    """Where the work runs. No part of a run's identity: change it and the run resumes."""

    workers: Annotated[int, Field(ge=0, le=10_000)] | None = None
    """0 stays in this process, on one thread. By default small maps do; others get all cores."""
    memory: Annotated[str, AfterValidator(_size)] | None = None
    """Memory for each thread of a worker, such as `8GB`. Tiles are sized to fit; 4GB by default."""
    scheduler: str | None = None
    """The address of a running Dask scheduler."""
    gateway: bool | str = False
    """The address of a Dask Gateway, or `true` for the one that Dask is configured with."""
    options: dict[str, Any] = {}  # noqa: RUF012
    """The gateway's cluster options, such as `worker_memory` or `image`."""
    max_workers: Annotated[int, Field(ge=1, le=10_000)] | None = None
    """Let a gateway cluster grow and shrink between `workers` and this."""
    timeout: Annotated[float, Field(gt=0)] = 900
    """Seconds to wait for a cluster to start, for a first worker, or for one that is silent."""

    @model_validator(mode="before")
    @classmethod
    def _shorthand(cls, value: Any) -> Any:
        if not isinstance(value, str):
            return {} if value is None else value
        named = {"gateway": {"gateway": True}, "local": {}, "in-process": {"workers": 0}}
        if value not in named and ":" not in value:
            raise ValueError(f"{value!r} is no address. {suggest(value, named)}")
        return named.get(value, {"gateway" if value.startswith(_WEB) else "scheduler": value})

    @model_validator(mode="after")
    def _one_place(self) -> Self:
        if self.scheduler and self.gateway:
            raise ValueError("Give `scheduler` or `gateway`, not both.")
        if isinstance(self.gateway, str) and not self.gateway.startswith(_WEB):
            raise ValueError("`gateway` is `true`, or an address that starts with http(s)://.")
        if self.scheduler and self.scheduler.startswith(_WEB):
            raise ValueError(
                "`scheduler` is an address such as tcp://host:8786, not that of its dashboard. "
                "For a Dask Gateway use `gateway`."
            )
        if not self.gateway and (self.options or self.max_workers):
            raise ValueError("`options` and `max_workers` are for a gateway; add `gateway: true`.")
        if self.gateway and self.workers == 0 and not self.max_workers:
            raise ValueError("A gateway cluster needs `workers` above 0, or `max_workers`.")
        if self.max_workers and (self.workers or 0) > self.max_workers:
            raise ValueError("`workers` may not exceed `max_workers`.")
        return self

    @property
    def memory_limit(self) -> int:
        return _bytes(self.memory) if self.memory else DEFAULT_LIMIT

    def connect(self, worthwhile_workers: int) -> AbstractContextManager[Any]:
        """A Dask client, or None to work in this process. A client that exists is reused."""
        if self.scheduler:
            return _checked(_scheduler_client(self.scheduler, self.timeout))
        if self.workers == 0 and not self.gateway:
            return nullcontext()
        if client := _existing_client():
            log.info("Using the Dask client that is already connected")
            show_dashboard(client.dashboard_link)
            return _checked(nullcontext(client))
        if self.gateway:
            return _checked(gateway_client(self))
        workers = self.workers or self._local_workers(worthwhile_workers)
        return _local_client(workers, self.memory) if workers else nullcontext()

    def _local_workers(self, worthwhile: int) -> int:
        if worthwhile < 2:
            return 0
        from dask.system import CPU_COUNT
        from distributed.system import MEMORY_LIMIT

        workers = min(worthwhile, CPU_COUNT, MEMORY_LIMIT // self.memory_limit)
        return workers if workers > 1 else 0


def _existing_client() -> Any:
    if "distributed" not in sys.modules:  # Then there is none, and importing it takes a second.
        return None
    try:
        client = sys.modules["distributed"].default_client()
    except ValueError:
        return None
    return client if client.status == "running" and not client.asynchronous else None


@contextmanager
def _checked(connection: AbstractContextManager[Any]) -> Iterator[Any]:
    """Refuse a cluster with other code than this process, which could give another map."""
    with connection as client:
        # A function of the standard library, which arrives also where cropcubes is missing.
        question = (pkgutil.resolve_name, "cubes.version:__version__")
        try:
            found = {client.run_on_scheduler(*question), *client.run(*question).values()}
        except ImportError:
            found = {"none"}
        except OSError as error:
            raise CropcubesError(f"The cluster does not answer ({redact(error)}).") from None
        if others := sorted(found - {__version__}):
            raise InputError(
                f"The cluster's scheduler and workers need cropcubes {__version__}, as here, and "
                f"have {others[0]}. Give them the same image or environment."
            )
        yield client


@contextmanager
def _local_client(workers: int, memory: str | None) -> Iterator[Any]:
    from distributed import Client, LocalCluster

    with unwinding(), _main_not_imported_by_children(), closed_in_peace() as opened:
        with uninterrupted():  # A cluster that is half started cannot be closed.
            cluster = LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                memory_limit=memory or "auto",
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                silence_logs=logging.ERROR,
                preload=[f"{_IGNORE_CTRL_C}\n{_QUIET_LAST_HEARTBEAT}"],
            )
            opened.enter_context(cluster)
            client = opened.enter_context(Client(cluster, set_as_default=False))
        log.info("Started %d workers; dashboard at %s", workers, client.dashboard_link)
        show_dashboard(client.dashboard_link)
        yield client


@contextmanager
def _main_not_imported_by_children() -> Iterator[None]:
    """Workers need nothing from the user's script, and would otherwise each run it again."""
    main = sys.modules["__main__"]
    before, main.__spec__ = getattr(main, "__spec__", None), ModuleSpec("__main__", None)
    try:
        yield
    finally:
        main.__spec__ = before


@contextmanager
def _scheduler_client(address: str, patience: float) -> Iterator[Any]:
    from distributed import Client

    try:
        client = Client(address, set_as_default=False, timeout=min(patience, _CONNECT_SECONDS))
    except (ValueError, TypeError) as error:
        raise InputError(
            f"cluster.scheduler: {redact(address)} is not an address such as tcp://host:8786 "
            f"({redact(error)})."
        ) from None
    except (OSError, RuntimeError) as error:
        raise CropcubesError(
            f"Cannot reach the Dask scheduler at {redact(address)} ({redact(error)}). "
            "Check `cluster: {scheduler}`."
        ) from None
    with client:
        show_dashboard(client.dashboard_link)
        yield client
