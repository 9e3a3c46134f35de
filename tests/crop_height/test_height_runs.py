import shutil
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import xgboost
import yaml
from sklearn.metrics import cohen_kappa_score, f1_score

import cubes
import pipelines
from cubes.files.storage import locate
from cubes.models.shots import METRICS, ShotModel
from pipelines.recipes import read_recipe
from tests.support.earthdata import Earthdata
from tests.support.farm import open_map
from tests.support.tall_crops import CELL, FIELD, PIXEL, SIDE


@pytest.fixture(scope="module")
def shots(summer):
    return cubes.read_gedi(summer.folder / "gedi")


@pytest.fixture
def rerun(summer, first_run, tmp_path):
    """Map the same place with the saved shot model."""

    def run(output=tmp_path / "out", **changes):
        recipe = summer.recipe(output, 2020, {"path": first_run.output}, **changes)
        return pipelines.run(recipe)

    return run


def test_the_map_finds_the_maize_and_says_how(summer, first_run):
    layers, metrics = open_map(first_run.output), first_run.metrics
    assert set(layers) == {"height_class", "confidence", "low_biomass"}
    assert layers.height_class.attrs["flag_meanings"] == "short tall"
    assert (layers.height_class == summer.truth("2020-08")).mean() > 0.95
    assert 0.5 <= layers.confidence.min() < layers.confidence.max() <= 1
    assert (metrics["shot_model"]["month"], metrics["shot_model"]["tall"]) == (8, ["Maize"])
    cells = gpd.read_parquet(f"{first_run.output}/tables/cells.parquet")
    assert (cells.month.tolist(), cells.models.tolist()) == ([8, 8], [3, 3])
    np.testing.assert_allclose(cells.total_bounds, [30, 45 - CELL, 30 + 2 * CELL, 45], atol=1e-7)
    assert cells.samples.sum() == metrics["validation"]["samples"]


def test_every_shot_is_counted_once(first_run, shots):
    filters = first_run.metrics["filters"]
    good = (shots.quality_flag == 1) & (shots.degrade_flag == 0)
    assert filters["quality_flag"]["removed"] == (shots.quality_flag == 0).sum() > 0
    assert filters["degrade_flag"]["removed"] == (shots.degrade_flag > 0).sum() > 0
    assert filters["view_angle"]["removed"] == (good & (shots.view_angle < 1.51)).sum() > 0
    removed = sum(entry["removed"] for entry in filters.values())
    assert removed + sum(first_run.metrics["shots"]["kept"].values()) == len(shots)
    assert filters["slope"] == {"applied": False, "removed": 0, "reason": "no `dem` was given"}


def test_the_map_is_the_highest_of_the_months_models_by_xgboost_itself(summer, first_run):
    cube = cubes.load(cubes.search(summer.folder / "items.json", time=2020)).compute()
    features = cubes.harmonics(cube, bands=["nir", "gcvi"]).values[..., :SIDE].reshape(14, -1).T
    files = sorted(Path(first_run.output, "models").glob("*E30_*.json"))
    chances = [xgboost.Booster(model_file=file).inplace_predict(features) for file in files]
    assert len(chances) == 3
    assert (np.ptp(chances, axis=0) > 0.5).any()
    layers = open_map(first_run.output).isel(x=slice(SIDE))
    tall = np.where(layers.height_class == 1, layers.confidence, 1 - layers.confidence)
    np.testing.assert_allclose(tall.ravel(), np.max(chances, axis=0), atol=1e-5)

    gcvi = (cube.nir / cube.green - 1).isel(x=slice(SIDE))
    peak = gcvi.sel(time="2020-08").max("time")
    peak = peak.fillna(gcvi.sel(time=slice("2020-07", "2020-09")).max("time"))
    np.testing.assert_array_equal(layers.low_biomass, np.where(peak.isnull(), 255, peak < 4))
    assert set(np.unique(layers.low_biomass)) >= {0, 1}


def test_polygons_are_scored_at_their_centroids_beside_a_local_model(summer, first_run):
    found = first_run.metrics["reference"]["seasons"]["2020"]
    middle = np.s_[FIELD // 2 :: FIELD, FIELD // 2 :: FIELD]
    truth = summer.truth("2020-08")[middle].ravel()
    mapped = open_map(first_run.output).height_class.values[middle].ravel()
    assert found["map"]["samples"] == found["local"]["samples"] == 128
    assert found["map"]["kappa"] == pytest.approx(cohen_kappa_score(truth, mapped))
    assert found["map"]["classes"]["tall"]["f1"] == pytest.approx(f1_score(truth, mapped))
    assert found["local"]["overall_accuracy"] > 0.9


def test_points_label_shots_and_doubtful_shots_are_dropped(summer, training, shots, tmp_path):
    x, y = shots.get_coordinates().to_numpy().T
    maize = summer.truth("2020-08")[
        ((45 - y) // PIXEL).astype(int), ((x - 30) // PIXEL).astype(int)
    ]
    points = pd.DataFrame({"lon": x, "lat": y, "crop": np.where(maize, "maize", "beans")})
    points = points[shots.time.dt.month == 8]
    points.to_csv(tmp_path / "points.csv")
    model = training | {"labels": str(tmp_path / "points.csv"), "trees": 4}
    changes = {"reference": model["labels"], "filters": {"min_confidence": 0.83}}
    result = pipelines.run(summer.recipe(tmp_path / "out", 2020, model, **changes))
    good = shots[(shots.quality_flag == 1) & (shots.degrade_flag == 0) & (shots.view_angle >= 1.51)]
    booster = xgboost.Booster(model_file=f"{result.output}/models/shots/pooled.xgboost.json")
    tall = booster.inplace_predict(good[list(METRICS)].to_numpy())
    doubtful = (np.maximum(tall, 1 - tall) < 0.83).sum()
    assert result.metrics["filters"]["confidence"]["removed"] == doubtful > 0
    assert result.metrics["shot_model"]["overall_accuracy"] > 0.95
    scored = result.metrics["reference"]["seasons"]["2020"]
    assert scored["map"]["samples"] + scored["left_out"] == len(points)


def test_real_shots_over_ten_metres_are_trees(shared, first_run):
    real = cubes.read_gedi(shared / "lidar/gedi_v1_cerrado")
    codes, confidence = ShotModel.open(locate(first_run.output)).classify(real)
    assert (codes == 2).sum() == 15
    assert (confidence[codes == 2] == 1).all()


def test_slopes_masks_trees_and_a_reference_map(summer, shots, rerun, tmp_path):
    rows, cols = np.indices(summer.grid.shape)
    # 6 degrees in the north and 4 in the south; a pixel is 13.57 m high.
    dem = np.where(rows < 8, np.tan(np.radians(6)), np.tan(np.radians(4))) * (rows - 7.5) * 13.57
    masks = [(cols < 16), (cols >= 16) & (cols < 28) | (cols == 40)]
    table = pd.DataFrame(shots.drop(columns="geometry"))
    table[["lon", "lat"]] = shots.get_coordinates()
    table.loc[table.index % 7 == 0, "rh100"] = 18.0
    table.to_parquet(tmp_path / "shots.parquet")
    crops = np.where(cols == 0, 3, 1 + summer.truth("2020-08")).astype("uint8")
    result = rerun(
        shots=[str(tmp_path / "shots.parquet")] * 2,
        dem=summer.raster(tmp_path / "dem.tif", dem.astype("float32")),
        cropland=[summer.raster(tmp_path / f"{n}.tif", masks[n].astype("uint8")) for n in (0, 1)],
        reference={
            "path": summer.raster(tmp_path / "crops.tif", crops),
            "legend": {1: "beans", 2: "corn", 3: "rare"},
            "crops": 2,
            "points": 400,
        },
    )
    row, col = ((45 - table.lat) // PIXEL).astype(int), ((table.lon - 30) // PIXEL).astype(int)
    good = (table.quality_flag == 1) & (table.degrade_flag == 0) & (table.view_angle >= 1.51)
    filters, cropland = result.metrics["filters"], masks[0] | masks[1]
    assert filters["slope"]["removed"] == (good & (row < 8)).sum()
    used = good & (row >= 8) & cropland[row, col]
    assert filters["cropland"]["checked"] - filters["cropland"]["removed"] == used.sum()
    assert result.metrics["shots"]["kept"]["tree"] == (used & (table.rh100 > 10)).sum()
    cells = gpd.read_parquet(f"{result.output}/tables/cells.parquet")
    assert cells.cropland_share.tolist() == [28 / 32, 1 / 32]
    assert "cropland is 3.1%" in cells.skipped[1]
    crop_shots = used & (table.rh100 < 10) & (col < SIDE) & table.time.dt.month.isin([7, 8, 9])
    assert 0 <= crop_shots.sum() - cells.samples[0] <= filters["confidence"]["removed"]
    np.testing.assert_array_equal(open_map(result.output).height_class != 255, cols < 28)
    scored = result.metrics["reference"]["seasons"]["2020"]
    assert (list(scored["crops"]), scored["tall"]) == (["beans", "corn"], ["corn"])
    assert scored["map"]["samples"] + scored["left_out"] == pytest.approx(400, abs=60)
    assert scored["map"]["overall_accuracy"] > 0.9


def test_the_more_accurate_cell_wins_where_buffers_overlap(first_run, rerun):
    own = open_map(first_run.output).confidence.values
    result = rerun(cells={"size": CELL, "buffer": CELL / 4})
    west, east = gpd.read_parquet(f"{result.output}/tables/cells.parquet").accuracy
    changed = np.flatnonzero((open_map(result.output).confidence.values != own).any(axis=0))
    assert changed.tolist() == list(range(32, 40) if west >= east else range(24, 32))


def test_filters_that_cannot_be_applied_are_reported(summer, rerun):
    metrics = rerun(shots=str(summer.folder / "gedi/GEDI02_A*")).metrics
    angle = metrics["filters"]["view_angle"]
    assert (angle["applied"], angle["removed"], angle["unchecked"] > 1000) == (False, 0, True)
    assert any("view_angle could not be applied" in line for line in metrics["warnings"])


def test_with_every_cell_skipped_the_map_is_empty_and_says_why(rerun):
    result = rerun(cells={"month": 4})
    assert (open_map(result.output).height_class == 255).all()
    assert "under 4%" in result.metrics["cells"]["N40E30"]["maps"][0]["skipped"]
    assert any("is empty" in line for line in result.metrics["warnings"])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (lambda land, model: {"shot_model": model | {"tall": "mais"}}, "Did you mean 'Maize'"),
        (lambda land, model: {"shot_model": {"tall": "maize"}}, "either `labels`"),
        (lambda land, model: {"shot_model": str(land.folder)}, "no readable model.json"),
        (lambda land, model: {"shots": f"{land.folder}/gedi/*_B_*"}, "all GEDI L2B"),
        (lambda land, model: {"shots": {"path": "absent"}}, "absent does not exist"),
        (lambda land, model: {"filters": {"min_view_angle": 86}}, "less than or equal to 1.57"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(
    summer, training, tmp_path, changes, message
):
    recipe = summer.recipe(tmp_path / "out", 2020, training) | changes(summer, training)
    with pytest.raises(cubes.InputError, match=message):
        pipelines.run(recipe)
    assert not (tmp_path / "out").exists()


def test_unusable_shots_are_explained(shots, rerun, tmp_path):
    for table, message in [
        (shots.drop(columns=["rh5", "time"]), "lacks rh5, delta_time"),
        (shots.assign(time=pd.Timestamp("2022")), "1,400 lie in the area, and 0 of those"),
        (shots.assign(quality_flag=0), r"removed every shot \(quality_flag: 1,400"),
        (shots.assign(**dict.fromkeys(METRICS, 0.0)), "heights: "),
    ]:
        table.to_parquet(tmp_path / "shots.parquet")
        with pytest.raises(cubes.InputError, match=message):
            rerun(shots=str(tmp_path / "shots.parquet"))


@pytest.mark.slow
def test_tiles_workers_and_interruptions_change_nothing(summer, training, first_run, tmp_path):
    changes = {"tile_size": 20, "cluster": {"workers": 2}, "reference": summer.labels("2020-08")}
    recipe = summer.recipe(tmp_path, 2020, training, **changes)
    assert pipelines.run(recipe | {"cluster": {"workers": 0}}, stage="shot-model").metrics is None
    early = {f: f.stat().st_mtime_ns for f in tmp_path.rglob("*.parquet")}
    assert ShotModel.open(locate(tmp_path)).crops.metrics["month"] == 8
    result = pipelines.run(recipe)
    assert early == {file: file.stat().st_mtime_ns for file in early}
    xr.testing.assert_identical(open_map(tmp_path), open_map(first_run.output))
    assert result.metrics == first_run.metrics


@pytest.mark.slow
def test_granules_from_earthdata_to_a_bucket(summer, first_run, rerun, bucket, monkeypatch):
    nasa = Earthdata(summer.folder / "gedi", monkeypatch)
    for _ in range(2):
        result = rerun(shots="earthdata", output=f"{bucket}/out")
    assert [search["short_name"] for search in nasa.searches] == ["GEDI02_A", "GEDI02_B"]
    assert len(nasa.downloads) == 14
    xr.testing.assert_identical(open_map(result.output), open_map(first_run.output))
    assert (locate(result.output) / "tables/cells.parquet").exists()


@pytest.mark.slow
def test_the_shipped_recipe_trains_on_cdl_codes(summer, tmp_path):
    shipped = Path(__file__).parents[2] / "recipes/iowa-shot-model.yaml"
    assert read_recipe(shipped).shots.catalog == "earthdata"
    settings = yaml.safe_load(shipped.read_text())["shot_model"]
    cdl = np.where(summer.truth("2020-08"), 1, 5).astype("uint8")
    cdl[:4] = 121
    labels = {key: settings["labels"][key] for key in ("legend", "per_class")}
    settings["labels"] = labels | {"path": summer.raster(tmp_path / "cdl.tif", cdl)}
    pipelines.run(summer.recipe(tmp_path / "out", 2020, settings), stage="shot-model")
    saved = shutil.copytree(tmp_path / "out/models/shots", tmp_path / "elsewhere")
    metrics = ShotModel.open(locate(saved)).crops.metrics
    assert (metrics["tall"], metrics["overall_accuracy"] > 0.95) == (["corn"], True)


def test_finishing_equals_pythons(summer, training, first_run, tmp_path):
    finishing = {"smooth": 1, "min_pixels": 20, "layers": ["probability"]}
    recipe = summer.recipe(tmp_path, 2020, training, finishing=finishing, tile_size=20)
    metrics, raw = pipelines.run(recipe).metrics, cubes.open_map(first_run.output).compute()
    tall = raw["confidence"].where(raw["height_class"] == 1, 1 - raw["confidence"])
    both = xr.concat([1 - tall, tall], "class").assign_coords({"class": ["short", "tall"]})
    expected = cubes.sieve(cubes.smooth(raw.assign(probability=both), radius=1), min_pixels=20)
    xr.testing.assert_allclose(cubes.open_map(tmp_path), expected, atol=1e-6)
    assert (expected["height_class"] != raw["height_class"]).any()
    assert metrics["map"]["pixels"]["2020"]["tall"] == (expected["height_class"] == 1).sum()
