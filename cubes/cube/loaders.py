"""Fetching a window of one file at its native resolution, by the library that the user chose."""

from types import SimpleNamespace

import numpy as np
import rasterio
from odc.geo.geobox import GeoBox
from rasterio.enums import Resampling
from rasterio.session import DummySession
from rasterio.windows import Window

from cubes.catalog.scenes import Asset, pixel_grid
from cubes.cube.blocks import read_in_place
from cubes.cube.packing import FILL
from cubes.cube.placement import place
from cubes.errors import InputError
from cubes.files.secrets import redact
from cubes.geometry import crs_name, crs_of


def _stored_as(asset: Asset) -> tuple[str, float]:
    """The type to read in, and its fill. Without a known fill, NaN carries the file's own."""
    if asset.wrapped:
        return "uint16", (FILL if asset.nodata is None else asset.nodata) % 2**16
    if asset.nodata is not None and asset.dtype:
        return asset.dtype, asset.nodata
    return ("float64" if asset.dtype in ("int32", "uint32", "float64") else "float32"), np.nan


def _read_with_odc(path: str, asset: Asset, window: GeoBox) -> np.ndarray:
    dtype, fill = _stored_as(asset)
    is_plain = dtype == asset.dtype and asset.nodata is not None and not asset.wrapped
    if is_plain and (pixels := read_in_place(path, asset, window)) is not None:
        return pixels
    from odc.loader import RasterLoadParams, RasterSource, RioReader

    settings = RasterLoadParams(
        dtype=dtype,
        fill_value=fill,
        src_nodata_fallback=None if asset.nodata is None else fill,
        src_nodata_override=asset.nodata if asset.is_quality else None,
    )
    reader = RioReader(RasterSource(path, band=asset.band), None)  # type: ignore[arg-type]
    where, pixels = reader.read(settings, window)
    if pixels.shape == window.shape:
        return pixels
    # The loader goes by the file's own header, so pixels land rightly even if the item is wrong.
    _require(pixels.size > 0 or _overlaps_header(path, asset))
    whole = np.full(window.shape, fill, dtype)
    whole[where] = pixels
    return whole


def _overlaps_header(path: str, asset: Asset) -> bool:
    actual, declared = with_header(asset, path).grid, asset.grid
    return bool(actual and declared and place(actual, declared.geobox.zoom_to((64, 64))))


def _require(in_place: bool) -> None:
    if not in_place:
        raise OSError("the file does not lie where its item's proj: fields say")


def _read_with_stackstac(path: str, asset: Asset, window: GeoBox) -> np.ndarray:
    try:
        from stackstac.rio_reader import DEFAULT_GDAL_ENV, AutoParallelRioReader
    except ImportError:
        raise InputError("`loader: stackstac` needs `pip install stackstac`.") from None
    dtype, fill = _stored_as(asset)
    with rasterio.open(path) as file:
        if file.count > 1:
            raise InputError(
                f"stackstac reads files of one band, and {redact(asset.href)} has {file.count}. "
                "Use `loader: odc-stac`."
            )
        # It always masks the file's own fill, which in a quality layer may be the code for good.
        if asset.is_quality and file.nodata is not None:
            fill = file.nodata
    _require(_overlaps_header(path, asset))
    # Its own description of a grid needs an EPSG code, which MODIS lacks, and north at the top.
    target = {"crs": crs_of(window), "transform": window.affine}
    target |= {"height": window.height, "width": window.width}
    reader = AutoParallelRioReader(
        url=path,
        spec=SimpleNamespace(vrt_params=target),
        resampling=Resampling.nearest,
        dtype=np.dtype(dtype),
        fill_value=np.dtype(dtype).type(fill),
        scale_offset=(1, 0),
        # By default it would put the process's AWS keys in place of the provider's.
        gdal_env=DEFAULT_GDAL_ENV.updated(always={"session": DummySession()}),
    )
    try:
        return np.array(reader.read(Window(0, 0, window.width, window.height)))
    finally:
        reader.close()


LOADERS = {"odc-stac": _read_with_odc, "stackstac": _read_with_stackstac}


def with_header(asset: Asset, path: str) -> Asset:
    """The asset with its file's grid, and with the file's encoding where it declared none."""
    with rasterio.open(path) as file:
        if file.crs is None:
            raise InputError(f"{redact(asset.href)} has no coordinate system. Assign it one.")
        if asset.band > file.count:
            raise InputError(f"{redact(asset.href)} has {file.count} bands, not {asset.band}.")
        grid = pixel_grid(crs_name(file.crs), tuple(file.transform), file.shape)
        if asset.dtype:
            return asset._replace(grid=grid)
        index = asset.band - 1
        nodata = file.nodatavals[index] if asset.nodata is None else asset.nodata
        if (asset.scale, asset.offset) == (1, 0):
            asset = asset._replace(scale=file.scales[index], offset=file.offsets[index])
        known = nodata is not None and np.isfinite(nodata)
        return asset._replace(grid=grid, dtype=file.dtypes[index], nodata=nodata if known else None)
