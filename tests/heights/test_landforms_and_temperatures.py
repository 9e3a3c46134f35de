import shutil
import subprocess

import numpy as np
import pyproj
import pytest
import rasterio
from odc.geo.geobox import GeoBox

from cubes.cube.rasters import Raster
from cubes.cube.reading import Reader
from cubes.cube.resampling import Surface
from cubes.features.landforms import FORMS
from cubes.features.temperatures import geometric_temperature
from cubes.features.terrain import DERIVATIVES, Terrain, horizons
from cubes.geometry import centres, crs_of


@pytest.fixture
def dem(shared):
    raster = Raster.from_file(shared / "scenes/british-columbia/dem.tif", Reader())
    (grid,) = (source.geobox for source in raster.grids)
    return Surface.of(raster, grid), grid


@pytest.mark.parametrize("crs", ["EPSG:4326", "EPSG:32631"])
def test_shapes_have_their_form_and_true_openness_far_north(crs):
    grid = GeoBox.from_bbox((5.5, 62, 5.51, 62.008), resolution=0.0002).to_crs(crs)
    x, y = map(np.array, np.broadcast_arrays(*centres(grid)))
    lon, lat = pyproj.Transformer.from_crs(crs, 4326, always_xy=True).transform(
        x[15, 15], y[15, 15]
    )
    local = f"+proj=aeqd +lon_0={lon} +lat_0={lat} +datum=WGS84"
    east, north = pyproj.Transformer.from_crs(crs, local, always_xy=True).transform(x, y)
    cone = np.tan(np.radians(20)) * np.hypot(east, north)
    shapes = {"pit": cone, "peak": -cone, "flat": 0.001 * east, "slope": 0.3 * east + 0.1 * north}
    shapes |= {"valley": 0.1 * abs(east), "ridge": -0.1 * abs(north)}
    for name, elevation in shapes.items():
        assert FORMS[int(horizons(elevation, grid).geomorphon()[15, 15]) - 1] == name
    assert horizons(cone, grid).positive_openness()[15, 15] == pytest.approx(70, abs=0.01)
    assert horizons(cone, grid).negative_openness()[15, 15] == pytest.approx(110, abs=0.01)


def test_real_hillshade_equals_gdaldems(shared, dem, tmp_path):
    if not shutil.which("gdaldem"):
        pytest.skip("gdaldem is not installed")
    source, shade = shared / "scenes/british-columbia/dem.tif", tmp_path / "shade.tif"
    subprocess.run(["gdaldem", "hillshade", "-q", source, shade], check=True)
    surface, grid = dem
    (own,) = Terrain.of(surface, ["hillshade"]).at(*centres(grid), crs_of(grid))
    expected = rasterio.open(shade).read(1, masked=True)
    # GDAL's sun stands north-west on the grid, which is a degree off true north here.
    np.testing.assert_allclose(1 + 254 * own[~expected.mask], expected.compressed(), atol=2.5)


@pytest.mark.parametrize("scale", [1, 2])
def test_a_tile_has_no_seam_at_either_scale(dem, scale):
    surface, grid = dem
    terrain, part = Terrain.of(surface, list(DERIVATIVES), scale), grid[41:70, 33:52]
    whole = terrain.at(*centres(grid), crs_of(grid))
    tile = terrain.touching(part).at(*centres(part), crs_of(grid))
    np.testing.assert_array_equal(tile, whole[:, 41:70, 33:52])


def test_the_second_scale_averages_two_by_two(dem):
    surface, grid = dem
    expected = surface.read(grid[:20, :20]).reshape(10, 2, 10, 2).mean(axis=(1, 3))
    np.testing.assert_allclose(surface.coarser(2).read(grid[:20, :20].zoom_out(2)), expected)


def test_geometric_temperatures_follow_the_seasons_of_each_hemisphere():
    assert geometric_temperature("max", 1, 0, 1000) == pytest.approx(31.03043)
    assert geometric_temperature("min", 1, 60, 0) == pytest.approx(-15.123, abs=0.002)
    assert geometric_temperature("min", 1, -60, 0) == pytest.approx(12.064, abs=0.002)
    assert geometric_temperature("min", 7, 60, 0) == pytest.approx(12.058, abs=0.002)
