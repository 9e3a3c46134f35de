import json

import dask
import numpy as np
import pytest
import rasterio
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from odc.geo.geom import polygon

import cubes
from cubes.catalog.scenes import Asset
from cubes.cube.packing import choose_packing
from tests.support.items import make_item, utm_grid


def test_real_sentinel2_equals_its_files_scaled_repeated_and_masked(shared):
    folder = shared / "scenes/belgium-2019"
    items = cubes.search(folder / "items.json", time="2019-03/2019-06", max_cloud=None)
    cube = cubes.load(items, bands=["red", "swir16"]).compute()

    def stack(name):
        layers = np.stack([rasterio.open(folder / i.id / f"{name}.tif").read(1) for i in items])
        return np.kron(layers, np.ones((1, 64 // layers.shape[1], 64 // layers.shape[2])))

    clear = np.isin(stack("scl"), [2, 4, 5, 6])
    assert 0.2 < clear.mean() < 0.9
    for band in ("red", "swir16"):
        expected = np.where(clear & (stack(band) > 0), stack(band) / 10_000, np.nan)
        assert cube[band].dtype == "float32"
        np.testing.assert_allclose(cube[band], expected, rtol=1e-6)
    assert (cube.x[0], cube.y[0], cube.odc.crs.epsg) == (574_685, 5_622_435, 32631)


def test_real_modis_keeps_its_sinusoidal_grid_and_start_dates(shared):
    folder = shared / "scenes/mato-grosso"
    cube = cubes.load(cubes.search(folder / "items.json", time="2008-08-01"))
    with rasterio.open(folder / "MOD13Q1.A2008209.h12v10/250m_16_days_NDVI.tif") as file:
        np.testing.assert_allclose(cube.ndvi[0], file.read(1) / 10_000, rtol=1e-6)
        assert cube.odc.geobox.affine.almost_equals(file.transform)
    assert cube.time.values[0] == np.datetime64("2008-07-27")
    xr.testing.assert_equal(cube.nir, cube.nir08)


def test_a_real_collection_that_no_preset_knows_loads_by_common_names(shared):
    folder = shared / "scenes/british-columbia"
    cube = cubes.load(cubes.search(folder / "items.json"), bands=["nir", "blue"])
    with rasterio.open(folder / "composite-2007/nir08.tif") as file:
        expected = file.read(1, masked=True).astype("float64").filled(np.nan) / 10_000
        assert cube.odc.geobox.affine.almost_equals(file.transform)
    np.testing.assert_allclose(cube.nir[1], expected, rtol=1e-6)


def test_building_a_cube_features_and_a_map_reads_no_pixels(farm, tmp_path):
    model = cubes.train(
        cubes.sample(
            cubes.harmonics(cubes.load(cubes.search(farm.catalog))),
            cubes.read_labels(farm.fields),
            per_polygon=2,
        ),
        trees=2,
    )
    (tmp_path / "items.json").write_text(farm.catalog.read_text())  # Without the rasters.

    def refuse(*arguments, **options):
        raise AssertionError("something was computed")

    with dask.config.set(scheduler=refuse):
        cube = cubes.load(cubes.search(tmp_path / "items.json"))
        for method in ("median-nir", "median", "max-ndvi", "least-cloudy"):
            assert cubes.composites(cube, method=method).chunks
        lazy_map = cubes.predict(model, cubes.harmonics(cube))
    with pytest.raises(cubes.ReadError, match=r"scl\.tif"):
        lazy_map.compute()


def test_packed_is_the_same_cube_to_any_cf_reader(farm):
    items = cubes.search(farm.catalog, time="2023-06")
    plain, packed = cubes.load(items), cubes.load(items, packed=True)
    assert {band.dtype.name for band in packed.data_vars.values()} == {"int16"}
    xr.testing.assert_allclose(xr.decode_cf(packed).nir, plain.nir, rtol=1e-6)


@given(
    dtype=st.sampled_from(["uint8", "int16", "uint16", "int32", "float32"]),
    encoding=st.sampled_from([(1, 0), (2.75e-5, -0.2), (0.02, 0), (0.00341802, 149)]),
    nodata=st.sampled_from([0, 255, None]),
    numbers=st.lists(st.integers(0, 65534), min_size=1, max_size=20),
)
def test_packing_loses_no_stored_step(dtype, encoding, nodata, numbers):
    scale, offset = encoding
    stored = np.array(numbers).astype(dtype)
    stored[stored == -32768] = 1
    asset = Asset("", dtype=dtype, nodata=nodata, scale=scale, offset=offset)
    packing = choose_packing("nir", [asset])
    expected = np.where(stored == nodata, np.nan, stored.astype("float64") * scale + offset)
    np.testing.assert_allclose(
        packing.unpack(packing.pack(stored, asset)), expected, atol=scale / 50
    )


def test_a_days_pixel_takes_all_bands_from_the_first_scene_that_has_it_clear(tmp_path):
    scl, red = np.full((8, 8), 4, "uint8"), np.full((8, 8), 1000, "uint16")
    scl[0], scl[1], red[2] = 9, 0, 0
    second = np.full((8, 8), 4, "uint8")
    second[:, 0] = 8
    properties = [{"s2:processing_baseline": "03.00", "eo:cloud_cover": c} for c in (5, 50)]
    items = [
        make_item(
            tmp_path, "b", {"red": 2000, "nir": 2500, "scl": second}, properties=properties[1]
        ),
        make_item(tmp_path, "a", {"red": red, "nir": 1500, "scl": scl}, properties=properties[0]),
    ]
    (image,) = cubes.load(items).to_dataarray().transpose("time", ...).values
    np.testing.assert_allclose(image[:, 5, 5], [0.1, 0.15, 0.15])
    np.testing.assert_allclose(image[:, :2, 5].T, [[0.2, 0.25, 0.25]] * 2)
    np.testing.assert_allclose(image[:2, 2, 5], [np.nan, 0.15])
    assert np.isnan(image[:, :2, 0]).all()


def test_one_pass_across_midnight_utc_is_one_day(tmp_path):
    grid = utm_grid(crs="EPSG:32756", top=6_000_000)
    times = {"a": "2021-06-01T23:59:50", "b": "2021-06-02T00:00:40"}
    items = [
        make_item(tmp_path, n, {"red": 9, "scl": 4}, grid=grid, time=t) for n, t in times.items()
    ]
    assert cubes.load(items).sizes["time"] == 1


def test_pixels_outside_the_area_are_missing(tmp_path):
    item = make_item(tmp_path, "a", {"red": 1000, "scl": 4})
    corners = [(500_000, 5_600_000), (500_082, 5_600_000), (500_000, 5_599_918)]
    cube = cubes.load([item], area=polygon([*corners, corners[0]], "EPSG:32631"))
    rows, cols = np.indices((8, 8))
    np.testing.assert_array_equal(cube.red[0, :8, :8].notnull(), rows + cols < 8)


def test_an_unknown_band_gets_a_suggestion(farm):
    with pytest.raises(cubes.InputError, match="Did you mean 'swir16'"):
        cubes.load(cubes.search(farm.catalog), bands=["swir1"])


def test_a_cube_can_be_saved_with_its_decisions(farm, tmp_path):
    cube = cubes.load(cubes.search(farm.catalog, time="2023-06"), packed=True)
    cube.to_zarr(tmp_path / "cube.zarr", zarr_format=2)
    saved = xr.open_zarr(tmp_path / "cube.zarr")
    assert set(json.loads(saved.attrs["offsets"]).values()) == {"as the item declares"}
    np.testing.assert_allclose(saved.red, cube.red.where(cube.red != -32768) / 10_000, rtol=1e-6)
