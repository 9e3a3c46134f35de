"""Which features a model's trees lean on."""

import json
from collections.abc import Iterable, Sequence

import numpy as np

from cubes.models.boosting import Trees

GAIN = (
    "Each feature's share of the training loss that the trees' splits removed. Features that say "
    "the same share their importance."
)

_MOST_MODELS = 10


def gain_shares(features: Iterable[str], models: Sequence[Trees]) -> dict[str, float]:
    """The mean over up to ten of the `models`, spread evenly through them."""
    names = list(features)
    shares = [
        _shares(trees, len(names)) for trees in models[:: -(-len(models) // _MOST_MODELS) or 1]
    ]
    return dict(zip(names, np.mean(shares, axis=0).tolist(), strict=True)) if shares else {}


def _shares(trees: Trees, count: int) -> np.ndarray:
    gain = np.zeros(count)
    for tree in json.loads(trees.content())["learner"]["gradient_booster"]["model"]["trees"]:
        is_split = np.array(tree["left_children"]) != -1
        gain += np.bincount(tree["split_indices"], is_split * tree["loss_changes"], count)
    return gain / (gain.sum() or 1)
