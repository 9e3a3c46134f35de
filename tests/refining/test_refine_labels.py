import json
import shutil
import subprocess
import sys
from datetime import datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio
import torch
import xarray as xr
import xgboost
from affine import Affine
from odc.geo.geobox import GeoBox

import cubes
import pipelines
from cubes.labels.cleaning import Cleaning
from pipelines.demo.landscape import Landscape, square_grid
from pipelines.demo.refine_labels import write_noisy_map
from pipelines.demo.sentinel2 import every, write_asset, write_scenes
from tests.support.farm import CROPS, names_in, open_map, save_recipe
from tests.support.noisy import refine_declarations

TINY_STATT = {"widths": [4, 4, 4], "epochs": 4, "patches": 24, "trees": 5}
EAGER = {"anchor": 0.42, "neighbour": 0.4}  # So that a barely trained network grows regions.


class Noisy:
    """A simulated landscape of 44 x 52 pixels with a noisy map of it."""

    def __init__(self, folder):
        landscape = Landscape(square_grid(52)[:44], crops=CROPS, field_size=14)
        moments = every(25, datetime(2023, 3, 5), datetime(2023, 10, 30))
        self.catalog = write_scenes(landscape, folder, moments, bands=("red", "nir"), seed=1)
        self.truth, self.file = landscape.crops[landscape.field], folder / "noisy.tif"
        self.legend = dict(zip((10, 20, 300), sorted(CROPS), strict=True))
        codes = np.array(list(self.legend), "uint16")[np.searchsorted(sorted(CROPS), self.truth)]
        self.codes = write_noisy_map(codes, landscape.grid, self.file)
        self.accuracy = np.mean(self.codes == codes)

    def recipe(self, output, **changes):
        recipe = {
            "product": "refine-labels",
            "imagery": str(self.catalog),
            "time": "2023-03-01/2023-10-31",
            "labels": {"path": str(self.file), "legend": self.legend},
            "model": {"kind": "boosted", "trees": 40},
            "grids": {"size": 12},
            "training_set": {"npy": False},
            "cluster": {"workers": 0},
            "output": str(output),
        }
        return {key: value for key, value in (recipe | changes).items() if value is not None}


@pytest.fixture(scope="module")
def noisy(tmp_path_factory):
    return Noisy(tmp_path_factory.mktemp("noisy"))


@pytest.fixture(scope="module")
def boosted(noisy, tmp_path_factory):
    return pipelines.run(noisy.recipe(tmp_path_factory.mktemp("boosted"), training_set=None))


@pytest.fixture(scope="module")
def statt(noisy, tmp_path_factory):
    output = tmp_path_factory.mktemp("statt")
    return pipelines.run(noisy.recipe(output, model=TINY_STATT, growing=EAGER))


def open_set(output):
    return xr.open_zarr(f"{output}/training.zarr", mask_and_scale=False).compute()


def test_the_map_is_better_than_its_input_and_says_what_became_of_each_label(noisy, boosted):
    result, stored = open_map(boosted.output), open_set(boosted.output)
    assert np.mean(names_in(result.crop) == noisy.truth) > noisy.accuracy + 0.08
    status, is_unknown = names_in(result.status), result.crop.values == 255
    assert np.array_equal(is_unknown, np.char.startswith(status.astype(str), "unknown"))
    assert np.array_equal(is_unknown, np.isnan(result.confidence))
    assert np.array_equal(status == "confirmed", result.crop == stored.merged)
    assert result.confidence.min() >= 0.3

    table = pd.crosstab(stored.merged.values[~is_unknown], result.crop.values[~is_unknown])
    assert (
        boosted.metrics["agreement"]["all"]["confusion_matrix"]["counts"] == table.values.tolist()
    )
    tested = (names_in(stored.split) == "test") & (stored.cleaned.values != 255)
    assert boosted.metrics["validation"]["samples"] == tested.sum()
    nearer = boosted.metrics["ndvi_test"]["nearer"]
    assert nearer["refined"] > 5 * nearer["input"]


def test_the_training_set_holds_the_librarys_composites_and_every_step_of_the_labels(
    noisy, boosted
):
    stored = open_set(boosted.output)
    cube = cubes.load(cubes.search(noisy.catalog, time="2023-03-01/2023-10-31"))
    expected = cubes.composites(cube, period="half-month", method="least-cloudy", max_gap=0)
    for band in ("red", "nir"):
        named = expected.sel(feature=[f"{band}_{step}" for step in stored.interval.values])
        np.testing.assert_allclose(stored.images.sel(band=band), named, rtol=1e-3)
    assert np.array_equal(stored.raw, noisy.codes)
    assert np.array_equal(names_in(stored.merged), np.vectorize(noisy.legend.get)(noisy.codes))
    inner = np.s_[:-6, :-6]  # The raster reaches a little beyond the imagery.
    assert np.array_equal(stored.cleaned[inner], Cleaning().apply(stored.merged.values)[inner])
    assert np.array_equal(stored.refined, open_map(boosted.output).crop)
    model = json.loads(Path(boosted.output, "models/model.json").read_text())
    low = np.nanpercentile(stored.images.astype(float), 2, (0, 2, 3), method="inverted_cdf")
    assert model["scaling"]["low"] == stored.attrs["scaling"]["low"] == low.tolist()


def test_the_numpy_files_have_the_papers_names_and_layout(boosted):
    stored, folder = open_set(boosted.output), Path(boosted.output, "training-npy")
    grids = pd.read_csv(Path(boosted.output, "tables/grids.csv"))
    assert len(list(folder.iterdir())) == 4 * len(grids)
    images = np.load(folder / "AREA_2023_3_1_IMAGE.npy")
    low, high = (np.array(stored.attrs["scaling"][end]) for end in ("low", "high"))
    values = stored.images[:, :, 36:, 12:24].transpose(..., "band").values
    assert images.shape == (16, 12, 12, 2)
    assert images[:, :8] == pytest.approx(np.nan_to_num((values - low) / (high - low)).clip(0, 1))
    for layer, name in (("cleaned", "CDL"), ("refined", "STATT")):
        labels = np.load(folder / f"AREA_2023_3_1_PREPROCESSED_{name}_LABEL.npy")
        assert np.array_equal(labels[:8], stored[layer][36:, 12:24])
        assert (labels[8:] == 255).all()
    grid = grids.set_index("name").loc["AREA_2023_3_1"]
    assert (grid.west, grid.north) == (stored.x[12] - 5, stored.y[36] + 5)
    assert grid.split == names_in(stored.split)[36, 12]


def test_a_data_loader_gives_each_label_of_a_split_once(boosted):
    stored = open_set(boosted.output)
    dataset = cubes.open_training_set(boosted.output, "test", labels="cleaned")
    assert isinstance(dataset, torch.utils.data.Dataset)
    ((images, labels),) = torch.utils.data.DataLoader(dataset, batch_size=len(dataset))
    assert (images.shape[1:], labels.shape[1:]) == ((16, 2, 32, 32), (16, 16))
    counts = {name: int((labels == n).sum()) for n, name in enumerate(dataset.classes)}
    assert counts == boosted.metrics["labels"]["cleaned"]["test"]
    row, col = stored.attrs["grids"]["test"][0]
    exported = np.load(f"{boosted.output}/training-npy/AREA_2023_{row}_{col}_IMAGE.npy")
    assert np.array_equal(images[0, :, :, 8:20, 8:20].permute(0, 2, 3, 1), exported)
    with pytest.raises(cubes.InputError, match="Did you mean 'validation'"):
        cubes.open_training_set(boosted.output, "valid")
    with pytest.raises(cubes.InputError, match="no finished training set"):
        cubes.open_training_set(f"{boosted.output}/map.zarr")


def assert_same(first, second):
    xr.testing.assert_equal(open_map(first.output), open_map(second.output))
    xr.testing.assert_equal(open_set(first.output), open_set(second.output))
    assert first.metrics == second.metrics


def test_tile_size_and_interruptions_change_nothing(noisy, statt, tmp_path):
    assert len(np.unique(open_map(statt.output).crop)) > 1
    assert statt.metrics["validation"]["baseline"]["overall_accuracy"] > 0.9
    recipe = noisy.recipe(tmp_path, model=TINY_STATT, growing=EAGER, tile_size=27)
    assert pipelines.run(recipe, stage="train").metrics is None
    written = (tmp_path / "models/statt.safetensors").stat().st_mtime_ns
    (tmp_path / "training.zarr/images/0.0.1.1").unlink()
    assert_same(pipelines.run(recipe), statt)
    assert (tmp_path / "models/statt.safetensors").stat().st_mtime_ns == written


@pytest.mark.slow
def test_workers_a_bucket_and_zarr_3_change_nothing(noisy, statt, bucket):
    changes = {"tile_size": 32, "cluster": {"workers": 2}, "formats": {"zarr": 3}}
    changes |= {"model": TINY_STATT, "growing": EAGER, "training_set": None}
    result = pipelines.run(noisy.recipe(f"{bucket}/out", **changes))
    assert_same(result, statt)
    remote, local = (cubes.open_training_set(run.output)[0] for run in (result, statt))
    assert all(map(torch.equal, remote, local))


def test_a_saved_model_maps_without_labels_unless_it_was_changed(noisy, statt, tmp_path):
    shutil.copytree(f"{statt.output}/models", tmp_path / "saved")
    changes = {"model": {"path": str(tmp_path / "saved")}, "labels": None, "growing": EAGER}
    result = pipelines.run(noisy.recipe(tmp_path / "out", **changes))
    assert open_map(result.output).confidence.equals(open_map(statt.output).confidence)
    assert result.metrics["validation"] is None
    with pytest.raises(cubes.InputError, match="other composites"):
        pipelines.run(noisy.recipe(tmp_path / "other", features={"composites": {}}, **changes))
    (tmp_path / "saved/statt.safetensors").write_bytes(b"other")
    with pytest.raises(cubes.InputError, match="has changed since it was saved"):
        pipelines.run(noisy.recipe(tmp_path / "other", **changes))


def test_the_trees_can_select_their_features(noisy, tmp_path):
    model = {"kind": "boosted", "trees": 10, "select": 4, "tune": 2}
    pipelines.run(noisy.recipe(tmp_path, model=model), stage="train")
    booster = xgboost.Booster(model_file=tmp_path / "models/boosted.xgboost.json")
    assert 0 < len(booster.get_score()) <= 4 < booster.num_features()


def test_a_table_merges_and_drops_and_the_run_warns_of_it(noisy, boosted, tmp_path):
    shutil.copytree(boosted.output, tmp_path / "out")
    (tmp_path / "t.csv").write_text(
        "name,class,crop\nmaize,corn,yes\ngrass,other,no\nрожь,corn,\n", "cp1251"
    )
    changes = {
        "classes": {"table": {"path": "t.csv", "encoding": "cp1251"}},
        "grids": {"size": 6, "min_crop": 0.5},
    }
    recipe = save_recipe(tmp_path / "r.yaml", noisy.recipe("out", **changes))
    result = pipelines.run(recipe, overwrite=True)
    assert not (tmp_path / "out/training-npy").exists()
    assert result.metrics["labels"]["dropped"] == {"winter wheat": (noisy.codes == 300).sum()}
    assert any("dropped (winter wheat)" in warning for warning in result.metrics["warnings"])
    assert any(
        "'рожь', which the legend lacks" in warning for warning in result.metrics["warnings"]
    )
    cleaned = result.metrics["labels"]["cleaned"]["train"]
    assert cleaned["corn"] > 4 * cleaned["other"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"labels": None}, "Give the `labels` to refine"),
        ({"time": "2022/2023"}, "one at a time"),
        ({"features": {"harmonics": {}}}, "`composites` alone"),
        ({"model": {"kind": "boosted", "epochs": 3}}, "`epochs` is for training STATT"),
        ({"model": {"widths": [8, 8]}}, "small, paper, or three numbers"),
        ({"growing": {"anchor": 0.2}}, "may not exceed"),
        ({"classes": {"non_crop": ["gras"]}}, "Did you mean 'grass'"),
        ({"classes": {"table": "calcrop21"}}, "gives no class"),
        ({"classes": {"table": "absent.csv"}}, "absent.csv does not exist"),
        ({"training_set": {"name": "../up"}}, "training_set.name"),
    ],
)
def test_a_bad_recipe_is_refused_before_anything_is_written(noisy, tmp_path, changes, message):
    with pytest.raises(cubes.InputError, match=message):
        pipelines.run(noisy.recipe(tmp_path / "out", **changes))
    assert not (tmp_path / "out").exists()


def test_labels_that_cannot_be_refined_are_refused(noisy, farm, tmp_path):
    far = square_grid(8).translate_pix(9000, 0)
    write_asset(tmp_path, "far.tif", np.ones((8, 8), "uint8"), far, {})
    for changes, message in [
        ({"labels": str(tmp_path / "far.tif")}, "outside the area"),
        ({"labels": str(farm.fields)}, "must be a raster"),
        ({"cleaning": {"erode": 16}}, "training needs 3"),
    ]:
        with pytest.raises(cubes.InputError, match=message):
            pipelines.run(noisy.recipe(tmp_path / "out", **changes))


@pytest.mark.slow
def test_without_torch_all_else_imports_and_runs_and_statt_gives_the_command(noisy, tmp_path):
    script = """
import importlib, pkgutil, sys

class Absent:
    def find_spec(self, name, *_):
        if name in ("torch", "safetensors"):
            raise ModuleNotFoundError(f"No module named {name!r}")

sys.meta_path.insert(0, Absent())
import cubes, pipelines, pipelines.cli
for package in (cubes, pipelines):
    for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
        if not module.name.startswith("cubes.models.statt.") and "__main__" not in module.name:
            importlib.import_module(module.name)
pipelines.run("boosted.yaml")
sys.argv[1:] = ["run", "statt.yaml"]
pipelines.cli.main()
"""
    save_recipe(tmp_path / "boosted.yaml", noisy.recipe("boosted"))
    save_recipe(tmp_path / "statt.yaml", noisy.recipe("statt", model=None))
    result = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True)
    assert b"pip install 'cropcubes[torch]'" in result.stderr.splitlines()[-1]
    assert (tmp_path / "boosted/item.json").exists()
    assert (result.returncode, (tmp_path / "statt").exists()) == (2, False)


def test_the_real_cdl_is_resampled_merged_and_cleaned_on_another_crs(shared, tmp_path):
    cdl = shared / "rasters/kansas-cdl/2021_30m_cdls.tif"
    with rasterio.open(cdl) as file:
        (x,), (y,) = rasterio.warp.transform(file.crs, "EPSG:32614", *zip(file.xy(500, 500)))
        grid = GeoBox((200, 200), Affine(10, 0, round(x, -2), 0, -10, round(y, -2)), "EPSG:32614")
        warp = {"crs": "EPSG:32614", "transform": grid.affine, "width": 200, "height": 200}
        codes = rasterio.vrt.WarpedVRT(file, tolerance=1e-6, **warp).read(1)
    catalog = write_scenes(Landscape(grid), tmp_path, [datetime(2021, 7, 5)], bands=["nir"])
    recipe = {"product": "refine-labels", "imagery": str(catalog), "time": "2021-07"}
    recipe |= {"labels": {"path": str(cdl), "legend": "cdl"}, "classes": {"table": "calcrop21"}}
    recipe |= {"tile_size": 128, "output": str(tmp_path / "out"), "model": {"kind": "boosted"}}
    pipelines.run(recipe, stage="sample")
    stored = xr.open_zarr(tmp_path / "out/training.zarr", mask_and_scale=False, consolidated=False)
    assert np.mean(stored.raw.values == codes) > 0.999
    assert set(names_in(stored.cleaned)[stored.raw.values == 24]) == {"Winter Wheat", ""}
    assert set(names_in(stored.split).ravel()) >= {"train", "validation", "test"}


@pytest.mark.slow
@pytest.mark.parametrize(("year", "kind"), [(2019, "statt"), (2018, "boosted")])
def test_spoiled_belgian_declarations_are_mended_by_four_points(shared, tmp_path, year, kind):
    scene = shared / "scenes" / f"belgium-{year}"
    before, after, metrics = refine_declarations(scene, tmp_path, kind, seed=0)
    print(f"{year}, {kind}: from {before:.3f} to {after:.3f}")
    assert after >= before + 0.04
    assert metrics["ndvi_test"]["mean_area"]["refined"] > metrics["ndvi_test"]["mean_area"]["input"]
