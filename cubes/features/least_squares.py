"""Harmonic least squares for many pixels that share their dates but not their gaps.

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


def waves_at(angles: np.ndarray, order: int) -> np.ndarray:
    """1, cos, sin, cos 2, sin 2 and so on (wave, time), up to twice the `order`.

    The product of two waves is half the sum of two others, so these give the whole normal matrix.
    Time is padded with zeros to a multiple of four.
    """
    waves = np.zeros((4 * order + 1, -(-len(angles) // 4) * 4))
    own, multiples = waves[:, : len(angles)], np.outer(np.arange(1, 2 * order + 1), angles)
    own[0], own[1::2], own[2::2] = 1, np.cos(multiples), np.sin(multiples)
    return waves


@kernel
def fit_masked(series: np.ndarray, waves: np.ndarray, fewest: int) -> np.ndarray:
    """Coefficients (band, term, pixel) for `series` (band, time, pixel), with `waves_at` its times.

    NaN marks a missing observation. Pixels with fewer than `fewest` observations give NaN.
    """
    bands, _, pixels = series.shape
    terms, steps = (len(waves) + 1) // 2, waves.shape[1]
    result = np.empty((bands, terms, pixels), np.float32)
    values, seen = np.zeros((steps, _LANES)), np.zeros((steps, _LANES))
    factor, solution = np.empty((terms, terms, _LANES)), np.empty((terms, _LANES))
    count = np.empty(_LANES)
    for start in range(0, pixels, _LANES):
        width = min(_LANES, pixels - start)
        for band in range(bands):
            # Bands nearly always share their gaps, and then they share one factorisation too.
            if _load(series[band], start, width, values, seen) or band == 0:
                _factorise(seen, waves, factor, count)
            _weigh(waves, values, solution)
            _solve(factor, solution)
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
def _weigh(waves: np.ndarray, rows: np.ndarray, totals: np.ndarray) -> None:
    """The sum of `rows` under each of the first waves. Four rows at a time stay in the cache."""
    totals[:] = 0
    for t in range(0, len(rows), 4):
        first, second, third, fourth = rows[t], rows[t + 1], rows[t + 2], rows[t + 3]
        for n in range(len(totals)):
            a, b, c, d = waves[n, t], waves[n, t + 1], waves[n, t + 2], waves[n, t + 3]
            for p in range(_LANES):
                totals[n, p] += (a * first[p] + b * second[p]) + (c * third[p] + d * fourth[p])


@kernel
def _normal_matrix(sums: np.ndarray, normal: np.ndarray) -> None:
    """Its lower half from the waves' sums, by cos a cos b = (cos(a - b) + cos(a + b)) / 2."""
    for i in range(len(normal)):
        for j in range(i + 1):
            m, n = (i + 1) // 2, (j + 1) // 2
            sine_i, sine_j = i > 0 and i % 2 == 0, j > 0 and j % 2 == 0
            if sine_i == sine_j:
                low, high = max(0, 2 * (m - n) - 1), max(0, 2 * (m + n) - 1)
                a, b = 0.5, -0.5 if sine_i else 0.5
            else:
                low, high = 2 * (m - n), 2 * (m + n)
                a, b = 0.0 if m == n else 0.5 if sine_i else -0.5, 0.5
            for p in range(_LANES):
                normal[i, j, p] = a * sums[low, p] + b * sums[high, p]


@kernel
def _factorise(seen: np.ndarray, waves: np.ndarray, factor: np.ndarray, count: np.ndarray) -> None:
    terms, sums, normal = len(factor), np.empty((len(waves), _LANES)), np.empty_like(factor)
    _weigh(waves, seen, sums)
    _normal_matrix(sums, normal)
    for p in range(_LANES):
        count[p] = sums[0, p]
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
def _solve(factor: np.ndarray, out: np.ndarray) -> None:
    """Turn the right-hand sides in `out` into the solutions."""
    terms = len(factor)
    total = np.empty(_LANES)
    for i in range(terms):
        for p in range(_LANES):
            total[p] = out[i, p]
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
