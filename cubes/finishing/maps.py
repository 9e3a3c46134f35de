"""Finishing a map that is an xarray Dataset, lazily if the map is lazy."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from cubes.errors import InputError, listing, suggest
from cubes.finishing import neighbourhoods
from cubes.finishing.neighbourhoods import UNCERTAINTIES, Finishing
from cubes.labels.legend import NODATA, Legend

_MAIN = ("crop", "height_class", "height")


def smooth(layers: xr.Dataset, *, radius: int = 2) -> xr.Dataset:
    """Average each class's probability over nearby pixels, and choose the classes anew.

    Parameters
    ----------
    layers
        A map with the layer `probability`, from `predict` with `probabilities=True`.
    radius
        In pixels, up to 32. The weights are Gaussian, with a sigma of half of it. Nodata neither
        counts nor is filled, and the result does not depend on the chunks.

    Returns
    -------
    xarray.Dataset
        The map with its classes, `confidence`, `probability` and any `margin` and `entropy`
        replaced. The model's held-out accuracy is that of the pixels before smoothing.
    """
    radius = Finishing.parse({"smooth": radius}, "radius").smooth
    name, blur = class_layer(layers), partial(neighbourhoods.smoothed, radius=radius)
    probability = _by_image(blur, _probability(layers), radius, ("class", "y", "x"))
    layers = _replaced(layers, probability=probability)
    codes = _over_classes(neighbourhoods.likeliest, probability, "uint8")
    more = {str(n): v for n, v in uncertainty(layers).items() if n in layers}
    return _replaced(layers, **{name: codes}, confidence=_confidence(codes, probability), **more)


def sieve(layers: xr.Dataset, *, min_pixels: int) -> xr.Dataset:
    """Apply a minimum mapping unit: larger patches grow over those of under `min_pixels`.

    Parameters
    ----------
    layers
        A map of classes, from `predict` or `open_map`. Each year or date is sieved by itself.
    min_pixels
        Up to 256. Pixels are connected by their sides. A small patch stays if no large one lies
        within 32 steps, or `min_pixels` if that is more, as for an island in nodata.

    Returns
    -------
    xarray.Dataset
        Where the class has changed, `confidence` is the new class's probability if the map has
        that, and otherwise NaN. Other layers are left as they are.
    """
    finishing, name = Finishing.parse({"min_pixels": min_pixels}), class_layer(layers)
    before = codes_of(layers[name])
    rule = partial(neighbourhoods.sieved, least=finishing.min_pixels)
    codes = _by_image(rule, before, finishing.halo, ("y", "x"))
    changes = {name: codes}
    if "confidence" in layers:
        new = _confidence(codes, _probability(layers)) if _is_complete(layers) else np.nan
        changes["confidence"] = layers["confidence"].where(codes == before, new)
    return _replaced(layers, **changes)


def uncertainty(layers: xr.Dataset) -> xr.Dataset:
    """The layers `margin` and `entropy` of a map that has `probability`.

    `margin` is the highest probability less the second. `entropy` is Shannon's, divided by its
    greatest value. Both run from 0 to 1 and are NaN for nodata.
    """
    probability, found = _probability(layers), {}
    for name, attrs in UNCERTAINTIES.items():
        values = _over_classes(getattr(neighbourhoods, name), probability, "float32")
        found[name] = values.assign_attrs(attrs, grid_mapping="spatial_ref")
    return xr.Dataset(found, attrs=layers.attrs)


def main_layer(layers: xr.Dataset, name: str | None = None) -> str:
    """The named layer, or else the one that a product is about."""
    if not isinstance(layers, xr.Dataset) or not layers.data_vars:
        raise InputError("This takes a map: an xarray.Dataset from `predict` or `open_map`.")
    names = [str(name) for name in layers.data_vars]
    if name is not None and name not in names:
        raise InputError(f"The map has no layer {name!r}. {suggest(name, names)}")
    classed = (n for n in names if "flag_meanings" in layers[n].attrs)
    return name or next((n for n in (*_MAIN, *classed) if n in names), names[0])


def class_layer(layers: xr.Dataset) -> str:
    if "flag_meanings" not in layers[name := main_layer(layers)].attrs:
        raise InputError(f"This needs a layer of classes, and the map has {listing(layers)}.")
    return name


def codes_of(layer: xr.DataArray) -> xr.DataArray:
    """A class layer as uint8, also where xarray has turned it into floats."""
    return layer.fillna(NODATA).astype("uint8") if layer.dtype.kind == "f" else layer


def _is_complete(layers: xr.Dataset) -> bool:
    """Whether there is a probability for every class. crop-area has none for `other`."""
    legend = Legend.from_attrs(layers[class_layer(layers)].attrs)
    has_classes = legend and "probability" in layers and "class" in layers["probability"].dims
    return bool(legend and has_classes and tuple(layers["class"].values) == legend.names)


def _probability(layers: xr.Dataset) -> xr.DataArray:
    if not _is_complete(layers):
        raise InputError(
            "This needs the layer `probability`, for every class. Predict with "
            "`probabilities=True`, or in a recipe with `finishing: {layers: [probability]}`."
        )
    probability = layers["probability"]
    return probability.chunk({"class": -1}) if probability.chunks else probability


def _replaced(layers: xr.Dataset, **changes: Any) -> xr.Dataset:
    result = layers.copy()  # It keeps the model that `write` saves.
    for name, values in changes.items():
        like = layers.get(name, values)
        result[name] = (like.dims, values.transpose(*like.dims).data, like.attrs)
    return result


def _over_classes(
    function: Callable[..., np.ndarray], probability: xr.DataArray, dtype: str, *others: Any
) -> xr.DataArray:
    return xr.apply_ufunc(
        lambda values, *more: function(*more, np.moveaxis(values, -1, 0)),
        probability,
        *others,
        input_core_dims=[["class"], *([] for _ in others)],
        dask="parallelized",
        output_dtypes=[dtype],
        keep_attrs=False,
    )


def _confidence(codes: xr.DataArray, probability: xr.DataArray) -> xr.DataArray:
    return _over_classes(neighbourhoods.probability_of, probability, "float32", codes)


def _by_image(
    function: Callable[[np.ndarray], np.ndarray],
    layer: xr.DataArray,
    halo: int,
    dims: tuple[str, ...],
) -> xr.DataArray:
    """Apply `function`, which looks `halo` pixels far, to the `dims` of each step of a stack."""

    def each(stack: np.ndarray) -> np.ndarray:
        images = stack.reshape(-1, *stack.shape[-len(dims) :])
        return np.stack([function(image) for image in images]).reshape(stack.shape)

    layer = layer.transpose(..., *dims)
    if not layer.chunks:
        return layer.copy(data=each(layer.values))
    narrow = {axis: -1 for axis in ("y", "x") if layer.sizes[axis] <= halo}
    depth = {layer.get_axis_num(axis): halo * (axis not in narrow) for axis in ("y", "x")}
    data = layer.chunk(narrow).data
    return layer.copy(data=data.map_overlap(each, depth, "none", meta=data._meta))
