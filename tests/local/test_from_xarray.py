import dask
import numpy as np
import odc.stac
import pystac
import pytest
import stackstac
import xarray as xr

import cubes
from cubes import InputError
from tests.support.items import make_item, utm_grid


def refuse(*args, **kwargs):
    raise AssertionError("pixels were read")


def adopt(data, **options):
    with dask.config.set(scheduler=refuse):
        return cubes.from_xarray(data, **options)


def same(adopted, loaded):
    xr.testing.assert_allclose(adopted, loaded, atol=1e-6)
    assert adopted.odc.geobox == loaded.odc.geobox
    assert {band.dtype.name for band in adopted.values()} == {"float32"}


@pytest.fixture(scope="module")
def items(tmp_path_factory):
    """Either side of the offset's arrival, and two passes on the last day."""
    folder, rng, found = tmp_path_factory.mktemp("scenes"), np.random.default_rng(0), []
    for n, time in enumerate(["2021-06-01T10:30", "2022-06-01T10:30", "2022-06-01T10:50"]):
        layers = {b: rng.integers(1000, 5000, (8, 8), "uint16") for b in ("red", "nir08", "nir")}
        layers["scl"] = rng.choice([0, 4, 4, 4, 4, 5, 5, 5, 5, 9], (8, 8)).astype("uint8")
        layers["red"][0, 0] = 0
        properties = {"s2:processing_baseline": "04.00" if n else "03.00", "eo:cloud_cover": 9 - n}
        item = make_item(folder, f"s{n}", layers, time=f"{time}:00", properties=properties)
        item["properties"]["proj:epsg"] = 32631
        found.append(item)
    return found


def stack(items, **options):
    return stackstac.stack(items, rescale=False, **options)


@pytest.mark.parametrize("xy_coords", ["topleft", "center"])
def test_stackstac_equals_load(items, xy_coords):
    array, loaded = stack(items, xy_coords=xy_coords), cubes.load(items).compute()
    same(adopt(array, scale=1e-4), loaded)
    part = {"x": slice(3, 4), "y": slice(2, 7)}
    xr.testing.assert_allclose(adopt(array.isel(part), scale=1e-4), loaded.isel(part), atol=1e-6)


def test_odc_stac_equals_load(items):
    parsed = map(pystac.Item.from_dict, items[:2])
    data = odc.stac.load(parsed, chunks={}, geobox=utm_grid(), dtype="uint16", nodata=0)
    with pytest.raises(InputError, match="offset=-0"):
        adopt(data)
    adopted = adopt(data, offset=[0, -0.1])
    same(adopted.drop_vars("cloud_cover"), cubes.load(items[:2]).drop_vars("cloud_cover"))


def test_any_order_of_axes_gives_the_same_cube(items):
    backwards = dict.fromkeys(("time", "y", "x"), slice(None, None, -1))
    array = stack(items).isel(backwards).transpose("x", "band", "time", "y")
    same(adopt(array.rename(time="t"), scale=1e-4), cubes.load(items))


@pytest.mark.parametrize("clouds", [{"dilate": 1}, {"morphology": True}, {"quality": False}])
def test_masks_have_no_seams(items, clouds):
    adopted = adopt(stack(items[:2], chunksize=4), scale=1e-4, clouds=clouds)
    same(adopted, cubes.load(items[:2], clouds=clouds))


def test_landsat_is_known_by_its_quality_layer(tmp_path):
    layers = {"nir08": 20_000, "lwir11": 44_000}
    layers["qa_pixel"] = np.repeat([21824, 22280], 32).reshape(8, 8).astype("uint16")
    item = make_item(tmp_path, "a", layers, collection="landsat-c2-l2")
    data = odc.stac.load([pystac.Item.from_dict(item)], geobox=utm_grid(), dtype="uint16")
    cube = adopt(data).compute()
    np.testing.assert_allclose(cube.nir[0, [0, -1], 0], [0.35, np.nan], atol=1e-6)
    np.testing.assert_allclose(cube.thermal[0, 0, 0], 299.393, atol=1e-3)


@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.parametrize("decoded", [False, True])
def test_a_saved_cube_comes_back(items, tmp_path, packed, decoded):
    cubes.load(items, packed=packed).to_zarr(tmp_path / "c.zarr", zarr_format=2)
    saved = xr.open_zarr(tmp_path / "c.zarr", decode_cf=decoded)
    saved["end_time"].load()  # Decoding times reads them, which is no reading of pixels.
    same(adopt(saved), cubes.load(items))


@pytest.mark.parametrize("decoded", [False, True])
def test_the_real_netcdf_cube(shared, decoded):
    path = shared / "rasters/romania-sentinel2/sentinel2_cube_subset_romania_20m.nc"
    with xr.open_dataset(path, decode_cf=decoded) as data, xr.open_dataset(path) as plain:
        with pytest.raises(InputError, match="offset=0"):
            adopt(data)
        cube = adopt(data.chunk(), offset=0)
        assert sorted(cube) == ["green", "nir08", "red", "swir16"]
        assert cube.odc.crs.epsg == 3035
        expected = (plain.B8A / 10_000).where(plain.SCL.isin([2, 4, 5, 6]))
        np.testing.assert_allclose(cube.nir08, expected, atol=1e-6)
        np.testing.assert_allclose(cube.x, plain.x, atol=1e-3, rtol=0)
        np.testing.assert_array_equal(cube.time, plain.time)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda a: a, {}, "physical values or stored numbers"),
        (lambda a: a.drop_attrs(), {"scale": 1}, "anchor="),
        (lambda a: a.isel(x=[0, 1, 5]), {}, "evenly spaced"),
        (lambda a: a.drop_sel(band="scl"), {"sensor": "sentinel-2"}, "physical values"),
        (lambda a: a.drop_sel(band="scl"), {"sensor": "sentinel-2", "scale": 1}, "no scl"),
        (lambda a: a.assign_coords(band=["B1", "B2", "B3", "B4"]), {}, "depends on the sensor"),
        (lambda a: a.assign_coords(time=[1, 2, 3]), {}, "is a date"),
        (lambda a: a, {"scale": 1, "offset": [0, 0]}, "one per time step"),
        (lambda a: a, {"scale": {"rde": 1}}, "Did you mean 'red'"),
        (
            lambda a: a.assign_coords({"earthsearch:boa_offset_applied": True}),
            {"scale": 1},
            "second",
        ),
        (lambda a: "cube.nc", {}, "open_dataset"),
    ],
)
def test_what_cannot_be_known_is_asked_for(items, change, options, message):
    with pytest.raises(InputError, match=message):
        adopt(change(stack(items)), **options)
