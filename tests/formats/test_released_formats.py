"""What earlier releases stored still opens. `freeze.py` makes the archives; never change one."""

import json
import re
import tarfile
from pathlib import Path

import numpy as np
import pytest
import rasterio
import requests
import yaml

import cubes
import pipelines
from cubes.files.storage import Location, locate
from cubes.store.maps import FORMAT_VERSION
from pipelines.products import PRODUCTS
from tests.support import s3
from tests.support.farm import save_recipe

ARCHIVES = sorted(Path(__file__).parent.glob("*.tar.xz"))


@pytest.fixture(scope="module", params=ARCHIVES, ids=lambda archive: archive.name)
def frozen(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("frozen")
    with tarfile.open(request.param) as archive:
        archive.extractall(folder, filter="data")
    return folder


def assert_alike(output, stored, skipped=()):
    """Another processor or library may round a few pixels the other way."""
    new, old = cubes.open_map(output), cubes.open_map(stored)
    for name in set(old) - {"status", *skipped}:
        assert np.isclose(new[name], old[name], atol=0.011, equal_nan=True).mean() > 0.98, name
        assert new[name].attrs.get("class_names") == old[name].attrs.get("class_names")


def test_the_current_format_is_frozen():
    assert f"{FORMAT_VERSION}.tar.xz" in [archive.name for archive in ARCHIVES]


@pytest.mark.parametrize("product", PRODUCTS)
def test_a_map_opens_with_the_values_and_names_of_its_cogs(frozen, product):
    output = frozen / "finished" / product
    layers, item = cubes.open_map(output), json.loads((output / "item.json").read_text())
    for name, layer in layers.items():
        key = max(k for k in item["assets"] if re.fullmatch(rf"{name}(_[\d-]+|_maize)?", k))
        with rasterio.open(output / item["assets"][key]["href"]) as file:
            values = file.read(1, masked=layer.dtype.kind == "f") * file.scales[0]
            assert layers.odc.geobox.affine.almost_equals(file.transform)
        last = layer.values.reshape(-1, *values.shape)[-1]
        np.testing.assert_allclose(last, np.ma.filled(values, np.nan), rtol=1e-6)
        classes = item["assets"][key].get("classification:classes", [])
        assert layer.attrs.get("class_names", []) == [entry["title"] for entry in classes]


@pytest.mark.parametrize("product", PRODUCTS)
def test_a_model_maps_as_it_did(frozen, product, tmp_path):
    recipe = yaml.safe_load((frozen / f"finished-{product}.yaml").read_text())
    saved = {"shot_model" if product == "crop-height" else "model": {"path": recipe["output"]}}
    unused = ("labels", "phenoregions")
    recipe = (
        {k: v for k, v in recipe.items() if k not in unused} | saved | {"output": str(tmp_path)}
    )
    pipelines.run(save_recipe(frozen / "reuse.yaml", recipe))
    # crop-height trains its cells anew, and another XGBoost draws other subsamples.
    retrained = ["confidence"] if product == "crop-height" else []
    assert_alike(tmp_path, frozen / "finished" / product, retrained)


def test_the_model_and_the_training_set_open_in_python(frozen):
    assert cubes.load_model(frozen / "finished/crop-type").classes[1] == "maize"
    images, labels = cubes.open_training_set(frozen / "finished/refine-labels")[0]
    assert (images.shape, labels.shape) == ((4, 2, 32, 32), (16, 16))


@pytest.mark.slow
def test_unfinished_runs_resume(frozen, s3_server, monkeypatch):
    with s3.pointed_at(s3_server, monkeypatch):
        requests.put(f"{s3_server}/frozen", timeout=30).raise_for_status()
        bucket = locate("s3://frozen")
        bucket.map(Location.remove, bucket.names())
        names = [name for name in locate(frozen).files() if not name.startswith("finished/")]
        bucket.map(lambda file: file.upload(frozen / file.relative_to(bucket)), names)
        for product in PRODUCTS:
            output = bucket / "unfinished" / product
            run = (output / "work/run.json").read_json()["run"]
            pipelines.run(f"{bucket}/unfinished-{product}.yaml")
            assert (output / "work/run.json").read_json()["run"] == run
            assert_alike(output.url, frozen / "finished" / product)
