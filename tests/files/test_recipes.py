"""Recipes as editors save them, and users' files through a whole run."""

import json
from pathlib import Path

import geopandas as gpd
import pandas as pd
import pytest
import rasterio
import yaml

import cubes
import pipelines
from pipelines.recipes import read_recipe
from tests.support.farm import CROPS, names_in, open_map

RECIPE = """product: crop-type
imagery:
  catalog: ~/items.json  # café
time: 2019
labels:
  path: ~/fields.csv
output: ~/out
"""


@pytest.fixture
def points(farm):
    fields = gpd.read_file(farm.fields)
    spots = fields.centroid.to_crs(4326)
    return pd.DataFrame({"crop": fields["crop"], "lat": spots.y, "lon": spots.x})


@pytest.mark.parametrize(
    "content",
    [
        RECIPE.replace("\n", "\r\n").encode("utf-8-sig"),
        RECIPE.encode("utf-16"),
        RECIPE.encode("cp1252"),
        RECIPE.replace("\n  ", "\n\xa0\xa0").replace(": ", ":\t").encode(),
    ],
)
def test_a_recipe_from_any_editor(tmp_path, monkeypatch, content):
    monkeypatch.setenv("HOME", str(tmp_path))
    for name in ("items.json", "fields.csv", "recipe.yaml"):
        (tmp_path / name).write_bytes(content)
    recipe = read_recipe("~/recipe.yaml")
    assert (recipe.labels.path, recipe.output) == (f"{tmp_path}/fields.csv", f"{tmp_path}/out")
    assert str(recipe.period("01-01")) == "2019-01-01/2019-12-31"


def test_names_in_any_script_reach_every_legend(farm, points, tmp_path):
    names = dict(zip(CROPS, ["玉米", "озимая пшеница", "NA"], strict=True))
    codes = {crop: code for code, crop in enumerate(CROPS)}
    rows = points.assign(crop=points["crop"].map(codes), date="01/06/2023")
    rows.loc[0, "lat"] = None
    rows = rows.rename(columns={"lat": "N", "lon": "O"})
    rows.to_csv(tmp_path / "a.csv", sep=";", decimal=",", encoding="utf-16")
    legend = "code;name\n" + "".join(f"{codes[crop]};{names[crop]}\n" for crop in CROPS)
    (tmp_path / "legend.csv").write_text(legend, "gb18030")
    for layer in ("all", "copy"):
        gpd.read_file(farm.fields).to_file(tmp_path / "area.gpkg", layer=layer)
    labels = {"path": tmp_path / "a.csv", "coordinates": ["O", "N"], "day_first": True}
    labels["legend"] = {"path": tmp_path / "legend.csv", "encoding": "gb18030"}
    area = {"path": tmp_path / "area.gpkg", "layer": "all"}
    run = pipelines.run(farm.recipe(tmp_path / "out", labels=labels, area=area))

    output, expected = Path(run.output), sorted(names.values())
    crop = open_map(output).crop
    assert crop.attrs["class_names"] == expected
    assert (names_in(crop) == pd.DataFrame(farm.truth).map(names.get).values).mean() > 0.8
    with rasterio.open(output / "cog/crop.tif") as file:
        assert file.tags(1)["flag_meanings"] == "NA озимая_пшеница 玉米"
    asset = json.loads((output / "item.json").read_bytes())["assets"]["crop"]
    for name in expected:
        assert f'"title": "{name}"' in json.dumps(asset, ensure_ascii=False)
    assert run.metrics["labels"]["dropped"]["without a geometry"] == 1
    assert yaml.safe_load((output / "recipe.yaml").read_bytes())["area"]["layer"] == "all"
    assert pipelines.run(output / "recipe.yaml").metrics == run.metrics


def test_labels_that_would_hit_the_area_swapped_say_so(farm, points, tmp_path):
    path = tmp_path / "a.csv"
    points.rename(columns={"lat": "lon", "lon": "lat"}).to_csv(path)
    message = "latitude and longitude swapped.*`swap_xy: true`"
    with pytest.raises(cubes.InputError, match=message):
        pipelines.run(farm.recipe(tmp_path / "out", labels={"path": path}))
    features = cubes.harmonics(cubes.load(cubes.search(farm.catalog)), bands=["nir"], order=2)
    with pytest.raises(cubes.InputError, match=message):
        cubes.sample(features, cubes.read_labels(path))
    assert len(cubes.sample(features, cubes.read_labels(path, swap_xy=True))) == len(points)

    points.assign(lat=points["lat"] - 20).to_csv(path)
    with pytest.raises(cubes.InputError, match=r"No labels lie inside the area and time \("):
        cubes.sample(features, cubes.read_labels(path))
