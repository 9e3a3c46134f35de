"""Local clusters, schedulers and clients that already exist, on real worker processes."""

import os
import signal
import subprocess
import sys
import time
from functools import partial

import psutil
import pytest
from distributed import Client

import pipelines
from cubes.compute import clusters
from cubes.compute.executor import UnitError, run_calls
from cubes.errors import CropcubesError, InputError
from tests.support.clusters import alive, local_cluster, scheduler_server, worker_process
from tests.support.farm import save_recipe
from tests.support.namespaces import hiding
from tests.support.reference import assert_same_map, tiled
from tests.support.servers import wait_until

pytestmark = pytest.mark.slow


def test_a_script_without_a_main_guard_runs_once(farm, reference, tmp_path):
    recipe = tiled(farm, tmp_path / "out", cluster={"workers": 2})
    script = tmp_path / "script.py"
    script.write_text(f"import pipelines\nprint('begun')\npipelines.run({recipe!r})\n")
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=300)
    assert (done.returncode, done.stdout, done.stderr) == (0, "begun\n", "")
    assert_same_map(tmp_path / "out", reference)


def test_ctrl_c_on_a_terminal_leaves_no_worker(farm, tmp_path):
    recipe = farm.recipe(tmp_path / "out", tile_size=8, cluster={"workers": 2})
    command = [sys.executable, "-m", "pipelines", "run", save_recipe(tmp_path / "r.yaml", recipe)]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, process_group=0) as driver:
        assert any("Started 2 workers" in line for line in driver.stderr)
        children = psutil.Process(driver.pid).children(recursive=True)
        os.killpg(driver.pid, signal.SIGINT)
        said = driver.communicate(timeout=120)[1]
    assert len(children) >= 2
    assert driver.returncode != 0
    assert "Traceback" not in said
    wait_until(lambda: not alive(children), "the workers' end", 20)


def test_a_client_that_exists_is_used_and_left_open(farm, reference, tmp_path):
    with local_cluster(1) as cluster, Client(cluster) as client:
        pipelines.run(tiled(farm, tmp_path / "out", cluster=None))
        assert {"sample", "train", "predict"} <= set(cluster.scheduler.task_prefixes)
        assert client.submit(abs, -1).result() == 1
    assert_same_map(tmp_path / "out", reference)


@pytest.fixture(scope="module")
def remote(tmp_path_factory):
    """A scheduler's address, and a folder that its one worker cannot see."""
    hidden = tmp_path_factory.mktemp("hidden")
    with scheduler_server() as (address, _), worker_process(address, prefix=hiding(hidden)):
        yield address, hidden


def test_a_scheduler_gives_the_same_map(farm, reference, remote, tmp_path):
    pipelines.run(tiled(farm, tmp_path / "out", cluster=remote[0]))
    assert_same_map(tmp_path / "out", reference)


def test_an_output_that_workers_cannot_see_is_refused(farm, remote):
    address, hidden = remote
    with pytest.raises(InputError, match="an `output` that they share"):
        pipelines.run(tiled(farm, hidden / "out", cluster=address))
    assert not (hidden / "out" / "item.json").exists()


def test_a_cluster_with_another_version_is_refused(farm, remote, tmp_path, monkeypatch):
    monkeypatch.setattr(clusters, "__version__", "99.0")
    with pytest.raises(InputError, match=r"need cropcubes 99\.0"):
        pipelines.run(tiled(farm, tmp_path / "out", cluster=remote[0]))


def test_calls_are_drawn_as_workers_get_free_and_a_failure_names_its_key(remote):
    drawn = []

    def calls():
        for number in range(50, -1, -1):
            drawn.append(number)
            yield str(number), partial(divmod, 100, number)

    with Client(remote[0], set_as_default=False) as client:
        results = run_calls(calls(), client, "divide", 60)
        key, result = next(results)
        assert result == divmod(100, int(key))
        assert len(drawn) <= 6
        with pytest.raises(UnitError) as caught:
            list(results)
    assert caught.value.key == "0"
    assert isinstance(caught.value.__cause__, ZeroDivisionError)


def test_neither_missing_workers_nor_a_lost_scheduler_hang_a_run():
    with (
        scheduler_server() as (address, process),
        Client(address, set_as_default=False, timeout=3) as client,
    ):
        with pytest.raises(CropcubesError, match="no worker able to work for 1 s"):
            list(run_calls([("a", bool)], client, "idle", 1))

        def calls():
            yield "a", partial(time.sleep, 600)
            process.kill()

        with pytest.raises(CropcubesError, match="scheduler was lost"):
            list(run_calls(calls(), client, "lost", 600))
