"""XGBoost's trees, evaluated across hundreds of pixels at once.

Features are binned to bytes on the model's own thresholds. A pixel's place in a tree is a byte
too: the number of the first leaf that it can still reach. Each step compares seven rows of bins
and moves the pixels that stand at its node three levels down. Nothing branches on a pixel, so a
step is a few vector instructions.
"""

import json
from dataclasses import dataclass
from typing import Any

import numpy as np

from cubes.jit import kernel

_LANES = 2048
_MOST_LEAVES = 256
_MOST_THRESHOLDS = 255


@dataclass(frozen=True)
class Forest:
    """A boosted model laid out for `_add_trees`."""

    columns: np.ndarray
    """Per row of bins: the feature, the bin for a missing value, and its span in `thresholds`."""
    thresholds: np.ndarray
    rows: np.ndarray
    """Per step, parents first: the seven rows of bins that it compares."""
    steps: np.ndarray
    """Their seven limits and the eight places below. As bytes, or the lanes would be wider."""
    trees: np.ndarray
    """Per tree: the end of its steps, and the output that it adds to."""
    leaves: np.ndarray
    outputs: int

    @classmethod
    def compile(cls, model: bytes) -> "Forest | None":
        """Lay out a model saved as XGBoost's JSON; None if its trees do not fit in bytes."""
        booster = json.loads(model)["learner"]["gradient_booster"]
        trees = booster["model"]["trees"] if booster["name"] == "gbtree" else []
        if not trees or not all(map(_is_plain, trees)):
            return None
        cuts = _thresholds(trees)
        if any(len(values) > _MOST_THRESHOLDS for values in cuts.values()):
            return None
        return _lay_out(trees, booster["model"]["tree_info"], cuts)

    def margins(self, values: np.ndarray, base: np.ndarray) -> np.ndarray:
        """Raw scores (output, pixel) for float32 `values` (feature, pixel), NaN for missing."""
        result = np.empty((self.outputs, values.shape[1]), "float32")
        layout = (self.columns, self.thresholds, self.rows, self.steps, self.trees, self.leaves)
        _predict(np.ascontiguousarray(values, "float32"), *layout, base.astype("float32"), result)
        return result


def _is_plain(tree: dict[str, Any]) -> bool:
    is_scalar = int(tree["tree_param"]["size_leaf_vector"]) <= 1
    is_small = tree["left_children"].count(-1) <= _MOST_LEAVES
    return is_scalar and is_small and not any(tree["split_type"])


def _splits(tree: dict[str, Any]) -> list[tuple[tuple[int, int], float]]:
    """Each node's (feature, whether missing goes left) and its threshold or leaf value."""
    keys = zip(tree["split_indices"], tree["default_left"], strict=True)
    return list(zip(keys, np.array(tree["split_conditions"], "float32").tolist(), strict=True))


def _thresholds(trees: list[dict[str, Any]]) -> dict[tuple[int, int], list[float]]:
    """A feature gets a row of bins for each way that its missing values go: lowest or highest."""
    cuts: dict[tuple[int, int], set[float]] = {}
    for tree in trees:
        for (key, value), left in zip(_splits(tree), tree["left_children"], strict=True):
            if left != -1:
                cuts.setdefault(key, set()).add(value)
    return {key: sorted(values) for key, values in sorted(cuts.items())}


def _lay_out(
    trees: list[dict[str, Any]], outputs: list[int], cuts: dict[tuple[int, int], list[float]]
) -> Forest:
    bins = {(k, v): (row, n) for row, (k, vs) in enumerate(cuts.items()) for n, v in enumerate(vs)}
    steps: list[list[int]] = []
    ends, leaves = [], []
    for tree, output in zip(trees, outputs, strict=True):
        leaves.append(_add_steps(tree, bins, steps))
        ends.append((len(steps), output))
    # `_bin` takes four thresholds at a time, and no value reaches NaN.
    padded = [values + [np.nan] * (-len(values) % 4) for values in cuts.values()]
    spans = np.cumsum([0, *map(len, padded)])
    columns = [(f, 0 if left else 255, *spans[n : n + 2]) for n, (f, left) in enumerate(cuts)]
    width = max(map(len, leaves))
    return Forest(
        columns=np.array(columns, "uint32").reshape(-1, 4),
        thresholds=np.array([value for values in padded for value in values], "float32"),
        rows=np.array([step[:7] for step in steps], "uint32").reshape(-1, 7),
        steps=np.array([step[7:] for step in steps], "uint8").reshape(-1, 15),
        trees=np.array(ends, "uint32"),
        leaves=np.array([values + [0] * (width - len(values)) for values in leaves], "float32"),
        outputs=max(outputs) + 1,
    )


def _add_steps(
    tree: dict[str, Any], bins: dict[Any, tuple[int, int]], steps: list[list[int]]
) -> list[float]:
    """Append a tree's steps, and give its leaves' values from left to right."""
    splits, left, right = _splits(tree), tree["left_children"], tree["right_children"]
    place, values, waiting = {}, list[float](), [0]
    while waiting:
        place[node := waiting.pop()] = len(values)
        if left[node] == -1:
            values.append(splits[node][1])
        else:
            waiting += [right[node], left[node]]
    roots = [0]
    for root in roots:
        if left[root] != -1:
            heap = [root]  # A leaf stands in for both of its own children.
            for node in (heap[n] for n in range(7)):
                heap += [node, node] if left[node] == -1 else [left[node], right[node]]
            tests = [(0, 0) if left[node] == -1 else bins[splits[node]] for node in heap[:7]]
            rows, limits = zip(*tests, strict=True)
            steps.append([*rows, *limits, *(place[node] for node in heap[7:])])
            roots += heap[7:]
    return values


@kernel
def _predict(
    values: np.ndarray,
    columns: np.ndarray,
    thresholds: np.ndarray,
    rows: np.ndarray,
    steps: np.ndarray,
    trees: np.ndarray,
    leaves: np.ndarray,
    base: np.ndarray,
    result: np.ndarray,
) -> None:
    bins = np.zeros((len(columns), _LANES), np.uint8)
    scores = np.empty((len(base), _LANES), np.float32)
    for start in range(0, values.shape[1], _LANES):
        width = min(_LANES, values.shape[1] - start)
        _bin(values, start, width, columns, thresholds, bins)
        for output in range(len(base)):
            scores[output] = base[output]
        _add_trees(bins, rows, steps, trees, leaves, scores)
        for output in range(len(base)):
            row = result[output, start : start + width]
            for p in range(width):
                row[p] = scores[output, p]


@kernel
def _bin(
    values: np.ndarray,
    start: int,
    width: int,
    columns: np.ndarray,
    thresholds: np.ndarray,
    bins: np.ndarray,
) -> None:
    """A value's bin is the number of thresholds that it reaches."""
    value, count = np.zeros(_LANES, np.float32), np.empty(_LANES, np.float32)
    one, zero = np.float32(1), np.float32(0)
    for n in range(len(columns)):
        row = values[columns[n, 0], start : start + width]
        for p in range(width):
            value[p] = row[p]
        count[:] = 0
        for k in range(columns[n, 2], columns[n, 3], 4):
            a, b, c, d = thresholds[k], thresholds[k + 1], thresholds[k + 2], thresholds[k + 3]
            for p in range(_LANES):
                v = value[p]
                low = (one if v >= a else zero) + (one if v >= b else zero)
                count[p] += low + ((one if v >= c else zero) + (one if v >= d else zero))
        missing = np.float32(columns[n, 1])
        for p in range(_LANES):
            bins[n, p] = np.int32(count[p] if value[p] == value[p] else missing)


@kernel
def _add_trees(
    bins: np.ndarray,
    rows: np.ndarray,
    steps: np.ndarray,
    trees: np.ndarray,
    leaves: np.ndarray,
    scores: np.ndarray,
) -> None:
    """A step's seven nodes are numbered as in a heap: 0 has the children 1 and 2."""
    first, places = np.uint32(0), np.empty(_LANES, np.uint8)
    for tree in range(len(trees)):
        last, output = trees[tree, 0], trees[tree, 1]
        places[:] = 0
        for n in range(first, last):
            r0, r1, r2, r3, r4, r5, r6 = rows[n]
            t0, t1, t2, t3, t4, t5, t6, a, b, c, d, e, f, g, h = steps[n]
            for p in range(_LANES):
                n3, n4 = a if bins[r3, p] <= t3 else b, c if bins[r4, p] <= t4 else d
                n5, n6 = e if bins[r5, p] <= t5 else f, g if bins[r6, p] <= t6 else h
                n1, n2 = n3 if bins[r1, p] <= t1 else n4, n5 if bins[r2, p] <= t2 else n6
                n0, place = n1 if bins[r0, p] <= t0 else n2, places[p]
                places[p] = n0 if place == a else place
        first = last
        for p in range(_LANES):
            scores[output, p] += leaves[tree, places[p]]
