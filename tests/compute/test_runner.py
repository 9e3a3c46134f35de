from contextlib import nullcontext
from functools import partial

import numpy as np
import pytest
from scipy import ndimage

from cubes.compute.runner import Part, Runner, TileResult
from cubes.compute.tiles import Tiling
from cubes.files.storage import locate
from cubes.store.layers import Layer
from cubes.store.maps import MapStore
from cubes.store.record import Record
from tests.support.items import utm_grid

GRID = utm_grid(50)
IMAGE = np.random.default_rng(0).random(GRID.shape).astype("float32")


def runner_in(folder, *stages):
    record = Record(locate(folder))
    record.begin({"run": "test"})
    return Runner(record, stages, nullcontext, Part(), 60)


def local_maximum(image):
    return ndimage.maximum_filter(np.nan_to_num(image, nan=-1), 7, mode="constant", cval=-1)


@pytest.mark.parametrize("size", [16, 23, 50])
def test_a_halo_over_a_stored_layer_and_a_reduction_equal_the_whole_image(tmp_path, size):
    tiling = Tiling(GRID, size)
    keys = tiling.keys(tiling.meeting(None))
    store = MapStore(locate(tmp_path / "s.zarr"), GRID, [Layer("raw"), Layer("peak")], {}, size)
    store.create({})

    def copy(tile):
        return TileResult({"raw": IMAGE[tile.window]})

    def peaks(tile):
        assert tile.grid.affine.c == GRID.affine.c + 10 * (tile.core[1].start - 3)
        peak = local_maximum(store.read("raw", tile.window))
        return TileResult({"peak": peak}, np.histogram(tile.trim(peak), 5, (0.8, 1))[0].tolist())

    with runner_in(tmp_path, "copy", "peaks") as runner:
        runner.map_tiles("copy", tiling, keys, partial(partial, copy), store=store)
        parts = runner.map_tiles(
            "peaks", tiling, keys, partial(partial, peaks), halo=3, store=store
        )
    np.testing.assert_array_equal(store.read("peak", np.s_[0:50, 0:50]), local_maximum(IMAGE))
    expected = np.histogram(local_maximum(IMAGE), 5, (0.8, 1))[0]
    np.testing.assert_array_equal(np.sum(list(parts.values()), axis=0), expected)


def test_after_a_failure_only_what_is_missing_is_done(tmp_path):
    done, broken = [], {"c"}

    def work(key):
        if key in broken:
            raise OSError("broken")
        done.append(key)
        return key.upper()

    with runner_in(tmp_path, "letters") as runner, pytest.raises(OSError, match="broken"):
        runner.map("letters", "abcd", partial(partial, work))
    broken.clear()
    with runner_in(tmp_path, "letters") as runner:
        assert runner.map("letters", "abcd", partial(partial, work)) == dict(
            zip("abcd", "ABCD", strict=True)
        )
    assert done == list("abcd")


def test_a_write_that_would_share_a_chunk_is_refused(tmp_path):
    store = MapStore(locate(tmp_path / "s.zarr"), GRID, [Layer("raw")], {}, 16)
    with pytest.raises(ValueError, match="whole chunks"):
        store.write("raw", np.s_[0:16, 8:24], IMAGE[:16, :16])
