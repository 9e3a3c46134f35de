"""The product on simulated MODIS."""

import json
import shutil
from datetime import date, datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rasterio
import yaml

import cubes
import pipelines
from cubes.files.storage import locate
from cubes.models.phenology import SeasonModel
from pipelines.demo.in_season import FINE
from pipelines.demo.landscape import CROPS
from pipelines.demo.modis import modis_grid, write_composite
from pipelines.demo.sentinel2 import write_asset, write_catalog
from pipelines.in_season import clustering
from tests.support.farm import names_in, open_map

LAST_DAY = "2023-07-11"  # Of the composite that starts on 26 June.


def true_codes(area, year):
    with rasterio.open(area.folder / f"crops/{year}.tif") as file:
        return file.read(1)


def same_pixels(first, second):
    return all(np.array_equal(first[n], second[n], equal_nan=True) for n in first.data_vars)


def scrambled(area, folder, after, change=lambda item: item):
    """A catalog in which every composite that ends after a day is noise."""
    rng, items = np.random.default_rng(0), []
    for item in area.items():
        start = datetime.fromisoformat(item["properties"]["start_datetime"][:10])
        if item["properties"]["end_datetime"][:10] > after:
            noise = rng.random((40, 40))
            item = write_composite(folder, "MOD", start, modis_grid(40), noise, noise < 0)
        items.append(change(item))
    return str(write_catalog(folder, items))


def test_a_year_that_was_not_trained_on_is_mapped_as_it_grows(area, trained):
    stack, metrics = open_map(trained.output), trained.metrics
    assert (stack.crop.dims, stack.phenoregion.dtype) == (("date", "y", "x"), "uint16")
    truth = np.array(["", *CROPS])[true_codes(area, 2023)[2::FINE, 2::FINE]]
    march, july = names_in(stack.crop)
    assert (march[truth == "maize"] == "").mean() > 0.8
    assert (july == truth).mean() > 0.6
    assert metrics["map"]["dates"]["2023-07-20"]["last_observed"] == LAST_DAY
    assert not any("hindcast" in warning for warning in metrics["warnings"])
    areas = pd.read_csv(f"{trained.output}/tables/regions.csv").groupby("date")["mapped_km2"].sum()
    assert areas["2023-07-20"] == pytest.approx((july != "").sum() * 0.231656**2, 0.01)


def test_ecoregions_beat_one_pooled_model_in_a_held_out_year(trained):
    validation = trained.metrics["validation"]
    own, pooled = (validation["methods"][m]["overall_accuracy"] for m in ("clusters", "pooled"))
    assert validation["test_years"] == [2022]
    assert own > pooled + 0.05
    earliest = pd.read_csv(f"{trained.output}/tables/earliest.csv")
    days = earliest.query("method == 'clusters' and accuracy == 'producers_accuracy'")
    days = days.pivot(index="region", columns="class", values="day")
    assert len(days) == 2
    assert (days["winter wheat"] < days["maize"]).all()


def test_labels_are_counted_at_their_own_resolution(area, trained):
    table = pd.read_csv(f"{trained.output}/tables/phenoregions.csv").query("region == 'pooled'")
    counts = np.bincount(np.ravel([true_codes(area, year) for year in (2021, 2022)]))[1:]
    assert table.groupby("class")["count"].sum().to_dict() == dict(zip(CROPS, counts, strict=True))


@pytest.mark.parametrize(
    ("smoothing", "method"),
    [
        ("none", "clusters"),
        pytest.param("whittaker", "boosted", marks=pytest.mark.slow),
        pytest.param("savitzky-golay", "clusters", marks=pytest.mark.slow),
    ],
)
def test_nothing_observed_after_a_date_reaches_its_map(area, trained, tmp_path, smoothing, method):
    model = trained.output
    if smoothing != "none":
        keys = {"features": {"series": {"smoothing": smoothing}}, "model": {"trees": 3}}
        keys |= {"method": method, "time": 2022, "as_of": "2022-01-20", "regions": None}
        model = pipelines.run(area.recipe(tmp_path / "model", **keys)).output
    dates, catalog = ["2023-07-10", LAST_DAY], scrambled(area, tmp_path, "2023-07-10")
    true = open_map(pipelines.run(area.reusing(model, tmp_path / "a", as_of=dates)).output)
    pipelines.run(area.reusing(model, tmp_path / "b", as_of=dates, imagery=catalog))
    changed = open_map(tmp_path / "b")
    assert 0.3 < (true.crop[0] != 255).mean() < 1  # The green-up test is at work.
    assert same_pixels(true.isel(date=0), changed.isel(date=0))
    assert (true.phenoregion[1] != changed.phenoregion[1]).mean() > 0.2


def test_a_composite_with_a_bare_date_still_counts_from_its_last_day(area, trained, tmp_path):
    def as_indexed(item):
        times = item["properties"]
        times["datetime"] = times.pop("start_datetime")
        del times["end_datetime"]
        assets = {
            key.split("days_")[1].removeprefix("pixel_"): a for key, a in item["assets"].items()
        }
        return item | {"id": times["datetime"], "collection": "mine", "assets": assets}

    catalog = scrambled(area, tmp_path, "2023-07-20", as_indexed)
    recipe = area.reusing(trained.output, tmp_path / "out", imagery=catalog, as_of="2023-07-20")
    result = pipelines.run(recipe)
    assert same_pixels(open_map(result.output), open_map(trained.output).isel(date=[1]))
    assert any("16-day composites" in warning for warning in result.metrics["warnings"])


@pytest.mark.parametrize("zarr", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_later_dates_are_searched_for_and_appended(area, trained, tmp_path, zarr):
    def run(dates, until):
        items = [item for item in area.items() if item["properties"]["end_datetime"] < until]
        keys = {"imagery": str(write_catalog(tmp_path, items)), "formats": {"zarr": zarr}}
        return pipelines.run(area.reusing(trained.output, tmp_path / "out", as_of=dates, **keys))

    run("2023-03-01", "2023-03-02")
    files = [*tmp_path.glob("out/models/*"), *tmp_path.glob("out/cog/*")]
    files += [file for file in tmp_path.glob("out/map.zarr/crop/**/*0") if file.is_file()]
    stamps = [file.stat().st_mtime_ns for file in files]
    run("2023-07-20", "2023-07-21")
    assert [file.stat().st_mtime_ns for file in files] == stamps
    assert same_pixels(open_map(tmp_path / "out"), open_map(trained.output))

    result = run("2023-01-05", "2023-01-06")  # Before the others, and before any composite ends.
    stack, dates = open_map(result.output), ["2023-01-05", "2023-03-01", "2023-07-20"]
    assert stack["date"].dt.strftime("%F").values.tolist() == dates
    assert (stack.crop[0] == 255).all()
    assert same_pixels(stack.isel(date=[1, 2]), open_map(trained.output))
    assets = json.loads((tmp_path / "out/item.json").read_text())["assets"]
    assert {f"crop_{day}" for day in dates} <= assets.keys()
    assert yaml.safe_load((tmp_path / "out/recipe.yaml").read_text())["as_of"] == dates


def test_a_trained_output_takes_new_dates_without_its_working_files(area, trained, tmp_path):
    output = shutil.copytree(trained.output, tmp_path / "out")
    for name in ("seasons", "clusters", "fits"):
        shutil.rmtree(output / "work" / name)
    with pytest.raises(cubes.InputError, match="2025-06-01 cannot be mapped"):
        pipelines.run(area.recipe(output, as_of="2025-06-01"))
    assert (output / "item.json").exists()
    metrics = pipelines.run(area.recipe(output, as_of=date(2022, 8, 1))).metrics
    assert not (output / "work/seasons").exists()
    assert [entry["hindcast"] for entry in metrics["map"]["dates"].values()] == [True, False, False]
    assert any("2022 are a hindcast" in warning for warning in metrics["warnings"])
    assert pd.read_csv(output / "tables/regions.csv")["date"].nunique() == 3


@pytest.mark.slow
def test_tiles_workers_and_interruptions_change_nothing(area, tmp_path, monkeypatch):
    monkeypatch.setattr(clustering, "_LEAST_SAMPLE", 500)  # So that there are rounds out of core.
    monkeypatch.setattr(clustering, "_MOST_ROUNDS", 3)
    keys = {"method": "boosted", "model": {"trees": 2}}
    whole = pipelines.run(area.recipe(tmp_path / "whole", **keys))
    assert (tmp_path / "whole/work/clusters/final/3.parquet").exists()
    tiled = area.recipe(tmp_path / "tiled", tile_size=24, **keys)
    assert pipelines.run(tiled, stage="cluster").metrics is None
    result = pipelines.run(tiled | {"cluster": {"workers": 2}})
    assert result.metrics["validation"] == whole.metrics["validation"]
    assert same_pixels(open_map(result.output), open_map(whole.output))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"as_of": "2023-02-30"}, "not a date"),
        ({"as_of": "2199-01-01"}, "Nothing has been observed"),
        ({"as_of": "2019-06-01"}, "2019-06-01 cannot be mapped"),
        ({"test_years": [2021, 2022]}, "some, but not all"),
        ({"features": {"harmonics": {}}}, "one band's series"),
        ({"cells": {"count": 3}}, "need `layers`"),
    ],
)
def test_bad_recipes_are_refused_before_anything_is_written(area, tmp_path, changes, message):
    with pytest.raises(cubes.InputError, match=message):
        pipelines.run(area.recipe(tmp_path / "out", **changes))
    assert not (tmp_path / "out").exists()


def test_a_saved_model_refuses_other_uses_and_damage(area, trained, tmp_path):
    for changes in ({"method": "boosted"}, {"season_start": "09-01"}):
        with pytest.raises(cubes.InputError, match="The model"):
            pipelines.run(area.reusing(trained.output, tmp_path / "out", **changes))
    copy = shutil.copytree(Path(trained.output, "models"), tmp_path / "models")
    shutil.copy(copy / "overlaps.parquet", copy / "centres.parquet")
    with pytest.raises(cubes.InputError, match="has changed"):
        SeasonModel.open(locate(copy))


def test_only_cropland_is_counted_and_mapped(area, tmp_path):
    """As CDL codes, the simulated crops' 1 to 4 are crops; the fifth is recoded as forest."""
    codes, grid = true_codes(area, 2022), modis_grid(40)
    write_asset(tmp_path, "cdl.tif", np.where(codes == 5, 141, codes).astype("uint8"), grid, {})
    west = np.tile(np.arange(40) < 20, (40, 1))
    write_asset(tmp_path, "mask.tif", west.astype("uint8"), grid, {})
    keys = {"labels": {"path": str(tmp_path / "cdl.tif"), "legend": "cdl"}, "time": 2022}
    keys |= {"cropland": str(tmp_path / "mask.tif"), "as_of": None, "cells": None, "regions": None}
    result = pipelines.run(area.recipe(tmp_path / "out", **keys))
    counts = result.metrics["labels"]["samples"]
    assert (len(counts), sum(counts.values())) == (4, (codes[:, : 20 * FINE] != 5).sum())
    assert ((open_map(result.output).crop.sel(date="2022-12-31") != 255) == west).all()
