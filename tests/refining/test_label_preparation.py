import numpy as np
import pytest
import rasterio
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from rasterio.features import shapes
from scipy import ndimage
from shapely.geometry import shape

from cubes import InputError
from cubes.assess.grids import Curation, Grids, count_by_grid, curate, split_grids
from cubes.features.scaling import Scaling, count_values
from cubes.labels.cleaning import Cleaning
from cubes.labels.codes import read_codes
from cubes.labels.legend import Legend
from cubes.labels.merging import Recoding, common_classes, read_merge_table

coarse_maps = arrays("uint8", (7, 8), elements=st.sampled_from([0, 0, 0, 1, 1, 2, 255]))


def cleaned_class_by_class(labels, erode, speck):
    """With SciPy's binary erosion, and the areas of GDAL's polygons."""
    result = np.full_like(labels, 255)
    for code in set(np.unique(labels)) - {255}:
        mask = ndimage.binary_erosion(labels == code, np.ones((2 * erode + 1,) * 2))
        found = shapes(mask.astype("uint8"), mask, connectivity=8)
        if large := [polygon for polygon, _ in found if shape(polygon).area > speck]:
            result[rasterio.features.rasterize(large, labels.shape) > 0] = code
    return result


@given(coarse_maps, st.integers(1, 3), st.integers(0, 2), st.integers(0, 9))
def test_cleaning_agrees_with_scipy_and_gdal(coarse, zoom, erode, speck):
    labels = coarse.repeat(zoom, 0).repeat(zoom, 1)
    cleaned = Cleaning(erode=erode, speck=speck).apply(labels)
    assert np.array_equal(cleaned, cleaned_class_by_class(labels, erode, speck))


@pytest.mark.parametrize(("length", "kept"), [(4, 0), (5, 5)])
def test_a_thin_group_is_judged_whole_from_either_end_within_the_halo(length, kept):
    labels, cleaning = np.full((21, 30), 255, "uint8"), Cleaning()
    labels[9:12, 10 : 12 + length] = 1
    halo = cleaning.halo
    alone = [
        cleaning.apply(labels[10 - halo : 11 + halo, col - halo : col + halo + 1])[halo, halo]
        for col in range(8, 20)
    ]
    assert alone == cleaning.apply(labels)[10, 8:20].tolist()
    assert alone.count(1) == kept


def test_the_shipped_table_has_the_papers_classes():
    table, cdl = read_merge_table("calcrop21"), read_codes("cdl")
    assert (len(set(table.classes.values())), len(table.non_crop)) == (28, 7)
    assert {int(code) for code in table.classes} <= set(cdl)
    merged = {name: table.class_of(code, name) for code, name in cdl.items()}
    assert merged["Clover/Wildflowers"] == merged["Shrubland"] == merged["Grassland/Pasture"]
    assert merged["Pistachios"] == "Pistachio"
    assert merged["Winter Wheat/Corn"] is None


def test_a_table_by_name_as_a_spreadsheet_saves_it(tmp_path):
    text = "Name;Class;Crop\r\nblé;cereals;Yes\r\norge;cereals;\r\nbois;wood;NO\r\nroute;;\r\n"
    (tmp_path / "t.csv").write_text(text, "utf-8-sig")
    table = read_merge_table(str(tmp_path / "t.csv"))
    merged = [table.class_of(0, name) for name in ("blé", "orge", "bois", "route", "other")]
    assert (merged, table.non_crop) == (["cereals", "cereals", "wood", None, None], ["wood"])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("code,class\n1,a\n1,b\n", "Row 3 .* second class"),
        ("code,class\n1,a\n,b\n", "Row 3 .* no code"),
        ("code,class,crop\n1,a,perhaps\n", "Write yes or no"),
        ("code,class,crop\n1,a,yes\n2,a,no\n", "both a crop and not"),
        ("code,group\n1,a\n", "needs a column 'class'"),
    ],
)
def test_a_contradictory_table_is_refused(tmp_path, text, message):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_merge_table(str(tmp_path / "t.csv"))


def test_classes_are_counted_after_merging():
    merged = {1: "a", 2: "a", 3: "b", 4: None, 3301010101: "c"}
    kept = common_classes({1: 6, 2: 4, 3: 9, 4: 99, 3301010101: 10}, merged, 10)
    codes = np.array([0, 1, 2, 3, 4, 3301010101, 3301010102, np.nan])
    labels = Recoding.keeping(merged, Legend.of(kept)).apply(codes)
    assert labels.tolist() == [255, 0, 0, 255, 255, 1, 255, 255]


def test_a_large_area_gets_the_papers_grids_and_a_small_one_less():
    curation = Curation()
    assert (curation.side(11 * 10_980**2), curation.thresholds(1098)) == (1098, (0.5, 0.5))
    assert (curation.side(64 * 64), curation.thresholds(8)) == (8, (0, 0))
    counts = np.array([[25, 25], [24, 26], [49, 0], [100, 0], [0, 0]])
    kept = curate(counts, np.full(5, 100), np.array([True, False]), 0.5, 0.5)
    assert kept.tolist() == [True, False, False, True, False]


@pytest.mark.parametrize("count", [3, 4, 5])
def test_every_split_gets_a_grid_and_the_only_grid_of_a_class_is_trained_on(count):
    counts = np.array([[9, 0]] * (count - 1) + [[0, 1]])
    splits = split_grids(counts, np.arange(2 * count).reshape(-1, 2))
    assert (set(splits), splits[-1]) == ({0, 1, 2}, 0)


def test_the_real_cdl_is_merged_cleaned_and_split_with_classes_balanced(shared):
    with rasterio.open(shared / "rasters/kansas-cdl/2021_30m_cdls.tif") as file:
        codes = file.read(1)[:400, :400].repeat(3, 0).repeat(3, 1)
    table = read_merge_table("calcrop21")
    merged = {code: table.class_of(code, name) for code, name in read_codes("cdl").items()}
    legend = Legend.of(filter(None, merged.values()))
    labels = Recoding.keeping(merged, legend).apply(codes)
    assert (labels == legend.names.index("Urban")).sum() == np.isin(codes, range(121, 125)).sum()
    assert (labels[codes == 5] == 255).all()  # California grows no soybeans.

    cleaned, window = Cleaning().apply(labels), np.s_[0:1200, 0:1200]
    assert np.array_equal(cleaned[cleaned != 255], labels[cleaned != 255])
    assert 0.6 < (cleaned != 255).sum() / (labels != 255).sum() < 0.9
    rows = np.array(list(count_by_grid(cleaned, window, 100)))
    places, grid = np.unique(rows[:, :2], axis=0, return_inverse=True)
    counts = np.zeros((len(places), len(legend.names)), int)
    counts[grid, rows[:, 2]] = rows[:, 3]
    grids = Grids(100, places, split_grids(counts, places))
    assert np.bincount(grids.splits) / len(places) == pytest.approx([0.6, 0.2, 0.2], abs=0.03)
    widespread = np.flatnonzero((counts > 100).sum(axis=0) >= 20)
    assert len(widespread) >= 4
    for code in widespread:
        dealt = np.bincount(grids.paint(window)[cleaned == code])
        assert dealt / dealt.sum() == pytest.approx([0.6, 0.2, 0.2], abs=0.04)


def test_percentiles_added_up_over_tiles_are_numpys():
    series = (
        np.random.default_rng(0).normal([[[0.0]], [[3.0]]], 1, (5, 2, 30, 30)).astype("float16")
    )
    series[1, :, :9] = np.nan
    scaling = Scaling.of(count_values(series[..., :7]) + count_values(series[..., 7:]))
    expected = np.nanpercentile(series.astype(float), [2, 98], (0, 2, 3), method="inverted_cdf")
    assert np.array_equal([scaling.low, scaling.high], expected)
    scaled = scaling.apply(series)
    assert (np.nanmin(scaled), np.nanmax(scaled)) == (0, 1)
    assert np.array_equal(np.isnan(scaled), np.isnan(series))
