"""Assigning pixel-seasons to phenoregions, beside scikit-learn. The series are simulated.

    python benchmarks/clustering.py

Times are CPU microseconds per pixel on one thread, the best of three. The exit code is 1 if an
assignment of ours differs from an exact search.
"""

import sys
import time
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.spatial.distance import cdist
from sklearn.cluster import KMeans
from sklearn.metrics import pairwise_distances_argmin
from threadpoolctl import threadpool_limits

from cubes.models.kmeans import nearest, snap

PIXELS, CHECKED = 50_000, 5000
CASES = ((46, 5000), (23, 5000), (46, 500), (23, 200))


def seasons(count: int, steps: int, rng: np.random.Generator) -> np.ndarray:
    """Noisy NDVI of crops with random dates and vigour."""
    day = np.linspace(0, 365, steps)
    rise, length, peak = rng.uniform([60, 60, 0.3], [200, 150, 0.7], (count, 3)).T[..., None]
    cover = (np.tanh((day - rise) / 18) - np.tanh((day - rise - length) / 18)) / 2
    return snap(0.2 + peak * cover + rng.normal(0, 0.03, (count, steps)))


def timed(assign: Callable[[], np.ndarray]) -> tuple[float, np.ndarray]:
    seconds = []
    for _ in range(3):
        start = time.process_time()
        result = assign()
        seconds.append(time.process_time() - start)
    return 1e6 * min(seconds) / PIXELS, result


def main() -> int:
    rng, wrong = np.random.default_rng(0), 0
    print("steps  clusters  cropcubes  KMeans.predict  pairwise_distances_argmin")
    for steps, count in CASES:
        points, centres = seasons(PIXELS, steps, rng), seasons(count, steps, rng)
        fitted = KMeans(count, init=centres, n_init=1, max_iter=1).fit(centres)
        ours, found = timed(partial(nearest, points, centres))
        predict, _ = timed(partial(fitted.predict, points))
        argmin, _ = timed(partial(pairwise_distances_argmin, points, centres))
        exact = cdist(points[:CHECKED], centres, "sqeuclidean").argmin(axis=1)
        wrong += int((found[:CHECKED] != exact).sum())
        print(f"{steps:5}  {count:8}  {ours:9.2f}  {predict:14.2f}  {argmin:25.2f}")
    print(f"{wrong} of {CHECKED * len(CASES):,} assignments differ from an exact search")
    return int(wrong > 0)


if __name__ == "__main__":
    with threadpool_limits(1):
        sys.exit(main())
