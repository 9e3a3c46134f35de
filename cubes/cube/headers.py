"""Filling in from the files' headers what items leave out or get wrong."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import lru_cache

from cubes.catalog.scenes import Asset, PixelGrid, Scene
from cubes.cube.reading import Reader, naming
from cubes.errors import ReadError
from cubes.geometry import LONLAT, Bounds, move_bounds


def complete_headers(
    scenes: Sequence[Scene], reader: Reader, on_unreadable: Callable[[Scene, ReadError], None]
) -> list[Scene]:
    """Scenes whose every asset has a grid and a type. Opens only the files that need it."""

    def complete(scene: Scene) -> Scene | ReadError:
        try:
            return _complete(scene, reader)
        except ReadError as error:
            return error

    lacking = [scene for scene in scenes if not all(_is_complete(a, scene) for a in scene.assets)]
    completed = {}
    pool = ThreadPoolExecutor(8)
    try:
        for scene, result in zip(lacking, pool.map(complete, lacking), strict=True):
            completed[id(scene)] = result
            if isinstance(result, ReadError):
                on_unreadable(scene, result)  # Here, so that it need not be safe in threads.
    finally:
        pool.shutdown(cancel_futures=True)
    results = [completed.get(id(scene), scene) for scene in scenes]
    readable = [result for result in results if isinstance(result, Scene)]
    if results and not readable:
        raise ReadError(f"{results[0]} No scene can be read, so none is left to go on with.")
    return readable


def _complete(scene: Scene, reader: Reader) -> Scene:
    shared: PixelGrid | None = None

    def complete(name: str, asset: Asset) -> Asset:
        nonlocal shared
        if _is_complete(asset, scene):
            return asset
        if shared:
            return asset._replace(grid=shared)
        with naming(scene, name):
            asset = reader.header(asset)
        if scene.sensor not in ("", "sentinel-2"):  # The others have one grid for all bands.
            shared = asset.grid
        return asset

    bands = {name: complete(name, asset) for name, asset in scene.bands.items()}
    quality = {name: complete(name, asset) for name, asset in scene.quality.items()}
    return replace(scene, bands=bands, quality=quality)


def _is_complete(asset: Asset, scene: Scene) -> bool:
    if not (asset.grid and asset.dtype):
        return False
    if scene.bounds is None:
        return True
    # Some items name the wrong hemisphere or zone, which puts the grid far from the footprint.
    west, south, east, north = _lonlat_bounds(asset.grid)
    left, bottom, right, top = scene.bounds
    meets_in_longitude = left > right or (west <= right and left <= east)
    return meets_in_longitude and south <= top and bottom <= north


@lru_cache(maxsize=65536)
def _lonlat_bounds(grid: PixelGrid) -> Bounds:
    return move_bounds(grid.bounds, grid.crs, LONLAT)
