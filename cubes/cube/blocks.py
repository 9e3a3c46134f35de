"""Reading a file that lies where its item says, and decoding each of its blocks only once.

A block of a 20 m band spans four tiles of 10 m pixels. The first of them decodes it, and it is held
until the others have taken their parts.
"""

import threading
from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from affine import Affine
from odc.geo.geobox import GeoBox
from rasterio.crs import CRS
from rasterio.windows import Window, bounds

from cubes.catalog.scenes import Asset
from cubes.geometry import Bounds

MOST_BYTES = 280 * 10**6
_MOST_BLOCKS = 2048


@dataclass
class _Block:
    pixels: np.ndarray
    window: Window
    bounds: Bounds
    untaken: int
    """Pixels that no tile has asked for yet."""

    def holds(self, part: Window) -> bool:
        own = zip(self.window.toranges(), part.toranges(), strict=True)
        return all(first <= start and stop <= last for (first, last), (start, stop) in own)

    def take(self, part: Window) -> np.ndarray:
        self.untaken -= part.width * part.height
        top, left = part.row_off - self.window.row_off, part.col_off - self.window.col_off
        return self.pixels[top : top + part.height, left : left + part.width].copy()

    def meets(self, other: "_Block") -> bool:
        (west, south, east, north), box = self.bounds, other.bounds
        return west < box[2] and box[0] < east and south < box[3] and box[1] < north


class _Held:
    """The latest block of each file, oldest first."""

    def __init__(self) -> None:
        self._blocks: dict[Hashable, _Block] = {}
        self._bytes, self._lock = 0, threading.Lock()

    def take(self, key: Hashable, part: Window) -> np.ndarray | None:
        with self._lock:
            block = self._blocks.get(key)
            if block is None or not block.holds(part):
                return None
            pixels = block.take(part)
            if block.untaken <= 0:
                self._drop(key)
            return pixels

    def offer(self, key: Hashable, block: _Block) -> None:
        with self._lock:
            self._drop(key)
            room = MOST_BYTES - block.pixels.nbytes
            while self._bytes > room or len(self._blocks) >= _MOST_BLOCKS:
                oldest = next(iter(self._blocks), None)
                # Dropping what the next tile needs, for what it also needs, would serve neither.
                if oldest is None or self._blocks[oldest].meets(block):
                    return
                self._drop(oldest)
            self._blocks[key] = block
            self._bytes += block.pixels.nbytes

    def clear(self) -> None:
        with self._lock:
            self._blocks, self._bytes = {}, 0

    def _drop(self, key: Hashable) -> None:
        if block := self._blocks.pop(key, None):
            self._bytes -= block.pixels.nbytes


_held = _Held()
forget_blocks = _held.clear


def read_in_place(path: str, asset: Asset, window: GeoBox) -> np.ndarray | None:
    """A window of an asset's own grid; None unless the file is exactly as the asset describes."""
    assert asset.grid is not None
    affine = Affine(*asset.grid.transform)
    left, top = map(round, ~affine @ (window.affine.c, window.affine.f))
    part, key = Window(left, top, window.width, window.height), _version(asset)
    if (pixels := _held.take(key, part)) is not None:
        return pixels
    with rasterio.open(path, sharing=False) as file:
        if not _is_as_described(file, asset):
            return None
        height, width = file.block_shapes[asset.band - 1]
        whole = file.block_window(asset.band, top // height, left // width)
        block = _Block(np.empty(0), whole, bounds(whole, affine), whole.width * whole.height)
        if key is None or not block.holds(part) or part == whole:
            return file.read(asset.band, window=part)
        block.pixels = file.read(asset.band, window=whole)
    pixels = block.take(part)
    _held.offer(key, block)
    return pixels


def _version(asset: Asset) -> Hashable:
    """Changes when a local file does. None where that cannot be told."""
    if "://" in asset.href:
        return asset
    with suppress(OSError):
        status = Path(asset.href).stat()
        return asset, status.st_ino, status.st_size, status.st_ctime_ns
    return None


def _is_as_described(file: Any, asset: Asset) -> bool:
    assert asset.grid is not None
    return (
        asset.band <= file.count
        and file.dtypes[asset.band - 1] == asset.dtype
        and (asset.is_quality or file.nodatavals[asset.band - 1] in (None, asset.nodata))
        and file.shape == asset.grid.shape
        and file.transform[:6] == tuple(asset.grid.transform)
        and file.crs == _crs(asset.grid.crs)
    )


_crs = lru_cache(maxsize=64)(CRS.from_user_input)
