"""Features at labelled pixels: the table that a model is trained on."""

import logging
from collections import Counter
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
import xarray as xr
from odc.geo.geobox import GeoBox

from cubes.cells import Cells
from cubes.cube.grid import grid_of
from cubes.errors import InputError, listing
from cubes.features.series import definitions, main_season
from cubes.geometry import LONLAT, bounds_of, centres, crs_of, move_points
from cubes.labels.dates import holds_in, label_periods
from cubes.labels.picking import Picker, Sampling
from cubes.labels.reading import as_labels, refuse_swapped
from cubes.seasons import parse_time, season, season_of, split_seasons

log = logging.getLogger(__name__)


def sample(
    features: xr.DataArray,
    labels: gpd.GeoDataFrame,
    *,
    per_class: int = 10_000,
    per_polygon: int = 200,
    seed: int = 0,
) -> gpd.GeoDataFrame:
    """Compute the features at labelled pixels. Only chunks that hold labels are read.

    Parameters
    ----------
    features
        From `harmonics` or `composites`, or several of them joined along `feature`.
    labels
        From `read_labels`, in any CRS. Dated labels of other seasons than the features' are
        left out.
    per_class
        The most samples of a class in each 5 degree cell.
    per_polygon
        The most samples from one polygon.
    seed
        Decides which pixels are taken where there are too many.

    Returns
    -------
    geopandas.GeoDataFrame
        A point per sample at its pixel's centre, with `label`, `group` (the same for samples of
        one polygon) and a column per feature. `attrs["dropped"]` counts what was left out.
    """
    sampling = Sampling.parse({"per_class": per_class, "per_polygon": per_polygon, "seed": seed})
    described, grid = definitions(features), grid_of(features)
    labels = as_labels(labels, None, None, "`labels`")
    timely = _of_the_season(labels, features.attrs)
    pixels, dropped = Picker(grid, None, sampling, Cells()).pick(labels[timely])
    if pixels.empty:
        refuse_swapped(labels.geometry, shapely.box(*bounds_of(grid)), crs_of(grid))
    dropped.update(labels.attrs["dropped"])
    dropped["of other seasons"] = int((~timely).sum())
    where = {
        axis: xr.DataArray(pixels[key].to_numpy()) for axis, key in (("y", "row"), ("x", "col"))
    }
    values = features.isel(where).transpose("feature", ...).values if len(pixels) else None
    table = sample_table(pixels, values, list(described), grid, dropped)
    require_samples(len(table), dropped)
    if +dropped:
        log.warning("Left out of the samples: %s.", describe_dropped(dropped))
    points = gpd.points_from_xy(*centres(grid, table["row"], table["col"]), crs=crs_of(grid))
    samples = gpd.GeoDataFrame(table[["label", "group", *described]], geometry=points)
    span = {key: features.attrs.get(key) for key in ("time_range", "season_start")}
    samples.attrs = {"features": described, "dropped": dict(+dropped), **span}
    return samples


def sample_table(
    pixels: pd.DataFrame,
    values: np.ndarray | None,
    names: list[str],
    grid: GeoBox,
    dropped: Counter[str],
) -> pd.DataFrame:
    """Pixels with their `lon`, `lat` and `values` (feature, pixel), without those never seen."""
    values = np.empty((len(names), 0), "float32") if values is None else values
    x, y = centres(grid, pixels["row"].to_numpy(), pixels["col"].to_numpy())
    lon, lat = move_points(x, y, crs_of(grid), LONLAT)
    columns = pd.DataFrame(values.T.astype("float32"), pixels.index, names)
    seen = ~np.isnan(values).all(axis=0)
    dropped["pixels never seen clear"] += int((~seen).sum())
    return pd.concat([pixels.assign(lon=lon, lat=lat), columns], axis=1)[seen].reset_index(
        drop=True
    )


def describe_dropped(dropped: Counter[str]) -> str:
    return listing(f"{count:,} {reason}" for reason, count in (+dropped).most_common())


def require_samples(count: int, dropped: Counter[str]) -> None:
    """Stop, with the reasons, where no label is left."""
    if not count:
        reasons = f" ({describe_dropped(dropped)})" if +dropped else ""
        raise InputError(
            f"No labels lie inside the area and time{reasons}; check their coordinates, `crs` "
            "and dates against `area` and `time`."
        )


def _of_the_season(labels: gpd.GeoDataFrame, attrs: dict[Any, Any]) -> np.ndarray:
    if "time_range" not in attrs:
        return np.ones(len(labels), bool)
    span, start = parse_time(attrs["time_range"]), attrs["season_start"]
    periods = label_periods(labels, start)
    if len(split_seasons(span, start)) == 1:
        span = season(main_season(span, start), start)
    timely = holds_in(periods, span)
    middles = {(period & span).middle for period in set(periods[timely]) if period}
    if span.days > 400 and len(years := {season_of(middle, start) for middle in middles}) > 1:
        raise InputError(
            f"The features pool {span} into one fit, but the labels are of the seasons "
            f"{listing(sorted(years))}. Search or select one season at a time, or run a recipe."
        )
    return timely
