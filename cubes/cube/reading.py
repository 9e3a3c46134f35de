"""Reading pixels and headers from files: signed here, retried, and named when they fail."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Annotated, Literal, TypeVar

import numpy as np
import rasterio
from odc.geo.geobox import GeoBox
from pydantic import Field
from rasterio.session import DummySession

from cubes.catalog.access import Signed, check_consent, sign
from cubes.catalog.scenes import Asset, Scene
from cubes.cube.loaders import LOADERS, with_header
from cubes.cube.placement import place
from cubes.errors import InputError, ReadError
from cubes.files.secrets import redact, redact_logs, scrub
from cubes.settings import Settings

T = TypeVar("T")

redact_logs("odc.loader._rio", "rasterio._env", "rasterio._err", "rasterio._base", "rasterio._io")
redact_logs("rasterio.env", "stackstac.rio_reader", "stackstac.timer")

FIRST_WAIT = 0.5
"""Seconds before the first retry of a remote file; each further wait is twice as long."""

_LARGEST_WINDOW = 2**25
_LOCAL = {"GDAL_DISABLE_READDIR_ON_OPEN": "TRUE"}
_REMOTE = {
    "GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR",
    "GDAL_HTTP_CONNECTTIMEOUT": "20",
    "GDAL_HTTP_TIMEOUT": "180",
    "GDAL_HTTP_MERGE_CONSECUTIVE_RANGES": "YES",
}


class Reader(Settings):
    """How files are read."""

    loader: Literal["odc-stac", "stackstac"] = "odc-stac"
    """Whose reader fetches the pixels. Both give the same cube, and the default is faster."""
    requester_pays: bool = False
    """Agree to be billed for reading from requester-pays buckets."""
    retries: Annotated[int, Field(ge=0, le=10)] = 4
    """Further attempts at a file that fails."""

    def read(
        self,
        asset: Asset,
        grid: GeoBox,
        convert: Callable[[np.ndarray], np.ndarray],
        fill: float,
    ) -> np.ndarray | None:
        """An asset on `grid`, or None if they do not overlap.

        Pixels are read and converted at their native resolution, and only then repeated or
        warped. Where the asset ends the result is `fill`.
        """
        assert asset.grid is not None, "headers are completed before anything is read"
        placement = place(asset.grid, grid)
        if placement is None:
            return None
        window = placement.window
        if window.width * window.height > _LARGEST_WINDOW and grid.height > 1:
            return self._read_halves(asset, grid, convert, fill)
        loader = LOADERS[self.loader]
        native = self.attempt(asset, lambda path: loader(path, asset, window))
        return placement.apply(convert(native.view("int16") if asset.wrapped else native), fill)

    def header(self, asset: Asset) -> Asset:
        """The asset, completed from its file."""
        return self.attempt(asset, lambda path: with_header(asset, path))

    def overview(self, asset: Asset, size: int = 512) -> np.ndarray:
        """The whole of an asset's stored numbers, thinned to at most `size` pixels a side."""

        def read(path: str) -> np.ndarray:
            with rasterio.open(path) as file:
                shape = min(size, file.height), min(size, file.width)
                return file.read(asset.band, out_shape=shape)

        return self.attempt(asset, read)

    def attempt(self, asset: Asset, action: Callable[[str], T]) -> T:
        """Call `action` on the asset's signed path until it works or the retries are spent."""
        check_consent(asset.href, asset.access, self.requester_pays)
        remote = "://" in asset.href
        signed: Signed | None = None
        for attempt in range(self.retries + 1):
            if attempt and remote:
                time.sleep(FIRST_WAIT * 2 ** (attempt - 1))
            try:
                signed = sign(asset.href, asset.access, rejected=signed)
                with rasterio.Env(session=DummySession()):
                    options = (_REMOTE if remote else _LOCAL) | signed.options
                    if attempt:  # GDAL would replay the failure, or the short read, from its cache.
                        options["CPL_VSIL_CURL_NON_CACHED"] = "/vsi"
                    rasterio.env.setenv(**options)
                    return action(signed.path)
            except InputError:
                raise
            except Exception as error:  # GDAL, requests and each loader fail in their own ways.
                reason = scrub(_root_cause(error), signed.path if signed else asset.href)
        # Raised out here, so that no traceback chains to an error that quotes a token.
        raise ReadError(f"{redact(asset.href)} failed {self.retries + 1} times ({reason}).")

    def _read_halves(
        self, asset: Asset, grid: GeoBox, convert: Callable[[np.ndarray], np.ndarray], fill: float
    ) -> np.ndarray | None:
        halves = grid[: grid.height // 2, :], grid[grid.height // 2 :, :]
        parts = [self.read(asset, half, convert, fill) for half in halves]
        dtype = next((part.dtype for part in parts if part is not None), None)
        if dtype is None:
            return None
        pairs = zip(halves, parts, strict=True)
        return np.vstack([np.full(h.shape, fill, dtype) if p is None else p for h, p in pairs])


@contextmanager
def naming(scene: Scene, what: str) -> Iterator[None]:
    """Say which scene and band a failed read was for."""
    try:
        yield
    except ReadError as error:
        raise ReadError(f"Cannot read {what} of scene {scene.id}: {error}") from None


def _root_cause(error: BaseException) -> BaseException:
    while error.__cause__ is not None:
        error = error.__cause__
    return error
