import shutil
from datetime import datetime

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import shapely
from odc.geo.geobox import GeoBox

import cubes
import pipelines
from cubes.cube.imagery import Imagery
from cubes.geometry import centres, crs_of
from pipelines.demo.crop_area import fill_sheet, write_raster
from pipelines.demo.sentinel2 import every, write_scenes
from tests.support.farm import names_in, open_map

CROPS = ["maize", "winter wheat"]


@pytest.fixture(scope="module")
def survey(farm, tmp_path_factory):
    folder = tmp_path_factory.mktemp("survey")
    write_raster(folder / "map.tif", (farm.truth != "grass").astype("uint8"), farm.landscape.grid)
    cubes.design(folder / "map.tif", folder, block_size=80, blocks=5, pixels=8)
    fill_sheet(folder / "sample.csv", farm.truth, farm.landscape.grid)
    return folder


def recipe(farm, survey, output, **changes):
    own = {
        "product": "crop-area",
        "crops": CROPS,
        "sample": str(survey / "sample.csv"),
        "strata": str(survey / "strata.csv"),
        "model": {"trees": 15, "depth": 3, "members": 2, "folds": 2},
    }
    return farm.recipe(output, **own | changes)


@pytest.fixture(scope="module")
def result(farm, survey, tmp_path_factory):
    return pipelines.run(recipe(farm, survey, tmp_path_factory.mktemp("out")))


def measured(layers, frame):
    """Each pixel's km2 by geodesic polygons, and its stratum, without any code of the product."""
    x, y = np.meshgrid(layers.x, layers.y)
    crs, half = layers.spatial_ref.attrs["crs_wkt"], abs(float(layers.x[1] - layers.x[0])) / 2
    boxes = gpd.GeoSeries(shapely.box(x - half, y - half, x + half, y + half).ravel(), crs=crs)
    geod = pyproj.Geod(ellps="WGS84")
    km2 = [abs(geod.geometry_area_perimeter(box)[0]) / 1e6 for box in boxes.to_crs(4326)]
    points = gpd.GeoDataFrame(geometry=shapely.points(x.ravel(), y.ravel()), crs=crs)
    blocks = gpd.read_file(frame)
    stratum = points.to_crs(blocks.crs).sjoin(blocks, "left")["stratum"].fillna("")
    return np.reshape(km2, x.shape), stratum.to_numpy().reshape(x.shape)


def assert_matched(result, frame, crops=CROPS):
    layers = open_map(result.output)
    km2, stratum = measured(layers, frame)
    for crop in crops:
        area = result.metrics["areas"][crop]
        mapped = km2[(names_in(layers.crop) == crop) & (stratum != "")].sum()
        assert mapped == pytest.approx(area["estimate"], rel=0.005, abs=km2.max() / 2)
        assert mapped == pytest.approx(area["mapped"], rel=1e-5)
        assert area["matched"]


def test_the_map_matches_estimates_that_hold_the_truth(farm, survey, result):
    assert_matched(result, survey / "frame.gpkg")
    layers = open_map(result.output)
    km2, stratum = measured(layers, survey / "frame.gpkg")
    assert (stratum == "").any()
    assert (
        names_in(layers.crop) == np.where(farm.truth == "grass", "other", farm.truth)
    ).mean() > 0.9
    strata = pd.read_csv(f"{result.output}/tables/strata.csv", index_col="stratum")
    for crop in CROPS:
        area, probability = (
            result.metrics["areas"][crop],
            layers.probability.sel({"class": crop}).values,
        )
        assert area["ci95"][0] < km2[(farm.truth == crop) & (stratum != "")].sum() < area["ci95"][1]
        assert probability[names_in(layers.crop) == crop].min() >= area["threshold"] - 1e-6
        for name, mean in strata[f"mean_prob_{crop}"].items():
            assert probability[stratum == name].mean() == pytest.approx(mean, abs=1e-5)
    assert 0 < layers.uncertainty.mean() < layers.uncertainty.max() <= 0.5


def test_validation_is_that_of_the_published_map(survey, result):
    sheet = gpd.read_file(survey / "sample.gpkg")
    with rasterio.open(f"{result.output}/cog/crop.tif") as file:
        codes = np.ravel([*file.sample(sheet.to_crs(file.crs).get_coordinates().to_numpy())])
    filled = pd.read_csv(survey / "sample.csv", float_precision="round_trip").replace(
        {"grass": "other"}
    )
    filled["map_class"] = np.array([*CROPS, "other"])[codes]
    again, validation = cubes.estimate(filled, survey / "strata.csv"), result.metrics["validation"]
    for key in ("overall_accuracy", "pure_pixels"):
        assert validation["design_based"][key] == again[key]
    assert (
        validation["overall_accuracy"]
        == validation["cross_validated"]["overall_accuracy"]["estimate"]
    )
    tables = (f"{result.output}/tables/{name}.csv" for name in ("sample", "strata"))
    assert cubes.estimate(*tables)["classes"] == result.metrics["estimates"]["classes"]


def test_other_tiles_and_a_pause_give_the_same_without_reading_again(
    farm, survey, result, tmp_path, monkeypatch
):
    settings = recipe(farm, survey, tmp_path, tile_size=40)
    assert pipelines.run(settings, stage="predict").metrics is None
    read = Imagery.read
    monkeypatch.setattr(
        Imagery, "read", lambda self, *a: pytest.fail("read again") if self.days else read(self, *a)
    )
    resumed = pipelines.run(settings)
    assert open_map(tmp_path).equals(open_map(result.output))
    assert all(resumed.metrics[key] == result.metrics[key] for key in ("areas", "validation"))


def test_an_estimate_out_of_reach_is_reported(farm, survey, result, tmp_path):
    pd.read_csv(survey / "sample.csv").assign(reference_class="maize").to_csv(tmp_path / "s.csv")
    changes = {"sample": str(tmp_path / "s.csv"), "labels": None, "model": {"path": result.output}}
    metrics = pipelines.run(recipe(farm, survey, tmp_path / "out", **changes)).metrics
    maize, wheat = metrics["areas"].values()
    assert (maize["matched"], wheat["mapped"]) == (False, 0)
    assert any("No threshold reaches the estimate of maize" in text for text in metrics["warnings"])
    assert open_map(tmp_path / "out").probability.equals(open_map(result.output).probability)


@pytest.mark.parametrize(("side", "matched"), [(10, True), (30, False)])
def test_a_sheet_from_elsewhere_is_matched_if_it_is_of_this_area(
    farm, result, tmp_path, side, matched
):
    rows = "".join(f"all,{name}\n" for name in ["maize", "Winter_Wheat", "grass", "grass"] * 5)
    (tmp_path / "sample.csv").write_text(f"stratum,reference_class\n{rows}")
    (tmp_path / "strata.csv").write_text(f"stratum,N,pixel_size_m\nall,4096,{side}\n")
    changes = {"labels": None, "model": {"path": result.output}}
    metrics = pipelines.run(recipe(farm, tmp_path, tmp_path / "out", **changes)).metrics
    maize = metrics["areas"]["maize"]
    assert (maize["matched"], metrics["validation"]) == (matched, None)
    assert (
        maize["mapped"] == pytest.approx(0.1024, rel=0.005)
        if matched
        else maize["threshold"] == 0.5
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"crops": ["maze"]}, "Did you mean 'maize'"),
        ({"crops": ["maize", "Other"]}, "leave out 'other'"),
        ({"time": "2023-01-01/2023-12-31", "season_start": "07-01"}, "one season"),
        ({"area": [3.278, 49.649, 3.282, 49.652]}, "no place on the map"),
        ({"labels": None}, "either `labels`"),
    ],
)
def test_a_bad_recipe_is_refused_before_anything_is_written(
    farm, survey, tmp_path, changes, message
):
    with pytest.raises(cubes.InputError, match=message):
        pipelines.run(recipe(farm, survey, tmp_path / "out", **changes))
    assert not (tmp_path / "out").exists()


def test_a_frame_that_was_left_behind_is_asked_for(farm, survey, tmp_path):
    for name in ("sample.csv", "strata.csv"):
        shutil.copy(survey / name, tmp_path)
    with pytest.raises(cubes.InputError, match=r"frame\.gpkg does not exist"):
        pipelines.run(recipe(farm, tmp_path, tmp_path / "out"))


@pytest.mark.slow
def test_a_forest_matches_on_the_papers_grid(farm, survey, tmp_path):
    grid, model = (
        {"crs": "EPSG:4326", "resolution": 0.0001},
        {"kind": "forest", "trees": 10, "folds": 2},
    )
    result = pipelines.run(recipe(farm, survey, tmp_path, grid=grid, model=model, tile_size=48))
    assert_matched(result, survey / "frame.gpkg")


@pytest.mark.slow
def test_a_one_stage_survey_of_an_earlier_map(farm, result, tmp_path):
    cubes.design(f"{result.output}/cog/crop.tif", tmp_path, one_stage=True, target_se=0.05)
    fill_sheet(tmp_path / "sample.csv", farm.truth, farm.landscape.grid)
    again = pipelines.run(recipe(farm, tmp_path, tmp_path / "out"))
    mapped = names_in(open_map(again.output).crop)
    for crop, area in again.metrics["areas"].items():
        assert area["estimator"] == "regression"
        assert (mapped == crop).sum() * 1e-4 == pytest.approx(area["estimate"], rel=0.005)
        assert area["estimate"] == pytest.approx((farm.truth == crop).sum() * 1e-4, rel=0.05)


@pytest.mark.slow
def test_block_maps_label_pixels_as_the_truth_does(farm, tmp_path):
    land, grid = farm.landscape, farm.landscape.grid
    fine = GeoBox((192, 192), grid.affine * grid.affine.scale(1 / 3), grid.crs)
    moments, bands = every(45, datetime(2023, 4, 1), datetime(2023, 10, 1)), ("green", "red", "nir")
    catalog = write_scenes(land, tmp_path / "fine", moments, tiles={"31UER": fine}, bands=bands)
    write_raster(tmp_path / "map.tif", (farm.truth == "maize").astype("uint8"), grid)
    cubes.design(tmp_path / "map.tif", tmp_path, block_size=220, shares=[100], blocks=5, pixels=20)
    fill_sheet(tmp_path / "sample.csv", farm.truth, grid)
    rows, cols = np.random.default_rng(0).integers(0, 64, (2, 600))
    points = shapely.points(*centres(grid, rows, cols))
    road = gpd.GeoDataFrame({"crop": farm.truth[rows, cols]}, geometry=points, crs=crs_of(grid))
    road.to_file(tmp_path / "road.gpkg")
    changes = {
        "labels": str(tmp_path / "road.gpkg"),
        "block_maps": {"imagery": str(catalog), "rate": 0.3},
    }
    result = pipelines.run(recipe(farm, tmp_path, tmp_path / "out", tile_size=32, **changes))
    labels = pd.concat(map(pd.read_parquet, (tmp_path / "out/work/block-maps").iterdir()))
    true = np.where(farm.truth == "grass", "other", farm.truth)[labels.row, labels.col]
    print("block labels right:", (labels.label == true).mean(), result.metrics["block_maps"])
    assert (labels.label == true).mean() > 0.95
    blocks = pd.read_csv(tmp_path / "sample.csv").groupby("psu").pixels_in_psu.first()
    assert len(labels) == pytest.approx(0.3 * blocks.sum(), rel=0.15)
    assert_matched(result, tmp_path / "frame.gpkg")


@pytest.mark.slow
def test_workers_and_a_bucket_give_the_same_map(farm, survey, result, bucket):
    other = pipelines.run(recipe(farm, survey, f"{bucket}/out", cluster={"workers": 2}))
    assert open_map(other.output).equals(open_map(result.output))
    assert other.metrics["areas"] == result.metrics["areas"]


@pytest.mark.slow
def test_the_loop_on_belgium(shared, tmp_path):
    scene, crops = shared / "scenes/belgium-2019", ["maize", "potato"]
    cubes.design(
        scene / "crops.tif",
        tmp_path,
        legend=scene / "legend.csv",
        crop=crops,
        block_size=60,
        blocks=8,
    )
    legend = pd.read_csv(scene / "legend.csv", index_col="code")["name"]
    with rasterio.open(scene / "crops.tif") as file:
        truth = (
            legend.reindex(file.read(1).ravel()).fillna("undeclared").to_numpy().reshape(file.shape)
        )
        fill_sheet(tmp_path / "sample.csv", truth, GeoBox(file.shape, file.transform, file.crs))
    settings = {
        "product": "crop-area",
        "imagery": {"catalog": str(scene / "items.json")},
        "time": "2019-04-01/2019-10-31",
        "labels": {"path": str(scene / "fields.gpkg"), "column": "crop"},
        "crops": crops,
        **{name: str(tmp_path / f"{name}.csv") for name in ("sample", "strata")},
        "output": str(tmp_path / "out"),
    }
    result = pipelines.run(settings)
    assert_matched(result, tmp_path / "frame.gpkg", crops)
    km2, stratum = measured(open_map(result.output), tmp_path / "frame.gpkg")
    for crop, area in result.metrics["areas"].items():
        declared = km2[(truth == crop) & (stratum != "")].sum()
        print(crop, f"declared {declared:.5f}", area)
        assert area["ci95"][0] < declared < area["ci95"][1]
    for key in ("design_based", "cross_validated"):
        print(key, result.metrics["validation"][key]["overall_accuracy"])
