import json
import shutil

import pytest
import rasterio
from click.testing import CliRunner

import pipelines
from cubes.errors import InputError, ReadError
from cubes.stages.estimates import estimate
from pipelines import crop_type
from pipelines.cli import commands
from pipelines.recipes import read_recipe
from tests.resume.outputs import quick, stamps
from tests.support.farm import open_map, save_recipe


def invoke(*arguments):
    return CliRunner().invoke(commands, list(map(str, arguments)), catch_exceptions=False)


def plan_of(recipe):
    return crop_type.plan(read_recipe(recipe))


def test_plan_needs_no_raster_writes_nothing_and_warns_of_gaps(farm, tmp_path):
    catalog = json.loads(farm.catalog.read_text())
    kept = [item for item in catalog["features"] if "-06-" not in item["properties"]["datetime"]]
    (tmp_path / "items.json").write_text(json.dumps(catalog | {"features": kept}))
    imagery = {"catalog": "items.json", "max_cloud": 100}
    recipe = save_recipe(tmp_path / "r.yaml", farm.recipe("out", imagery=imagery, tile_size=24))
    shown = invoke("plan", recipe)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["items.json", "r.yaml"]
    months = [int(item["properties"]["datetime"][5:7]) for item in kept]
    counts = [str(months.count(month)) for month in range(1, 13)]
    assert shown.stdout.splitlines()[-1].split() == ["2023", *counts]
    assert "9 of 24 pixels" in shown.stdout
    assert shown.stderr == "Warning: There is no scene in 2023-06.\n"


def test_estimates_match_the_files_and_the_run(farm, tmp_path):
    imagery = {"catalog": str(farm.catalog), "max_cloud": 100}
    recipe = farm.recipe(tmp_path, imagery=imagery, tile_size=48, cells={"size": 0.005})
    found = estimate(plan_of(recipe), read_recipe(recipe).cells)
    stored = 0
    for band in ("red", "nir", "swir16", "scl"):
        for path in farm.catalog.parent.glob(f"*/{band}.tif"):
            with rasterio.open(path) as file:
                stored += file.read().nbytes
    assert found.read == stored
    metrics = pipelines.run(recipe).metrics
    assert found.cells == list(metrics["map"]["cells"])
    assert found.tiles == len(list((tmp_path / "work/done/predict").iterdir()))
    layers = open_map(tmp_path)
    size = layers["crop"].nbytes + layers["confidence"].nbytes
    assert found.output == pytest.approx(size + size * 4 / 3, abs=1)


def test_bytes_to_read_and_bare_tiles_follow_the_area(farm, tmp_path):
    whole = estimate(plan_of(farm.recipe(tmp_path)))
    west, south, east, north = farm.landscape.grid.geographic_extent.boundingbox
    middle, beyond = (west + east) / 2, 2 * east - west
    half = estimate(
        plan_of(farm.recipe(tmp_path, area=[middle, south, beyond, north], tile_size=16))
    )
    assert half.read == pytest.approx(whole.read / 2, rel=0.03)
    assert half.tiles_without_imagery > half.tiles > 0
    assert whole.tiles_without_imagery == 0


def test_the_tile_size_follows_the_memory_limit(farm, tmp_path):
    def planned(memory, **more):
        fine = {"grid": {"resolution": 0.5}, "cluster": {"memory": memory}}
        return plan_of(farm.recipe(tmp_path, **fine, **more))

    need = estimate(planned("4GB")).memory
    assert [planned(f"{limit}B").tiling.size for limit in (need, need - 1)] == [1024, 512]
    with pytest.raises(InputError, match=r"1024 pixels needs .* lower `tile_size`"):
        planned(f"{need - 1}B", tile_size=1024)
    with pytest.raises(InputError, match=r"64 pixels needs .* Raise `cluster: \{memory\}`"):
        planned("100MB")


def test_too_many_tiles_are_refused(farm, tmp_path):
    with pytest.raises(InputError, match=r"the limit is 1,000,000\. Raise `tile_size`"):
        plan_of(farm.recipe(tmp_path, tile_size=4, grid={"resolution": 0.1}))


def test_status_follows_a_run_through_a_failure(farm, tmp_path):
    scenes, out = shutil.copytree(farm.catalog.parent, tmp_path / "scenes"), tmp_path / "out"
    recipe = quick(farm, out, imagery={"catalog": str(scenes)})
    with pytest.raises(InputError, match="holds no run"):
        invoke("status", out)
    pipelines.run(recipe, stage="assess")
    shutil.rmtree(out / "work/features")  # Or no scene would be read again.
    damaged = sorted(scenes.glob("*/scl.tif"))[7]
    content = damaged.read_bytes()
    damaged.write_bytes(content[:100])
    with pytest.raises(ReadError):
        pipelines.run(recipe)
    before = stamps(out)
    shown = " ".join(invoke("status", out).stdout.split())
    assert stamps(out) == before
    assert "sample 4 of 4 done train 1 of 1 done assess 1 of 1 done" in shown
    assert "predict 0 of 4 done, 1 failed r0000c0000: Cannot read" in shown
    assert damaged.parent.name in shown
    assert "Not finished" in shown

    damaged.write_bytes(content)
    pipelines.run(recipe)
    shown = invoke("status", out).stdout
    assert shown.endswith(f"Finished: {out}\n")
    assert "failed" not in shown.replace(str(out), "")
    (out / "map.zarr/crop/0.0").unlink()
    shown = invoke("status", out).stdout
    assert "3 of 4 done, 1 deleted since" in shown
    assert "Finished" not in shown
