"""XGBoost's trees, evaluated across hundreds of pixels at once.

Features are binned to bytes on the model's own thresholds. Each tree is then resolved from its
leaves up: a node compares one row of bytes with its threshold and selects between its children's
leaf numbers. Nothing branches on a pixel, so every node is a few vector instructions.
"""

import json
from dataclasses import dataclass
from typing import Any

import numpy as np

from cubes.jit import kernel

_LANES = 512
_MOST_LEAVES = 256
_MOST_THRESHOLDS = 255


@dataclass(frozen=True)
class Forest:
    """A boosted model laid out for `_add_trees`."""

    columns: np.ndarray
    """Per row of bins: the feature, the bin for a missing value, and its span in `thresholds`."""
    thresholds: np.ndarray
    nodes: np.ndarray
    """Per split, children first: row of bins, bin, and the slots of left, right and itself."""
    trees: np.ndarray
    """Per tree: the end of its nodes, the slot of its root, and the output that it adds to."""
    leaves: np.ndarray
    outputs: int
    slots: int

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
        layout = (self.columns, self.thresholds, self.nodes, self.trees, self.leaves, self.slots)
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
    nodes: list[tuple[int, ...]] = []
    roots, leaves = [], []
    for tree, output in zip(trees, outputs, strict=True):
        root, values = _add_nodes(tree, bins, nodes)
        roots.append((len(nodes), root, output))
        leaves.append(values)
    ends = np.cumsum([0, *map(len, cuts.values())])
    columns = [(f, 0 if left else 255, *ends[n : n + 2]) for n, (f, left) in enumerate(cuts)]
    width = max(map(len, leaves))
    return Forest(
        columns=np.array(columns, "uint32").reshape(-1, 4),
        thresholds=np.array([value for values in cuts.values() for value in values], "float32"),
        nodes=np.array(nodes, "uint32").reshape(-1, 5),
        trees=np.array(roots, "uint32"),
        leaves=np.array([values + [0] * (width - len(values)) for values in leaves], "float32"),
        outputs=max(outputs) + 1,
        slots=max([_MOST_LEAVES, *(node[4] for node in nodes)]) + 1,
    )


def _add_nodes(
    tree: dict[str, Any], bins: dict[Any, tuple[int, int]], nodes: list[tuple[int, ...]]
) -> tuple[int, list[float]]:
    """Append a tree's splits to `nodes`, and give its root's slot and its leaves' values.

    Slot k below 256 always holds the number k, and stands for leaf k. Above those, each depth has
    a slot for a left and a right child, so a node never writes where it reads.
    """
    splits, values = _splits(tree), []

    def visit(node: int, depth: int, side: int) -> int:
        if tree["left_children"][node] == -1:
            values.append(splits[node][1])
            return len(values) - 1
        left = visit(tree["left_children"][node], depth + 1, 0)
        right = visit(tree["right_children"][node], depth + 1, 1)
        nodes.append((*bins[splits[node]], left, right, _MOST_LEAVES + 2 * depth + side))
        return nodes[-1][-1]

    return visit(0, 0, 0), values


@kernel
def _predict(
    values: np.ndarray,
    columns: np.ndarray,
    thresholds: np.ndarray,
    nodes: np.ndarray,
    trees: np.ndarray,
    leaves: np.ndarray,
    slots: int,
    base: np.ndarray,
    result: np.ndarray,
) -> None:
    bins = np.zeros((len(columns), _LANES), np.uint8)
    found = np.empty((slots, _LANES), np.uint8)
    for leaf in range(_MOST_LEAVES):
        found[leaf] = leaf
    scores = np.empty((len(base), _LANES), np.float32)
    for start in range(0, values.shape[1], _LANES):
        width = min(_LANES, values.shape[1] - start)
        _bin(values, start, width, columns, thresholds, bins)
        for output in range(len(base)):
            scores[output] = base[output]
        _add_trees(bins, nodes, trees, leaves, found, scores)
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
        for k in range(columns[n, 2], columns[n, 3]):
            threshold = thresholds[k]
            for p in range(_LANES):
                count[p] += one if value[p] >= threshold else zero
        missing = np.float32(columns[n, 1])
        for p in range(_LANES):
            bins[n, p] = np.int32(count[p] if value[p] == value[p] else missing)


@kernel
def _add_trees(
    bins: np.ndarray,
    nodes: np.ndarray,
    trees: np.ndarray,
    leaves: np.ndarray,
    found: np.ndarray,
    scores: np.ndarray,
) -> None:
    first = np.uint32(0)
    for tree in range(len(trees)):
        last, root, output = trees[tree, 0], trees[tree, 1], trees[tree, 2]
        for node in range(first, last):
            row, limit = nodes[node, 0], np.uint8(nodes[node, 1])
            left, right, own = nodes[node, 2], nodes[node, 3], nodes[node, 4]
            for p in range(_LANES):
                low, high = found[left, p], found[right, p]
                found[own, p] = low if bins[row, p] <= limit else high
        first = last
        for p in range(_LANES):
            scores[output, p] += leaves[tree, found[root, p]]
