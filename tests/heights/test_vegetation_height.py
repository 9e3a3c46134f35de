import re
import shutil
from datetime import datetime

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr

import cubes
import pipelines
from cubes.geometry import LONLAT, centres, crs_of, move_points
from cubes.labels.land_cover import outliers
from pipelines.demo.landscape import square_grid
from pipelines.demo.sentinel2 import write_asset
from pipelines.demo.vegetation_height import write_inputs
from pipelines.demo.woodland import Woodland
from pipelines.vegetation_height.report import story
from tests.support.earthdata import Earthdata
from tests.support.farm import open_map, save_recipe

QUICK = {
    "members": 3,
    "trees": 25,
    "depth": 3,
    "learning_rate": 0.3,
    "select": False,
    "tune": False,
}
BARE = dict.fromkeys(["dem", "climate", "land_cover", "compare"])


class Site:
    def __init__(self, folder):
        self.folder, self.woodland = folder, Woodland(square_grid(48, 30), range(2019, 2025))
        self.recipe = write_inputs(self.woodland, folder, months=range(5, 8, 2))
        self.recipe |= {"model": QUICK, "cluster": {"workers": 0}}
        self.recipe["features"] = {
            "composites": {"bands": ["swir16", "ndvi"], "period": "two-months", "max_gap": 0}
        }

    def run(self, output, **changes):
        recipe = self.recipe | {"output": str(output)} | changes
        recipe = {key: value for key, value in recipe.items() if value is not None}
        return pipelines.run(save_recipe(self.folder / "recipe.yaml", recipe)).metrics

    def points(self, year):
        grid = self.woodland.grid
        lon, lat = move_points(*centres(grid), crs_of(grid), LONLAT)
        columns = {"lon": lon, "lat": lat, "height": self.woodland.height(year)}
        return pd.DataFrame({name: values.ravel()[::5] for name, values in columns.items()})


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    return Site(tmp_path_factory.mktemp("woodland"))


@pytest.fixture(scope="module")
def first(site):
    return site.folder / "out", site.run(site.folder / "out")


def test_clearing_and_regrowth_show_as_trends_and_water_is_masked(site, first):
    found, truth = xr.open_zarr(first[0] / "map.zarr").compute(), site.woodland
    trend, stable = found["trend"].values, ~(truth.cleared | truth.regrowing | truth.lake)
    assert (trend[truth.cleared] < 0).mean() > 0.7
    assert (trend[truth.regrowing] > 0).mean() > 0.7
    assert np.isfinite(trend[stable]).mean() < 0.05
    assert all(
        np.isnan(layer.values[..., truth.lake]).all() for layer in found.values() if layer.ndim
    )
    assert np.nanmedian(found["height"].values[:, truth.dune]) < 0.5
    np.testing.assert_allclose(cubes.trend(found["height"])["trend"], trend, atol=1e-5)
    low, height, high = (found[n].fillna(0) for n in ("height_p05", "height", "height_p95"))
    assert ((low >= 0) & (low <= height) & (height <= high)).all()
    with rasterio.open(first[0] / "cog/height_2021.tif") as cog:
        assert (cog.dtypes, cog.scales) == (("int16",), (0.01,))


@pytest.mark.slow
def test_a_clearing_in_one_year_shows_in_a_long_enough_record(tmp_path):
    class Felled(Woodland):
        def height(self, year):
            return np.where(self.cleared, 16 if year < 2012 else 1, super().height(year))

    truth = Felled(square_grid(32, 30), range(2000, 2023))
    catalog = truth.write_landsat(tmp_path, [datetime(year, 7, 20, 10) for year in truth.years])
    write_asset(tmp_path, "lidar.tif", truth.height(2022).astype("float32"), truth.grid, {})
    inputs = {"imagery": str(catalog), "labels": str(tmp_path / "lidar.tif"), "model": QUICK}
    output = tmp_path / "out"
    pipelines.run({"product": "vegetation-height", "time": "2000/2022", "output": output, **inputs})
    assert (open_map(output)["trend"].values[truth.cleared] < -0.5).mean() > 0.8


def test_the_report_pairs_each_compared_map_with_this_one_at_its_own_labels(first):
    def pair(samples):
        return {
            "other": {"samples": samples, "rmse": 9.0},
            "own": {"samples": samples, "rmse": 1.0},
        }

    validation = first[1]["validation"] | {"comparison": {"north": pair(71), "south": pair(83)}}
    page = story(first[1] | {"validation": validation}).accuracy
    rows = re.findall(r"<td>([^<]*map[^<]*)</td><td>(\d+)</td><td>([\d.]+)", page)
    assert rows == [
        ("the map north", "71", "9.000"),
        ("this map where north has values", "71", "1.000"),
        ("the map south", "83", "9.000"),
        ("this map where south has values", "83", "1.000"),
    ]


def test_every_segment_is_accounted_for_and_scores_are_those_of_the_map(site, first):
    labels, scores = first[1]["labels"], first[1]["validation"]
    assert labels["read"] == len(cubes.read_atl08(site.folder / "atl08"))
    assert labels["read"] == labels["samples"] + sum(labels["dropped"].values())
    assert labels["dropped"]["measured by day"] == labels["read"] / 3
    assert set(scores["by_month"]) == {"3", "9"}
    assert set(scores["by_land_cover"]) == {"10", "30"}
    assert min(scores["trimmed"], scores["set_by_desert_rule"]) > 0
    assert scores["comparison"]["coarse"]["other"]["rmse"] > scores["rmse"]
    assert len(scores["importance"]) == 2 * 2 + 36 + 14 + 24
    held = pd.read_csv(first[0] / "tables/held_out.csv")
    heights = xr.open_zarr(first[0] / "map.zarr")["height"].values
    mapped = heights[held["year"] - 2019, held["row"], held["col"]]
    np.testing.assert_allclose(mapped, held["predicted"], atol=0.0051)


def test_climate_features_are_the_months_own(first):
    samples = pd.read_parquet(first[0] / "work/samples")
    means = samples[["lst_day_jun", "lst_day_dec", "lst_night_jun", "water_vapour_mar"]].mean()
    np.testing.assert_allclose(means, [299, 281, 289, 2], atol=0.7)


def test_a_run_resumes_and_a_saved_model_maps_the_same(site, first, tmp_path):
    model = first[0] / "models/member-00.xgboost.json"
    before, written = open_map(first[0]), model.stat().st_mtime_ns
    shutil.rmtree(first[0] / "map.zarr")
    assert site.run(first[0]) == first[1]
    assert model.stat().st_mtime_ns == written
    saved = {"labels": None, "compare": None, "features": None, "model": {"path": str(first[0])}}
    assert site.run(tmp_path / "again", **saved)["validation"] is None
    xr.testing.assert_equal(open_map(tmp_path / "again"), before)
    with pytest.raises(cubes.InputError, match="needs the features elevation"):
        site.run(tmp_path / "other", **saved, dem=None)


@pytest.mark.slow
def test_tiles_workers_and_s3_change_nothing(site, first, bucket):
    metrics = site.run(f"{bucket}/out", tile_size=28, cluster={"workers": 2})
    xr.testing.assert_equal(open_map(f"{bucket}/out"), open_map(first[0]))
    assert metrics["validation"] == first[1]["validation"]


def test_granules_come_through_earthaccess_and_are_thinned_by_month(site, tmp_path, monkeypatch):
    nasa = Earthdata(site.folder / "atl08", monkeypatch)
    labels = {"catalog": "earthdata", "per_month": 5, "samples": 200}
    model = QUICK | {"intervals": "members"}
    metrics = site.run(tmp_path, **BARE, time="2023/2024", labels=labels, model=model)
    assert nasa.searches[0]["short_name"] == "ATL08"
    assert metrics["labels"]["quota"] == 50
    assert pd.read_parquet(tmp_path / "work/samples").groupby(["year", "month"]).size().max() <= 50
    assert any("interval (members) covers" in warning for warning in metrics["warnings"])
    lake = xr.open_zarr(tmp_path / "map.zarr")["height"].values[:, site.woodland.lake]
    assert np.isnan(lake).all()


@pytest.mark.parametrize("kind", ["points", "gedi"])
def test_points_and_gedi_heights_are_labels_too(site, tmp_path, kind):
    table = site.points(2022).assign(date="2022-07-01")
    table.loc[0, "height"] = -9999
    if kind == "gedi":
        flags = {"quality_flag": (table.index != 1).astype(int), "degrade_flag": 0}
        table = table.rename(columns={"height": "rh98"}).assign(
            shot_number=table.index + 1, **flags
        )
    table.to_csv(tmp_path / "heights.csv", index=False)
    metrics = site.run(
        tmp_path / "out", **BARE, time="2022/2023", labels=str(tmp_path / "heights.csv")
    )
    assert metrics["labels"]["kind"] == kind
    assert list(metrics["labels"]["by_year"]) == ["2022"]
    assert metrics["labels"]["dropped"].get("with a quality_flag of 0", 0) == (kind == "gedi")
    assert metrics["validation"]["r2"] > 0.6


def test_harmonics_without_filling_and_a_file_of_twelve_months(site, tmp_path):
    with rasterio.open(site.folder / "vapour/01.tif") as month:
        profile = month.profile | {"count": 12, "driver": "GTiff"}
    with rasterio.open(tmp_path / "vapour.tif", "w", **profile) as year:
        year.write(np.arange(1, 13, dtype="float32")[:, None, None] * np.ones((4, 4), "float32"))
    features = {"harmonics": {"bands": ["ndvi"], "order": 1}, "composites": {"bands": ["ndti"]}}
    changes = {"climate": {"water_vapour": str(tmp_path / "vapour.tif")}, "features": features}
    metrics = site.run(tmp_path / "out", **BARE | changes, time=2020, fill_gaps=False)
    samples = pd.read_parquet(tmp_path / "out/work/samples")
    assert {"ndvi_c", "ndti_may"} <= set(metrics["validation"]["importance"])
    assert samples["ndti_may"].isna().any() or samples["ndti_jul"].isna().any()
    np.testing.assert_allclose(samples["water_vapour_sep"], 9)
    assert any("none is masked" in warning for warning in metrics["warnings"])


def test_outliers_are_found_within_each_class():
    heights = pd.Series([*range(200), *range(1000, 1200), 5, 5000], dtype=float)
    found = outliers(heights, pd.Series([1] * 200 + [2] * 200 + [3] * 2), 1)
    assert list(heights[found]) == [0, 1, 198, 199, 1000, 1001, 1198, 1199]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"labels": "centimetres.csv"}, "not centimetres"),
        ({"labels": "swapped.gpkg"}, "swapped"),
        ({"labels": {"path": "centimetres.csv", "column": "tall"}}, "no column 'tall'"),
        ({"labels": {"path": "atl08", "column": "rh98"}}, "ATL08 has no height"),
        ({"labels": {"path": "truth/2019.tif", "year": 2008}}, "Widen `time`"),
        ({"climate": {"water_vapour": "elevation.tif"}}, "twelve monthly"),
        ({"climate": {"water_vapour": "modis"}}, "no preset"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(site, tmp_path, changes, message):
    points = site.points(2019)
    points.assign(height=100 * points["height"]).to_csv(site.folder / "centimetres.csv")
    swapped = gpd.points_from_xy(points.pop("lat"), points.pop("lon"), crs=LONLAT)
    gpd.GeoDataFrame(points, geometry=swapped).to_file(site.folder / "swapped.gpkg")
    with pytest.raises(cubes.InputError, match=message):
        site.run(tmp_path / "out", **BARE | {"time": 2019} | changes)
    assert not (tmp_path / "out").exists()


def test_filters_that_keep_nothing_and_elevations_given_as_heights_are_explained(site, tmp_path):
    labels = {"path": "atl08", "filters": {"min_vegetation_photons": 99}}
    with pytest.raises(cubes.InputError, match=r"measured by day.*relax"):
        site.run(tmp_path / "a", **BARE, time=2019, labels=labels)
    with pytest.raises(cubes.InputError, match="not centimetres or elevations"):
        site.run(tmp_path / "b", **BARE, time=2019, labels="elevation.tif")
