"""What happens when the recipe, its inputs or the output change between two runs."""

import json
import shutil

import geopandas as gpd
import numpy as np
import pytest

import pipelines
from cubes.compute.runner import Part, Runner
from cubes.errors import InputError
from cubes.files.storage import locate
from cubes.store.record import Record
from pipelines import crop_type
from pipelines.recipes import read_recipe
from tests.resume.outputs import assert_cleanly_finished, contents, redone, stamps, units


def test_a_finished_run_writes_nothing(recipe, finished):
    before = stamps(finished)
    pipelines.run(recipe)
    pipelines.run(finished / "recipe.yaml")
    assert stamps(finished) == before


@pytest.mark.parametrize(
    ("change", "key"),
    [
        ({"model": {"trees": 13, "depth": 3, "folds": 3}}, "model.trees"),
        ({"time": "2023-02/2023-12"}, "time"),
        ({"tile_size": 16}, "tile_size"),
        ({"formats": {"zarr": 3}}, "formats.zarr"),
    ],
)
def test_a_changed_recipe_is_named_and_nothing_is_touched(recipe, finished, change, key):
    before = stamps(finished)
    with pytest.raises(InputError, match=rf"\({key} changed\).*--overwrite"):
        pipelines.run(recipe | change)
    assert stamps(finished) == before


def test_labels_count_by_content_and_not_by_name(farm, recipe, finished, tmp_path):
    recipe["labels"]["path"] = str(shutil.copy(farm.fields, tmp_path / "moved.gpkg"))
    pipelines.run(recipe)
    gpd.read_file(farm.fields).iloc[1:].to_file(tmp_path / "moved.gpkg")
    with pytest.raises(InputError, match=r"labels\.path changed"):
        pipelines.run(recipe)


def test_a_change_in_a_shapefiles_table_alone_is_noticed(farm, recipe, tmp_path):
    gpd.read_file(farm.fields).to_file(tmp_path / "fields.shp")
    recipe["labels"]["path"] = str(tmp_path / "fields.shp")
    pipelines.run(recipe, stage="plan")
    table = tmp_path / "fields.dbf"
    table.write_bytes(table.read_bytes().replace(b"maize", b"grass", 1))
    with pytest.raises(InputError, match=r"labels\.path changed"):
        pipelines.run(recipe)


def test_another_cluster_resumes(recipe, out, expected):
    pipelines.run(recipe, stage="sample")
    before = units(out)
    pipelines.run(recipe | {"cluster": {"workers": 0, "memory": "9GB"}})
    assert not redone(before, out) & set(before)
    assert_cleanly_finished(out, expected)


def test_a_changed_catalog_does_not_alter_the_plan(farm, recipe, out, expected, tmp_path):
    catalog = json.loads(farm.catalog.read_text())
    for asset in (asset for item in catalog["features"] for asset in item["assets"].values()):
        asset["href"] = str(farm.catalog.parent / asset["href"])
    file = tmp_path / "items.json"
    file.write_text(json.dumps(catalog))
    recipe["imagery"] = {"catalog": str(file)}
    pipelines.run(recipe, stage="plan")
    file.write_text(json.dumps(catalog | {"features": catalog["features"][::2]}))
    resumed = pipelines.run(recipe).metrics["imagery"]["scenes"]
    naming_the_catalog = dict.fromkeys(["recipe.yaml", "report.html"])
    assert contents(out) | naming_the_catalog == expected | naming_the_catalog
    assert len(crop_type.plan(read_recipe(recipe)).imagery.scenes) < resumed


def test_tiles_run_twice_are_harmless(recipe, finished, expected):
    for stage in ("sample", "predict"):
        (finished / f"work/done/{stage}/r0001c0000.json").unlink()
    before = units(finished)
    pipelines.run(recipe)
    assert redone(before, finished) == {"sample/r0001c0000", "predict/r0001c0000"}
    assert_cleanly_finished(finished, expected)


ALL_TILES = {f"predict/r000{row}c000{col}" for row, col in np.ndindex(2, 2)}
ALL_COGS = {"export/crop", "export/confidence"}


@pytest.mark.parametrize(
    ("path", "again"),
    [
        ("map.zarr/crop/0.1", {"predict/r0000c0001"}),
        ("map.zarr/x", {"assess.map/all", *ALL_TILES, *ALL_COGS}),
        ("map.zarr", {"assess.map/all", *ALL_TILES, *ALL_COGS}),
        ("map.zarr/.zmetadata", set()),
        ("cog/crop.tif", {"export/crop"}),
        ("models", {"train/pooled", "assess/all"}),
        ("work/samples/r0000c0000.parquet", {"sample/r0000c0000"}),
        ("metrics.json", set()),
        ("recipe.yaml", set()),
        ("item.json", set()),
    ],
)
def test_what_is_deleted_is_made_again(recipe, finished, expected, path, again):
    before = units(finished)
    locate(finished / path).remove()
    pipelines.run(recipe)
    assert redone(before, finished) == again
    assert_cleanly_finished(finished, expected)


def test_a_deleted_plan_is_not_searched_for_again(recipe, finished):
    shutil.rmtree(finished / "work/plan")
    with pytest.raises(InputError, match=r"plan .* has been deleted.*--overwrite"):
        pipelines.run(recipe)


def _runner(out):
    return Runner(Record(locate(out)), ["fit", "use"], lambda: None, Part(), 1)


def test_a_remade_unit_with_another_result_redoes_what_was_built_on_it(out):
    def run(fitted):
        runner = _runner(out)
        model = runner.once("fit", lambda: locate(out / "models/m").write_bytes(b"") or fitted)
        return runner.once("use", lambda: model)

    assert [run(1), run(2)] == [1, 1]
    (out / "models/m").unlink()
    assert run(3) == 3


def test_a_straggler_cannot_write_into_the_run_that_replaced_its_own(out):
    record = Record(locate(out))
    record.begin({"run": "old"})

    def straggle():
        (out / "work/run.json").write_text('{"format_version": 1, "run": "new"}')
        locate(out / "models/m").write_bytes(b"stale")

    with pytest.raises(InputError, match="no other run may overwrite"):
        _runner(out).once("fit", straggle)
    assert not (out / "models").exists()
    assert record.progress()["fit"] == {"units": 1, "finished": 0, "lost": 0, "failed": {}}
