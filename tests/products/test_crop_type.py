"""crop-type on simulated landscapes."""

import json
from collections import Counter

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
import xarray as xr
import yaml
from odc.geo.geobox import GeoBox

import cubes
import pipelines
from cubes.cube.reading import Reader
from pipelines.demo.sentinel2 import write_asset
from tests.support.farm import Farm, names_in, open_map


@pytest.fixture(scope="module")
def first(farm, tmp_path_factory):
    """The farm's usual run."""
    return pipelines.run(farm.recipe(tmp_path_factory.mktemp("first") / "out"))


def test_the_output_holds_a_good_map_and_all_its_parts(farm, first, tmp_path):
    stored = open_map(first.output)
    assert (names_in(stored.crop) == farm.truth).mean() > 0.95
    assert stored.crop.dims == ("y", "x")
    assert (stored.crop.dtype, stored.crop.attrs["_FillValue"]) == ("uint8", 255)
    assert stored.crop.attrs["flag_meanings"] == "grass maize winter_wheat"
    assert 1 / 3 <= stored.confidence.min() <= stored.confidence.max() <= 1
    counts = pd.Series(names_in(stored.crop).ravel()).value_counts().to_dict()
    assert first.metrics["map"]["pixels"] == {"2023": counts}
    validation = first.metrics["validation"]
    assert validation["samples"] == sum(first.metrics["labels"]["samples"].values())
    assert validation["cells"]["N45E0"]["kappa"] == validation["kappa"] > 0.9
    with open(f"{first.output}/item.json") as file:  # noqa: PTH123
        assert {"zarr", "crop", "confidence", "metrics", "model", "recipe"} <= set(
            json.load(file)["assets"]
        )


def test_the_resolved_recipe_is_complete_and_makes_the_same_map(first, tmp_path):
    with open(f"{first.output}/recipe.yaml") as file:  # noqa: PTH123
        resolved = yaml.safe_load(file)
    assert resolved["grid"] == {"crs": "EPSG:32631", "resolution": 10}
    assert resolved["features"]["indices"] == {"ndvi": "(nir - red) / (nir + red)"}
    assert pipelines.run(f"{first.output}/recipe.yaml").metrics == first.metrics
    again = pipelines.run(resolved | {"output": tmp_path / "out"})
    xr.testing.assert_equal(open_map(again.output), open_map(first.output))


def test_the_python_calls_make_the_same_map_as_the_recipe(farm, first):
    cube = cubes.load(cubes.search(farm.catalog, time=2023))
    features = cubes.harmonics(cube, bands=["nir", "ndvi", "swir16"], order=2).compute()
    samples = cubes.sample(features, cubes.read_labels(farm.fields), per_polygon=12)
    mapped = cubes.predict(cubes.train(samples, trees=12, depth=3, folds=3), features)
    np.testing.assert_array_equal(mapped.confidence, open_map(first.output).confidence)


@pytest.mark.parametrize("workers", [0, pytest.param(2, marks=pytest.mark.slow)])
def test_tile_size_and_workers_change_nothing(farm, first, tmp_path, workers):
    tiled = pipelines.run(farm.recipe(tmp_path, tile_size=37, cluster={"workers": workers}))
    xr.testing.assert_identical(open_map(tiled.output), open_map(first.output))
    assert tiled.metrics == first.metrics


def test_raster_labels_in_another_crs_are_capped_whatever_the_tiling(farm, tmp_path):
    grid = farm.landscape.grid.to_crs(3035, resolution=5)
    field = farm.landscape.fields_on(grid)
    codes = pd.Series(farm.landscape.crops).map({"maize": 1, "grass": 300, "winter wheat": 7})
    values = np.where(field < 0, 0, codes.to_numpy()[field]).astype("uint16")
    write_asset(tmp_path, "labels.tif", values, grid, {})
    legend = {1: "maize", 300: "other", 7: "other"}
    labels = {"path": tmp_path / "labels.tif", "legend": legend, "per_class": 300}
    whole, tiled = (
        pipelines.run(farm.recipe(tmp_path / str(size), labels=labels, tile_size=size))
        for size in (64, 37)
    )
    assert whole.metrics["labels"]["samples"] == pytest.approx({"maize": 300, "other": 300}, abs=50)
    xr.testing.assert_identical(open_map(whole.output), open_map(tiled.output))
    expected = np.where(farm.truth == "maize", "maize", "other")
    assert (names_in(open_map(whole.output).crop) == expected).mean() > 0.95


def test_four_cells_and_two_utm_zones_leave_no_gap(tmp_path):
    ground = GeoBox.from_bbox((5.993, 49.995, 6.007, 50.005), resolution=0.0001)

    def tile(box, crs):
        near = GeoBox.from_bbox(box, resolution=0.0001).to_crs(crs, resolution=20)
        return near.zoom_to(resolution=10)

    tiles = {
        "31UGR": tile((5.993, 49.995, 6.001, 50.005), 32631),
        "32ULA": tile((5.999, 49.995, 6.007, 50.005), 32632),
    }
    farm = Farm.simulate(tmp_path, grid=ground, tiles=tiles, bands=("red", "nir", "swir16"))
    area = [5.994, 49.996, 6.0062, 50.004]
    changes = {"area": area, "cells": {"size": 1, "buffer": 0.001}}
    whole, tiled = (
        pipelines.run(farm.recipe(tmp_path / str(size), tile_size=size, **changes))
        for size in (128, 51)
    )
    stored = open_map(whole.output)
    xr.testing.assert_identical(stored, open_map(tiled.output))
    assert whole.metrics["map"]["cells"] == dict.fromkeys(
        ["N49E5", "N50E5", "N49E6", "N50E6"], "local"
    )
    assert len(list((tmp_path / "128/models").glob("N*"))) == 4

    grid = stored.odc.geobox
    assert grid.crs.epsg == 32632
    centres = gpd.points_from_xy(*(v.ravel() for v in np.meshgrid(stored.x, stored.y)), crs=32632)
    within = centres.to_crs(4326).within(shapely.box(*area)).reshape(grid.shape)
    assert 0.8 < within.mean() < 1
    np.testing.assert_array_equal(stored.crop != 255, within)
    truth = farm.landscape.crops[farm.landscape.fields_on(grid)]
    assert (names_in(stored.crop) == truth)[within].mean() > 0.85


def test_pixels_never_seen_clear_are_nodata(tmp_path):
    farm = Farm.simulate(tmp_path)
    for path in tmp_path.glob("*/scl.tif"):
        with rasterio.open(path, "r+", IGNORE_COG_LAYOUT_BREAK="YES") as file:
            file.write(np.full((3, 32), 9, "uint8"), 1, window=((0, 3), (0, 32)))
    features = {"composites": {"bands": ["ndvi"]}}
    stored = open_map(pipelines.run(farm.recipe(tmp_path / "out", features=features)).output)
    np.testing.assert_array_equal((stored.crop == 255).mean("x"), np.arange(64) < 6)
    np.testing.assert_array_equal(stored.confidence.isnull(), stored.crop == 255)


@pytest.fixture(scope="module")
def elsewhere(tmp_path_factory):
    """Other fields in another cell, in 2020 and 2021."""
    grid = GeoBox.from_bbox((400_000, 4_500_000, 400_480, 4_500_480), "EPSG:32615", resolution=10)
    return Farm.simulate(tmp_path_factory.mktemp("far"), grid=grid, years=(2020, 2021), seed=1)


def test_a_saved_model_maps_other_years_and_places_without_labels(first, elsewhere, tmp_path):
    saved = {"path": f"{first.output}/models"}
    recipe = elsewhere.recipe(tmp_path, time="2020/2021", labels=None, features=None, model=saved)
    result = pipelines.run(recipe)
    crop = open_map(result.output).crop
    assert (crop.dims, crop.year.values.tolist()) == (("year", "y", "x"), [2020, 2021])
    assert (names_in(crop) == elsewhere.truth).mean(axis=(1, 2)).min() > 0.9
    assert (tmp_path / "cog/crop_2021.tif").exists()
    assert result.metrics["validation"] is None
    assert any("accuracy there is unknown" in warning for warning in result.metrics["warnings"])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"time": "2021-04/2021-10"}, "must cover 2021-01-01/2021-12-31"),
        ({"features": {"harmonics": {"bands": ["nir"], "order": 2}}}, "needs the features ndvi_c"),
        ({"season_start": "02-01", "time": 2020}, "must cover|from 01-01"),
    ],
)
def test_a_saved_model_refuses_other_months_and_features(
    first, elsewhere, tmp_path, changes, message
):
    usual = {"time": 2021, "labels": None, "features": None, "model": {"path": first.output}}
    with pytest.raises(cubes.InputError, match=message):
        pipelines.run(elsewhere.recipe(tmp_path / "out", **usual | changes))
    assert not (tmp_path / "out").exists()


def test_labels_train_in_their_own_season_alone(elsewhere, tmp_path):
    fields = elsewhere.landscape.fields()
    wrong = fields.assign(crop="rice", year=2019)
    pd.concat([fields.assign(year=2021), wrong]).to_file(tmp_path / "dated.gpkg")
    labels = {"path": tmp_path / "dated.gpkg", "per_polygon": 10}
    result = pipelines.run(elsewhere.recipe(tmp_path / "out", time="2020/2021", labels=labels))
    assert sum(result.metrics["labels"]["samples"].values()) == 10 * len(fields)
    assert result.metrics["labels"]["dropped"] == {"of other seasons": len(fields)}
    assert (names_in(open_map(result.output).crop) == elsewhere.truth).mean() > 0.9


def test_imagery_is_read_once_and_a_lost_copy_of_its_features_changes_nothing(
    farm, first, tmp_path, monkeypatch
):
    reads, read = Counter(), Reader.read

    def counted(reader, asset, *arguments):
        reads[asset.href] += 1
        return read(reader, asset, *arguments)

    monkeypatch.setattr(Reader, "read", counted)
    pipelines.run(farm.recipe(tmp_path / "once"))
    assert set(reads.values()) == {1}
    assert not (tmp_path / "once/work/features").exists()

    pipelines.run(farm.recipe(tmp_path / "cut"), stage="sample")
    (kept,) = (tmp_path / "cut/work/features").glob("*.f32")
    kept.write_bytes(kept.read_bytes()[:-400])
    again = pipelines.run(farm.recipe(tmp_path / "cut"))
    xr.testing.assert_identical(open_map(again.output), open_map(first.output))
