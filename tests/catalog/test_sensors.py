"""Recorded items with simulated pixels: scaling, fills and quality layers, in both loaders."""

import numpy as np
import pytest

import cubes
from tests.support.items import make_item, utm_grid
from tests.support.recorded import recorded, with_pixels

NDVI, RELIABILITY = "250m_16_days_NDVI", "250m_16_days_pixel_reliability"
DAY = "250m_16_days_composite_day_of_the_year"
LANDSAT = "planetary-computer/landsat*/item_LC09_L2SP*"
MOD13 = "planetary-computer/modis-13Q1*/example_MOD*"
nan = np.nan


@pytest.fixture(params=["odc-stac", "stackstac"])
def row(request):
    """The first row of a band of the first day."""
    return lambda items, band: cubes.load(items, loader=request.param)[band].values[0, 0]


def assert_close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-7)


def test_scene_classification(tmp_path, row):
    classes = np.arange(12, dtype="uint8")[None].repeat(12, 0)
    item = make_item(tmp_path, "scene", {"red": 500, "scl": classes}, grid=utm_grid(12))
    assert list(np.flatnonzero(np.isfinite(row([item], "red")))) == [2, 4, 5, 6]


def test_landsat_quality_codes(shared, tmp_path, row):
    clear = [21824, 21952, 5440, 5504]  # Land and water, for Landsat 8-9 and 4-7.
    hidden = [1, 21762, 22280, 23888, 30048, 54596]  # Fill, dilated, cloud, shadow, snow, cirrus.
    layers = {"qa_pixel": np.uint16(clear + hidden), "red": np.full(10, 10_000, "uint16")}
    item = with_pixels(recorded(shared, LANDSAT), tmp_path, layers)
    assert_close(row([item], "red"), [0.075] * 4 + [nan] * 6)


def test_hls_quality_bits_and_undeclared_encoding(tmp_path, row):
    # Clear, water, low and high aerosol; cloud, adjacent, shadow, snow, fill; a band's own fill.
    fmask = np.tile(np.uint8([0, 32, 64, 192, 2, 4, 8, 16, 255, 0]), (10, 1))
    nir = np.tile(np.int16([-50] + [3000] * 8 + [-9999]), (10, 1))
    layers, grid = {"B05": nir, "Fmask": fmask}, utm_grid(10, 30)
    item = make_item(tmp_path, "granule", layers, grid=grid, collection="HLSL30_2.0")
    for asset in item["assets"].values():  # As CMR serves them.
        del asset["raster:bands"], asset["proj:shape"], asset["proj:transform"]
    assert_close(row([item], "nir"), [-0.005, 0.3, 0.3, 0.3] + [nan] * 6)


def test_an_item_that_names_the_wrong_hemisphere_goes_by_its_file(tmp_path):
    grid = utm_grid(4, 30, top=8_000_000, crs="EPSG:32721")
    layers = {"B04": np.full((4, 4), 900, "int16"), "Fmask": np.zeros((4, 4), "uint8")}
    item = make_item(tmp_path, "granule", layers, grid=grid, collection="hls2-s30")
    item["properties"]["proj:code"] = "EPSG:32621"
    cube = cubes.load([item])
    assert cube.odc.geobox == grid
    assert_close(cube["red"], np.full((1, 4, 4), 0.09))


@pytest.mark.parametrize("tag", [None, 0, -1], ids="file nodata {}".format)
def test_report_9_modis_zero_is_good_and_undeclared_fills_are_missing(shared, tmp_path, row, tag):
    layers = {NDVI: np.int16([0, 5000, 5000, 5000, 5000, -3000])}
    layers[RELIABILITY] = np.int8([0, 1, 2, 3, -1, 0])
    item = with_pixels(recorded(shared, MOD13), tmp_path, layers, nodata={RELIABILITY: tag})
    assert_close(row([item], "ndvi"), [0, 0.5, nan, nan, nan, nan])


def test_report_9_reprojected_modis_has_no_stripes_or_zero_border(shared, tmp_path):
    layers = {NDVI: np.full((20, 20), 5000, "int16"), RELIABILITY: np.zeros((20, 20), "int8")}
    item = with_pixels(recorded(shared, MOD13), tmp_path, layers)
    ndvi = cubes.load([item], grid={"crs": 32720, "resolution": 100}, chunks=16)["ndvi"].values
    assert set(np.unique(np.nan_to_num(ndvi, nan=-1))) == {-1, 0.5}
    assert np.isfinite(ndvi).sum() == pytest.approx((20 * 231.656 / 100) ** 2, rel=0.02)


@pytest.mark.parametrize(
    ("start", "stored", "days"),
    [
        ("2021-12-19", [353, 365, 1, 3, -1], [353, 365, 366, 368, nan]),
        ("2020-12-18", [353, 366, 1, 2, -1], [353, 366, 367, 368, nan]),
        ("2022-01-01", [1, 2, 15, 16, -1], [1, 2, 15, 16, nan]),
    ],
)
def test_day_of_composite_runs_on_past_new_year(shared, tmp_path, start, stored, days):
    layers = {DAY: np.int16(stored), RELIABILITY: np.zeros(5, "int8")}
    item = with_pixels(recorded(shared, MOD13), tmp_path, layers)
    item["properties"] |= {"start_datetime": f"{start}T00:00:00Z", "end_datetime": None}
    assert_close(cubes.load([item], bands=["day_of_year"])["day_of_year"][0, 0], days)


def test_real_days_of_composite_follow_their_composites_start(shared):
    items = cubes.search(shared / "scenes" / "mato-grosso" / "items.json", time="2007-11/2009-02")
    days = cubes.load(items, bands=["day_of_year"])["day_of_year"].compute()
    late = days - days["time"].dt.dayofyear
    assert days.max() > 366
    assert 0 <= late.min() <= late.max() <= 24


def test_modis_reflectance_state(shared, tmp_path, row):
    layers = {"sur_refl_state_500m": np.uint16([8, 3, 1, 2, 4, 65535, 8, 8])}
    layers["sur_refl_b01"] = np.int16([700] * 6 + [-28672, -1000])
    item = with_pixels(recorded(shared, "*/modis-09A1*/example*"), tmp_path, layers)
    assert_close(row([item], "red"), [0.07, 0.07] + [nan] * 6)


def test_day_and_night_temperatures_have_their_own_quality(shared, tmp_path, row):
    kelvin = np.uint16([15_000] * 4 + [0])
    layers = {"LST_Day_1km": kelvin, "QC_Day": np.uint8([0, 65, 2, 3, 0])}
    layers |= {"LST_Night_1km": kelvin, "QC_Night": np.uint8([2, 3, 0, 1, 0])}
    item = recorded(shared, "*/modis-11A2*/example*")
    item = with_pixels(item, tmp_path, layers, nodata={"QC_Day": 0})
    assert_close(row([item], "lst_day"), [300, 300, nan, nan, nan])
    assert_close(row([item], "lst_night"), [nan, nan, 300, 300, nan])


def test_usgs_reflectance_and_temperature_make_one_scene(shared, tmp_path, row):
    quality = {"qa_pixel": np.uint16([5440, 5896, 5440])}
    sr = recorded(shared, "usgs*/*sr/item_LT05_L2SP*")
    st = recorded(shared, "usgs*/*st/item*")
    items = [
        with_pixels(sr, tmp_path, quality | {"red": np.uint16([10_000, 10_000, 0])}),
        with_pixels(st, tmp_path, quality | {"lwir": np.uint16([44_000] * 3)}),
    ]
    assert cubes.load(items).sizes["time"] == 1
    assert_close(row(items, "red"), [0.075, nan, nan])
    assert_close(row(items, "thermal"), [299.39288, nan, 299.39288])


def test_report_10_a_pixels_bands_and_quality_come_from_one_scene(tmp_path, row):
    def landsat(name, quality, red, nir):
        layers = {"qa_pixel": quality, "red": red, "nir08": nir}
        layers = {key: np.tile(np.uint16(values), (4, 1)) for key, values in layers.items()}
        return make_item(tmp_path, name, layers, grid=utm_grid(4, 30), collection="landsat-c2-l2")

    clear, cloud, fill = 21824, 22280, 1
    items = [
        landsat("a", [clear, fill, cloud, cloud], [10_000, 0, 30_000, 30_000], [20_000, 0, 9, 9]),
        landsat("b", [clear, clear, clear, fill], [12_000] * 3 + [0], [24_000] * 3 + [0]),
    ]
    assert_close(row(items, "red"), [0.075, 0.13, 0.13, nan])
    assert_close(row(items, "nir"), [0.35, 0.46, 0.46, nan])


def test_several_collections_in_one_cube(tmp_path):
    landsat = {"red": 10_000, "lwir11": 44_000, "qa_pixel": 21824}
    items = [
        make_item(tmp_path, "s2", {"red": 750, "scl": 4}, grid=utm_grid(12)),
        make_item(
            *(tmp_path, "landsat", landsat),
            grid=utm_grid(4, 30),
            collection="landsat-c2-l2",
            time="2021-06-03T10:30",
        ),
    ]
    cube = cubes.load(items)
    assert cube.odc.geobox == utm_grid(12)
    assert_close(cube["red"], np.full((2, 12, 12), 0.075))
    assert_close(cube["thermal"][:, 5, 5], [nan, 299.39288])
