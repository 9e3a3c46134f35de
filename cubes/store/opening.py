"""Opening a stored map."""

import os
from typing import Any

import xarray as xr

from cubes.errors import InputError, check_format
from cubes.files.storage import Location, locate
from cubes.finishing.maps import main_layer
from cubes.store.maps import FORMAT_VERSION, is_georeference, zarr_store
from cubes.store.record import Record


def open_map(path: str | os.PathLike[str]) -> xr.Dataset:
    """Open a finished map lazily, with its classes as integers.

    Parameters
    ----------
    path
        An output folder or its `map.zarr`, on a disk or in an object store.

    Returns
    -------
    xarray.Dataset
        Class layers are uint8 with 255 for `nodata`. Their legend is in the attributes
        `class_names` and `flag_colors`, in the order of the codes. Heights are float32 metres,
        and all floats have NaN for nodata.
    """
    store = _finished_store(locate(path))
    try:
        stored = xr.open_zarr(zarr_store(store), mask_and_scale=False, consolidated=True)
    except (OSError, KeyError, ValueError):
        raise InputError(
            f"{store} is no finished map. Name the `output` folder of a run, or its map.zarr."
        ) from None
    check_format(stored.attrs.get("format_version", 0), FORMAT_VERSION, f"The map {store}")
    layers = stored.set_coords([name for name in ["spatial_ref"] if name in stored])
    layers = layers.assign({name: _decoded(layer) for name, layer in layers.items()})
    return layers[list(dict.fromkeys([main_layer(layers), *layers]))]


def _finished_store(path: Location) -> Location:
    store = path / "map.zarr" if (path / "map.zarr").exists() else path
    record = Record(store.parent if store.name == "map.zarr" else path)
    if record.is_claimed():
        raise InputError(
            f"The run in {record.output} is not finished, so parts of its map may be missing. "
            "Run its recipe again."
        )
    return store


def _decoded(layer: xr.DataArray) -> tuple[Any, ...]:
    # A transform in the attributes would go stale as soon as the map is cut.
    attrs = {key: value for key, value in layer.attrs.items() if not is_georeference(key)}
    fill = attrs.pop("_FillValue", None)
    if "scale_factor" in attrs:
        scale, offset = attrs.pop("scale_factor"), attrs.pop("add_offset", 0)
        layer = layer.astype("float32").where(layer != fill) * scale + offset
    elif layer.dtype.kind in "iu" and fill is not None:
        attrs["nodata"] = int(fill)
    return layer.dims, layer.data, attrs
