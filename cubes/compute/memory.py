"""How much memory a tile takes, and so how large a tile may be."""

import ctypes
import platform
from collections.abc import Callable
from functools import cache

from cubes.errors import InputError

TILE_SIZES = (1024, 512, 256, 128, 64)
DEFAULT_LIMIT = 4 * 10**9

_PROCESS = 1000 * 10**6
"""Python with its libraries, GDAL's caches, decoded blocks, a model and a strip of features."""
_SCRATCH_PER_PIXEL = 250
"""Masks, warping indices and the bands of the days being read."""
USABLE = 0.8
"""Dask pauses a worker beyond this share of its limit."""


def worker_memory(pixels: int, bytes_per_pixel: int) -> int:
    """The limit that a worker needs for a tile whose cube takes `bytes_per_pixel`."""
    return int((_PROCESS + pixels * (bytes_per_pixel + _SCRATCH_PER_PIXEL)) / USABLE)


def choose_tile_size(given: int | None, limit: int, need: Callable[[int], int]) -> int:
    """The `given` size, or else the largest whose `need` of memory stays within `limit`."""
    sizes = (given,) if given else TILE_SIZES
    for size in sizes:
        if need(size) <= limit:
            return size
    fewer = "lower `tile_size`" if given else "use fewer bands or a shorter `time`"
    raise InputError(
        f"A tile of {sizes[-1]} pixels needs {format_bytes(need(sizes[-1]))} per worker, and the "
        f"limit is {format_bytes(limit)}. Raise `cluster: {{memory}}`, or {fewer}."
    )


@cache
def reuse_freed_memory() -> None:
    """Let glibc keep some freed memory, rather than fault in fresh pages for every array.

    It reaches the same limits by itself in most programs, but Dask starts its workers without that.
    """
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, mmap_threshold = -1, -3
        ctypes.CDLL(None).mallopt(mmap_threshold, 32 * 2**20)
        ctypes.CDLL(None).mallopt(trim_threshold, 64 * 2**20)


def format_bytes(count: float) -> str:
    """A size in decimal units.

    >>> format_bytes(1_500_000_000)
    '1.5 GB'
    """
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} PB"
