"""Whole runs whose inputs and outputs are in object stores."""

import itertools
import os
import re
import uuid
from collections import Counter

import geopandas as gpd
import numpy as np
import pystac
import pytest
import rasterio
import yaml

import cubes
import pipelines
from cubes.errors import InputError, StoreError
from cubes.files import storage
from cubes.files.storage import locate
from tests.resume.outputs import contents, quick
from tests.storage.proxy import proxy_to
from tests.support import s3
from tests.support.farm import cropcubes, open_map, save_recipe

slow = pytest.mark.slow


@pytest.fixture(scope="module")
def on_disk(farm, tmp_path_factory):
    output = tmp_path_factory.mktemp("disk") / "out"
    pipelines.run(quick(farm, output))
    return output


def upload(folder, url):
    target = locate(url)
    target.map(lambda file: file.upload(folder / file.relative_to(target)), locate(folder).files())


def results(output):
    with_input_paths = {"recipe.yaml", "report.html"}
    return {name: name in with_input_paths or digest for name, digest in contents(output).items()}


def test_another_fsspec_store_holds_the_same_output(farm, on_disk):
    output = f"memory://{uuid.uuid4().hex}/out"
    pipelines.run(quick(farm, output))
    assert contents(output) == contents(on_disk)


@slow
def test_the_command_line_runs_wholly_on_s3_and_ends_quietly(farm, bucket, on_disk):
    upload(farm.catalog.parent, f"{bucket}/in")
    recipe = quick(farm, "../out", imagery={"catalog": "items.json"})
    recipe["labels"]["path"] = "fields.gpkg"
    locate(f"{bucket}/in/recipe.yaml").write_bytes(yaml.safe_dump(recipe).encode())
    done = cropcubes("run", f"{bucket}/in/recipe.yaml")
    assert done.returncode == 0, done.stderr
    assert done.stderr.splitlines()[-1].startswith("export.pictures: 1 of 1 done"), done.stderr
    assert results(f"{bucket}/out") == results(on_disk)


@slow
@pytest.mark.parametrize("labels", ["fields.shp", "crops.tif"])
def test_labels_legend_and_area_on_s3(farm, bucket, tmp_path, labels):
    fields, grid, folder = gpd.read_file(farm.fields), farm.landscape.grid, tmp_path / "in"
    folder.mkdir()
    fields.to_file(folder / "fields.shp")
    fields.iloc[3:].to_file(folder / "area.geojson")
    (folder / "legend.csv").write_text("code,name\n1,other\n2,maize\n")
    profile = {"height": 64, "width": 64, "count": 1, "crs": str(grid.crs), "dtype": "uint8"}
    with rasterio.open(folder / "crops.tif", "w", transform=grid.affine, **profile) as file:
        file.write(1 + (farm.truth == "maize").astype("uint8"), 1)
    upload(folder, bucket)
    for name, base in (("disk", folder), ("s3", bucket)):
        more = {"column": "crop"} if "shp" in labels else {"legend": f"{base}/legend.csv"}
        source = {"path": f"{base}/{labels}", **more}
        pipelines.run(quick(farm, tmp_path / name, labels=source, area=f"{base}/area.geojson"))
    assert results(tmp_path / "s3") == results(tmp_path / "disk")


@slow
def test_a_saved_model_on_s3_makes_a_sharded_map_with_cogs_by_block(farm, bucket, on_disk):
    cubes.load_model(on_disk).save(f"{bucket}/model")
    changes = {"labels": None, "features": None, "model": {"path": f"{bucket}/model"}}
    formats, output = {"zarr": 3, "cog_size": 48}, locate(f"{bucket}/out")
    pipelines.run(quick(farm, output, tile_size=24, formats=formats, **changes))
    expected = open_map(on_disk)["crop"]
    np.testing.assert_array_equal(open_map(output)["crop"], expected)

    item = pystac.Item.from_dict((output / "item.json").read_json())
    blocks = {key: asset for key, asset in item.assets.items() if re.fullmatch(r"crop_\w+", key)}
    assert list(blocks) == [f"crop_r00{r}_c00{c}" for r, c in np.ndindex(2, 2)]
    mosaic = np.full((64, 64), 99)
    for asset in blocks.values():
        with rasterio.MemoryFile(locate(asset.href, output).read_bytes()) as m, m.open() as file:
            assert list(file.transform)[:6] == asset.extra_fields["proj:transform"]
            col, row = map(round, ~farm.landscape.grid.affine * (file.bounds.left, file.bounds.top))
            mosaic[row : row + file.height, col : col + file.width] = file.read(1)
    np.testing.assert_array_equal(mosaic, expected)


@pytest.fixture
def proxy(bucket, s3_server, monkeypatch):
    """Stands between us and the bucket, with short waits and no retries by the S3 client."""
    monkeypatch.setenv("AWS_MAX_ATTEMPTS", "1")
    monkeypatch.setattr(storage, "RETRY_WAITS", (0.01,) * 6)
    with proxy_to(s3_server) as server, s3.pointed_at(server.url, monkeypatch):
        yield server


@slow
def test_a_store_that_keeps_stumbling_changes_nothing(farm, bucket, proxy, on_disk):
    requests, faults = itertools.count(), itertools.cycle([503, 500, "no answer"])
    proxy.fault = lambda method, path: next(faults) if next(requests) % 11 < 2 else None
    pipelines.run(quick(farm, f"{bucket}/out"))
    proxy.fault = lambda method, path: None
    assert next(requests) > 100
    assert contents(f"{bucket}/out") == contents(on_disk)


@slow
def test_a_long_outage_stops_the_run_and_it_resumes(farm, bucket, proxy, on_disk):
    recipe, outage, puts = quick(farm, f"{bucket}/out"), [], Counter()

    def down_from_the_third_tile(method, path):
        outage.extend([503] * path.endswith("confidence/1.0"))
        return outage[0] if outage else None

    proxy.fault = down_from_the_third_tile
    with pytest.raises(StoreError, match=r"Cannot write s3://.*then run again"):
        pipelines.run(recipe)
    proxy.fault = lambda method, path: puts.update([path.split("/out/")[-1]] * (method == "PUT"))
    assert not locate(f"{bucket}/out/item.json").exists()
    pipelines.run(recipe)
    assert [path[-3:] for path in puts if "zarr/crop/" in path] == ["1.0", "1.1"]
    assert not any("samples" in path or "models" in path for path in puts)
    assert list(puts)[-1] == "item.json"
    assert contents(f"{bucket}/out") == contents(on_disk)

    locate(f"{bucket}/out/map.zarr/crop/0.1").remove()
    pipelines.run(recipe)
    assert contents(f"{bucket}/out") == contents(on_disk)


@slow
def test_a_missing_bucket_or_permission_is_not_retried(farm, bucket, proxy):
    seen = []
    proxy.fault = lambda method, path: seen.append(path)
    with pytest.raises(InputError, match=r"^The bucket s3://nowhere does not exist\. Create it"):
        pipelines.run(quick(farm, "s3://nowhere/out"))
    assert len(seen) == len(set(seen))
    seen.clear()
    proxy.fault = lambda method, path: seen.append(path) or 403
    with pytest.raises(StoreError, match="Check the permissions"):
        pipelines.run(quick(farm, f"{bucket}/out"))
    assert len(seen) == len(set(seen)) > 0


@slow
def test_missing_credentials_give_one_line(farm, bucket, tmp_path):
    env = {k: v for k, v in os.environ.items() if "ACCESS_KEY" not in k}
    for name in ("AWS_SHARED_CREDENTIALS_FILE", "AWS_CONFIG_FILE", "BOTO_CONFIG"):
        env[name] = str(tmp_path / "none")
    assert env["AWS_EC2_METADATA_DISABLED"] == "true"
    done = cropcubes("run", save_recipe(tmp_path / "r.yaml", quick(farm, f"{bucket}/out")), env=env)
    (line,) = done.stderr.splitlines()
    assert done.returncode == 1
    assert "Unable to locate credentials" in line
    assert "Set AWS_ACCESS_KEY_ID" in line
