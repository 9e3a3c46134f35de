"""Bringing another library's array to the dimensions and coordinates of a cube."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from affine import Affine
from odc.geo.geobox import GeoBox

from cubes.cube.imagery import grid_coords
from cubes.errors import InputError, listing
from cubes.geometry import LONLAT, crs_name

DIMS = ("time", "y", "x")

_SPELLINGS = {
    "time": ("time", "t", "date", "datetime"),
    "y": ("y", "lat", "latitude", "northing"),
    "x": ("x", "lon", "long", "longitude", "easting"),
    "band": ("band", "bands", "variable"),
}
_SLACK = 0.02  # Of a pixel: coordinates are often saved as float32.


def standard_layout(data: Any, crs: Any, anchor: str | None) -> tuple[xr.Dataset, GeoBox]:
    """One lazy variable of (time, y, x) per band, north up, and its grid.

    Coordinates along time and single values are kept, since they may tell how to read the numbers.
    """
    if not isinstance(data, xr.DataArray | xr.Dataset):
        raise InputError(
            f"`from_xarray` takes an xarray Dataset or DataArray, not a {type(data).__name__}. "
            "Open a file with xarray.open_dataset or xarray.open_zarr first."
        )
    if isinstance(data, xr.Dataset):  # Opened with decode_cf=False, its coordinates are raw too.
        data = xr.decode_cf(data, mask_and_scale=False, decode_timedelta=False)
    found = {new: old for old in data.dims for new in _SPELLINGS if _is(old, new)}
    data = data.rename({old: new for new, old in found.items() if old != new})
    if "time" not in data.dims and "time" in data.coords and not data["time"].ndim:
        data = data.expand_dims("time")
    if missing := [dim for dim in DIMS if not data.sizes.get(dim)]:
        raise InputError(
            f"The array has nothing along {listing(missing)} (its dimensions: "
            f"{listing(data.dims)}). A cube needs time, y and x: rename them, or select more."
        )
    cube = _split_bands(data)
    in_degrees = str(found.get("x")).lower().startswith("lon")
    name = _crs(data, cube, crs, in_degrees)
    (left, width), (top, height) = (_axis(data, cube, dim, anchor) for dim in ("x", "y"))
    if width < 0:
        cube, left = cube.isel(x=slice(None, None, -1)), left + width * cube.sizes["x"]
    if height > 0:
        cube, top = cube.isel(y=slice(None, None, -1)), top + height * cube.sizes["y"]
    affine = Affine(abs(width), 0, left, 0, -abs(height), top)
    grid = GeoBox((cube.sizes["y"], cube.sizes["x"]), affine, name)
    cube = cube.drop_vars(["x", "y", "spatial_ref"], errors="ignore")
    return cube.assign_coords(time=_times(cube), **grid_coords(grid)), grid


def _is(dim: Any, name: str) -> bool:
    return str(dim).lower() in _SPELLINGS[name]


def _split_bands(data: xr.DataArray | xr.Dataset) -> xr.Dataset:
    if isinstance(data, xr.DataArray):
        alone = data["band"].item() if "band" in data.coords and not data["band"].ndim else None
        arrays = {str(alone or data.name or "data"): data}
    else:
        arrays = {str(name): array for name, array in data.data_vars.items()}
    bands = {}
    for name, array in arrays.items():
        if set(array.dims) == {*DIMS, "band"}:
            labels = [v.decode() if isinstance(v, bytes) else str(v) for v in array["band"].values]
            parts = [(label, array.isel(band=n)) for n, label in enumerate(labels)]
        else:
            parts = [(name, array)] if set(array.dims) == set(DIMS) else []
        for label, part in parts:
            if label in bands:
                raise InputError(f"Several bands are called {label!r}. Keep one of each.")
            band = part.variable.transpose(*DIMS)
            bands[label] = band if band.chunks else band.chunk({"time": 1, "y": 1024, "x": 1024})
            bands[label].encoding = dict(array.encoding)
    if not bands:
        raise InputError(
            f"No variable has just the dimensions time, y and x (and band); there are "
            f"{listing(data.dims)}. Select one value of the others."
        )
    coords = {n: c.variable for n, c in data.coords.items() if c.dims in ((), ("time",))}
    labelled = xr.Dataset(coords=coords).compute(scheduler="synchronous")
    return xr.Dataset(bands, labelled.coords, data.attrs).drop_vars("band", errors="ignore")


def _times(cube: xr.Dataset) -> np.ndarray:
    values = cube["time"].values
    if values.dtype.kind != "M":
        texts = [str(value) if values.dtype.kind not in "iuf" else "" for value in values]
        moments = pd.to_datetime(texts, format="ISO8601", utc=True, errors="coerce")
        values = moments.tz_localize(None).values
    if np.isnat(values).any() and "start_datetime" in cube.coords:  # Composites, from stackstac.
        starts = np.broadcast_to(cube["start_datetime"].values, values.shape)
        return _times(xr.Dataset(coords={"time": starts}))
    if np.isnat(values).any():
        raise InputError("Not every `time` is a date. Assign them with assign_coords(time=...).")
    return values.astype("datetime64[ns]")


def _attributes(data: xr.DataArray | xr.Dataset, cube: xr.Dataset) -> list[Any]:
    """Wherever a CRS or transform may be written: grid mappings first."""
    variables = data.variables if isinstance(data, xr.Dataset) else data.coords
    mappings = [variable.attrs for variable in variables.values() if not variable.ndim]
    return [*mappings, data.attrs, *(band.attrs for band in cube.data_vars.values())]


def _crs(data: xr.DataArray | xr.Dataset, cube: xr.Dataset, given: Any, in_degrees: bool) -> str:
    keys = ("crs_wkt", "spatial_ref", "crs")
    stated = [attrs[key] for attrs in _attributes(data, cube) for key in keys if key in attrs]
    if "epsg" in data.coords and not data["epsg"].ndim:
        stated.append(data["epsg"].item())
    crs = next((c for c in (given, *stated) if c is not None), LONLAT if in_degrees else None)
    if crs is None:
        raise InputError("The array states no coordinate system. Give one, as in crs='EPSG:32631'.")
    return crs_name(f"EPSG:{crs}" if isinstance(crs, int | np.integer) else crs)


def _stated_axis(attributes: list[Any], dim: str) -> tuple[float, float] | None:
    """An edge and the pixel size by the array's metadata, which slicing leaves as it was."""
    for attrs in attributes:
        if np.size(transform := attrs.get("transform")) in (6, 9) or isinstance(transform, Affine):
            a, _, c, _, e, f = map(float, list(transform)[:6])
            return (c, a) if dim == "x" else (f, e)
    for attrs in attributes:
        if "GeoTransform" in attrs:
            c, a, _, f, _, e = map(float, attrs["GeoTransform"].split())
            return (c, a) if dim == "x" else (f, e)
    return None


def _axis(
    data: xr.DataArray | xr.Dataset, cube: xr.Dataset, dim: str, anchor: str | None
) -> tuple[float, float]:
    """The outer edge of the first pixel, and the signed step."""
    if dim not in data.coords:
        raise InputError(f"The array has no {dim} coordinates. In stackstac, keep `xy_coords` on.")
    values, stated = data[dim].values.astype("float64"), _stated_axis(_attributes(data, cube), dim)
    if len(values) == 1 and not stated:
        raise InputError(f"One pixel along {dim} does not tell its size. Adopt a larger array.")
    step = stated[1] if stated and len(values) == 1 else np.diff(values).mean()
    slack = max(_SLACK * abs(step), float(np.spacing(np.abs(data[dim].values).max())))
    if not step or not np.abs(values - values[0] - step * np.arange(len(values))).max() <= slack:
        raise InputError(
            f"The {dim} coordinates are not evenly spaced. Resample to a regular grid."
        )
    shift = None
    if stated and np.isclose(abs(step), abs(stated[1]), rtol=1e-4):
        step = np.copysign(stated[1], step)
        halves = 2 * (values[0] - stated[0]) / stated[1]
        if abs(halves - round(halves)) < 2 * _SLACK:
            shift = 0.0 if round(halves) % 2 else stated[1] / 2
    if anchor is not None:
        shift = 0.0 if anchor == "centre" else abs(step) / (2 if dim == "x" else -2)
    if shift is None and ("epsg" in data.coords or "spec" in data.attrs):
        raise InputError(
            "This looks like a stackstac array that has lost or outgrown its `transform`. Say "
            "what x and y mark: anchor='corner' (stackstac's default) or anchor='centre'."
        )
    return float(values[0] + (shift or 0) - step / 2), float(step)
