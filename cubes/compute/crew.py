"""A fixed set of workers for work in lockstep, watched so that losing one cannot hang it."""

import logging
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextlib import suppress
from typing import Any, TypeVar
from urllib.parse import urlsplit
from weakref import WeakSet

from cubes.compute.executor import connected, run_calls
from cubes.errors import CropcubesError
from cubes.files.secrets import redact

log = logging.getLogger(__name__)

T = TypeVar("T")

ATTEMPTS = 3
_POLL_SECONDS = 0.5
_LATECOMERS_SECONDS = 120


class _Broken(Exception):
    """An attempt ended through the loss or silence of a worker."""


class _Roll:
    """Which workers are alive. The scheduler lists one that is frozen for minutes more."""

    def __init__(self, client: Any, timeout: float) -> None:
        self.client, self.timeout = client, timeout
        self._heard: dict[str, tuple[float, float]] = {}

    def call(self) -> dict[str, Any]:
        """The workers whose last heartbeat is no older than the timeout."""
        workers, now = _present(self.client), time.monotonic()
        for address, worker in workers.items():  # Timed here: the scheduler has another clock.
            if address not in self._heard or self._heard[address][0] != worker["last_seen"]:
                self._heard[address] = worker["last_seen"], now
        return {a: w for a, w in workers.items() if now - self._heard[a][1] <= self.timeout}


class Crew:
    """Workers that each do their part of one piece of work. No task moves to another."""

    def __init__(self, roll: _Roll, workers: list[str]) -> None:
        self.client, self.workers, self.timeout = roll.client, workers, roll.timeout
        self._roll = roll
        self._futures: WeakSet[Any] = WeakSet()
        self._is_dismissed = False

    @property
    def scheduler_host(self) -> str | None:
        """The scheduler's host as workers know it; the client may know only a proxy."""
        return urlsplit(self.client.scheduler_info()["address"]).hostname

    def send(self, worker: str, value: Any) -> Any:
        """A future of `value` on a worker."""
        self._require_on_duty()
        sent = self.client.scatter([value], workers=[worker], hash=False, timeout=self.timeout)
        return self._keep(sent[0])

    def submit(self, worker: str, function: Callable[..., Any], *values: Any, **more: Any) -> Any:
        """`Client.submit`, to this worker and no other."""
        self._require_on_duty()
        future = self.client.submit(function, *values, workers=[worker], pure=False, **more)
        return self._keep(future)

    def watch(self, work: Callable[["Crew"], T]) -> T:
        """Do `work` in a thread, and give it up as soon as a worker has gone."""
        outcome: Future[T] = Future()

        def attempt() -> None:
            try:
                with self.client.as_current():
                    outcome.set_result(work(self))
            except BaseException as error:
                outcome.set_exception(error)

        threading.Thread(target=attempt, name="cropcubes-crew", daemon=True).start()
        try:
            while not wait([outcome], _POLL_SECONDS).done:
                self._require_all()
            error = outcome.exception()
            if error is None or isinstance(error, CropcubesError):
                return outcome.result()
            time.sleep(2 * _POLL_SECONDS)  # Its peers notice a death before the scheduler does.
            self._require_all()
            raise _Broken(_described(error)) from error
        finally:
            self._dismiss()

    def _keep(self, future: Any) -> Any:
        self._futures.add(future)
        return future

    def _require_on_duty(self) -> None:
        if self._is_dismissed:
            raise _Broken("given up")

    def _require_all(self) -> None:
        if gone := sorted(set(self.workers) - set(self._roll.call())):
            raise _Broken(f"the worker {gone[0]} was lost or fell silent")

    def _dismiss(self) -> None:
        self._is_dismissed = True
        with suppress(CropcubesError), connected(self.client):
            self.client.cancel(list(self._futures), force=True)


def in_lockstep(
    client: Any, work: Callable[[Crew], T], *, what: str, size: int, least: int, timeout: float
) -> T:
    """Do `work` on `size` workers, or on the `least` that will do if no more come.

    After the loss of a worker it starts again, `ATTEMPTS` times in all.
    """
    roll = _Roll(client, timeout)
    for attempt in range(1, ATTEMPTS + 1):
        crew = Crew(roll, _muster(roll, size, least))
        log.info("%s on %d workers together", what, len(crew.workers))
        try:
            return crew.watch(work)
        except _Broken as broken:
            reason, cause = str(broken), broken.__cause__
        if attempt < ATTEMPTS:
            log.info("%s starts again: %s", what, reason)
    raise CropcubesError(
        f"{what} failed {ATTEMPTS} times, last because {reason}. Check the workers' logs and "
        "memory, and that they can reach each other and the scheduler on any port; finished "
        "work is kept."
    ) from cause


def worker_sizes(client: Any, patience: float) -> list[tuple[int, int]]:
    """Each worker's bytes of memory (0 for no limit) and threads, once there is a worker."""
    while not (workers := _present(client)):
        # Only a task makes an adaptive cluster start one.
        list(run_calls([("a first worker", bool)], client, "wake", patience))
    return [(worker["memory_limit"] or 0, worker["nthreads"]) for worker in workers.values()]


def _present(client: Any) -> dict[str, Any]:
    with connected(client):
        return client.sync(client.scheduler.identity, n_workers=-1)["workers"]


def _muster(roll: _Roll, size: int, least: int) -> list[str]:
    began, timeout = time.monotonic(), roll.timeout
    while len(workers := roll.call()) < size:
        waited = time.monotonic() - began
        if len(workers) >= least and waited > min(timeout, _LATECOMERS_SECONDS):
            break
        if waited > timeout:
            raise CropcubesError(
                f"After {timeout:g} s the cluster has {len(workers)} of the {least} workers that "
                "are needed. Check its logs and quota, or raise `cluster: {timeout}`; finished "
                "work is kept."
            )
        time.sleep(_POLL_SECONDS)
    # In the order in which XGBoost ranks them, so the same rows always meet the same rank.
    return sorted(workers, key=lambda address: f"{workers[address]['name']}]:{address}")[:size]


def _described(error: BaseException) -> str:
    return f"of {type(error).__name__}: {' '.join(redact(error).split())[:300]}"
