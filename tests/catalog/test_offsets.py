"""Sentinel-2's offset, from recorded metadata through simulated pixels to a run's metrics."""

import json
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
import rasterio

import cubes
import pipelines
from cubes.catalog import sentinel2
from cubes.catalog.items import parse_item
from cubes.cube.mosaic import DARK_BANDS
from pipelines.demo.sentinel2 import write_catalog
from tests.support.farm import open_map
from tests.support.items import make_item, utm_grid
from tests.support.recorded import recorded, with_pixels

FLAG = "earthsearch:boa_offset_applied"
TRUE_RED = np.array([[300, 800], [1500, 4000]], "uint16")
CLEAR = np.uint8(4)
KEYS = {"earth": ("red", "scl"), "plane": ("B04", "SCL"), "cdse/": ("B04_10m", "SCL_20m")}
LEGACY = "earth-search/sentinel-2-l2a/*13TDE*"


def scene(shared, folder, pattern, added, **properties):
    item, (red, scl) = recorded(shared, pattern), KEYS[pattern[:5]]
    item["properties"] = {
        key: value for key, value in (item["properties"] | properties).items() if value is not None
    }
    return with_pixels(item, folder, {red: TRUE_RED + added, scl: CLEAR})


def red_of(items, **options):
    return cubes.load(items, bands=["red"], **options)["red"].values


@pytest.mark.parametrize(
    ("pattern", "added", "why"),
    [
        ("planetary-computer/sentinel*/*T32TMT*", 0, "before baseline 04.00"),
        ("planetary-computer/sentinel*/*T24XWR*", 1000, "04.00 or later"),
        ("cdse/sentinel*/*20200301*", 1000, "declares"),
        ("earth-search/sentinel-2-c1*/*T13TDE*", 1000, "declares"),
        ("earth-search/sentinel-2-l2a/*32TMT_20200302_0*", 0, "before baseline 04.00"),
        ("earth-search/sentinel-2-l2a/*32TMT_20200302_1*", 0, "already subtracted"),
    ],
)
def test_each_providers_numbers_become_the_same_reflectance(shared, tmp_path, pattern, added, why):
    item = scene(shared, tmp_path, pattern, added)
    np.testing.assert_allclose(red_of([item])[0], TRUE_RED / 1e4, rtol=1e-6)
    assert why in json.loads(cubes.load([item]).attrs["offsets"])[item["id"]]


@pytest.mark.parametrize(("flag", "added"), [(True, 0), (False, 0), (False, 1000)])
def test_report_1_a_declared_offset_is_not_taken_on_trust(shared, tmp_path, flag, added):
    item = scene(shared, tmp_path, LEGACY, added, **{FLAG: flag})
    assert item["assets"]["red"]["raster:bands"][0]["offset"] == -0.1
    np.testing.assert_allclose(red_of([item])[0], TRUE_RED / 1e4, rtol=1e-6)


def test_an_item_of_the_older_bucket_that_has_lost_its_flag_is_doubted(shared):
    item = recorded(shared, LEGACY)
    del item["properties"][FLAG]
    assert parse_item(item).offset_rule == sentinel2.DOUBTFUL


def test_a_doubt_is_settled_on_the_whole_scene_so_bright_chunks_agree(shared, tmp_path):
    item = scene(shared, tmp_path, LEGACY, 0, **{FLAG: False})
    np.testing.assert_allclose(red_of([item], chunks=1)[0], TRUE_RED / 1e4, rtol=1e-6)


def test_a_doubtful_scene_of_snow_is_not_passed_off_as_checked(tmp_path, caplog):
    properties = {"s2:processing_baseline": "04.00", FLAG: False}
    red_of([make_item(tmp_path, "snowy", {"red": 1200, "scl": 11}, properties=properties)])
    assert "offset of snowy could not be checked" in caplog.text


@pytest.mark.slow
def test_dark_pixels_of_real_scenes_give_the_right_offset_or_admit_doubt(shared):
    verdicts = Counter()
    for folder in (shared / "scenes").glob("belgium-*"):
        for item in cubes.search(folder / "items.json"):
            *bands, classes = (read(item.assets[key].href) for key in (*DARK_BANDS, "scl"))
            for added, right in ((0, 0), (1000, -0.1)):
                stored = [np.where(band > 0, band + added, 0) for band in bands]
                offset, rule = sentinel2.offset_from_pixels(stored, classes)
                verdicts["unsure" if rule == sentinel2.INCONCLUSIVE else offset == right] += 1
    print(verdicts)
    assert verdicts[False] == 0
    assert verdicts[True] > 0.8 * verdicts.total()


def read(path):
    with rasterio.open(path) as file:
        return file.read(1)


def test_report_2_baselines_are_harmonised_before_they_are_mosaicked(tmp_path):
    def half(name, left, stored, baseline):
        properties = {"s2:processing_baseline": baseline}
        layers = {"B04": stored, "SCL": 4}
        return make_item(tmp_path, name, layers, grid=utm_grid(left=left), properties=properties)

    red = red_of([half("old", 500_000, 800, "03.01"), half("new", 500_060, 1800, "04.00")])
    np.testing.assert_allclose(red, np.full((1, 8, 14), 0.08), rtol=1e-6)


def restate(item, source, folder, change, properties):
    """A copy of a simulated scene with other stored numbers and metadata."""
    for key, asset in item["assets"].items():
        with rasterio.open(source / asset["href"]) as file:
            profile, values = file.profile, file.read(1)
        asset["href"] = str(folder / f"{item['id']}-{key}.tif")
        with rasterio.open(asset["href"], "w", **profile) as file:
            file.write(values if key == "scl" else change(values), 1)
    item["properties"] |= properties


@pytest.mark.slow
def test_every_case_gives_the_same_map_and_is_recorded_in_the_metrics(farm, tmp_path):
    items = list(map(dict, json.loads(farm.catalog.read_text())["features"]))
    usable = [item for item in items if item["properties"]["eo:cloud_cover"] < 50]
    cases = {
        "already subtracted": (-1000, {FLAG: True}),
        "before baseline": (-1000, {"s2:processing_baseline": "02.14", FLAG: False}),
        "far below 1000": (-1000, {FLAG: False}),
        "just above 1000": (0, {FLAG: False}),
    }
    summer = sorted(usable, key=lambda item: abs(int(item["id"][14:16]) - 6))
    for item, (shift, properties) in zip(summer, cases.values(), strict=False):
        restate(item, farm.catalog.parent, tmp_path, lambda v, by=-shift: v - by, properties)
    for asset in (asset for item in items for asset in item["assets"].values()):
        asset["href"] = str(farm.catalog.parent / asset["href"])
    older = summer[-1] | {"id": summer[-1]["id"].replace("_0_", "_9_")}
    older["properties"] = older["properties"] | {"s2:processing_baseline": "02.14"}
    mixed = replace(farm, catalog=write_catalog(tmp_path, [*items, older]))

    imagery = pipelines.run(mixed.recipe(tmp_path / "mixed")).metrics["imagery"]
    pipelines.run(farm.recipe(tmp_path / "plain"))
    assert open_map(tmp_path / "mixed").equals(open_map(tmp_path / "plain"))
    for item, words in zip(summer, cases, strict=False):
        assert [ids for why, ids in imagery["offsets"].items() if words in why] == [[item["id"]]]
    assert imagery["duplicates"] == {older["id"]: summer[-1]["id"]}


@pytest.mark.slow
def test_a_doubt_that_no_dark_pixel_settles_is_a_warning_in_the_metrics(farm, tmp_path):
    items = json.loads(farm.catalog.read_text())["features"]
    for asset in (asset for item in items for asset in item["assets"].values()):
        asset["href"] = str(farm.catalog.parent / asset["href"])
    bright = min(items, key=lambda item: item["properties"]["eo:cloud_cover"])
    restate(bright, tmp_path, tmp_path, lambda values: values.clip(2500), {FLAG: False})
    recipe = replace(farm, catalog=write_catalog(tmp_path, items)).recipe(tmp_path / "out")
    metrics = pipelines.run(recipe).metrics
    assert [text for text in metrics["warnings"] if bright["id"] in text and "by 0.1" in text]
