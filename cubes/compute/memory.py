"""How much memory a tile takes, and so how large a tile may be."""

from collections.abc import Callable

from cubes.errors import InputError

TILE_SIZES = (1024, 512, 256, 128, 64)
DEFAULT_LIMIT = 4 * 10**9

_PROCESS = 750 * 10**6
"""Python with its libraries, GDAL's caches, a model and a strip of features."""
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
