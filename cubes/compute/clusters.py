"""Where the work runs. A cluster that is started here is always shut down again."""

import logging
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from importlib.machinery import ModuleSpec
from typing import Annotated, Any, Self

from pydantic import AfterValidator, Field, model_validator

from cubes.compute.memory import DEFAULT_LIMIT
from cubes.errors import CropcubesError, InputError
from cubes.files.secrets import redact
from cubes.settings import Settings

log = logging.getLogger(__name__)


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
    """Seconds for which a cluster may be without any worker."""

    @model_validator(mode="before")
    @classmethod
    def _shorthand(cls, value: Any) -> Any:
        if not isinstance(value, str):
            return {} if value is None else value
        named = {"gateway": {"gateway": True}, "local": {}, "in-process": {"workers": 0}}
        return named.get(value, {"scheduler": value} if ":" in value else value)

    @model_validator(mode="after")
    def _one_place(self) -> Self:
        if self.scheduler and self.gateway:
            raise ValueError("Give `scheduler` or `gateway`, not both.")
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
            return _scheduler_client(self.scheduler)
        if self.workers == 0 and not self.gateway:
            return nullcontext()
        if client := _existing_client():
            log.info("Using the Dask client that is already connected")
            return nullcontext(client)
        if self.gateway:
            return _gateway_client(self)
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
    return client if client.status == "running" else None


@contextmanager
def _local_client(workers: int, memory: str | None) -> Iterator[Any]:
    from distributed import Client, LocalCluster

    with (
        _main_not_imported_by_children(),
        LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            memory_limit=memory or "auto",
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            silence_logs=logging.ERROR,
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        log.info("Started %d workers; dashboard at %s", workers, client.dashboard_link)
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
def _scheduler_client(address: str) -> Iterator[Any]:
    from distributed import Client

    try:
        client = Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise CropcubesError(
            f"Cannot reach the Dask scheduler at {redact(address)} ({redact(error)}). "
            "Check `cluster: {scheduler}`."
        ) from None
    with client:
        yield client


@contextmanager
def _gateway_client(settings: Cluster) -> Iterator[Any]:
    try:
        from dask_gateway import Gateway
    except ImportError:
        raise InputError("A gateway needs `pip install dask-gateway`.") from None

    address = settings.gateway if isinstance(settings.gateway, str) else None
    with Gateway(address) as gateway, gateway.new_cluster(**settings.options) as cluster:
        if settings.max_workers:
            cluster.adapt(minimum=settings.workers or 0, maximum=settings.max_workers)
        else:
            cluster.scale(settings.workers or 2)
        with cluster.get_client(set_as_default=False) as client:
            log.info(
                "Started gateway cluster %s; dashboard at %s", cluster.name, client.dashboard_link
            )
            yield client
