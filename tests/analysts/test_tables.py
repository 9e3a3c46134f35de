import csv
import shutil
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio.features
import shapely
import xarray as xr
import yaml
from odc.geo.xr import xr_coords
from scipy.spatial.distance import pdist

import cubes
import pipelines
from cubes.assess.suspects import find_suspects
from cubes.finishing import fields as field_tallies
from cubes.finishing import suggestions
from cubes.labels.legend import Legend
from pipelines.demo.landscape import square_grid
from tests.analysts.conftest import HOSTILE, MISLABELLED
from tests.resume.outputs import redone, units

GRID = square_grid(40)


def dataset(**layers):
    return xr.Dataset(layers, xr_coords(GRID))


def discs():
    x, y = GRID.affine @ (np.array([8, 14, 30, 40.5, 90]), np.array([8, 12, 25, 5, 90]))
    return gpd.GeoDataFrame(
        {"id": range(5)}, geometry=shapely.buffer(shapely.points(x, y), 63), crs=str(GRID.crs)
    )


def test_overlapping_fields_get_what_gdals_masks_give(monkeypatch):
    monkeypatch.setattr(field_tallies, "_BLOCK", 16)
    rng, legend = np.random.default_rng(0), Legend(("a", "b", "c"))
    codes = rng.choice(np.array([0, 1, 2, 255], "uint8"), (40, 40))
    heights = np.where(codes == 255, np.nan, rng.uniform(0, 30, (2, 40, 40))).astype("float32")
    layers = dataset(crop=(("y", "x"), codes, legend.attrs), height=(("year", "y", "x"), heights))
    layers = layers.assign_coords(year=[2020, 2021]).chunk(x=25)
    crops, tall = (cubes.summarise_fields(layers, discs().to_crs(4326), layer=n) for n in layers)
    for number, disc in enumerate(discs().geometry[:4]):
        held = rasterio.features.rasterize([disc], (40, 40), transform=GRID.affine) > 0
        counts = np.bincount(codes[held], minlength=3)[:3]
        assert crops["map_pixels"][number] == held.sum()
        assert crops["mapped_crop"][number] == legend.names[counts.argmax()]
        assert crops["mapped_crop_share"][number] == round(counts.max() / held.sum(), 4)
        assert tall["mean_height_2021"][number] == pytest.approx(
            np.nanmean(heights[1][held]), abs=1e-5
        )
        assert tall["mean_height_2020_share"][number] == round(counts.sum() / held.sum(), 4)
    assert crops["on_map"].round(1).tolist() == [1, 1, 1, 0.4, 0]
    assert (crops["mapped_crop"].isna()[4], tall["mean_height_2020"].isna()[4]) == (True, True)


def test_useless_fields_are_refused_before_a_run_begins(farm, tmp_path):
    far, points = discs().translate(9e4), discs().centroid
    for shapes, message in ((far, "No field lies on the map"), (points, "enclose nothing")):
        shapes.to_file(tmp_path / "fields.gpkg")
        with pytest.raises(cubes.InputError, match=message):
            pipelines.run(farm.recipe(tmp_path / "out", fields=tmp_path / "fields.gpkg"))
        assert not (tmp_path / "out").exists()


def test_a_runs_tables_equal_pythons_and_hold_no_formula(hostile, farm):
    recipe, result = hostile
    tables, layers = Path(result.output, "tables"), cubes.open_map(result.output)
    stored = gpd.read_parquet(tables / "fields.parquet")
    expected = cubes.summarise_fields(layers, recipe["fields"]).reset_index(drop=True)
    pd.testing.assert_frame_equal(stored, expected, check_like=True)
    assert (stored["mapped_crop"] == gpd.read_file(farm.fields)["crop"].map(HOSTILE)).mean() > 0.9
    assert stored["map_pixels"].sum() == 64 * 64
    places = cubes.suggest_labels(layers, count=5, spacing=4).drop(columns="geometry")
    pd.testing.assert_frame_equal(pd.read_csv(tables / "suggested_labels.csv"), places)
    cells = [
        cell
        for file in tables.glob("*.csv")
        for row in csv.reader(file.open(encoding="utf-8-sig"))
        for cell in row
    ]
    assert f"'{HOSTILE['grass']}" in cells
    assert not [cell for cell in cells if cell.startswith("=")]


def test_tables_are_added_to_a_finished_run_and_follow_their_keys(hostile, tmp_path):
    recipe, result = hostile
    out = shutil.copytree(result.output, tmp_path / "out")
    before, file = units(out), out / "tables/suggested_labels.csv"
    for count in (2, 5):
        pipelines.run(recipe | {"output": out, "suggest_labels": {"count": count, "spacing": 4}})
        assert len(pd.read_csv(file)) == count
        assert yaml.safe_load((out / "recipe.yaml").read_text())["suggest_labels"]["count"] == count
    assert all(unit.startswith("export.suggestions") for unit in redone(before, out))


def test_the_mislabelled_fields_are_the_prime_suspects(hostile, steps):
    recipe, result = hostile
    table = pd.read_csv(f"{result.output}/tables/suspect_labels.csv")
    listed = gpd.GeoSeries.from_xy(table["longitude"], table["latitude"], crs=4326)
    fields = gpd.read_file(recipe["fields"]).to_crs(4326).geometry[MISLABELLED].union_all()
    for points in (listed, cubes.suspect_labels(steps[-1])):
        assert points[:3].within(fields).sum() == 2
    with pytest.raises(cubes.InputError, match="comes from `train`"):
        cubes.suspect_labels(cubes.load_model(result.output))


def test_a_suspect_needs_a_majority_and_a_class_that_could_be_learnt():
    held = pd.DataFrame(
        {
            "group": [1, 1, 1, 1, 2, 2, 3, -1, -1],
            "label": list("aaaaaarab"),
            "predicted": list("bbbaababb"),
            "probability": [0.6, 0.9, 0.5, 0.8, 0.9, 0.9, 1, 0.7, 0.9],
        }
    ).assign(year=2020, lon=range(9), lat=0)
    found = find_suspects(held, unlearnt=["r"])
    assert found[["longitude", "share", "score"]].values.tolist() == [[7, 1, 0.7], [1, 0.75, 0.5]]


def test_suggestions_are_doubtful_patches_not_edges_and_keep_their_distance(monkeypatch):
    confidence = np.random.default_rng(0).uniform(0.9, 1, (40, 40)).astype("float32")
    confidence[:, 20], confidence[4:7, 30:33], confidence[15:18, 2:5] = 0.2, 0.6, 0.4
    confidence[30:, :10] = np.nan
    layers = dataset(confidence=(("y", "x"), confidence))
    places = cubes.suggest_labels(layers, count=8, spacing=5)
    points = places.to_crs(str(GRID.crs))
    pixels = np.floor(~GRID.affine @ (points.geometry.x.values, points.geometry.y.values))[::-1].T
    assert (pixels[:2].tolist(), places["doubt"][:2].tolist()) == ([[16, 3], [5, 31]], [0.6, 0.4])
    assert pdist(pixels, "chebyshev").min() > 5
    monkeypatch.setattr(suggestions, "_BLOCK", 13)
    assert cubes.suggest_labels(layers.chunk(9), count=8, spacing=5).equals(places)
