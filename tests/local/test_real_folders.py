"""The real folders, against their files as rasterio reads them."""

import json

import numpy as np
import pytest
import rasterio
import xarray as xr
import yaml
from pystac.validation import JsonSchemaSTACValidator

import cubes
import pipelines
from cubes import InputError


def read(path):
    with rasterio.open(path) as file:
        return file.read()


def test_wrapped_jpeg_2000(shared, index, tmp_path, caplog):
    folder = shared / "rasters/sinop-modis/2013_2014"
    index(folder, "-o", tmp_path)
    expected = np.concatenate([read(p) for p in sorted(folder.glob("*_NDVI_*"))]).view("int16")
    assert expected.min() < 0
    cube = cubes.load(cubes.search(tmp_path), bands=["ndvi"]).compute()
    np.testing.assert_allclose(cube.ndvi, expected / 10_000, atol=1e-6)
    assert "ASSUMED" in caplog.text
    # The core schema ships with pystac; those of the extensions would have to be fetched.
    item = json.loads((tmp_path / "items.json").read_bytes())["features"][0]
    assert JsonSchemaSTACValidator().validate_core(item, "Feature", "1.1.0")


def test_stacks_find_their_dates(shared, index, tmp_path):
    folder = shared / "rasters/sinop-modis/2000_2017"
    index(folder, "-o", tmp_path)
    dates = np.array(next(folder.glob("*.csv")).read_text().split(), "datetime64[ns]")
    assert len(cubes.search(tmp_path)) == len(dates) == 392
    cube = cubes.load(cubes.search(tmp_path, time="2010"))
    stored = read(folder / "sinop-crop-evi.tif")[np.searchsorted(dates, cube.time)]
    np.testing.assert_allclose(cube.evi, np.where(stored == -3000, np.nan, stored / 1e4), atol=1e-6)


def test_twins_stay_apart_and_static_layers_stay_out(shared, index, tmp_path, caplog):
    folder = shared / "rasters/netherlands-landsat"
    index(folder, "-o", tmp_path)
    items = cubes.search(tmp_path)
    assert len(items) == 24
    assert {tuple(sorted(i.assets)) for i in items} == {("ndvi_filled", "ndvi_gappy", "swir16")}
    assert items[0].properties["end_datetime"] == "2015-03-20T23:59:59Z"
    assert "kept apart" in caplog.text
    assert "static/elev" in caplog.text
    index(folder, "-o", tmp_path, "--band", "ndvi_gappy=ndvi")
    stored = np.concatenate([read(path) for path in sorted(folder.glob("ndvi/gappy/*"))[:5]])
    cube = cubes.load(cubes.search(tmp_path, time="2015"), bands=["ndvi"])
    np.testing.assert_array_equal(cube.ndvi, np.where(stored == 255, np.nan, stored))


@pytest.mark.parametrize(
    ("name", "advice"),
    [("romania-sentinel2", "from_xarray"), ("kansas-cdl", "labels"), ("worldcover", "labels")],
)
def test_folders_without_a_series_get_advice(shared, index, tmp_path, name, advice):
    with pytest.raises(InputError, match=advice):
        index(shared / "rasters" / name, "-o", tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("folder", "options", "labels", "keys"),
    [
        (
            "sinop-modis/2013_2014",
            [],
            "sinop-modis/samples_sinop_crop.csv",
            {"time": "2013-09-01/2014-08-31", "season_start": "09-01"},
        ),
        (
            "netherlands-landsat",
            ["--band", "ndvi_filled=ndvi"],
            "netherlands-landsat/samples/samples.gpkg",
            {"time": "2015-01-01/2019-12-31"},
        ),
    ],
)
def test_crop_type_maps_an_indexed_folder(shared, index, tmp_path, folder, options, labels, keys):
    index(shared / "rasters" / folder, "-o", tmp_path, *options)
    recipe = {"product": "crop-type", "imagery": {"catalog": "items.json"}, "output": "out"}
    recipe |= {"labels": {"path": str(shared / "rasters" / labels), "column": "label"}}
    (tmp_path / "r.yaml").write_text(yaml.safe_dump(recipe | keys | {"cluster": {"workers": 0}}))
    pipelines.run(tmp_path / "r.yaml")
    crop = xr.open_zarr(tmp_path / "out/map.zarr", mask_and_scale=False).crop
    points = cubes.read_labels(shared / "rasters" / labels, column="label")
    points = points.to_crs(cubes.load(cubes.search(tmp_path)).odc.crs.wkt)
    at = {"x": xr.DataArray(points.geometry.x.values), "y": xr.DataArray(points.geometry.y.values)}
    mapped = crop.sel(at, method="nearest").values.reshape(-1, len(points))[-1]
    names = dict(zip(crop.flag_values, crop.flag_meanings.split(), strict=True))
    right = [names[c][:5] == label[:5] for c, label in zip(mapped, points["label"], strict=True)]
    assert (crop != 255).mean() > 0.99
    # At the training points this shows that labels and pixels meet, not how good the map is.
    assert np.mean(right) > points["label"].value_counts(normalize=True).max() + 0.1
