import json
import os
import shutil
import subprocess

import numpy as np
import pystac.validation
import pytest
import rasterio
import rioxarray
import xarray as xr
from affine import Affine
from odc.geo.geobox import GeoBox
from odc.geo.xr import xr_coords
from rio_cogeo import cog_validate

import cubes
from cubes.labels.legend import Legend
from cubes.store.maps import MapStore

GRIDS = {
    "utm": GeoBox((1100, 1030), Affine(10, 0, 499_995, 0, -10, 5_600_005), "EPSG:32631"),
    "degrees": GeoBox((40, 50), Affine(1e-4, 0, 4.05, 0, -1e-4, -50.7), "EPSG:4326"),
    "sinusoidal": GeoBox(
        (30, 20), Affine(231.656, 0, -6e6, 0, -231.656, -1e6), "+proj=sinu +R=6371007.181"
    ),
}
LEGEND = Legend(("maize", "riz d'été", "水稻"))


def simulated_map(grid):
    rng = np.random.default_rng(0)
    crop = rng.choice(np.array([0, 2, 255], "uint8"), grid.shape)
    confidence = np.where(crop == 255, np.nan, rng.random(grid.shape)).astype("float32")
    layers = {"crop": (("y", "x"), crop, LEGEND.attrs), "confidence": (("y", "x"), confidence)}
    return xr.Dataset(layers, xr_coords(grid, dims=("y", "x"))).chunk(y=300, x=700)


@pytest.fixture(scope="module", params=GRIDS)
def written(request, tmp_path_factory):
    grid, folder = GRIDS[request.param], tmp_path_factory.mktemp("map")
    cubes.write(simulated_map(grid), folder)
    return grid, simulated_map(grid), folder


@pytest.mark.parametrize("layer", ["crop", "confidence"])
def test_xarray_rioxarray_and_gdal_find_the_same_map(written, layer):
    grid, expected, folder = written
    crs = rasterio.CRS.from_wkt(grid.crs.wkt)
    stored = xr.open_zarr(folder / "map.zarr", consolidated=True, mask_and_scale=False)[layer]
    for array in (stored, rioxarray.open_rasterio(folder / f"cog/{layer}.tif")[0]):
        assert array.rio.crs == crs
        assert array.rio.transform().almost_equals(grid.affine, 1e-7)
        np.testing.assert_array_equal(array, expected[layer])
        np.testing.assert_allclose(array.x, expected.x)
    with rasterio.open(f'ZARR:"{folder}/map.zarr":/{layer}') as file:
        assert file.crs == crs
        assert file.transform.almost_equals(grid.affine, 1e-7)
        np.testing.assert_array_equal(file.read(1), expected[layer])
        np.testing.assert_array_equal(file.read_masks(1) == 0, expected.crop == 255)
    decoded = xr.open_zarr(folder / "map.zarr")[layer]
    np.testing.assert_array_equal(decoded.isnull(), expected.crop == 255)


def test_the_systems_older_gdal_finds_it_too(written):
    if not shutil.which("gdalinfo") and os.environ.get("CI") != "true":
        pytest.skip("gdalinfo is not installed")
    grid, _, folder = written
    sources = (f'ZARR:"{folder}/map.zarr":/crop', folder / "cog/crop.tif")
    commands = (["gdalinfo", "-json", "-checksum", source] for source in sources)
    zarr, cog = (json.loads(subprocess.check_output(command)) for command in commands)
    assert rasterio.CRS.from_wkt(zarr["coordinateSystem"]["wkt"]) == rasterio.CRS.from_wkt(
        grid.crs.wkt
    )
    assert zarr["geoTransform"] == pytest.approx(grid.affine.to_gdal())
    assert zarr["bands"][0]["checksum"] == cog["bands"][0]["checksum"]


def test_cogs_are_valid_with_colours_and_overviews_of_real_classes(written):
    *_, folder = written
    for layer in ("crop", "confidence"):
        assert cog_validate(folder / f"cog/{layer}.tif", strict=True, quiet=True)[0]
    with rasterio.open(folder / "cog/crop.tif") as file:
        assert file.colormap(1)[0] == (255, 211, 0, 255)
        assert file.tags(1)["flag_meanings"] == "maize riz_d_été 水稻"
    with rasterio.open(folder / "cog/crop.tif", overview_level=0) as overview:
        assert set(np.unique(overview.read(1))) - {255} == {0, 2}


def test_the_item_is_valid_stac_and_its_assets_exist(written):
    grid, _, folder = written
    item = pystac.Item.from_file(folder / "item.json")
    assert len(pystac.validation.validate_dict(json.loads((folder / "item.json").read_text()))) == 4
    assert all((folder / asset.href).exists() for asset in item.assets.values())
    assert item.bbox == pytest.approx(tuple(grid.geographic_extent.boundingbox), abs=1e-4)
    classes = item.assets["crop"].extra_fields["classification:classes"]
    assert [entry["title"] for entry in classes] == list(LEGEND.names)


def test_no_step_holds_the_whole_map(tmp_path, monkeypatch):
    sizes, read = [], MapStore.read

    def measured(*arguments):
        sizes.append((values := read(*arguments)).size)
        return values

    monkeypatch.setattr(MapStore, "read", measured)
    cubes.write(simulated_map(GRIDS["utm"]).crop, tmp_path)
    assert max(sizes) == 1024**2


def test_a_stack_gets_a_cog_per_year(tmp_path):
    stack = simulated_map(GRIDS["degrees"]).confidence * xr.DataArray(
        [1, 2], {"year": [2020, 2021]}
    )
    cubes.write(stack.rename("height"), tmp_path)
    with rasterio.open(tmp_path / "cog/height_2021.tif") as file:
        np.testing.assert_array_equal(file.read(1), stack.sel(year=2021))


def test_an_output_is_replaced_only_on_request_and_only_by_a_whole_map(tmp_path):
    layers = simulated_map(GRIDS["degrees"])
    cubes.write(layers, tmp_path)
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(cubes.InputError, match="overwrite"):
        cubes.write(layers, tmp_path)
    failing = layers.confidence.copy(data=layers.confidence.data.map_blocks(int, dtype="float32"))
    with pytest.raises(TypeError):
        cubes.write(failing, tmp_path, overwrite=True)
    cubes.write(xr.open_zarr(tmp_path / "map.zarr")[["crop"]], tmp_path, overwrite=True)
    again = xr.open_zarr(tmp_path / "map.zarr", mask_and_scale=False)
    np.testing.assert_array_equal(again.crop, layers.crop)
    assert "confidence" not in again
    assert (tmp_path / "notes.txt").read_text() == "mine"
