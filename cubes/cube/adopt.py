"""Adopting a cube that was built with another library, or opened from a file."""

import logging
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Literal

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from odc.geo.geobox import GeoBox

from cubes.catalog.sensors import QUALITY, UNITS, Sensor
from cubes.cube.clouds import CLEAR, SPECTRAL_TEST_BANDS, UNSEEN, CloudMask, quality_state
from cubes.cube.imagery import grid_coords
from cubes.cube.layout import DIMS, standard_layout
from cubes.cube.meanings import common_name, find_sensor, quality_layer, to_physical
from cubes.errors import InputError, listing, suggest
from cubes.geometry import LONLAT, bounds_of, crs_of, move_bounds

log = logging.getLogger(__name__)


def from_xarray(
    data: xr.Dataset | xr.DataArray,
    *,
    sensor: str | None = None,
    bands: Mapping[str, str] | None = None,
    scale: float | Mapping[str, float] | None = None,
    offset: float | Sequence[float] | Mapping[str, float] | None = None,
    nodata: float | Mapping[str, float] | None = None,
    crs: Any = None,
    anchor: Literal["centre", "corner"] | None = None,
    clouds: Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """Make a cube of an array from odc-stac, stackstac, Zarr or NetCDF. No pixel is read.

    What the array does not tell is asked for, never guessed. Steps of one day are mosaicked.

    Parameters
    ----------
    data
        A variable per band, or a `band` dimension, over time, y and x.
    sensor
        Such as `sentinel-2`, `landsat` or `hls-l30`: gives the bands' meanings and encodings.
        By default the sensor that the array's quality layer belongs to.
    bands
        New names by old, as in `{"B4": "red", "QA": "scl"}`.
    scale, offset
        Physical values are `numbers * scale + offset`: one for all bands, or by band. `offset`
        may also be one per time step, in the array's order. By default from CF attributes, or
        the sensor's for integers. Sentinel-2's offset needs the baseline as a coordinate.
    nodata
        The number that means missing, besides NaN. By default the array's, or else the sensor's.
    crs
        The coordinate system, if the array states none.
    anchor
        Whether x and y mark pixels' centres or top left corners. By default as the array's
        transform shows, or else centres.
    clouds
        As in `load`.

    Returns
    -------
    xarray.Dataset
        As from `load`: lazy float32 of (time, y, x) in physical units, NaN under cloud.
    """
    if anchor not in (None, "centre", "corner"):
        raise InputError(f"`anchor` is 'centre' or 'corner', not {anchor!r}.")
    mask = CloudMask.parse(clouds or {}, "clouds")
    source, grid = standard_layout(data, crs, anchor)
    names = {str(key): str(key) for key in source.data_vars}
    _check_keys("bands", bands, names)
    names |= bands or {}
    known = find_sensor(sensor, names.values())
    layers = {layer: key for key, name in names.items() if (layer := quality_layer(name))}
    keys = _band_keys({k: n for k, n in names.items() if not quality_layer(n)}, known)
    stated = {"scale": scale, "offset": offset, "nodata": nodata}
    for argument, values in stated.items():
        _check_keys(argument, values, {**names, **keys})
    values = {name: to_physical(source, k, name, known, stated).data for name, k in keys.items()}
    twins = [(a, b) for a, b in (("nir", "nir08"), ("nir08", "nir")) if b in keys and a not in keys]
    reflectance = values | {name: values[twin] for name, twin in twins}
    wanted = {name: known.bands[name].quality if known else None for name in keys}
    clear = {
        q: _clear(source, q, layers.get(q or ""), mask, reflectance) for q in {*wanted.values()}
    }
    masked = {
        name: da.where(clear[wanted[name]], v, np.float32("nan")) for name, v in values.items()
    }
    cube = _by_day(masked, source, grid)
    for name, twin in twins:
        cube[name] = cube[twin].copy(deep=False)
    if twins and (known is None or "nir" not in known.bands):
        cube["nir08"].attrs = cube["nir08"].attrs | {"same_as": "nir"}
    elif twins:  # This sensor's two are different bands, and only one of them is here.
        cube = cube.drop_vars(twins[0][0])
    kept = ("time_range", "time_steps")
    return cube.assign_attrs({name: source.attrs[name] for name in kept if name in source.attrs})


def _check_keys(argument: str, values: Any, names: Mapping[str, str]) -> None:
    for key in values if isinstance(values, Mapping) else ():
        if key not in names:
            raise InputError(f"`{argument}` names no band {key!r}. {suggest(key, names)}")


def _band_keys(names: Mapping[str, str], sensor: Sensor | None) -> dict[str, str]:
    """The array's variable for each band of the cube."""
    keys: dict[str, str] = {}
    unknown = []
    for key, name in names.items():
        if (common := common_name(name, sensor)) is None:
            unknown.append(key)
        elif keys.setdefault(common, key) != key and {key, keys[common]} != {"nir", "nir08"}:
            raise InputError(f"{keys[common]!r} and {key!r} are both {common}. Drop one.")
    if not keys:
        raise InputError(
            f"The array has no measured band that is known (it has: {listing(names) or 'none'}). "
            "Name them with `bands`, as in {'B4': 'red'}."
        )
    if sensor and unknown:
        log.warning("Left out, as no bands of %s: %s. See `bands`.", sensor.name, listing(unknown))
    return keys


def _clear(
    source: xr.Dataset, layer: str | None, key: str | None, mask: CloudMask, bands: dict[str, Any]
) -> da.Array:
    """Where the bands that `layer` masks are clear; `key` is its variable, if there is one."""
    state = da.full_like(next(iter(bands.values())), CLEAR, dtype="uint8")
    if mask.quality and layer and key:
        meta = np.empty((0, 0, 0), "uint8")
        state = source[key].data.map_blocks(partial(_state, layer), meta=meta)
    elif mask.quality and layer and QUALITY[layer].required:
        raise InputError(
            f"The array has no {QUALITY[layer].keys[0]} band, so its clouds cannot be masked. "
            "Add it, or accept it as it is with clouds={'quality': False}."
        )
    elif mask.quality and layer:
        log.warning("The array has no %s layer, so it is not masked.", layer)
    if not (mask.spectral or mask.halo):
        return state == CLEAR
    tested = SPECTRAL_TEST_BANDS if mask.spectral else ()
    if missing := [name for name in tested if name not in bands]:
        raise InputError(f"The spectral cloud test needs {listing(missing)}. Add them.")
    margin = ((0, 0), (mask.halo, mask.halo), (mask.halo, mask.halo))
    arrays = [da.pad(array, margin) for array in (state, *(bands[name] for name in tested))]
    depth, meta = (0, mask.halo, mask.halo), np.empty((0, 0, 0), bool)
    clear = da.map_overlap(partial(_test, mask), *arrays, depth=depth, boundary="none", meta=meta)
    _, height, width = state.shape
    inner = clear[:, mask.halo : mask.halo + height, mask.halo : mask.halo + width]
    return inner.rechunk(state.chunks)


def _state(layer: str, values: np.ndarray) -> np.ndarray:
    missing = np.isnan(values)
    codes = np.where(missing, 0, values).astype("int64").astype(QUALITY[layer].dtype)
    return np.where(missing, np.uint8(UNSEEN), quality_state(layer, codes))


def _test(mask: CloudMask, states: np.ndarray, *bands: np.ndarray) -> np.ndarray:
    steps = zip(states, *bands, strict=True)
    return np.stack(
        [mask.clear(s, dict(zip(SPECTRAL_TEST_BANDS, b, strict=False))) for s, *b in steps]
    )


def _steps(source: xr.Dataset, grid: GeoBox) -> pd.DataFrame:
    """Each step's time, end, cloud cover and local day, the clearest of a day first."""

    def column(*names: str) -> Any:
        found = (source[name].values for name in names if name in source.coords)
        return np.broadcast_to(next(found, np.nan), source.sizes["time"])

    steps = pd.DataFrame({"time": source["time"].values})
    ends = pd.Series(column("end_time", "end_datetime", "time"))
    ends = pd.to_datetime(ends, utc=True, format="ISO8601", errors="coerce").dt.tz_localize(None)
    steps["end"] = ends.fillna(steps["time"])
    steps["cover"] = pd.to_numeric(column("cloud_cover", "eo:cloud_cover"), errors="coerce")
    west = move_bounds(bounds_of(grid), crs_of(grid), LONLAT)[0]
    day = steps["time"].dt.floor("D")
    local = steps["time"] + pd.Timedelta(hours=west / 15 if np.isfinite(west) else 0)
    steps["day"] = day.where(steps["time"] == day, local.dt.floor("D"))
    return steps.sort_values(["day", "cover", "time"], kind="stable")


def _by_day(bands: Mapping[str, da.Array], source: xr.Dataset, grid: GeoBox) -> xr.Dataset:
    """One step per day, in order: all of a pixel's bands from the first step that has any."""
    days = _steps(source, grid).groupby("day")
    members = [list(group.index) for _, group in days]
    mosaic = {name: band[[steps[0] for steps in members]] for name, band in bands.items()}
    for rank in range(1, max(map(len, members))):
        later = [steps[min(rank, len(steps) - 1)] for steps in members]
        empty = da.stack([da.isnan(band) for band in mosaic.values()]).all(axis=0)
        mosaic = {name: da.where(empty, bands[name][later], mosaic[name]) for name in bands}
    variables = {
        name: (DIMS, band, {"units": UNITS.get(name, "1"), "grid_mapping": "spatial_ref"})
        for name, band in mosaic.items()
    }
    coords = {
        "time": days["time"].min().to_numpy("datetime64[ns]"),
        "end_time": ("time", days["end"].max().to_numpy("datetime64[ns]")),
        "cloud_cover": ("time", days["cover"].mean().to_numpy("float32")),
    }
    return xr.Dataset(variables, coords | grid_coords(grid))
