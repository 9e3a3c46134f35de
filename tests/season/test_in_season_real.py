"""The product on real MODIS."""

from datetime import datetime, timedelta

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cubes
import pipelines
from cubes.geometry import centres
from pipelines.demo.modis import SINUSOIDAL, modis_grid, write_composite
from pipelines.demo.sentinel2 import write_catalog
from tests.support.farm import cropcubes, names_in, open_map

pytestmark = pytest.mark.slow

COMMON = {"product": "in-season", "season_start": "09-01", "cluster": {"workers": 0}}


def mapped_at(output, points):
    """The class at each point, by date."""
    stack = open_map(output)
    points = points.to_crs(stack["spatial_ref"].attrs["crs_wkt"]).geometry
    at = {"x": xr.DataArray(points.x.values), "y": xr.DataArray(points.y.values)}
    return names_in(stack.crop.sel(at, method="nearest"))


def test_the_mato_grosso_series_reach_the_targets(shared, tmp_path):
    """The 1,892 series are laid side by side as the pixels of one season, and 70% labelled."""
    table = pd.read_parquet(shared / "series/mato-grosso-modis.parquet")
    series, names = table["NDVI"].to_numpy().reshape(-1, 23), table["label"].to_numpy()[::23]
    grid, items = modis_grid(44)[:43], []
    for step, day in enumerate([*range(256, 365, 16), *range(0, 241, 16)]):
        start = datetime(2013 + (day < 256), 1, 1) + timedelta(day)
        items.append(write_composite(tmp_path, "MOD", start, grid, series[:, step].reshape(43, 44)))
    spots = gpd.points_from_xy(*centres(grid, *np.divmod(np.arange(len(names)), 44)))
    points = gpd.GeoDataFrame({"label": names}, geometry=spots, crs=SINUSOIDAL)
    train = points.sample(frac=0.7, random_state=0)
    train.to_file(tmp_path / "train.gpkg")
    test, scores = points.drop(train.index), {}
    recipe = COMMON | {"imagery": str(write_catalog(tmp_path, items)), "time": 2013}
    recipe |= {"as_of": ["2014-03-25", "2014-08-31"]}
    labels = {"path": str(tmp_path / "train.gpkg"), "column": "label"}
    pipelines.run(recipe | {"labels": labels, "method": "boosted", "output": tmp_path / "boosted"})
    saved = {"model": {"path": tmp_path / "boosted"}, "method": "clusters"}
    pipelines.run(recipe | saved | {"output": tmp_path / "clusters"})
    for method in ("clusters", "boosted"):
        scores[method] = (mapped_at(tmp_path / method, test) == test["label"].values).mean(axis=1)
    print(scores)
    assert (scores["clusters"] >= [0.68, 0.78]).all()
    assert scores["boosted"][1] >= 0.88


def test_the_mato_grosso_scene_with_the_required_keys(shared, tmp_path):
    folder = shared / "scenes/mato-grosso"
    labels = {"path": str(folder / "samples.csv"), "column": "label"}
    keys = {"imagery": str(folder / "items.json"), "time": "2007/2012", "labels": labels}
    result = pipelines.run(COMMON | keys | {"output": tmp_path})
    points = cubes.read_labels(labels["path"], column="label")
    by_season = mapped_at(tmp_path, points)
    own = by_season[pd.to_datetime(points["from"]).dt.year - 2007, np.arange(len(points))]
    validation = result.metrics["validation"]
    print((own == points["label"]).mean(), validation["overall_accuracy"], validation["samples"])
    # At the training points this shows that labels, seasons and pixels meet.
    assert (own == points["label"]).mean() > 0.9
    assert validation["test_years"] == [2012]
    assert validation["overall_accuracy"] > 0.7
    assert (open_map(tmp_path).crop != 255).mean() > 0.98


def test_the_indexed_sinop_rasters(shared, tmp_path):
    folder = shared / "rasters/sinop-modis"
    assert cropcubes("index", folder / "2013_2014", "-o", tmp_path).returncode == 0
    labels = {"path": str(folder / "samples_sinop_crop.csv"), "column": "label"}
    keys = {"imagery": str(tmp_path / "items.json"), "time": 2013, "labels": labels}
    dates = {"as_of": ["2014-01-31", "2014-08-31"], "output": tmp_path / "out"}
    result = pipelines.run(COMMON | keys | dates)
    assert result.metrics["map"]["dates"]["2014-01-31"]["last_observed"] == "2014-01-16"
    points = cubes.read_labels(labels["path"], column="label")
    right = (mapped_at(result.output, points)[1] == points["label"]).mean()
    print(right, result.metrics["validation"]["overall_accuracy"], result.metrics["phenoregions"])
    assert right > points["label"].value_counts(normalize=True).max() + 0.2
    assert (open_map(result.output).crop[1] != 255).mean() > 0.98
