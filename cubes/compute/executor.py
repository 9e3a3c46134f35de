"""Running many calls on a Dask cluster, with a bounded number in flight."""

import time
import uuid
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from itertools import islice
from queue import Empty, SimpleQueue
from typing import Any

from cubes.errors import CropcubesError

Call = tuple[str, Callable[[], Any]]
"""A key and the function to run for it."""

_POLL_SECONDS = 1


class UnitError(Exception):
    """Carries the key of the call whose failure is its `__cause__`."""

    def __init__(self, key: str) -> None:
        super().__init__(key)
        self.key = key


def run_calls(
    calls: Iterable[Call], client: Any, name: str, patience: float
) -> Iterator[tuple[str, Any]]:
    """Each call's key and result, as they finish. Without a `client` they run here, in turn."""
    if client is not None:
        yield from _on_cluster(iter(calls), client, name, patience)
        return
    for key, function in calls:
        try:
            result = function()
        except Exception as error:
            raise UnitError(key) from error
        yield key, result


@contextmanager
def connected(client: Any) -> Iterator[None]:
    """Around calls to the scheduler: turn its loss into a sentence."""
    try:
        if client.status != "running":
            raise ConnectionError
        yield
    except Exception as error:
        if client.status == "running" and not isinstance(error, OSError):
            raise
        raise _scheduler_lost() from None


def _scheduler_lost() -> CropcubesError:
    return CropcubesError(
        "The connection to the Dask scheduler was lost, or it cancelled the work. Check its logs "
        "and run again; finished work is kept."
    )


def _on_cluster(
    calls: Iterator[Call], client: Any, name: str, patience: float
) -> Iterator[tuple[str, Any]]:
    running: dict[Any, str] = {}
    done: SimpleQueue[Any] = SimpleQueue()
    threads = _Threads(client, patience)
    try:
        while True:
            # Twice the threads keeps workers busy, and lets an adaptive cluster see demand.
            for key, function in islice(calls, max(0, 2 * threads.count() + 4 - len(running))):
                with connected(client):
                    future = client.submit(function, key=f"{name}-{uuid.uuid4().hex}")
                running[future] = key
                future.add_done_callback(done.put)
            if not running:
                return
            try:
                future = done.get(timeout=_POLL_SECONDS)
            except Empty:
                threads.require_some()
                continue
            key = running.pop(future)
            yield key, _result(future, key)
    finally:
        if running:
            with suppress(CropcubesError), connected(client):
                client.cancel(list(running))


class _Threads:
    """How many threads the cluster has, asked at most once per poll."""

    def __init__(self, client: Any, patience: float) -> None:
        self._client, self._patience = client, patience
        self._count, self._asked, self._staffed = 0, -float("inf"), time.monotonic()

    def count(self) -> int:
        if time.monotonic() - self._asked >= _POLL_SECONDS:
            with connected(self._client):
                # Not `nthreads`, which counts workers that are paused for lack of memory.
                running = self._client.sync(self._client.scheduler.ncores_running)
            self._count, self._asked = sum(running.values()), time.monotonic()
            if self._count:
                self._staffed = self._asked
        return self._count

    def require_some(self) -> None:
        if not self.count() and time.monotonic() - self._staffed > self._patience:
            raise CropcubesError(
                f"The cluster has had no worker able to work for {self._patience:g} s. Check its "
                "logs, quota and memory, or raise `cluster: {timeout}`; finished work is kept."
            )


def _result(future: Any, key: str) -> Any:
    from distributed import KilledWorker

    try:
        return future.result()
    except CancelledError:
        raise _scheduler_lost() from None
    except KilledWorker:
        raise UnitError(key) from CropcubesError(
            f"Every worker that took on {key} died, most likely for lack of memory. Give "
            "workers more and resume, or start afresh with a lower `tile_size`."
        )
    except Exception as error:
        if future.status != "error":  # The work did not fail: fetching its result did.
            raise _scheduler_lost() from None
        raise UnitError(key) from error
