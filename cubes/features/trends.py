"""Each pixel's linear trend through the years, with the Mann-Kendall test."""

import math

import numpy as np
import xarray as xr

from cubes.cube.packing import encoding_of, unpack
from cubes.errors import InputError, listing
from cubes.jit import kernel

FEWEST_YEARS = 3
SIGNIFICANCE = 0.05


def trend(stack: xr.DataArray, *, significance: float = SIGNIFICANCE) -> xr.Dataset:
    """Fit a line through each pixel's years and test it, lazily if the stack is lazy.

    The test is two-sided, by the normal approximation with corrections for ties and continuity.
    It takes years to be independent, and needs five of them to reach p < 0.05.

    Parameters
    ----------
    stack
        With a dimension `year`, or `time` with at most one step in a year. Years may be left out
        or NaN, and values may be packed.
    significance
        Slopes are kept where p is below this. 1 keeps them all.

    Returns
    -------
    xarray.Dataset
        `trend`, the least-squares slope per year, and `trend_p`. Both are NaN where fewer than
        three years have a value.

    Examples
    --------
    >>> heights = xr.DataArray([1, 1.5, 2, 2.5, 3], {"year": range(2018, 2023)})
    >>> round(float(trend(heights)["trend"]), 3), round(float(trend(heights)["trend_p"]), 3)
    (0.5, 0.027)
    """
    if not 0 < significance <= 1:
        raise InputError(f"`significance` is a probability such as 0.05, not {significance!r}.")
    dim, years = _years(stack)
    order = np.argsort(years)
    encoding = encoding_of(stack)

    def block(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        series = np.moveaxis(values, -1, 0)[order]
        return fit_trends(_decoded(series, encoding), years[order], significance)

    whole = stack.chunk({dim: -1}) if stack.chunks else stack
    slope, p = xr.apply_ufunc(
        block,
        whole,
        input_core_dims=[[dim]],
        output_core_dims=[[], []],
        dask="parallelized",
        output_dtypes=["float32"] * 2,
        keep_attrs=False,
    )
    about = trend_attrs(stack.attrs.get("units", "1"), significance)
    layers = {"trend": slope, "trend_p": p}
    result = xr.Dataset({name: layer.assign_attrs(about[name]) for name, layer in layers.items()})
    return result.assign_coords({n: c for n, c in stack.coords.items() if dim not in c.dims})


def trend_attrs(units: str, significance: float) -> dict[str, dict[str, str]]:
    """The CF attributes of `trend` and `trend_p`."""
    kept = f", where p < {significance:g}" if significance < 1 else ""
    return {
        "trend": {"long_name": f"linear trend{kept}", "units": f"{units} year-1"},
        "trend_p": {"long_name": "two-sided p of the Mann-Kendall test", "units": "1"},
    }


def fit_trends(
    values: np.ndarray, years: np.ndarray, significance: float
) -> tuple[np.ndarray, np.ndarray]:
    """The kept slopes and all p for `values` (year, ...), whose `years` ascend."""
    series = np.ascontiguousarray(values.reshape(len(years), -1).T, "float64")
    slope, p = _mann_kendall(series, np.asarray(years, "float64") - years[0])
    if significance < 1:
        slope[~(p < significance)] = np.nan
    return slope.reshape(values.shape[1:]), p.reshape(values.shape[1:])


def _decoded(series: np.ndarray, encoding: tuple[float, float, float]) -> np.ndarray:
    scale, offset, fill = encoding
    if series.dtype.kind == "f":  # Single precision would make ties of close values.
        return np.where(series == fill, np.nan, series * scale + offset)
    return unpack(series, scale, offset, fill)


def _years(stack: xr.DataArray) -> tuple[str, np.ndarray]:
    if not isinstance(stack, xr.DataArray):
        raise InputError("`trend` takes one layer (an xarray.DataArray), such as map['height'].")
    dim = next((name for name in ("year", "time") if name in stack.indexes), None)
    if dim is None or not stack.sizes[dim]:
        raise InputError(
            "`trend` needs a dimension `year` or `time` with coordinates; this stack has "
            f"{listing(stack.dims) or 'no dimension'}."
        )
    labels = stack[dim].dt.year if stack[dim].dtype.kind == "M" else stack[dim]
    try:
        years = labels.values.astype("float64")
    except (TypeError, ValueError):
        raise InputError(f"The stack's `{dim}` must hold years or dates.") from None
    if len(set(years)) < len(years):
        raise InputError(
            "The stack has several steps in one year, and seasons would pass for a trend. "
            "Reduce it first, as with stack.groupby('time.year').median()."
        )
    return dim, years


@kernel
def _mann_kendall(series: np.ndarray, years: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    slope = np.full(len(series), np.nan, np.float32)
    p = np.full(len(series), np.nan, np.float32)
    x, y = np.empty(len(years)), np.empty(len(years))
    for pixel in range(len(series)):
        n = 0
        for step in range(len(years)):
            if np.isfinite(series[pixel, step]):
                x[n], y[n] = years[step], series[pixel, step]
                n += 1
        if n < FEWEST_YEARS:
            continue
        middle, level = x[:n].mean(), y[:n].mean()
        score, ties, product, square = 0, 0, 0.0, 0.0
        for i in range(n):
            equal = 0
            for j in range(i):
                score += (y[i] > y[j]) - (y[i] < y[j])
                equal += y[i] == y[j]
            ties += 6 * equal * (equal + 2)  # Over t equal values these sum to t(t-1)(2t+5).
            product += (x[i] - middle) * (y[i] - level)
            square += (x[i] - middle) ** 2
        variance = (n * (n - 1) * (2 * n + 5) - ties) / 18
        slope[pixel] = product / square
        p[pixel] = math.erfc((abs(score) - 1) / math.sqrt(2 * variance)) if score else 1.0
    return slope, p
