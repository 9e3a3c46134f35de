"""What the bands of another library's array are, and how their numbers become physical values."""

import math
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from cubes.catalog import sentinel2
from cubes.catalog.scenes import Asset
from cubes.catalog.sensors import QUALITY, SENSORS, SENTINEL2, SYNONYMS, Band, Sensor
from cubes.cube.packing import physical
from cubes.errors import InputError, listing, suggest

_NUMBERED = re.compile(r"(?:sr_|st_|sur_refl_)?(?:b|band_?)?\d+a?(?:_\d\dm)?")


def _plain(key: str) -> str:
    return re.sub(r"^b0", "b", key.lower())


def quality_layer(name: str) -> str | None:
    """The quality layer that goes by this name, if any."""
    return next((n for n, q in QUALITY.items() if name.lower() in map(str.lower, q.keys)), None)


def find_sensor(given: str | None, names: Iterable[str]) -> Sensor | None:
    """The sensor that was named, or else the only one that has the array's quality layer."""
    if given is not None:
        if sensor := {name.lower(): s for name, s in SENSORS.items()}.get(given.lower()):
            return sensor
        raise InputError(f"Unknown sensor {given!r}. {suggest(given, SENSORS)}")
    layers = set(map(quality_layer, names)) - {None}
    fitting = [s for s in SENSORS.values() if layers & {b.quality for b in s.bands.values()}]
    if len(fitting) > 1:
        raise InputError(f"Say which `sensor` this is: {listing(s.name for s in fitting)}.")
    return fitting[0] if fitting else None


def common_name(name: str, sensor: Sensor | None) -> str | None:
    """A band's name in a cube; None for a layer of `sensor` that cubes do not hold."""
    plain = _plain(name)
    for common, band in sensor.bands.items() if sensor else ():
        if plain in map(_plain, (common, *band.keys)):
            return common
    plain = SYNONYMS.get(plain, plain)
    if sensor:
        twin = "nir08" if plain == "nir" else plain
        return twin if twin in sensor.bands else None
    if _NUMBERED.fullmatch(plain):
        raise InputError(
            f"What band {name!r} is depends on the sensor. Give `sensor` "
            f"({listing(SENSORS, 4)}), or name it, as in bands={{{name!r}: 'red'}}."
        )
    return plain


def to_physical(
    cube: xr.Dataset, key: str, name: str, sensor: Sensor | None, stated: Mapping[str, Any]
) -> xr.Variable:
    """A band as lazy float32 in physical units. `stated` is the user's scale, offset and nodata."""
    array, known = cube[key].variable, sensor.bands.get(name) if sensor else None
    given = {k: v.get(name, v.get(key)) if isinstance(v, Mapping) else v for k, v in stated.items()}
    scale, offset = given["scale"], given["offset"]
    cf = {"scale_factor", "add_offset"}
    if cf & array.encoding.keys() and scale not in (None, 1):
        raise InputError(
            f"xarray has already scaled {key!r}. Drop `scale`, or open the file with "
            "mask_and_scale=False."
        )
    if scale is None and cf & array.attrs.keys():
        scale = float(array.attrs.get("scale_factor", 1))
        offset = array.attrs.get("add_offset") if offset is None else offset
    elif scale is None and cf & array.encoding.keys():
        scale = 1.0
        lacks_offset = sensor is SENTINEL2 and "add_offset" not in array.encoding
        offset = _sentinel2_offset(cube) if offset is None and lacks_offset else offset
    elif scale is None:
        scale = _usual_scale(cube, key, known)
    if not (isinstance(scale, int | float | np.number) and np.isfinite(scale) and scale):
        raise InputError(f"`scale` must be a number other than 0, or one per band, not {scale!r}.")
    scale = float(scale)
    as_stored = known if known and math.isclose(scale, known.scale, rel_tol=1e-6) else None
    if offset is None:
        offset = _usual_offset(cube, sensor, as_stored)
    fills = [given["nodata"], *map(array.attrs.get, ("_FillValue", "nodata", "missing_value"))]
    fills.append(as_stored.nodata if as_stored else None)
    nodata = next((float(fill) for fill in fills if fill is not None and np.isfinite(fill)), None)
    asset = Asset("", nodata=nodata, scale=scale, valid=as_stored.valid if as_stored else None)
    values = array.data.map_blocks(physical, asset, meta=np.empty((0, 0, 0), "float64"))
    return xr.Variable(array.dims, (values + _per_step(offset, cube)).astype("float32"))


def _usual_scale(cube: xr.Dataset, key: str, known: Band | None) -> float:
    band = cube[key]
    is_whole = np.dtype(band.encoding.get("dtype", band.dtype)).kind in "iu"
    if is_whole and known:
        return known.scale
    if band.dtype.kind == "f" and "end_time" in cube.coords and "units" in band.attrs:
        return 1.0  # One of our own cubes, saved and opened again.
    raise InputError(
        f"Cannot tell whether {key!r} holds physical values or stored numbers. Give scale=1 for "
        f"the former, or the factor, as in scale={known.scale if known else 0.0001:g}"
        + ("." if known else ", or `sensor`.")
    )


def _usual_offset(cube: xr.Dataset, sensor: Sensor | None, as_stored: Band | None) -> Any:
    if as_stored:
        return _sentinel2_offset(cube) if sensor is SENTINEL2 else as_stored.offset
    flag = cube.coords.get("earthsearch:boa_offset_applied")
    if flag is not None and any(flag.values.ravel()):
        raise InputError(
            "With rescale=True stackstac subtracts Sentinel-2's offset a second time from Earth "
            "Search's scenes. Stack with rescale=False and give scale=0.0001, or give `offset`."
        )
    return 0.0


def _sentinel2_offset(cube: xr.Dataset) -> list[float]:
    """Each step's offset, from the items' properties that stackstac keeps as coordinates."""
    offsets = []
    columns = {
        str(name): np.broadcast_to(coord.values, cube.sizes["time"]).tolist()
        for name, coord in cube.coords.items()
        if name == "id" or str(name).startswith(("s2:", "earthsearch:", "processing:"))
    }
    for step in range(cube.sizes["time"]):
        properties = {name: values[step] for name, values in columns.items()}
        item = {"id": properties.get("id", ""), "properties": properties}
        offset, rule = sentinel2.decide_offset(item, {}, "")
        if rule == sentinel2.DOUBTFUL:
            raise InputError(
                "The array does not tell whether it carries Sentinel-2's offset of 1000, and "
                "dates do not either. Give offset=-0.1 (baseline 04.00 or later, as ESA ships "
                "it), offset=0 (earlier, or already removed), or a list with one per time step."
            )
        offsets.append(offset)
    return offsets


def _per_step(offset: Any, cube: xr.Dataset) -> np.ndarray:
    steps = cube.sizes["time"]
    try:
        offsets = np.broadcast_to(np.asarray(offset, "float64"), steps)
    except (TypeError, ValueError):
        offsets = np.array([np.nan])
    if not np.isfinite(offsets).all():
        raise InputError(f"`offset` must be a number, or {steps} of them: one per time step.")
    return offsets[:, np.newaxis, np.newaxis]
