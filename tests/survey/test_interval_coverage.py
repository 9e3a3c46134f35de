"""Repeated samples of a simulated population of the paper's size. `-s` prints the figures."""

import os

import numpy as np
import pytest

from cubes.assess.estimators import Design

SIZES = np.array([2264, 4464, 10203])
REPEATS = int(os.environ.get("CROPCUBES_REPEATS", 800))


@pytest.mark.parametrize(
    ("crop", "means", "evenness"),
    [("common", [0.5, 0.28, 0.1], 3), ("rare and patchy", [0.05, 0.06, 0.08], 1.5)],
)
def test_the_interval_covers_where_the_normal_one_does_not(crop, means, evenness):
    rng = np.random.default_rng(1)
    shares = [
        rng.beta(evenness * m, evenness * (1 - m), n) for m, n in zip(means, SIZES, strict=True)
    ]
    true, known = np.concatenate(shares).mean(), np.array([s.mean() for s in shares])
    known = known * 0.7 + (1 - known) * 0.1  # The means of the two beta distributions below.
    design = Design(np.arange(45).repeat(10), np.arange(3).repeat(15), SIZES, SIZES / SIZES.sum())
    found = {"direct": [], "regression": []}
    for _ in range(REPEATS):
        drawn = np.concatenate([rng.choice(s, 15, replace=False) for s in shares]).repeat(10)
        y = (rng.random(450) < drawn) * 1.0
        x = np.where(y, rng.beta(2.8, 1.2, 450), rng.beta(0.5, 4.5, 450))
        found["direct"].append(design.mean(y))
        found["regression"].append(design.regression(y, x, known).estimate)
    for name, estimates in found.items():
        value, se, low, high = np.array(
            [(e.value, e.variance**0.5, *e.interval()) for e in estimates]
        ).T
        normal, ours = (
            (abs(value - true) <= 1.96 * se).mean(),
            ((low <= true) & (true <= high)).mean(),
        )
        bias, width = value.mean() / true - 1, np.median((high - low) / (3.92 * se))
        print(
            f"{crop}, {name}: bias {bias:+.1%}, normal {normal:.1%}, ours {ours:.1%}, {width:.2f}x"
        )
        assert normal < ours
        assert 0.93 < ours < 0.99
        # Slopes fitted to 15 blocks bias the regression, but by less than its own spread.
        allowed = 3 / REPEATS**0.5 if name == "direct" else 0.6
        assert abs(value.mean() - true) < allowed * value.std()
