"""Whole runs over HTTP: unreadable scenes, secrets, and workers that sign for themselves."""

import json
import shutil
from functools import partial

import pytest
from distributed import Client, LocalCluster

import cubes
import pipelines
from cubes.catalog import access
from cubes.errors import InputError, ReadError
from pipelines.demo.sentinel2 import write_catalog
from tests.support.farm import open_map
from tests.support.items import make_item
from tests.support.web import SECRET, Api, leaks, served

pytestmark = pytest.mark.slow


@pytest.fixture
def items(farm, tmp_path):
    """The farm's eight clearest scenes, as files that a test may damage."""
    every = json.loads(farm.catalog.read_text())["features"]
    clearest = sorted(every, key=lambda item: item["properties"]["eo:cloud_cover"])[:8]
    for item in clearest:
        shutil.copytree(farm.catalog.parent / item["id"], tmp_path / item["id"])
    return [served(item, lambda path: str(tmp_path / path)) for item in clearest]


def recipe_for(farm, folder, items, output="out", **imagery):
    catalog = str(write_catalog(folder, items))
    return farm.recipe(folder / output, imagery={"catalog": catalog, "retries": 1, **imagery})


def test_report_5_unreadable_scenes_are_named_and_skipped_within_a_budget(
    farm, items, tmp_path, blobs, loader
):
    first, second, *sound = (item["id"] for item in items)
    (tmp_path / first / "nir.tif").unlink()
    (tmp_path / second / "scl.tif").write_bytes(b"II*\0")
    remote = [served(item, blobs.href) for item in items]
    recipe = partial(recipe_for, farm, tmp_path, remote, loader=loader)
    with pytest.raises(ReadError, match=f"(nir of scene {first}|scl of scene {second})"):
        pipelines.run(recipe())
    with pytest.raises(ReadError, match=r"2 scenes are unreadable.* allows 1"):
        pipelines.run(recipe(max_unreadable=1))
    assert not (tmp_path / "out" / "item.json").exists()

    skipped = pipelines.run(recipe(max_unreadable=2)).metrics["imagery"]["unreadable"]
    assert skipped.keys() == {first, second}
    assert "nir.tif" in skipped[first]
    assert not leaks(tmp_path / "out")
    pipelines.run(recipe_for(farm, tmp_path, [i for i in items if i["id"] in sound], "without"))
    assert open_map(tmp_path / "out").equals(open_map(tmp_path / "without"))


def test_a_scene_without_a_readable_header_counts_against_the_same_budget(farm, items, tmp_path):
    del items[0]["properties"]["proj:code"]
    shutil.rmtree(tmp_path / items[0]["id"])
    with pytest.raises(ReadError, match="allows 0"):
        pipelines.run(recipe_for(farm, tmp_path, items))
    metrics = pipelines.run(recipe_for(farm, tmp_path, items, max_unreadable=1)).metrics
    assert list(metrics["imagery"]["unreadable"]) == [items[0]["id"]]


def test_own_signatures_are_not_stored_and_are_found_again_on_resuming(
    farm, items, tmp_path, files
):
    def signed_as(signature, items=items):
        files.admits = lambda request: request.query.get("sig") == signature
        signed = [served(i, lambda path: f"{files.href(path)}?sig={signature}") for i in items]
        return recipe_for(farm, tmp_path, signed)

    pipelines.run(signed_as(f"old{SECRET}"), stage="sample")
    shutil.rmtree(tmp_path / "out/work/features")  # Or no scene would be read again.
    with pytest.raises(InputError, match=f"{items[0]['id']}.* never stored") as failure:
        pipelines.run(signed_as(f"new{SECRET}", items[1:]))
    assert SECRET not in str(failure.value)
    assert pipelines.run(signed_as(f"new{SECRET}")).metrics["imagery"]["scenes"] == len(items)
    assert any(request.query.get("sig") == f"new{SECRET}" for request in files.requests)
    assert not leaks(tmp_path / "out")


def test_the_password_and_key_of_a_catalog_reach_no_output(farm, items, tmp_path, files, caplog):
    files.admits = lambda request: "authorization" in request.headers
    with_password = files.url.replace("//", f"//me:{SECRET}@")
    write_catalog(
        tmp_path, [served(i, lambda path: str(path.relative_to(tmp_path))) for i in items]
    )
    catalog = files.href(tmp_path / "items.json").replace(files.url, with_password)
    caplog.set_level("INFO")
    assert pipelines.run(farm.recipe(tmp_path / "static", imagery=catalog)).metrics
    with Api(items) as api:
        api.admits = lambda request: request.query.get("key") == SECRET
        imagery = {"catalog": f"{api.url}?key={SECRET}", "collection": "sentinel-2-l2a"}
        recipe = farm.recipe(tmp_path / "api", imagery=imagery, area=list(items[0]["bbox"]))
        assert pipelines.run(recipe).metrics
    assert not leaks(tmp_path / "static") + leaks(tmp_path / "api")
    assert SECRET not in caplog.text


def test_workers_fetch_their_own_tokens(tmp_path, blobs):
    item = served(make_item(tmp_path, "scene", {"red": 1200, "scl": 4}), blobs.href)
    cube = cubes.load([item], chunks=4)
    options = {"host": "127.0.0.1", "dashboard_address": None, "n_workers": 1}
    with LocalCluster(**options) as cluster, Client(cluster):
        assert float(cube["red"].mean(skipna=False)) == pytest.approx(0.12)
    assert len(blobs.tokens) == 1
    assert not access._tokens
