"""Taking from a map what is to be shown."""

from collections.abc import Iterator

import dask
import numpy as np
import xarray as xr

from cubes.cube.packing import encoding_of, unpack
from cubes.finishing.maps import codes_of, main_layer
from cubes.pages.pictures import Palette, thinning
from cubes.seasons import step_name


def thinned(data: xr.Dataset) -> xr.Dataset:
    """Every so-manyth pixel, so that a picture has a bounded size."""
    step = thinning([data.sizes["y"], data.sizes["x"]])
    return data.isel(y=slice(None, None, step), x=slice(None, None, step))


def physical(layer: xr.DataArray) -> np.ndarray:
    """A layer as (..., y, x): class codes, or float32 with NaN. This computes."""
    layer = layer.transpose(..., "y", "x")
    if "flag_meanings" in layer.attrs:
        return codes_of(layer).values
    return unpack(layer.values, *encoding_of(layer))


def images(layers: xr.Dataset, most: int) -> Iterator[tuple[str, np.ndarray, Palette]]:
    """Up to `most` titled images of a thinned map, the main layer's first.

    It gets as many of its steps as there is room for, and each other layer its last.
    """
    main = main_layer(layers)
    others = [n for n, v in layers.items() if n != main and {"y", "x"} <= set(v.dims)]
    others = [name for name in others if "class" not in layers[name].dims][: most // 2]
    chosen = {main: _steps(layers[main], most - len(others))}
    chosen |= {str(name): _steps(layers[name], 1) for name in others}
    # Together, so that the layers of one lazy prediction share its work.
    for name, steps in dask.compute(chosen)[0].items():
        values = np.stack([physical(step) for step in steps])
        palette = Palette.of(layers[name].attrs, values)
        for step, image in zip(steps, values, strict=True):
            at = (step[dim].values[()] for dim in layers[name].dims if dim not in ("y", "x"))
            yield ", ".join([name, *map(step_name, at)]), image, palette


def _steps(layer: xr.DataArray, most: int) -> list[xr.DataArray]:
    dims = [dim for dim in layer.dims if dim not in ("y", "x")]
    indices = list(np.ndindex(*(layer.sizes[dim] for dim in dims)))
    spread = np.unique(np.linspace(len(indices) - 1, 0, most).round().astype(int))
    return [layer.isel(dict(zip(dims, indices[n], strict=True))) for n in spread]
