import os

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from affine import Affine
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st
from odc.geo.geobox import GeoBox
from scipy import stats

import cubes
from cubes.assess.drawing import draw_pixels
from cubes.assess.frames import OUTSIDE, rank_blocks
from cubes.assess.pixel_areas import shape_km2
from cubes.geometry import bounds_of
from pipelines.cli import commands
from pipelines.demo.crop_area import fill_sheet, write_raster
from pipelines.demo.landscape import Landscape

GRID = GeoBox((120, 150), Affine(0.01, 0, 125, 0, -0.01, 49), "EPSG:4326")
LAND = Landscape(GRID, crops=("maize", "=rice", "grass", "grass"), field_size=5)
TRUTH = LAND.crops[LAND.field]
LEGEND = {1: "=rice", 2: "grass", 3: "maize"}


@pytest.fixture(scope="module")
def classes(tmp_path_factory):
    """A class map in degrees with a fifth of its fields at random."""
    rng, path = np.random.default_rng(0), tmp_path_factory.mktemp("map") / "classes.tif"
    codes = np.unique(LAND.crops, return_inverse=True)[1] + 1
    codes = np.where(rng.random(len(codes)) < 0.2, rng.permutation(codes), codes)
    write_raster(path, codes[LAND.field].astype("uint8"), GRID)
    return path


@given(st.lists(st.integers(0, 50), min_size=1, max_size=40).filter(any))
def test_each_stratum_is_the_fewest_blocks_that_reach_its_share(amounts):
    crop = np.array(amounts)
    strata = rank_blocks(crop, [0.5, 0.3, 0.15])
    for last, percent in enumerate([50, 80, 95]):
        held = crop[strata <= last]
        assert 100 * held.sum() >= percent * crop.sum() > 100 * (held.sum() - held.min())
        assert held.min() >= crop[strata > last].max(initial=0)
    assert OUTSIDE not in rank_blocks(crop, [0.5, 0.5])


def test_pixels_are_drawn_evenly_across_windows():
    strata, rng = np.array([[0, 1, 0, 0], [OUTSIDE, 0, 0, 1]]), np.random.default_rng(0)
    parts, pixels = [np.s_[0:2, 0:1], np.s_[0:2, 1:4]], np.array([[1, 0], [4, 2]])
    drawn = pd.concat(
        draw_pixels(parts, strata.__getitem__, pixels, [2, 1], rng) for _ in range(300)
    )
    assert (strata[drawn.row, drawn.col] == drawn.stratum).all()
    counts = drawn[drawn.stratum == 0].value_counts()
    assert len(counts) == 5
    assert stats.chisquare(counts).pvalue > 0.01


def test_blocks_have_equal_area_and_the_sheet_its_probabilities(classes, tmp_path):
    options = ["design", str(classes), "-o", str(tmp_path), "--crop", "3", "--blocks", "4"]
    assert CliRunner().invoke(commands, options, catch_exceptions=False).exit_code == 0
    frame, sheet = (gpd.read_file(tmp_path / f"{name}.gpkg") for name in ("frame", "sample"))
    strata = pd.read_csv(tmp_path / "strata.csv", index_col="stratum")
    outlines = frame.segmentize(500).to_crs(4326)
    whole = outlines[outlines.within(shapely.box(*bounds_of(GRID)).buffer(-0.001))]
    assert len(whole) > 50
    assert whole.map(shape_km2).tolist() == pytest.approx([100] * len(whole), rel=1e-5)
    assert strata.crop_share.cumsum().tolist() == pytest.approx([0.5, 0.8, 0.95], abs=0.02)
    own = frame.set_index("psu").geometry[sheet.psu].buffer(0.1)
    assert own.contains(sheet.geometry.to_crs(frame.crs), align=False).all()
    assert not sheet.geometry.duplicated().any()
    first = 4 / strata.N[sheet.stratum].to_numpy()
    expected = first * sheet.groupby("psu").psu.transform("size") / sheet.pixels_in_psu
    assert sheet.inclusion_probability.tolist() == pytest.approx(expected.tolist())
    with pytest.raises(cubes.InputError, match="may have been filled in"):
        cubes.design(classes, tmp_path, crop=3)

    before = (tmp_path / "sample.csv").read_bytes()
    for seed in (0, 1):
        cubes.design(
            classes, tmp_path, crop="Maize", legend=LEGEND, blocks=4, seed=seed, overwrite=True
        )
        assert ((tmp_path / "sample.csv").read_bytes() == before) == (seed == 0)


def test_a_one_stage_sample_reaches_its_precision_from_either_sheet(classes, tmp_path):
    strata = cubes.design(
        classes, tmp_path, one_stage=True, legend=LEGEND, target_se=0.02, users_accuracy=0.85
    )
    assert strata.drawn.sum() == np.ceil(0.85 * 0.15 / 0.02**2)
    assert strata.area_km2.sum() == pytest.approx(
        shape_km2(shapely.box(*bounds_of(GRID))), rel=1e-6
    )
    sheet = gpd.read_file(tmp_path / "sample.gpkg")
    fill_sheet(tmp_path / "sample.csv", TRUTH, GRID)
    result = cubes.estimate(tmp_path / "sample.csv", tmp_path / "strata.csv")
    assert result["overall_accuracy"]["se"] == pytest.approx(0.02, rel=0.2)
    assert set(result["classes"]) == set(LEGEND.values())
    fields = LAND.fields()
    low, high = result["classes"]["=rice"]["area"]["ci95"]
    assert low < fields[fields.crop == "=rice"].geometry.map(shape_km2).sum() < high
    sheet["reference_class"] = sheet.sjoin(fields)["crop"]
    sheet.to_file(tmp_path / "filled.gpkg")
    assert (
        cubes.estimate(tmp_path / "filled.gpkg", tmp_path / "strata.csv")["classes"]
        == result["classes"]
    )


def test_an_area_and_finer_pixels_bound_the_frame(classes, tmp_path):
    box = [125.2, 48.1, 125.9, 48.6]
    strata = cubes.design(
        classes, tmp_path, crop=3, area=box, shares=[60, 40], blocks=3, pixel_size=200
    )
    assert strata.area_km2.sum() == pytest.approx(shape_km2(shapely.box(*box)), rel=1e-3)
    sheet = gpd.read_file(tmp_path / "sample.gpkg")
    assert sheet.within(shapely.box(*box)).all()
    assert sheet.pixels_in_psu.max() > 2500


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "no share from 0 to 1"),
        ({"crop": "maze", "legend": LEGEND}, "Did you mean 'maize'"),
        ({"crop": 9}, "none of the crop"),
        ({"crop": 3, "block_size": 10}, "in metres"),
        ({"crop": 3, "block_size": 1e6}, "One block"),
        ({"crop": 3, "shares": [80, 30]}, "110%"),
        ({"crop": 3, "area": [0, 0, 1, 1]}, "does not overlap"),
        ({"one_stage": True, "blocks": 5}, "--blocks only applies without"),
    ],
)
def test_a_design_that_cannot_work_writes_nothing(classes, tmp_path, options, message):
    with pytest.raises(cubes.InputError, match=message):
        cubes.design(classes, tmp_path / "survey", **options)
    assert not (tmp_path / "survey").exists()


@pytest.mark.slow
def test_repeated_surveys_of_a_landscape_are_unbiased_and_cover(classes, tmp_path):
    fields, found = LAND.fields(), []
    true = fields[fields.crop == "maize"].geometry.map(shape_km2).sum()
    options = {"crop": 3, "shares": [50, 30, 20], "blocks": 5, "overwrite": True}
    for seed in range(int(os.environ.get("CROPCUBES_REPEATS", 60))):
        cubes.design(classes, tmp_path, seed=seed, **options)
        fill_sheet(tmp_path / "sample.csv", TRUTH, GRID)
        area = cubes.estimate(tmp_path / "sample.csv", tmp_path / "strata.csv")["classes"]["maize"][
            "area"
        ]
        found.append([area["estimate"], area["se_two_stage"], *area["ci95"]])
    value, se, low, high = np.array(found).T
    coverage = ((low < true) & (true < high)).mean()
    print(
        f"bias {value.mean() / true - 1:+.1%} +- {stats.sem(value) / true:.1%}, in {coverage:.0%}"
    )
    assert abs(value.mean() - true) < 3 * stats.sem(value)
    assert np.sqrt(np.mean(se**2)) == pytest.approx(value.std(), rel=0.2)
    assert coverage >= 0.92
