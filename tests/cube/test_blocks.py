import numpy as np
import pytest
import rasterio

from cubes.catalog.scenes import Asset
from cubes.compute.tiles import Tiling
from cubes.cube import blocks
from cubes.cube.reading import Reader
from pipelines.demo.landscape import square_grid
from pipelines.demo.sentinel2 import write_asset

GRID = square_grid(300)


def stored(folder, name="band.tif", seed=0):
    values = np.random.default_rng(seed).integers(1, 9999, GRID.shape, dtype="uint16")
    write_asset(folder, name, values, GRID, {"nodata": 0}, blocksize=128)
    return values, Reader().header(Asset(str(folder / name)))


def read(asset, window):
    return Reader().read(asset, GRID[window], np.asarray, 0)


@pytest.fixture
def opened(monkeypatch):
    names, real = [], rasterio.open
    monkeypatch.setattr(rasterio, "open", lambda *a, **k: names.append(a[0]) or real(*a, **k))
    blocks.forget_blocks()
    return names


@pytest.mark.parametrize(("size", "most_opened"), [(32, 9), (64, 9), (100, 9), (300, 1)])
def test_tiles_in_their_order_decode_each_block_once(tmp_path, opened, size, most_opened):
    values, asset = stored(tmp_path)
    tiling = Tiling(GRID, size)
    opened.clear()
    for key in sorted(tiling.keys(tiling.meeting(None)), key=Tiling.nearness):
        window = tiling.tile(key).core
        assert np.array_equal(read(asset, window), values[window])
    assert len(opened) == most_opened


def test_a_file_that_was_replaced_is_read_anew(tmp_path):
    _, asset = stored(tmp_path)
    read(asset, np.s_[:8, :8])
    values, _ = stored(tmp_path, seed=1)
    assert np.array_equal(read(asset, np.s_[:8, :8]), values[:8, :8])


def test_a_full_store_keeps_what_the_next_tile_needs_and_drops_the_rest(
    tmp_path, opened, monkeypatch
):
    monkeypatch.setattr(blocks, "MOST_BYTES", 2 * 128 * 128 * 2)
    assets = [stored(tmp_path, f"{n}.tif")[1] for n in range(3)]
    counts = []
    for left in (0, 64, 128, 192):
        opened.clear()
        for asset in assets[::-1] if left >= 128 else assets:
            read(asset, np.s_[:64, left : left + 64])
        counts.append(len(opened))
    assert counts[:2] == [3, 1]
    assert counts[3] == 1
