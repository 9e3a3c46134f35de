"""Labels from a catalog: the real CDL of Kansas under simulated imagery."""

import json
from datetime import datetime
from pathlib import Path

import numpy as np
import pytest
import rasterio
import yaml
from odc.geo.geobox import GeoBox
from rasterio.vrt import WarpedVRT

import pipelines
from cubes.errors import InputError
from pipelines.demo.sentinel2 import every, stac_item, write_asset, write_catalog
from pipelines.recipes import read_recipe
from tests.support.farm import names_in, open_map
from tests.support.items import make_item, utm_grid
from tests.support.recorded import recorded

RECIPE = Path(__file__).parents[2] / "recipes" / "us-county.yaml"
GRID = utm_grid(96, 20, 655_000, 4_344_000, "EPSG:32614")


@pytest.fixture(scope="module")
def county(shared, tmp_path_factory):
    """A catalog of both collections, and the CDL's code in each pixel according to GDAL."""
    folder = tmp_path_factory.mktemp("county")
    with rasterio.open(shared / "rasters" / "kansas-cdl" / "2021_30m_cdls.tif") as file:
        whole, grid = file.read(1), GeoBox.from_rio(file)
        target = {"crs": "EPSG:32614", "transform": GRID.affine, "width": 96, "height": 96}
        with WarpedVRT(file, tolerance=1e-9, **target) as warped:
            codes = warped.read(1)
    middle = grid.overlap_roi(grid.enclosing(GRID.extent))[1]
    cut = (middle.start + middle.stop) // 2
    items = [
        cdl_item(shared, folder, kind, year, values[:, cols], grid[:, cols])
        for cols in (slice(0, cut), slice(cut, 1000))
        for kind, year, values in [
            ("cropland", 2021, whole),
            ("cropland", 2020, np.full_like(whole, 3)),
            ("cultivated", 2021, np.full_like(whole, 2)),
        ]
    ]
    rng = np.random.default_rng(0)
    for moment in every(20, datetime(2021, 4, 1), datetime(2021, 11, 1)):
        layers = {key: rng.integers(500, 4000, 256, "uint16")[codes] for key in ("B04", "B08")}
        name, time = f"simulated-{moment:%j}", moment.isoformat()
        items.append(make_item(folder, name, layers | {"SCL": 4}, grid=GRID, time=time))
    return write_catalog(folder, items), codes


def cdl_item(shared, folder, kind, year, values, grid):
    """A tile with the properties of the recorded item of its kind."""
    name = f"{kind}_{year}_{grid.affine.c:.0f}"
    real = recorded(shared, f"planetary-computer/usda-cdl/example_{kind}*")["properties"]
    properties = {key: value for key, value in real.items() if not key.startswith("proj:")}
    properties = json.loads(json.dumps(properties).replace("2021", str(year)))
    assets = {kind: write_asset(folder, f"{name}.tif", values, grid, {})}
    return stac_item(name, "usda-cdl", datetime(year, 1, 1), grid, assets, properties)


def shipped_recipe(catalog, output):
    """The shipped recipe, with a local catalog in place of the provider."""
    recipe = yaml.safe_load(RECIPE.read_text())
    recipe["imagery"]["catalog"] = recipe["labels"]["catalog"] = str(catalog)
    del recipe["area"]
    quick = {"model": {"trees": 10, "depth": 4, "folds": 2}, "cluster": {"workers": 0}}
    return recipe | quick | {"output": str(output), "tile_size": 64}


def test_the_shipped_recipe_is_valid_and_names_no_local_file():
    recipe = read_recipe(RECIPE)
    assert recipe.imagery.catalog == recipe.labels.catalog == "planetary-computer"
    assert recipe.labels.is_raster
    assert recipe.labels.path is None


@pytest.mark.slow
def test_the_shipped_recipe_maps_its_classes_from_that_years_cdl(county, tmp_path):
    catalog, codes = county
    recipe = shipped_recipe(catalog, tmp_path)
    pipelines.run(recipe)
    names = np.vectorize(lambda code: recipe["labels"]["legend"].get(code, ""))(codes)
    assert {"corn", "soybeans", "hay and pasture"} < set(names.flat)
    assert (names_in(open_map(tmp_path)["crop"]) == names)[names != ""].mean() > 0.98


@pytest.mark.slow
def test_without_a_legend_classes_have_the_cdls_own_names(county, tmp_path):
    catalog, codes = county
    recipe = shipped_recipe(catalog, tmp_path)
    del recipe["labels"]["legend"]
    pipelines.run(recipe)
    mapped = names_in(open_map(tmp_path)["crop"])
    assert (mapped[codes == 1] == "Corn").mean() > 0.98
    assert (mapped[codes == 5] == "Soybeans").mean() > 0.98


def test_a_year_that_the_collection_lacks_is_an_error(county, tmp_path):
    recipe = shipped_recipe(county[0], tmp_path)
    recipe["labels"]["time"] = 2023
    with pytest.raises(InputError, match=r"No scenes of usda-cdl .*outside `time`"):
        pipelines.run(recipe)
