"""Reading from a server that throttles, truncates and loses files."""

import numpy as np
import pytest
import rasterio

import cubes
from cubes.catalog.items import parse_item
from cubes.cube.reading import Reader
from cubes.errors import ReadError
from tests.support.items import make_item, utm_grid
from tests.support.web import served

RED = np.random.default_rng(0).integers(1, 10_000, (256, 256)).astype("uint16")


@pytest.fixture
def item(tmp_path):
    return make_item(tmp_path, "scene", {"red": RED, "scl": 4}, grid=utm_grid(256))


def stored_red(item, loader, retries):
    asset = parse_item(item).bands["red"]
    return Reader(loader=loader, retries=retries).read(asset, asset.grid.geobox, np.asarray, 0)


@pytest.mark.parametrize("start", [0, 1], ids=["header", "pixels"])
@pytest.mark.parametrize("fault", [429, 503, 404, "cut", "short"])
def test_one_retry_gets_past_one_fault(item, files, loader, fault, start):
    files.faults["red.tif"], files.first_faulty_byte = [fault], start
    np.testing.assert_array_equal(stored_red(served(item, files.href), loader, 1), RED)
    assert not files.faults["red.tif"]


@pytest.mark.parametrize("fault", [503, "cut", "short"])
def test_a_damaged_answer_never_becomes_pixels_where_no_codec_would_notice(
    item, files, loader, fault
):
    path = item["assets"]["red"]["href"]
    with rasterio.open(path) as file:
        profile = file.profile | {"driver": "GTiff", "compress": None, "tiled": False}
    with rasterio.open(path, "w", **profile | {"blockysize": 16}) as file:
        file.write(RED, 1)
    files.faults["red.tif"], files.first_faulty_byte = [fault] * 2, 1
    np.testing.assert_array_equal(stored_red(served(item, files.href), loader, 4), RED)
    assert not files.faults["red.tif"]


@pytest.mark.parametrize("retries", [0, 1])
def test_a_file_that_was_refused_is_asked_for_again(item, files, loader, retries):
    files.admits = lambda request: False
    with pytest.raises(ReadError):
        stored_red(served(item, files.href), loader, retries)
    files.admits = lambda request: True
    np.testing.assert_array_equal(stored_red(served(item, files.href), loader, 1), RED)


def test_a_file_that_was_missing_is_asked_for_again(item, tmp_path, files, loader):
    away = (tmp_path / "scene" / "red.tif").rename(tmp_path / "away.tif")
    with pytest.raises(ReadError):
        stored_red(served(item, files.href), loader, 0)
    away.rename(tmp_path / "scene" / "red.tif")
    np.testing.assert_array_equal(stored_red(served(item, files.href), loader, 1), RED)


def test_retries_are_bounded_and_a_failure_is_not_remembered(item, files, loader):
    files.faults["red.tif"] = [503] * 100
    with pytest.raises(ReadError, match=r"red\.tif failed 3 times"):
        stored_red(served(item, files.href), loader, 2)
    assert 3 <= 100 - len(files.faults["red.tif"]) <= 12
    files.faults.clear()
    np.testing.assert_array_equal(stored_red(served(item, files.href), loader, 0), RED)


def test_building_a_cube_asks_the_server_for_nothing(item, files):
    cube = cubes.load([served(item, files.href)])
    assert not files.requests
    np.testing.assert_allclose(cube["red"][0], RED / 10_000, rtol=1e-6)


def damage(path, how):
    if how == "missing":
        path.unlink()
    elif how == "truncated":
        path.write_bytes(path.read_bytes()[: path.stat().st_size * 3 // 4])
    else:
        path.write_text("<html>Please log in</html>")


@pytest.mark.parametrize("remote", [False, True], ids=["disk", "http"])
@pytest.mark.parametrize("how", ["missing", "truncated", "login page"])
def test_report_6_broken_files_fail_or_are_skipped_in_every_loader(
    item, tmp_path, files, loader, how, remote, caplog
):
    sound = make_item(
        tmp_path, "sound", {"red": 700, "scl": 4}, grid=utm_grid(256), time="2021-07-01T10:30"
    )
    damage(tmp_path / "scene" / "red.tif", how)
    items = [served(each, files.href if remote else str) for each in (item, sound)]
    with pytest.raises(ReadError, match=r"Cannot read red of scene scene: .*red\.tif"):
        cubes.load(items, loader=loader).compute()
    red = cubes.load(items, loader=loader, skip_unreadable=True)["red"].values
    assert np.isnan(red[0]).all()
    np.testing.assert_allclose(red[1], 0.07, rtol=1e-6)
    assert any("red of scene scene" in r.message for r in caplog.records if "cubes" in r.name)


def test_an_unreadable_quality_layer_is_not_taken_for_cloud(item, tmp_path, loader):
    damage(tmp_path / "scene" / "scl.tif", "missing")
    with pytest.raises(ReadError, match="Cannot read scl of scene scene"):
        cubes.load([item], loader=loader).compute()


def test_skipping_every_scene_for_its_header_is_an_error(item, tmp_path):
    del item["properties"]["proj:code"]
    damage(tmp_path / "scene" / "red.tif", "missing")
    with pytest.raises(ReadError, match="No scene can be read"):
        cubes.load([item], skip_unreadable=True)
