"""Running a function of pixels' time series over a cube, lazily if the cube is lazy."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from datetime import datetime, timedelta
from functools import partial
from typing import Annotated, Any

import numpy as np
import xarray as xr
from pydantic import BeforeValidator, Field

from cubes.cube.packing import encoding_of, unpack
from cubes.errors import InputError, listing
from cubes.seasons import Period, parse_time, season_of

Reduction = Callable[..., np.ndarray]
"""From each band as float32 (time, pixel) with NaN for missing, to (feature, pixel)."""


def _distinct(names: Any) -> Any:
    names = [names] if isinstance(names, str) else names
    return list(dict.fromkeys(map(str, names))) if isinstance(names, list | tuple) else names


BandNames = Annotated[list[str], BeforeValidator(_distinct), Field(min_length=1)]

_BLOCK = 2048  # Pixels at a time: a block's series stay in the processor's cache.
_SAMPLE_COLUMNS = ("row", "col", "lon", "lat", "year", "label", "group", "geometry")
_DIMS = ("time", "y", "x")


def measured_bands(cube: xr.Dataset) -> list[str]:
    """A cube's bands, without a second name for one of them."""
    return [name for name in band_names(cube) if cube[name].attrs.get("same_as") not in cube]


def band_names(cube: xr.Dataset) -> list[str]:
    """The variables of (time, y, x)."""
    if not isinstance(cube, xr.Dataset):
        raise InputError(
            f"Features need a cube (an xarray.Dataset), not a {type(cube).__name__}. "
            "Use `cubes.load`, or `cubes.from_xarray` for an array of your own."
        )
    names = [str(name) for name, band in cube.data_vars.items() if set(band.dims) == set(_DIMS)]
    if not names:
        raise InputError("The cube has no band of (time, y, x). `cubes.from_xarray` renames them.")
    return names


def times_of(cube: xr.Dataset) -> list[datetime]:
    return cube["time"].values.astype("datetime64[us]").tolist()


def covered_period(cube: xr.Dataset) -> Period:
    """The time that a cube stands for: what was searched, unless it has been cut since."""
    times = times_of(cube)
    searched = parse_time(cube.attrs["time_range"]) if "time_range" in cube.attrs else None
    steps = cube.attrs.get("time_steps", len(times))
    if searched and searched.is_bounded and steps == len(times):
        return searched
    if not times:
        raise InputError("The cube has no time steps. Select a period that holds some.")
    first, last = (datetime(*moment.timetuple()[:3]) for moment in (min(times), max(times)))
    return Period(first, last + timedelta(days=1))


def main_season(period: Period, season_start: str) -> int:
    """The season in the middle of a period, from whose start time is counted."""
    return season_of(period.middle, season_start)


def definitions(features: xr.DataArray) -> dict[str, str]:
    """How each feature was made, by name; empty text for those of the user's own making."""
    if not isinstance(features, xr.DataArray) or set(features.dims) != {"feature", "y", "x"}:
        raise InputError(
            "Features are a DataArray of (feature, y, x), as `harmonics` and `composites` give."
        )
    names = [str(name) for name in features["feature"].values]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"Several features are called {listing(repeated)}. Keep one of each.")
    if taken := [name for name in names if name in _SAMPLE_COLUMNS]:
        raise InputError(
            f"Rename the features {listing(taken)}: samples have such columns already."
        )
    texts = features["definition"].values if "definition" in features.coords else [""] * len(names)
    return {name: str(text) for name, text in zip(names, texts, strict=True)}


def reduce_series(
    cube: xr.Dataset,
    bands: Sequence[str],
    reduction: Reduction,
    features: Mapping[str, str],
    season_start: str,
    *extra: Any,
) -> xr.DataArray:
    """Apply `reduction` to every pixel, giving the `features` (names with their definitions).

    `extra` are arrays over time that the reduction takes after the bands; they may be lazy.
    """
    arrays = [cube[name].variable.transpose(*_DIMS).data for name in bands]
    encodings = {name: encoding_of(cube[name]) for name in bands}
    function = partial(_reduce_block, reduction, encodings, len(features))
    if any(hasattr(array, "dask") for array in arrays):
        data = _lazily(function, arrays, extra, len(features))
    else:
        data = function(*arrays, *extra)
    coords = {name: coord for name, coord in cube.coords.items() if "time" not in coord.dims}
    labels = {"feature": list(features), "definition": ("feature", list(features.values()))}
    attrs = {"time_range": str(covered_period(cube)), "season_start": season_start}
    if "spatial_ref" in coords:
        attrs["grid_mapping"] = "spatial_ref"
    return xr.DataArray(data, coords | labels, ("feature", "y", "x"), "features", attrs)


def _lazily(function: Reduction, arrays: list[Any], extra: Sequence[Any], count: int) -> Any:
    import dask.array as da

    indexed = [(da.asarray(array).rechunk({0: -1}), "tyx") for array in arrays]
    indexed += [(da.asarray(array).rechunk(-1), "t") for array in extra]
    return da.blockwise(
        function,
        "fyx",
        *(part for pair in indexed for part in pair),
        new_axes={"f": count},
        concatenate=True,
        token="features",
        meta=np.empty((0, 0, 0), "float32"),
    )


def _reduce_block(
    reduction: Reduction, encodings: Mapping[str, Any], count: int, *arrays: np.ndarray
) -> np.ndarray:
    steps, height, width = arrays[0].shape
    series = [array.reshape(steps, height * width) for array in arrays[: len(encodings)]]
    result = np.empty((count, height * width), "float32")
    for start in range(0, height * width, _BLOCK):
        block = np.s_[:, start : start + _BLOCK]
        bands = {
            name: np.ascontiguousarray(unpack(values[block], *encoding))
            for values, (name, encoding) in zip(series, encodings.items(), strict=True)
        }
        result[block] = reduction(bands, *arrays[len(encodings) :])
    return result.reshape(count, height, width)
