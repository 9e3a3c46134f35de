"""Cleaning and smoothing regular series of float32 (step, pixel), with NaN for missing.

Nothing here extrapolates: steps before a pixel's first observation and after its last stay NaN.
"""

import numpy as np

from cubes.features.gaps import fill_linear


def interpolate(series: np.ndarray) -> np.ndarray:
    """Fill every gap between two observations linearly."""
    return fill_linear(np.ascontiguousarray(series, "float32"), len(series))


def hold_start(series: np.ndarray) -> np.ndarray:
    """Give each missing step the next value."""
    result = series.copy()
    for step in range(len(series) - 2, -1, -1):
        np.copyto(result[step], result[step + 1], where=np.isnan(result[step]))
    return result


def hold_ends(series: np.ndarray) -> np.ndarray:
    """Repeat the first value back to the start, and the last on to the end."""
    return hold_start(hold_start(series)[::-1])[::-1]


def drop_dips(series: np.ndarray, depth: float) -> np.ndarray:
    """Remove values that lie `depth` below both neighbouring steps, as under unmasked cloud."""
    filled, result = interpolate(series), series.copy()
    result[1:-1][series[1:-1] < np.minimum(filled[:-2], filled[2:]) - depth] = np.nan
    return result


def savitzky_golay(series: np.ndarray, window: int, order: int) -> np.ndarray:
    """Fill gaps linearly, then fit a polynomial to the `window` around each step."""
    from scipy.signal import savgol_filter

    filled = interpolate(series)
    smooth = savgol_filter(hold_ends(filled), window, order, axis=0, mode="nearest")
    return np.where(np.isnan(filled), filled, smooth)


def whittaker(series: np.ndarray, strength: float) -> np.ndarray:
    """The curve with the least squared error plus `strength` times squared second differences.

    Missing steps have no weight, so the same solve fills them.
    """
    filled, seen = interpolate(series), ~np.isnan(series)
    if len(series) < 3:
        return filled
    differences = np.diff(np.eye(len(series)), 2, axis=0)
    penalty = strength * differences.T @ differences
    weights = seen | (seen.sum(axis=0) < 2)  # One point fixes no line, and is kept as it is.
    smooth = _solve_banded(penalty, weights, np.where(seen, series, 0).astype("float64"))
    keep = np.isnan(filled) | (seen.sum(axis=0) < 2)
    return np.where(keep, filled, smooth).astype("float32")


def _solve_banded(penalty: np.ndarray, weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Solve `(diag(weights) + penalty) z = values` for all pixels at once, by LDL^T.

    SciPy's banded solvers take one matrix at a time, and every pixel has its own gaps.
    """
    steps = len(values)
    # Two spare rows of zeros stand for the steps before the first and after the last.
    pivot, near, far, z = np.zeros((4, steps + 2, values.shape[1]))
    first, second = (np.append(np.diag(penalty, k), [0] * k) for k in (1, 2))
    for t in range(steps):
        pivot[t] = weights[t] + penalty[t, t] - near[t - 1] ** 2 * pivot[t - 1]
        pivot[t] -= far[t - 2] ** 2 * pivot[t - 2]
        near[t] = (first[t] - near[t - 1] * far[t - 1] * pivot[t - 1]) / pivot[t]
        far[t] = second[t] / pivot[t]
        z[t] = values[t] - near[t - 1] * z[t - 1] - far[t - 2] * z[t - 2]
    for t in range(steps - 1, -1, -1):
        z[t] = z[t] / pivot[t] - near[t] * z[t + 1] - far[t] * z[t + 2]
    return z[:steps]
