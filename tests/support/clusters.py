"""Real Dask schedulers, workers and gateways on loopback."""

import getpass
import os
import subprocess
import sys
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import dask_gateway  # noqa: F401 (its defaults must be set before a test changes them)
import psutil
import requests

from tests.support.servers import free_port, serving, wait_until

ROOT = Path(__file__).parents[2]
_PASSWORD = "test"


def environment(**more):
    """This process's variables, with the commands of its Python first on the path."""
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    return {**os.environ, "PATH": path, **more}


@dataclass(frozen=True)
class RunningGateway:
    url: str
    process: psutil.Process

    @property
    def variables(self):
        """What tells Dask of this gateway, as a hub does."""
        return {
            "DASK_GATEWAY__ADDRESS": self.url,
            "DASK_GATEWAY__AUTH__TYPE": "basic",
            "DASK_GATEWAY__AUTH__KWARGS__PASSWORD": _PASSWORD,
        }

    @property
    def login(self):
        """The password, for `dask.config.set`."""
        return {"gateway.auth.kwargs": {"password": _PASSWORD}}

    def clusters(self, *statuses):
        """The server's reports on its clusters; by default on those pending or running."""
        query = {"status": ",".join(statuses)} if statuses else {}
        login = (getpass.getuser(), _PASSWORD)
        answer = requests.get(f"{self.url}/api/v1/clusters/", query, auth=login, timeout=30)
        answer.raise_for_status()
        return list(answer.json().values())

    def assert_idle(self):
        """No cluster is pending or running, and their processes end, leaving only the proxy."""
        assert not self.clusters()
        wait_until(lambda: len(alive(self.process.children())) == 1, "the cluster's end")


def alive(processes):
    def is_alive(process):
        try:
            return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    return list(filter(is_alive, processes))


@contextmanager
def gateway_server(folder):
    """The gateway of deploy/gateway/local.py."""
    port = free_port()
    url = f"http://127.0.0.1:{port}"
    variables = environment(CROPCUBES_GATEWAY_PORT=str(port), CROPCUBES_GATEWAY_PASSWORD=_PASSWORD)
    command = ["dask-gateway-server", "-f", ROOT / "deploy" / "gateway" / "local.py"]
    with (
        (folder / "gateway.log").open("w") as log,
        serving(command, port, env=variables, cwd=folder, stderr=log) as process,
    ):
        wait_until(lambda: requests.get(f"{url}/api/health", timeout=30).ok, "the gateway")
        yield RunningGateway(url, psutil.Process(process.pid))


@contextmanager
def scheduler_server():
    """The address and process of a scheduler without workers."""
    port = free_port()
    command = ["dask", "scheduler", "--host", "127.0.0.1", "--port", port, "--no-dashboard"]
    command += ["--dashboard-address", "127.0.0.1:0"]
    with serving(command, port, env=environment()) as process:
        yield f"tcp://127.0.0.1:{port}", process


@contextmanager
def worker_process(address, *, prefix=(), **options):
    command = [*prefix, "dask", "worker", address, "--host", "127.0.0.1", "--nthreads", "1"]
    command += ["--no-nanny", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    process = subprocess.Popen(
        command, stderr=subprocess.DEVNULL, **{"env": environment()} | options
    )
    try:
        yield process
    finally:
        process.kill()
        process.wait()


def local_cluster(workers, **options):
    from distributed import LocalCluster

    return LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        **options,
    )
