"""A cluster on Dask Gateway, from the request for it to its shutdown."""

import logging
import time
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

from cubes.compute.notebooks import show_dashboard
from cubes.compute.signals import closed_in_peace, uninterrupted, unwinding
from cubes.errors import CropcubesError, InputError, suggest
from cubes.files.secrets import redact

if TYPE_CHECKING:
    from cubes.compute.clusters import Cluster

log = logging.getLogger(__name__)

DEFAULT_WORKERS = 2
_STOP_WAITS = (0, 1, 4)

_started: WeakKeyDictionary[Any, tuple[Any, str, "Cluster"]] = WeakKeyDictionary()
"""For each client whose cluster was started here, and so may be resized: where, and as what."""


@contextmanager
def gateway_client(settings: "Cluster") -> Iterator[Any]:
    """A client of a new cluster, which is stopped however the block ends."""
    from distributed import Client

    with unwinding(), _open(settings.gateway) as gateway, closed_in_peace() as opened:
        with _explained(gateway):
            _check_names(settings.options, gateway.cluster_options(use_local_defaults=False))
            with uninterrupted():  # Until its name is known, a cluster could not be stopped.
                name = gateway.submit(**settings.options)
                opened.callback(_stop, gateway, name)
            log.info("Starting gateway cluster %s", name)
            report = _await_scheduler(gateway, name, settings.timeout)
            _resize(gateway, name, settings.workers, settings.max_workers)
            client = opened.enter_context(
                Client(report.scheduler_address, security=report.security, set_as_default=False)
            )
        if report.dashboard_link:
            log.info("Its dashboard is at %s", redact(report.dashboard_link))
        show_dashboard(report.dashboard_link)
        _started[client] = gateway, name, settings
        yield client


@contextmanager
def full_size(client: Any) -> Iterator[int | None]:
    """Hold a cluster that was started here at its greatest size, and give that. Otherwise None."""
    if client not in _started:
        yield None
        return
    gateway, name, settings = _started[client]
    greatest = settings.max_workers or settings.workers or DEFAULT_WORKERS
    with _explained(gateway):
        _resize(gateway, name, greatest, None)
    yield greatest
    with _explained(gateway):  # After an error it is shut down instead.
        _resize(gateway, name, settings.workers, settings.max_workers)


def _open(address: bool | str) -> Any:
    try:
        from dask_gateway import Gateway
    except ImportError:
        raise InputError("A gateway needs `pip install 'cropcubes[gateway]'`.") from None
    import dask

    class ClosedOnce(Gateway):
        def __del__(self) -> None:
            """Its own closes it a second time, which prints a traceback."""

    if address is True and not dask.config.get("gateway.address"):
        raise InputError(
            "Dask's configuration names no gateway. Give `cluster: {gateway: https://...}`, or "
            "set DASK_GATEWAY__ADDRESS."
        )
    try:
        return ClosedOnce(address if isinstance(address, str) else None)
    except (ValueError, KeyError, TypeError, ImportError) as error:
        raise InputError(
            f"Dask's `gateway` configuration cannot be used ({redact(error)}). Check the "
            "DASK_GATEWAY__* variables and ~/.config/dask."
        ) from None


def _check_names(options: Mapping[str, Any], offered: Mapping[str, Any]) -> None:
    for name in options:
        if name not in list(offered):
            hint = suggest(name, offered) if offered else "It offers none."
            raise InputError(f"cluster.options: the gateway has no option {name!r}. {hint}")


@contextmanager
def _explained(gateway: Any) -> Iterator[None]:
    from aiohttp import ClientError
    from dask_gateway import GatewayClusterError, GatewayServerError

    where = f"gateway at {redact(gateway.address)}"
    try:
        yield
    except CropcubesError:
        raise
    except (ClientError, OSError) as error:
        if getattr(error, "status", None) in (401, 403):
            raise InputError(
                f"The {where} refused the login. Check `gateway.auth` in Dask's configuration "
                "(DASK_GATEWAY__AUTH__*), or JUPYTERHUB_API_TOKEN."
            ) from None
        raise CropcubesError(
            f"Cannot reach the {where} ({_brief(error)}). Check `cluster: {{gateway}}`, and "
            "DASK_GATEWAY__PROXY_ADDRESS if schedulers are served at another address."
        ) from None
    except ValueError as error:  # The client's word for both 404 and 422.
        raise InputError(
            f"The {where} refused the request ({_brief(error)}). Check the address and "
            "`cluster: {options}`."
        ) from None
    except (GatewayClusterError, GatewayServerError) as error:
        raise CropcubesError(f"The {where} failed ({_brief(error)}). See its logs.") from None


def _brief(error: Exception) -> str:
    return " ".join(redact(error).split())[:300] or type(error).__name__


def _await_scheduler(gateway: Any, name: str, patience: float) -> Any:
    deadline = time.monotonic() + patience
    while (report := gateway.get_cluster(name)).status.name == "PENDING":
        if time.monotonic() > deadline:
            raise CropcubesError(
                f"The gateway did not start cluster {name} within {patience:g} s. Check its logs "
                "and quota, or raise `cluster: {timeout}`."
            )
        time.sleep(0.25)
    if report.status.name != "RUNNING":
        raise CropcubesError(
            f"The gateway could not start cluster {name}. See its logs: the image may be missing, "
            "or its `scheduler_cmd` may not be `dask scheduler`."
        )
    return report


def _resize(gateway: Any, name: str, workers: int | None, max_workers: int | None) -> None:
    from dask_gateway import GatewayWarning

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", GatewayWarning)
        if max_workers:
            gateway.adapt_cluster(name, minimum=workers or 0, maximum=max_workers)
        else:
            gateway.scale_cluster(name, workers or DEFAULT_WORKERS)
    for warning in caught:
        if warning.category is GatewayWarning:
            log.warning("The gateway says: %s", warning.message)


def _stop(gateway: Any, name: str) -> None:
    for wait in _STOP_WAITS:
        time.sleep(wait)
        try:
            gateway.stop_cluster(name)
        except Exception as error:  # It must not hide why the run ended.
            reason = _brief(error)
        else:
            log.info("Stopped gateway cluster %s", name)
            return
    log.warning(
        "Gateway cluster %s may still be running (%s). Stop it with "
        "`dask_gateway.Gateway().stop_cluster(%r)`.",
        *(name, reason, name),
    )
