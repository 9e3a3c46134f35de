"""Both loaders against plain odc-stac, and pixels in their right places."""

import json

import numpy as np
import odc.stac
import pyproj
import pystac
import pytest
import rasterio
import rasterio.shutil
import xarray as xr
from affine import Affine
from odc.geo.geobox import GeoBox

import cubes
from cubes.cube.rasters import Raster
from cubes.cube.reading import Reader
from cubes.errors import InputError
from tests.support.items import make_item, utm_grid

LOADERS = ["odc-stac", "stackstac"]
RAMP = np.arange(1, 65, dtype="uint16").reshape(8, 8)


@pytest.mark.parametrize("loader", LOADERS)
def test_real_sentinel2_equals_plain_odc_stac(shared, loader):
    items = cubes.search(shared / "scenes" / "belgium-2019" / "items.json", time="2019-05")
    bands = ["red", "swir16"]
    cube = cubes.load(items, bands=bands, loader=loader, chunks=40).compute()
    plain = odc.stac.load(items, bands=[*bands, "scl"], resolution=10)
    assert cube.odc.geobox == plain.odc.geobox
    np.testing.assert_array_equal(cube["time"], plain["time"])
    for band in bands:
        expected = (plain[band] / 1e4).where(plain["scl"].isin([2, 4, 5, 6]) & (plain[band] > 0))
        assert 0.2 < expected.notnull().mean() < 1
        np.testing.assert_allclose(cube[band], expected, rtol=1e-6)


@pytest.mark.parametrize("grid", [None, {"crs": 4326}], ids=["native", "warped"])
@pytest.mark.parametrize(
    ("folder", "time"), [("mato-grosso", "2008-01-05"), ("british-columbia", "2008")]
)
def test_stackstac_gives_the_same_cube(shared, folder, time, grid):
    items = cubes.search(shared / "scenes" / folder / "items.json", time=time)
    odc_cube, stackstac_cube = (cubes.load(items, grid=grid, loader=name) for name in LOADERS)
    assert odc_cube.to_array().notnull().mean() > 0.3
    xr.testing.assert_identical(odc_cube.compute(), stackstac_cube.compute())


@pytest.mark.parametrize("loader", LOADERS)
def test_report_7_a_known_pixel_keeps_its_place_in_the_cube_zarr_and_cog(tmp_path, loader):
    grid = utm_grid(resolution=30, left=500_025, top=5_600_025)  # Landsat's edges: 15 m off.
    item = make_item(tmp_path, "scene", {"red": RAMP * 100, "scl": 4}, grid=grid)
    x, y = 500_025 + 5.5 * 30, 5_600_025 - 2.5 * 30
    red = cubes.load([item], loader=loader)["red"].isel(time=0, drop=True)
    cubes.write(red, tmp_path / "out")
    with rasterio.open(tmp_path / "out" / "cog" / "red.tif") as cog:
        assert cog.transform == grid.affine
        ((in_cog,),) = cog.sample([(x, y)])
    in_zarr = xr.open_zarr(tmp_path / "out" / "map.zarr")["red"].sel(x=x, y=y)
    assert [float(red.sel(x=x, y=y)), float(in_zarr), in_cog] == pytest.approx([0.22] * 3)


@pytest.mark.parametrize("loader", LOADERS)
@pytest.mark.parametrize("spelling", ["proj:epsg", "proj:code", "proj:wkt2", "on assets", "none"])
def test_report_8_every_spelling_of_the_crs_gives_one_grid(tmp_path, loader, spelling):
    item = make_item(tmp_path, "scene", {"red": RAMP, "scl": 4})
    code = item["properties"].pop("proj:code")
    spellings = {"proj:epsg": 32631, "proj:code": code, "proj:wkt2": pyproj.CRS(code).to_wkt()}
    if spelling in spellings:
        item["properties"][spelling] = spellings[spelling]
    for asset in item["assets"].values() if spelling == "on assets" else ():
        asset["proj:code"] = code
    for form in (item, pystac.Item.from_dict(json.loads(json.dumps(item)))):
        cube = cubes.load([form], loader=loader, grid={"crs": 32631})
        assert cube.odc.geobox == utm_grid()
        np.testing.assert_allclose(cube["red"][0], RAMP / 1e4, rtol=1e-6)


@pytest.mark.parametrize("loader", LOADERS)
def test_jpeg_2000_as_copernicus_serves_it(tmp_path, loader):
    item = make_item(tmp_path, "scene", {"B04_10m": RAMP - 1, "SCL_20m": 4})
    for asset in item["assets"].values():
        source, asset["href"] = asset["href"], asset["href"].replace(".tif", ".jp2")
        rasterio.shutil.copy(source, asset["href"], "JP2OpenJPEG", reversible="YES", quality=100)
    expected = np.where(RAMP > 1, (RAMP - 1) / 1e4, np.nan)
    np.testing.assert_allclose(cubes.load([item], loader=loader)["red"][0], expected, rtol=1e-6)


def dem_tiles(folder):
    """A degree on each side of the antimeridian: 100 m high in the west and 200 m in the east."""
    return [
        make_item(
            *(folder, f"tile{west}", {"data": np.full((100, 100), height, "float32")}),
            grid=GeoBox((100, 100), Affine(0.01, 0, west, 0, -0.01, -16), "EPSG:4326"),
            collection="cop-dem-glo-30",
            time="2021-04-22",
        )
        for west, height in ((179, 100), (-180, 200))
    ]


def test_report_11_a_dem_mosaic_across_the_antimeridian_has_no_gap(tmp_path):
    items, grid = dem_tiles(tmp_path), utm_grid(40, 1000, 800_000, 8_190_000, "EPSG:32760")
    to_degrees = pyproj.Transformer.from_crs(32760, 4326, always_xy=True).transform
    cube = cubes.load(items, grid=grid, chunks=8)
    longitude, _ = to_degrees(*np.meshgrid(cube["x"], cube["y"]))
    expected = np.where(longitude > 0, 100, 200)
    assert set(expected.flat) == {100, 200}
    np.testing.assert_array_equal(cube["elevation"][0], expected)
    np.testing.assert_array_equal(Raster.from_items(items, Reader()).read(grid), expected)


@pytest.mark.parametrize("area", [[179.5, -17, -179.5, -16], [179.5, -17, 180.5, -16]])
def test_report_11_an_area_across_the_antimeridian_is_refused(tmp_path, area):
    with pytest.raises(InputError, match="antimeridian"):
        cubes.load(dem_tiles(tmp_path), area=area)


@pytest.mark.parametrize("area", [[179.9, -16.6, 180, -16.5], [-180, -16.6, -179.9, -16.5]])
def test_each_side_of_a_scene_across_the_antimeridian_is_whole(tmp_path, area):
    grid = utm_grid(40, 1000, 800_000, 8_190_000, "EPSG:32760")
    item = make_item(tmp_path, "scene", {"red": 500, "scl": 4}, grid=grid)
    item |= {"bbox": [179.81, -16.72, -179.81, -16.34], "geometry": None}
    red = cubes.load([item], area=area, grid={"crs": 4326, "resolution": 0.01})["red"]
    np.testing.assert_allclose(red, np.full((1, 10, 10), 0.05), rtol=1e-6)
