"""Running many calls on a Dask cluster, with a bounded number in flight."""

import time
import uuid
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import Any

from cubes.errors import CropcubesError

Call = tuple[str, Callable[[], Any]]
"""A key and the function to run for it."""

_POLL_SECONDS = 2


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


def _on_cluster(
    calls: Iterator[Call], client: Any, name: str, patience: float
) -> Iterator[tuple[str, Any]]:
    from distributed import wait

    running: dict[Any, str] = {}
    last_staffed = time.monotonic()
    try:
        while True:
            threads = sum(client.nthreads().values())
            # Twice the threads keeps workers busy, and lets an adaptive cluster see demand.
            for key, function in islice(calls, max(0, 2 * threads + 4 - len(running))):
                running[client.submit(function, key=f"{name}-{uuid.uuid4().hex}")] = key
            if not running:
                return
            if threads:
                last_staffed = time.monotonic()
            elif time.monotonic() - last_staffed > patience:
                raise CropcubesError(
                    f"The cluster has had no worker for {patience:g} s. Check its logs and quota, "
                    "or raise `cluster: {timeout}`; finished work is kept."
                )
            try:
                with client.as_current():
                    wait(list(running), timeout=_POLL_SECONDS, return_when="FIRST_COMPLETED")
            except TimeoutError:
                continue
            for future in [future for future in running if future.done()]:
                key = running.pop(future)
                yield key, _result(future, key)
    finally:
        if running and client.status == "running":
            client.cancel(list(running))


def _result(future: Any, key: str) -> Any:
    from distributed import KilledWorker

    try:
        try:
            return future.result()
        except KilledWorker:
            raise CropcubesError(
                f"Every worker that took on {key} died, most likely for lack of memory. Give "
                "workers more, or lower `tile_size`; finished work is kept."
            ) from None
    except Exception as error:
        raise UnitError(key) from error
