"""The same behaviour on a disk, on S3 and on other fsspec stores."""

import numpy as np
import pytest
import xarray as xr
from odc.geo.xr import wrap_xr

import cubes
from cubes.errors import InputError
from cubes.files.storage import locate
from cubes.store.layers import Layer
from cubes.store.maps import MapStore
from tests.support.items import utm_grid


def test_files_are_written_listed_moved_and_removed(root):
    for name in ("a/1", "a/b/2", "ab/3"):
        (root / name).write_bytes(name.encode())
    assert (root / "a").names() == ["1", "b"]
    assert (root / "a/1").names() == (root / "none").names() == []
    (root / "a").move(root / "c")
    assert root.files() == ["ab/3", "c/1", "c/b/2"]
    assert (root / "c/b/2").read_bytes() == b"a/b/2"
    for name in ("c", "c", "ab/3"):
        (root / name).remove()
    assert root.files() == []
    assert not (root / "c").exists()


@pytest.mark.parametrize("name", ["out[1]", "out*"])
def test_a_name_is_no_pattern(root, name):
    for folder in ("out1", name):
        (root / folder / "map/0").write_bytes(b"")
    (root / name / "map").remove()
    assert root.files() == ["out1/map/0"]


def test_a_link_is_removed_without_its_target(tmp_path):
    locate(tmp_path / "mine/a").write_bytes(b"")
    (tmp_path / "link").symlink_to(tmp_path / "mine")
    locate(tmp_path / "link").remove()
    assert locate(tmp_path).files() == ["mine/a"]


def test_an_unknown_store_is_refused():
    with pytest.raises(InputError, match="Cannot use s4://bucket"):
        locate("s4://bucket").exists()


@pytest.mark.parametrize("version", [2, 3])
def test_unwritten_chunks_read_as_nodata(root, version):
    layers = [Layer("crop", "uint8"), Layer("height", "float32")]
    store = MapStore(root / "map.zarr", utm_grid(600), layers, {}, 512, version)
    store.create({})
    values = np.random.default_rng(0).integers(0, 9, (512, 512))
    for layer in layers:
        store.write(layer.name, (slice(0, 512),) * 2, values.astype(layer.dtype))
    store.finish({})
    found = xr.open_zarr(store.location.url).compute()
    for layer in layers:
        np.testing.assert_array_equal(found[layer.name][:512, :512], values)
        assert int(found[layer.name].notnull().sum()) == 512**2
    corner = store.read("crop", (slice(511, 513),) * 2)
    assert corner.tolist() == [[values[-1, -1], 255], [255, 255]]
    if version == 3:
        assert (store.location / "crop").files() == ["c/0/0", "zarr.json"]
        assert found["crop"].encoding["chunks"] == (256, 256)


def test_write_and_overwrite(root):
    values = np.arange(64, dtype="float32").reshape(8, 8)
    out = root / "out"
    cubes.write(wrap_xr(values, utm_grid()).rename("old"), out.url)
    new = wrap_xr(values + 1, utm_grid()).rename("new")
    with pytest.raises(InputError, match="already holds"):
        cubes.write(new, out.url)
    cubes.write(new, out.url, overwrite=True, zarr_format=3)
    assert out.names() == ["cog", "item.json", "map.zarr", "report.html"]
    assert (out / "cog").names() == ["new.tif"]
    found = xr.open_zarr(f"{out.url}/map.zarr")
    assert "old" not in found
    np.testing.assert_array_equal(found["new"], values + 1)
