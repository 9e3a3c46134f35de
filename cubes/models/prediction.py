"""From features to a map of classes."""

import logging
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from cubes.cube.grid import grid_of
from cubes.features.series import definitions
from cubes.finishing.neighbourhoods import PROBABILITY, likeliest
from cubes.geometry import LONLAT, crs_of, move_bounds, move_points
from cubes.labels.legend import NODATA, Legend
from cubes.models.model import Model
from cubes.seasons import parse_time

log = logging.getLogger(__name__)

CONFIDENCE = {"long_name": "the model's probability of the mapped class", "units": "1"}

_BLOCK = 65536


def predict(model: Model, features: xr.DataArray, *, probabilities: bool = False) -> xr.Dataset:
    """Classify every pixel, lazily if the features are lazy.

    Parameters
    ----------
    model
        From `train` or `load_model`.
    features
        Made as those that the model was trained on, of any year or place. Others are refused.
    probabilities
        Add the layer `probability` by `class`, which `smooth` and `uncertainty` need.

    Returns
    -------
    xarray.Dataset
        `crop`, uint8 with CF flags and 255 for nodata, and `confidence`, float32 with NaN: the
        model's probability of that class, which is not calibrated. A pixel is nodata where all
        its features are missing.
    """
    model._check(definitions(features))
    _warn_of_other_months(model, features)
    ordered = features.sel(feature=list(model.features)).drop_vars("definition", errors="ignore")
    ordered = ordered.transpose("feature", "y", "x")
    count = 3 if probabilities else 2
    arrays = xr.apply_ufunc(
        partial(_classify_block, model, crs_of(grid_of(features)), probabilities),
        ordered.chunk({"feature": -1}) if ordered.chunks else ordered,
        *(ordered[axis].variable.to_base_variable() for axis in ("y", "x")),
        input_core_dims=[["feature"], [], []],
        output_core_dims=[[], [], ["class"]][:count],
        dask="parallelized",
        output_dtypes=["uint8", "float32", "float32"][:count],
        dask_gufunc_kwargs={"output_sizes": {"class": len(model.classes)} if probabilities else {}},
        keep_attrs="drop",
    )
    classes = {"long_name": "crop type", "nodata": NODATA, **Legend(model.classes).attrs}
    described = {"crop": classes, "confidence": CONFIDENCE, "probability": PROBABILITY}
    coords = {name: c.variable for name, c in features.coords.items() if "feature" not in c.dims}
    result = xr.Dataset(
        coords=coords | ({"class": np.array(model.classes, object)} if probabilities else {}),
        attrs={key: features.attrs[key] for key in ["time_range"] if key in features.attrs},
    )
    for (name, attrs), array in zip(described.items(), arrays, strict=False):
        array = array.transpose(..., "y", "x")
        result[name] = (array.dims, array.data, attrs | {"grid_mapping": "spatial_ref"})
    result.encoding["model"] = model  # So that `write` can save it beside the map.
    return result


def score(model: Model, values: np.ndarray, crs: str, y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Probabilities (class, y, x) for the model's features (feature, y, x) at these centres."""
    result = np.full((len(model.classes), *values.shape[1:]), np.nan, "float32")
    step = max(1, _BLOCK // max(1, len(x)))
    for rows in (slice(top, top + step) for top in range(0, len(y), step)):
        block = values[:, rows].reshape(len(values), -1)
        unseen = np.isnan(block[0])
        unseen[unseen] = np.isnan(block[:, unseen]).all(axis=0)
        if unseen.all():
            continue
        bounds = move_bounds((x.min(), y[rows].min(), x.max(), y[rows].max()), crs, LONLAT)
        found = model._probabilities(block, bounds, partial(_places, x, y[rows], crs))
        found[:, unseen] = np.nan
        result[:, rows] = found.reshape(len(found), -1, len(x))
    return result


def classify(
    model: Model, values: np.ndarray, crs: str, y: np.ndarray, x: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The most probable class and its probability, without holding those of all classes."""
    crop, confidence = np.empty(values.shape[1:], "uint8"), np.empty(values.shape[1:], "float32")
    step = max(1, _BLOCK // max(1, len(x)))
    for rows in (slice(top, top + step) for top in range(0, len(y), step)):
        found = score(model, values[:, rows], crs, y[rows], x)
        crop[rows], confidence[rows] = likeliest(found), found.max(axis=0)
    return crop, confidence


def _places(x: np.ndarray, y: np.ndarray, crs: str) -> tuple[np.ndarray, np.ndarray]:
    lon, lat = move_points(x, y[:, None], crs, LONLAT)
    return lon.ravel(), lat.ravel()


def _classify_block(model: Model, crs: str, every: bool, values: np.ndarray, y: Any, x: Any) -> Any:
    arguments = (model, np.moveaxis(values, -1, 0), crs, np.ravel(y), np.ravel(x))
    if not every:
        return classify(*arguments)
    found = score(*arguments)
    return likeliest(found), found.max(axis=0), np.moveaxis(found, 0, -1)


def _warn_of_other_months(model: Model, features: xr.DataArray) -> None:
    ranges = model._origin.get("time_range"), features.attrs.get("time_range")
    if not all(ranges):
        return
    trained, given = map(parse_time, ranges)
    trained = trained.shifted(round((given.middle - trained.middle).days / 365.25))
    if max(trained.days, given.days) - (trained & given).days > 45:
        log.warning(
            "The model was trained on %s and these features cover %s. Other months give other "
            "features, so the map may be far worse than the model's accuracy says.",
            *ranges,
        )
