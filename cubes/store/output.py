"""Writing a map that was made in Python."""

import os
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from cubes.cube.grid import grid_of
from cubes.errors import InputError
from cubes.files.storage import Location, locate
from cubes.models.importance import GAIN
from cubes.models.model import Model
from cubes.pages.accuracy import held_out, importance
from cubes.pages.pictures import thinning
from cubes.pages.report import REPORT, Story, provenance, report
from cubes.seasons import parse_time
from cubes.store.cogs import list_cogs, write_cog
from cubes.store.layers import Layer
from cubes.store.maps import Formats, MapStore, is_georeference
from cubes.store.ownership import claim, clear, keeping_ledger, refuse_foreign, refuse_occupied
from cubes.store.record import Record
from cubes.store.stac import write_item
from cubes.store.views import picture_rows, store_facts, viewpoints

METRICS_VERSION = 1

_CHUNK = 1024
_RESTATED = ("grid_mapping", "coordinates", "nodata", "_FillValue")


def write(
    layers: xr.Dataset | xr.DataArray,
    path: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    zarr_format: int = 2,
) -> None:
    """Compute a map chunk by chunk, and write it as Zarr, COGs, a report and a STAC item.

    Parameters
    ----------
    layers
        From `predict`, in which case the model and its metrics are saved too, or any variables
        that end in (y, x) on a grid with a CRS.
    path
        A folder, on a disk or in an object store such as `s3://bucket/out`.
    overwrite
        Replace an earlier output in that folder.
    zarr_format
        2, which GDAL and QGIS read, or 3, which is sharded.
    """
    formats, folder = Formats.parse({"zarr": zarr_format}), locate(path)
    if isinstance(layers, xr.DataArray):
        layers = layers.to_dataset(name=layers.name or "layer")
    model = layers.encoding.get("model")
    grid = grid_of(layers)
    arrays = {
        str(n): v.transpose(..., "y", "x") for n, v in layers.items() if {"y", "x"} <= set(v.dims)
    }
    if not arrays:
        raise InputError("There is no layer of (y, x) to write.")
    described = [_layer(name, array) for name, array in arrays.items()]
    axes = {dim: layers[dim].values for layer in described for dim in layer.dims}
    store = MapStore(folder / "map.zarr", grid, described, axes, _CHUNK, formats.zarr)
    record = Record(folder)
    refuse_foreign(folder)
    if not overwrite and not (record.is_claimed() and record.header() is None):
        refuse_occupied(folder)
    attrs = {key: layers.attrs[key] for key in ["time_range"] if key in layers.attrs}
    period = parse_time(attrs["time_range"]) if attrs else None
    _replace_map(folder, store, arrays, attrs)
    cogs = list_cogs(store, formats.cog_size)
    with keeping_ledger(folder):
        for cog in cogs:
            write_cog(store, cog, folder / "cog")
        if model is not None:
            model.save((folder / "models").url)
            write_metrics(folder, {"validation": model.metrics})
        _write_report(folder, store, model, attrs)
    write_item(folder, store, cogs, period, {})
    record.folder.remove()


def _write_report(
    folder: Location, store: MapStore, model: Model | None, attrs: Mapping[str, Any]
) -> None:
    story = Story(accuracy=held_out(None))
    if model:
        story = Story((), held_out(model.metrics), importance(model.importance.to_dict(), GAIN))
    views = [point.view(point.read(*picture_rows(store))) for point in viewpoints(store)]
    facts = store_facts(store) | {"Time": attrs.get("time_range", "not stated")}
    page = report("A map", story, views, thinning(store.grid.shape), provenance=provenance(facts))
    (folder / REPORT).write_bytes(page)


def _replace_map(
    folder: Location, store: MapStore, arrays: Mapping[str, xr.DataArray], attrs: Mapping[str, Any]
) -> None:
    """The new map may be computed from the old one, which is worth keeping if that fails."""
    work = folder / "work"
    staged = replace(store, location=work / "staged.zarr")
    scratch = staged.location if work.names() else work
    claim(folder)
    try:
        staged.create(attrs)
        _fill(staged, arrays)
    except BaseException:
        scratch.remove()
        raise
    clear(folder, spare=[staged.location.name])
    staged.location.move(store.location)
    store.finish({})


def write_metrics(folder: Location, metrics: Mapping[str, Any]) -> None:
    (folder / "metrics.json").write_json({"format_version": METRICS_VERSION, **metrics}, indent=1)


def _layer(name: str, array: xr.DataArray) -> Layer:
    if not name.isidentifier():
        raise InputError(
            f"Rename the layer {name!r}: it names files, so use letters, digits and _."
        )
    attrs = {
        key: value.tolist() if isinstance(value, np.ndarray | np.generic) else value
        for key, value in array.attrs.items()
        if key not in _RESTATED and not is_georeference(key)
    }
    is_byte = "flag_meanings" in attrs or array.dtype == bool
    layer = Layer(
        name, "uint8" if is_byte else array.dtype.name, tuple(map(str, array.dims[:-2])), attrs
    )
    if np.dtype(layer.dtype).kind not in "iuf":
        raise InputError(f"The layer {name!r} holds {array.dtype}, and a map holds numbers.")
    return layer


def _fill(store: MapStore, arrays: Mapping[str, xr.DataArray]) -> None:
    import dask.array as da

    written = []
    for name, array in arrays.items():
        fill = array.attrs.get("_FillValue", array.attrs.get("nodata"))
        blocks = da.asarray(array.data).rechunk((-1,) * (array.ndim - 2) + (store.chunk,) * 2)
        written.append(
            blocks.map_blocks(
                partial(_write_block, store, name, fill),
                chunks=(1,) * array.ndim,
                meta=np.empty((0,) * array.ndim, bool),
            )
        )
    da.compute(*written)  # Together, so that layers of one prediction share its work.


def _write_block(
    store: MapStore, name: str, fill: float | None, block: np.ndarray, block_info: Any = None
) -> np.ndarray:
    rows, cols = (slice(*span) for span in block_info[0]["array-location"][-2:])
    layer = store.layer(name)
    missing = (block != block) | (block == fill)
    stored = np.where(missing, 0, block).astype(layer.dtype)
    stored[missing] = layer.nodata
    store.write(name, (rows, cols), stored)
    return np.ones((1,) * block.ndim, bool)
