"""Least squares for many pixels that share a design but not their missing observations.

Pixels are the innermost loop everywhere, so that each statement runs across vector lanes.
"""

import numpy as np

from cubes.jit import kernel

INFLATION_LIMIT = 1000.0
"""The largest n * trace(inverse(X'X)) that is solved plainly; a condition number of about 40.

Observations spread evenly give 13 at order 3.
"""
RIDGE = 0.01
"""The penalty per observation on all terms but the first, approached as the limit is passed."""

_LANES = 256


@kernel
def fit_masked(series: np.ndarray, design: np.ndarray, fewest: int) -> np.ndarray:
    """Coefficients (band, term, pixel) of `design` (time, term) for `series` (band, time, pixel).

    NaN marks a missing observation. Pixels with fewer than `fewest` observations give NaN.
    """
    bands, steps, pixels = series.shape
    terms = design.shape[1]
    result = np.empty((bands, terms, pixels), np.float32)
    padded = -(-steps // 4) * 4  # `_weigh` takes four steps at a time.
    values, seen = np.zeros((padded, _LANES)), np.zeros((padded, _LANES))
    terms_at = np.zeros((terms, padded))
    for t in range(steps):
        for term in range(terms):
            terms_at[term, t] = design[t, term]
    factor, solution = np.empty((terms, terms, _LANES)), np.empty((terms, _LANES))
    count = np.empty(_LANES)
    for start in range(0, pixels, _LANES):
        width = min(_LANES, pixels - start)
        for band in range(bands):
            # Bands nearly always share their gaps, and then they share one factorisation too.
            if _load(series[band], start, width, values, seen) or band == 0:
                _factorise(seen, terms_at, factor, count)
            _solve(values, terms_at, factor, solution)
            for term in range(terms):
                row = result[band, term, start : start + width]
                for p in range(width):
                    row[p] = solution[term, p] if count[p] >= fewest else np.nan
    return result


@kernel
def _load(series: np.ndarray, start: int, width: int, values: np.ndarray, seen: np.ndarray) -> bool:
    """Copy pixels into `values` and `seen`, and say whether `seen` changed."""
    changes = 0
    for t in range(series.shape[0]):
        row = series[t, start : start + width]
        for p in range(width):
            known = abs(row[p]) < np.inf
            weight = 1.0 if known else 0.0
            changes += seen[t, p] != weight
            seen[t, p] = weight
            values[t, p] = row[p] if known else 0.0
    return changes > 0


@kernel
def _weigh(weights: np.ndarray, rows: np.ndarray, total: np.ndarray) -> None:
    """The weighted sum of `rows`, with one store for every four products."""
    total[:] = 0
    for t in range(0, len(weights), 4):
        a, b, c, d = weights[t], weights[t + 1], weights[t + 2], weights[t + 3]
        first, second, third, fourth = rows[t], rows[t + 1], rows[t + 2], rows[t + 3]
        for p in range(_LANES):
            total[p] += (a * first[p] + b * second[p]) + (c * third[p] + d * fourth[p])


@kernel
def _factorise(
    seen: np.ndarray, terms_at: np.ndarray, factor: np.ndarray, count: np.ndarray
) -> None:
    terms, steps = terms_at.shape
    normal, products = np.empty((terms, terms, _LANES)), np.ones(steps)
    _weigh(products, seen, count)
    for i in range(terms):
        for j in range(i + 1):
            for t in range(steps):
                products[t] = terms_at[i, t] * terms_at[j, t]
            _weigh(products, seen, normal[i, j])
    _cholesky(normal, factor)
    trace, ridge = _inverse_trace(factor), np.zeros(_LANES)
    for p in range(_LANES):
        inflation = count[p] * trace[p]
        if count[p] > 0 and not inflation <= INFLATION_LIMIT:
            excess = 1 - INFLATION_LIMIT / inflation if inflation < np.inf else 1.0
            ridge[p] = RIDGE * count[p] * excess
    if ridge.any():
        for i in range(1, terms):
            for p in range(_LANES):
                normal[i, i, p] += ridge[p]
        _cholesky(normal, factor)


@kernel
def _cholesky(normal: np.ndarray, factor: np.ndarray) -> None:
    """The lower factor, with reciprocals on its diagonal. A singular matrix gives NaN."""
    total = np.empty(_LANES)
    for i in range(normal.shape[0]):
        for j in range(i + 1):
            for p in range(_LANES):
                total[p] = normal[i, j, p]
            for k in range(j):
                for p in range(_LANES):
                    total[p] -= factor[i, k, p] * factor[j, k, p]
            if i == j:
                for p in range(_LANES):
                    factor[i, i, p] = 1 / np.sqrt(total[p])
            else:
                for p in range(_LANES):
                    total[p] *= factor[j, j, p]
                for p in range(_LANES):
                    factor[i, j, p] = total[p]


@kernel
def _inverse_trace(factor: np.ndarray) -> np.ndarray:
    """The trace of the normal matrix's inverse: the summed squares of the factor's inverse."""
    terms = factor.shape[0]
    trace, total, column = np.zeros(_LANES), np.empty(_LANES), np.empty((terms, _LANES))
    for j in range(terms):
        for i in range(j, terms):
            total[:] = 1.0 if i == j else 0.0
            for k in range(j, i):
                for p in range(_LANES):
                    total[p] -= factor[i, k, p] * column[k, p]
            for p in range(_LANES):
                entry = total[p] * factor[i, i, p]
                column[i, p] = entry
                trace[p] += entry * entry
    return trace


@kernel
def _solve(values: np.ndarray, terms_at: np.ndarray, factor: np.ndarray, out: np.ndarray) -> None:
    terms = len(terms_at)
    total = np.empty(_LANES)
    for i in range(terms):
        _weigh(terms_at[i], values, total)
        for k in range(i):
            for p in range(_LANES):
                total[p] -= factor[i, k, p] * out[k, p]
        for p in range(_LANES):
            out[i, p] = total[p] * factor[i, i, p]
    for i in range(terms - 1, -1, -1):
        for p in range(_LANES):
            total[p] = out[i, p]
        for k in range(i + 1, terms):
            for p in range(_LANES):
                total[p] -= factor[k, i, p] * out[k, p]
        for p in range(_LANES):
            out[i, p] = total[p] * factor[i, i, p]
