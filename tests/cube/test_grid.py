import numpy as np
import pyproj
import pytest
import rasterio.transform
import shapely
from hypothesis import given
from hypothesis import strategies as st
from odc.geo.geobox import GeoBox

import cubes
from cubes.catalog.scenes import pixel_grid
from cubes.cube import reading
from cubes.cube.grid import GridSettings, choose_grid
from cubes.cube.placement import place
from tests.support.items import make_item, utm_grid


def source(crs="EPSG:32631", size=10, left=499_995, top=5_600_015):
    return pixel_grid(crs, (size, 0, left, 0, -size, top), (600, 600))


def test_one_lattice_is_kept_even_off_the_multiples():
    area = shapely.box(3.01, 50.51, 3.02, 50.52)
    grid = choose_grid([source(size=20), source(left=500_995)], area, GridSettings())
    assert (grid.crs.epsg, grid.affine.a, grid.affine.c % 10, grid.affine.f % 10) == (
        32631,
        10,
        5,
        5,
    )
    assert grid.geographic_extent.geom.contains(area)


@pytest.mark.parametrize(
    ("size", "box", "settings", "epsg", "resolution"),
    [
        (10, (5.9, 50, 6.3, 50.1), {}, 32632, 10),
        (30, (-61, -12, -49, -11), {}, 32721, 30),
        (10, (0, 50, 12.1, 50.1), {}, 4326, 0.0001),
        (30, (0, 50, 12.1, 50.1), {}, 4326, 0.00025),
        (10, (5.9, 50, 6.3, 50.1), {"crs": 3035, "resolution": 25}, 3035, 25),
        (10, (5.9, 50, 6.3, 50.1), {"crs": "epsg:4326"}, 4326, 0.0001),
    ],
)
def test_other_grids_have_edges_on_multiples_of_the_resolution(
    size, box, settings, epsg, resolution
):
    sources = [source(size=size), source("EPSG:32632", size)]
    grid = choose_grid(sources, shapely.box(*box), GridSettings.parse(settings))
    assert (grid.crs.epsg, grid.affine.a, -grid.affine.e) == (epsg, resolution, resolution)
    edges = np.array(grid.boundingbox) / resolution
    np.testing.assert_allclose(edges, edges.round(), atol=1e-6)


def test_metres_given_for_degrees_are_refused():
    with pytest.raises(cubes.InputError, match="here the degree"):
        choose_grid([source()], None, GridSettings(crs="EPSG:4326", resolution=10))


@given(
    crs=st.sampled_from(["EPSG:32631", "EPSG:32632", "EPSG:3035"]),
    resolution=st.sampled_from([7, 10, 20, 35]),
    shift=st.tuples(st.floats(-300, 300), st.floats(-300, 300)),
)
def test_each_pixel_gets_the_source_pixel_under_its_centre(crs, resolution, shift):
    files = pixel_grid("EPSG:32631", (20, 0, 500_000, 0, -20, 5_600_000), (15, 15))
    left, top = pyproj.Transformer.from_crs(32631, crs, always_xy=True).transform(
        500_000, 5_600_000
    )
    target = utm_grid(
        12, resolution, round(left + shift[0]) + 0.25, round(top + shift[1]) + 0.25, crs
    )
    x, y = np.meshgrid(target.coords["x"].values, target.coords["y"].values)
    x, y = pyproj.Transformer.from_crs(crs, 32631, always_xy=True).transform(x.ravel(), y.ravel())
    rows, cols = np.array(rasterio.transform.rowcol(files.geobox.affine, x, y))
    covered = (rows >= 0) & (rows < 15) & (cols >= 0) & (cols < 15)

    placement = place(files, target)
    assert (placement is not None) == covered.any()
    if placement:
        native = np.arange(225).reshape(15, 15)[files.geobox.overlap_roi(placement.window)]
        expected = np.where(covered, rows * 15 + cols, -1)
        np.testing.assert_array_equal(placement.apply(native, -1).ravel(), expected)


@pytest.mark.parametrize("grid", [{"crs": 4326}, {"resolution": 20}, {"crs": 32632}])
def test_neither_chunks_nor_the_window_limit_change_a_warped_cube(tmp_path, monkeypatch, grid):
    red = np.arange(1, 1601, dtype="uint16").reshape(40, 40)
    item = make_item(tmp_path, "a", {"red": red, "scl": 4}, grid=utm_grid(40))
    whole = cubes.load([item], grid=grid).red.values
    assert np.isfinite(whole).mean() > 0.7
    np.testing.assert_array_equal(cubes.load([item], grid=grid, chunks=13).red, whole)
    monkeypatch.setattr(reading, "_LARGEST_WINDOW", 500)
    np.testing.assert_array_equal(cubes.load([item], grid=grid).red, whole)


def test_a_given_grid_across_the_antimeridian_is_refused(tmp_path):
    item = make_item(tmp_path, "a", {"red": 1, "scl": 4})
    with pytest.raises(cubes.InputError, match="antimeridian"):
        cubes.load([item], grid=GeoBox.from_bbox((179, 0, 181, 1), resolution=0.5))
