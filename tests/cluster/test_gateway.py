"""Through a real dask-gateway-server. tests/deploy adds a run that has only Dask's settings."""

import signal
import subprocess
import sys

import dask
import pytest

import pipelines
from cubes.compute.clusters import Cluster
from cubes.errors import CropcubesError, InputError
from tests.support.clusters import environment, gateway_server
from tests.support.farm import save_recipe
from tests.support.reference import assert_same_map, tiled
from tests.support.servers import wait_until

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with gateway_server(tmp_path_factory.mktemp("gateway")) as running:
        yield running


@pytest.fixture
def gateway(server):
    with dask.config.set(server.login):
        yield server
    server.assert_idle()


def test_a_fixed_cluster_with_options_gives_the_same_map(farm, reference, gateway, tmp_path):
    options = {"worker_cores": 2, "worker_memory": 3, "environment": {"KEY": "hush-hush"}}
    cluster = {"gateway": gateway.url, "workers": 1, "options": options}
    pipelines.run(tiled(farm, tmp_path / "out", cluster=cluster))
    assert_same_map(tmp_path / "out", reference)
    assert options in [report["options"] for report in gateway.clusters("stopping", "stopped")]
    files = [file for file in (tmp_path / "out").rglob("*") if file.is_file()]
    assert not any(b"hush-hush" in file.read_bytes() for file in files)


@pytest.mark.parametrize(
    ("options", "remedy"),
    [
        ({"worker_memroy": 2}, "no option 'worker_memroy'. Did you mean 'worker_memory'"),
        ({"worker_cores": 99}, "worker_cores must be <= 4"),
    ],
)
def test_options_that_the_gateway_lacks_are_refused(gateway, options, remedy):
    with pytest.raises(InputError, match=remedy):
        Cluster(gateway=gateway.url, options=options).connect(0).__enter__()


def test_a_wrong_password_is_refused(gateway):
    with (
        dask.config.set({"gateway.auth.kwargs": {"password": "wrong"}}),
        pytest.raises(InputError, match="refused the login"),
    ):
        Cluster(gateway=gateway.url).connect(0).__enter__()


def test_a_cluster_that_starts_too_slowly_is_stopped(gateway):
    with pytest.raises(CropcubesError, match="did not start cluster"):
        Cluster(gateway=gateway.url, timeout=0.001).connect(0).__enter__()


@pytest.mark.parametrize(
    ("caller", "number", "status", "code"),
    [
        ("command", signal.SIGTERM, "running", 143),
        ("script", signal.SIGTERM, "pending", 143),
        ("script", signal.SIGINT, "running", -signal.SIGINT),
    ],
)
def test_a_signal_stops_the_cluster(farm, gateway, tmp_path, caller, number, status, code):
    recipe = farm.recipe(tmp_path / "out", tile_size=8, cluster={"gateway": True, "workers": 1})
    arguments = {
        "command": ["-m", "pipelines", "run", save_recipe(tmp_path / "recipe.yaml", recipe)],
        "script": ["-c", f"import pipelines; pipelines.run({recipe!r})"],
    }[caller]
    variables = environment(**gateway.variables)
    with subprocess.Popen([sys.executable, *arguments], env=variables) as driver:
        wait_until(lambda: gateway.clusters(status), f"a {status} cluster")
        driver.send_signal(number)
        assert driver.wait(120) == code
    assert not gateway.clusters()
