import shutil

import pytest

import cubes
import pipelines
from cubes.errors import InputError
from tests.resume.outputs import TILE, contents, stamps
from tests.support.farm import open_map

THEIRS = ["notes.txt", "cog/crop_clipped.tif", "models/mine.json", "tables/a.csv", "a.partial"]


def _put(folder, names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text("mine")


@pytest.mark.parametrize("overwrite", [False, True])
@pytest.mark.parametrize(
    "name", ["models/a.pt", "work/README.txt", "cog/a.tif", "recipe.yaml", "item.json", "work"]
)
def test_a_users_own_folder_is_never_replaced(recipe, out, name, overwrite):
    _put(out, [name])
    before = stamps(out)
    with pytest.raises(InputError, match="which cropcubes did not write"):
        pipelines.run(recipe, overwrite=overwrite)
    assert stamps(out) == before


@pytest.mark.parametrize("without_work", [False, True])
def test_overwriting_deletes_all_of_ours_and_nothing_else(recipe, out, expected, without_work):
    pipelines.run(recipe | {"formats": {"cog_size": TILE}})
    if without_work:
        shutil.rmtree(out / "work")
    _put(out, THEIRS)
    pipelines.run(recipe, overwrite=True)
    found = contents(out)
    assert all(found.pop(name) and (out / name).read_text() == "mine" for name in THEIRS)
    assert found == expected


def test_writing_over_a_run_keeps_the_users_files(finished):
    _put(finished, THEIRS)
    cubes.write(open_map(finished)[["confidence"]], finished, overwrite=True)
    left = {name for name in stamps(finished) if not name.startswith("map.zarr/")}
    assert left == {*THEIRS, "item.json", "report.html", "cog/confidence.tif"}


def test_a_recipe_saved_beside_a_written_map_is_kept(recipe, undisturbed, out):
    cubes.write(open_map(undisturbed), out)
    _put(out, ["recipe.yaml"])
    with pytest.raises(InputError, match=r"recipe\.yaml, which cropcubes did not write"):
        pipelines.run(recipe, overwrite=True)


@pytest.mark.parametrize("linked", [False, True])
@pytest.mark.parametrize("key", ["labels", "model", "imagery"])
def test_an_input_is_never_overwritten(farm, recipe, finished, tmp_path, key, linked):
    via = tmp_path / "link" if linked else finished
    (tmp_path / "link").symlink_to(finished)
    if key == "labels":
        recipe["labels"] = {"path": str(via / "cog/crop.tif")}
    elif key == "model":
        recipe |= {"model": {"path": str(via)}, "labels": None}
    else:
        shutil.copytree(farm.catalog.parent, finished / "work/scenes")
        recipe["imagery"] = {"catalog": str(via / "work/scenes/items.json")}
    before = stamps(finished)
    with pytest.raises(InputError, match="is an input"):
        pipelines.run(recipe, overwrite=True)
    assert stamps(finished) == before


def test_a_plan_that_fails_costs_no_earlier_output(recipe, finished):
    before = stamps(finished)
    with pytest.raises(InputError, match="No scenes"):
        pipelines.run(recipe | {"time": 1999}, overwrite=True)
    assert stamps(finished) == before
