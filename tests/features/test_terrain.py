import shutil
import subprocess

import numpy as np
import pyproj
import pytest
import rasterio
from odc.geo.geobox import GeoBox

import cubes
from cubes.cube.rasters import Raster
from cubes.cube.reading import Reader
from cubes.cube.resampling import Surface
from cubes.features.terrain import Terrain, aspect, slope
from cubes.geometry import centres, crs_of
from cubes.labels.cropland import Cropland
from pipelines.demo.sentinel2 import write_asset
from tests.support.items import utm_grid


def raster_of(folder, values, grid, name="layer.tif", **encoding):
    write_asset(folder, name, values, grid, encoding)
    return Raster.from_file(folder / name, Reader())


@pytest.mark.parametrize("crs", ["EPSG:4326", "EPSG:32631", "EPSG:3857", "+proj=sinu +datum=WGS84"])
def test_a_plane_has_its_true_slope_and_aspect_on_any_grid(crs):
    grid = GeoBox.from_bbox((5.5, 62, 5.504, 62.002), resolution=0.0002).to_crs(crs)
    local = "+proj=aeqd +lon_0=5.502 +lat_0=62.001 +datum=WGS84"
    to_ground = pyproj.Transformer.from_crs(crs, local, always_xy=True)
    east, north = to_ground.transform(*map(np.array, np.broadcast_arrays(*centres(grid))))
    elevation = -np.tan(np.radians(12)) * (east * np.sin(2.0) + north * np.cos(2.0))
    elevation[4, 4] = np.nan
    expected = 0 * elevation
    np.testing.assert_allclose(slope(elevation, grid), expected + 12, atol=0.01)
    np.testing.assert_allclose(aspect(elevation, grid), expected + np.degrees(2), atol=0.05)


def test_real_slope_equals_gdaldems(shared, tmp_path):
    if not shutil.which("gdaldem"):
        pytest.skip("gdaldem is not installed")
    dem = shared / "scenes/british-columbia/dem.tif"
    subprocess.run(["gdaldem", "slope", "-q", dem, tmp_path / "slope.tif"], check=True)
    raster = Raster.from_file(dem, Reader())
    (grid,) = (source.geobox for source in raster.grids)
    (own,) = Terrain.of(Surface.of(raster, grid), ["slope"]).at(*centres(grid), crs_of(grid))
    expected = rasterio.open(tmp_path / "slope.tif").read(1, masked=True)
    assert expected.std() > 1
    np.testing.assert_allclose(own[~expected.mask], expected.compressed(), rtol=1e-3, atol=1e-3)


def test_a_coarser_surface_is_interpolated_and_tiles_and_points_agree(tmp_path):
    source = GeoBox.from_bbox((2.99, 50.54, 3.01, 50.56), resolution=1 / 3600)
    lon, lat = centres(source)
    grid = utm_grid(40)
    surface = Surface.of(raster_of(tmp_path, 1e3 * (lon - 3) + 2e3 * (lat - 50), source), grid)
    x, y = map(np.array, np.broadcast_arrays(*centres(grid)))
    lon, lat = pyproj.Transformer.from_crs(32631, 4326, always_xy=True).transform(x, y)
    np.testing.assert_allclose(surface.read(grid), 1e3 * (lon - 3) + 2e3 * (lat - 50), atol=1e-3)

    rough = np.random.default_rng(0).random(source.shape) * 50
    surface = Surface.of(raster_of(tmp_path, rough, source, "rough.tif"), grid)
    terrain = Terrain.of(surface, ["elevation", "slope", "aspect"])
    whole, part = terrain.at(x, y, "EPSG:32631"), grid[7:20, 11:30]
    np.testing.assert_array_equal(
        terrain.touching(part).at(*centres(part), "EPSG:32631"), whole[:, 7:20, 11:30]
    )
    np.testing.assert_array_equal(terrain.at(x[3, :2], y[3, :2], "EPSG:32631"), whole[:, 3, :2])


def test_a_finer_surface_is_averaged_where_half_of_a_pixel_is_known(tmp_path):
    fine = np.random.default_rng(0).random((40, 40))
    fine[:4, :5] = fine[:2, 5:10] = np.nan
    surface = Surface.of(raster_of(tmp_path, fine, utm_grid(40, 2)), utm_grid(8))
    expected = np.nanmean(fine.reshape(8, 5, 8, 5), axis=(1, 3))
    expected[0, 0] = np.nan
    np.testing.assert_allclose(surface.read(utm_grid(8)), expected, rtol=1e-6)


def test_cropland_is_the_union_and_a_class_map_is_not_taken_for_a_mask(tmp_path):
    grid, (rows, cols) = utm_grid(), np.indices((8, 8))
    mask = raster_of(tmp_path, (rows < 2).astype("uint8"), grid, "mask.tif")
    cover = raster_of(tmp_path, np.where(cols < 3, 40, 10).astype("uint8"), grid)
    np.testing.assert_array_equal(
        Cropland(((mask, None), (cover, [40]))).read(grid), (rows < 2) | (cols < 3)
    )
    with pytest.raises(cubes.InputError, match="classes: "):
        Cropland(((cover, None),)).read(grid)
