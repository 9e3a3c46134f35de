import os
import shutil
import subprocess

import pytest
import rasterio

import pipelines
from cubes.errors import StoreError
from tests.resume.dying import die_at, run_until_killed
from tests.resume.outputs import TILE, assert_cleanly_finished, contents, redone, units

pytestmark = pytest.mark.slow

MOMENTS = {
    "searching": (r"open .*items\.json", 1),
    "claiming": (r"rename .*README", 1),
    "saving the plan": (r"rename .*plan\.json", 1),
    "beginning": (r"rename .*run\.json", 1),
    "sample": (r"rename .*samples/", 3),
    "train": (r"rename .*held-out/", 1),
    "assess": (r"rename .*model\.json$", 1),
    "creating the store": (r"rename .*map\.zarr/confidence/\.zarray", 1),
    "between a tile's layers": (r"rename .*confidence/1\.0", 1),
    "recording a tile": (r"rename .*done/predict", 2),
    "export": (r"rename .*cog/", 2),
    "consolidating": (r"rename .*\.zmetadata", 1),
    "publish": (r"rename .*item\.json", 1),
}


@pytest.mark.parametrize("moment", MOMENTS)
def test_a_killed_driver_resumes_to_the_same_output(recipe, out, expected, moment):
    run_until_killed(recipe, *MOMENTS[moment])
    assert not (out / "item.json").exists()
    before = units(out)
    pipelines.run(recipe)
    assert not redone(before, out) & set(before)
    assert_cleanly_finished(out, expected)


@pytest.mark.parametrize(
    "step",
    [r"remove .*run\.json", r"rmtree .*map\.zarr", r"remove .*cog/crop", r"rmtree .*work/done"],
)
def test_a_killed_overwrite_mixes_nothing_in(recipe, out, expected, step):
    old = {"model": {"trees": 2, "folds": 2}, "formats": {"cog_size": TILE}}
    pipelines.run(recipe | old)
    run_until_killed(recipe, step, overwrite=True)
    assert not (out / "item.json").exists()
    pipelines.run(recipe, overwrite=(out / "work/run.json").exists())
    assert_cleanly_finished(out, expected)


def test_a_driver_killed_while_counting_raster_labels_resumes(farm, recipe, tmp_path, out):
    grid = farm.landscape.grid
    profile = {"height": 64, "width": 64, "count": 1, "crs": str(grid.crs), "dtype": "uint8"}
    with rasterio.open(tmp_path / "crops.tif", "w", transform=grid.affine, **profile) as file:
        file.write(1 + (farm.truth == "maize").astype("uint8"), 1)
    recipe["labels"] = {"path": str(tmp_path / "crops.tif"), "per_class": 200}
    pipelines.run(recipe | {"output": str(tmp_path / "ref")})
    run_until_killed(recipe, r"rename .*done/labels", 3)
    before = units(out)
    pipelines.run(recipe)
    assert len(before) == 2
    assert not redone(before, out) & set(before)
    assert_cleanly_finished(out, contents(tmp_path / "ref"))


def test_killed_workers_change_nothing(recipe, out, expected, tmp_path):
    from distributed import Client, LocalCluster, WorkerPlugin

    steps = {"sample": "samples/", "train": "held-out/", "predict": "confidence/1", "cog": "cog/"}

    class Mortal(WorkerPlugin):
        def setup(self, worker):
            for name, step in steps.items():
                die_at(f"rename .*{step}", unless=tmp_path / name)

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **local) as cluster, Client(cluster) as client:
        client.register_plugin(Mortal())
        pipelines.run(recipe | {"cluster": {"scheduler": cluster.scheduler_address}})
    assert all((tmp_path / name).exists() for name in steps)
    assert_cleanly_finished(out, expected)


@pytest.fixture
def small_disk(tmp_path):
    disk = tmp_path / "disk"
    disk.mkdir()
    command = ["mount", "-t", "tmpfs", "-o", "size=2m", "tmpfs", disk]
    if not shutil.which("mount") or subprocess.run(command, capture_output=True).returncode:
        pytest.skip("mounting a tmpfs needs root on Linux")
    yield disk
    subprocess.run(["umount", "--lazy", disk], check=True)


def _fill(disk, leaving):
    (disk / "ballast").unlink(missing_ok=True)
    (disk / "ballast").write_bytes(bytes(shutil.disk_usage(disk).free - leaving))


def test_a_disk_that_fills_again_and_again(recipe, small_disk, expected):
    out, stages = small_disk / "out", set()
    for room in range(0, 2**18, 3 * os.sysconf("SC_PAGE_SIZE")):
        _fill(small_disk, room)
        before = units(out)
        try:
            pipelines.run(recipe | {"output": str(out)})
            break
        except StoreError as error:
            message = str(error)
        assert "Free some space and run again" in message
        assert not (out / "item.json").exists()
        assert not redone(before, out) & set(before)
        stages.add(len({unit.split("/")[0] for unit in units(out)}))
    assert len(stages) >= 4
    assert_cleanly_finished(out, expected)


def test_a_full_temporary_folder_leaves_no_broken_cog(
    recipe, out, small_disk, expected, monkeypatch
):
    pipelines.run(recipe, stage="predict")
    monkeypatch.setattr("tempfile.tempdir", str(small_disk))
    _fill(small_disk, 8192)
    with pytest.raises(StoreError, match="TMPDIR"):
        pipelines.run(recipe)
    (small_disk / "ballast").unlink()
    pipelines.run(recipe)
    assert_cleanly_finished(out, expected)
