"""Kernels that choose one observation per pixel and interval.

Series are float32 (time, pixel) with NaN for missing, sorted so that interval `k` holds the
steps from `edges[k]` up to `edges[k + 1]`. A choice is a step's number, or -1 for none.
Pixels are the innermost loop and nothing branches on them, so the loops vectorise.
"""

import numpy as np

from cubes.jit import kernel


@kernel
def choose_middle(key: np.ndarray, edges: np.ndarray, upper: bool) -> np.ndarray:
    """The step that holds the median; of two middles the lower, or the `upper`.

    Among equal values the earlier step counts as the smaller.
    """
    pixels = key.shape[1]
    choice = np.full((edges.size - 1, pixels), -1, np.int32)
    target, rank = np.empty(pixels, np.int32), np.empty(pixels, np.int32)
    for k in range(edges.size - 1):
        first, last = edges[k], edges[k + 1]
        target[:] = 0 if upper else -1
        for i in range(first, last):
            for p in range(pixels):
                target[p] += key[i, p] == key[i, p]
        for i in range(first, last):
            rank[:] = 0
            for j in range(first, i):
                for p in range(pixels):
                    rank[p] += key[j, p] <= key[i, p]
            for j in range(i + 1, last):
                for p in range(pixels):
                    rank[p] += key[j, p] < key[i, p]
            for p in range(pixels):
                is_middle = (rank[p] == target[p] >> 1) & (key[i, p] == key[i, p])
                choice[k, p] = i if is_middle else choice[k, p]
    return choice


@kernel
def choose_highest(key: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The earliest step that holds the highest value."""
    pixels = key.shape[1]
    choice = np.full((edges.size - 1, pixels), -1, np.int32)
    best = np.empty(pixels, np.float32)
    for k in range(edges.size - 1):
        best[:] = -np.inf
        for i in range(edges[k], edges[k + 1]):
            for p in range(pixels):
                is_better = key[i, p] > best[p]
                choice[k, p] = i if is_better else choice[k, p]
                best[p] = key[i, p] if is_better else best[p]
    return choice


@kernel
def take_chosen(series: np.ndarray, edges: np.ndarray, choice: np.ndarray) -> np.ndarray:
    """The values (interval, pixel) at the chosen steps, NaN where there is none."""
    result = np.full(choice.shape, np.nan, np.float32)
    for k in range(edges.size - 1):
        for i in range(edges[k], edges[k + 1]):
            for p in range(series.shape[1]):
                value, kept = series[i, p], result[k, p]
                result[k, p] = value if choice[k, p] == i else kept
    return result
