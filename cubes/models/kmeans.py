"""k-means whose result does not depend on how the points are split into parts.

Points and centres lie on a lattice of 1/4096, on which float64 sums and products are exact. Parts
can then be added in any order, which scikit-learn's `KMeans` and `partial_fit` do not allow.
"""

import numpy as np

from cubes.jit import kernel

_LATTICE = 4096
_BLOCK_SCORES = 2**18  # Distances held at a time: they stay in the processor's cache.
_SETTLED = 1e-5  # The centres' mean squared move, as a share of their variance.
_MOST_ROUNDS = 100


def snap(values: np.ndarray) -> np.ndarray:
    """Values on the lattice, as float32."""
    return (np.rint(values * _LATTICE) / _LATTICE).astype("float32")


def nearest(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """For snapped points (point, dimension) the nearest centre; the first among equals.

    A blocked matrix product in float32. Its rounding depends on the block, so points whose two
    best centres lie within that error are decided again, exactly.
    """
    middle = snap(centres.mean(axis=0, dtype="float64"))
    centred = (centres - middle).astype("float64")
    norms = (centred**2).sum(axis=1)
    exact = np.vstack([-2 * centred.T, norms])
    rough, reach = np.ascontiguousarray(exact.T, "float32"), np.sqrt(norms.max())
    result = np.empty(len(points), "int32")
    size = int(np.clip(_BLOCK_SCORES // len(centres), 256, 1024))
    block, scores = (
        np.ones((size, len(exact)), "float32"),
        np.empty((len(centres), size), "float32"),
    )
    for start in range(0, len(points), size):
        part = np.ascontiguousarray(points[start : start + size], "float32")
        longest = np.sqrt(_centre(part, middle, block))
        best, lead = _two_lowest(np.matmul(rough, block.T, out=scores))
        error = (len(exact) + 2) * 2.0**-23 * reach * (2 * longest + reach)
        if len(close := np.flatnonzero(lead[: len(part)] <= error)):
            best[close] = (block[close].astype("float64") @ exact).argmin(axis=1)
        result[start : start + size] = best[: len(part)]
    return result.astype("int64")


@kernel
def _centre(points: np.ndarray, middle: np.ndarray, block: np.ndarray) -> float:
    """Put the points less `middle` in the block's first columns. Bounds their squared length."""
    widest = np.zeros(len(middle), np.float32)
    for p in range(len(points)):
        for d in range(len(middle)):
            block[p, d] = value = points[p, d] - middle[d]
            widest[d] = abs(value) if abs(value) > widest[d] else widest[d]
    return (widest * widest).sum()


@kernel
def _two_lowest(scores: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For (centre, point) the row of each point's lowest score, and its lead over the next."""
    points = scores.shape[1]
    best = np.zeros(points, np.int32)
    lowest, second = np.full(points, np.inf, np.float32), np.full(points, np.inf, np.float32)
    for row in range(len(scores)):
        number = np.int32(row)
        for p in range(points):
            score, low, next_low, own = scores[row, p], lowest[p], second[p], best[p]
            beaten = low if score < low else score
            second[p] = beaten if beaten < next_low else next_low
            lowest[p], best[p] = (score if score < low else low), (number if score < low else own)
    return best, second - lowest


def cluster_sums(points: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """For each centre the sum of its points, and in a last column their number."""
    own = nearest(points, centres)
    columns = (*points.T, None)
    return np.column_stack([np.bincount(own, column, len(centres)) for column in columns])


def move_centres(centres: np.ndarray, sums: np.ndarray) -> tuple[np.ndarray, bool]:
    """One round of Lloyd's algorithm, and whether it has settled. Empty clusters stay put."""
    counts = sums[:, -1:]
    moved = snap(np.where(counts > 0, sums[:, :-1] / np.maximum(counts, 1), centres))
    shift = np.mean((moved - centres) ** 2, dtype="float64")
    return moved, bool(shift <= _SETTLED * centres.var(axis=0, dtype="float64").mean())


def fit_centres(points: np.ndarray, count: int, seed: int) -> np.ndarray:
    """Up to `count` centres of snapped points in memory, seeded by k-means++."""
    from sklearn.cluster import kmeans_plusplus

    count = min(count, len(np.unique(points, axis=0)))
    centres = snap(kmeans_plusplus(points.astype("float64"), count, random_state=seed)[0])
    for _ in range(_MOST_ROUNDS):
        centres, settled = move_centres(centres, cluster_sums(points, centres))
        if settled:
            break
    return centres
