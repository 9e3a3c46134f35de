"""Each kernel beside the fastest peer that installs. All input is simulated.

    python benchmarks/kernels.py [harmonics] [composites] [trees] [trends] [clusters]

Times are CPU microseconds per pixel on one thread: the best of several turns, taken in rotation.
"""

import itertools
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from measuring import judge, main, require
from rivals import design_of, fit_batch
from threadpoolctl import threadpool_limits

from cubes.compute.memory import reuse_freed_memory
from cubes.features.least_squares import fit_masked, waves_at
from cubes.features.selection import choose_middle, take_chosen
from cubes.features.trends import fit_trends
from cubes.models.boosting import Boosting, Trees, class_objective, fit_booster
from cubes.models.kmeans import nearest, snap

BLOCK = 2048
"""Pixels at a time, as in a run. It suits NumPy too, whose arrays then stay in the cache."""


def race(
    title: str, turns: int, **ways: tuple[Callable[[], Any], int]
) -> tuple[list[float], list[Any]]:
    """The time per pixel and the result of each function, given with its number of pixels."""
    best, results = dict.fromkeys(ways, np.inf), {}
    for _ in range(turns):
        for name, (way, pixels) in ways.items():
            start = time.process_time()
            results[name] = way()
            best[name] = min(best[name], 1e6 * (time.process_time() - start) / pixels)
    print(f"{title}: " + ", ".join(f"{name} {value:.3f}" for name, value in best.items()))
    return list(best.values()), list(results.values())


def cloudy(bands: int, dates: int) -> np.ndarray:
    rng = np.random.default_rng(0)
    series = rng.random((bands, dates, BLOCK), "float32")
    series[:, rng.random((dates, BLOCK)) < 0.3] = np.nan
    return series


def harmonics(folder: Path) -> None:
    for dates in (36, 72):
        series, design = cloudy(5, dates), design_of(np.arange(dates) / dates)

        def batched(series: np.ndarray = series, design: np.ndarray = design) -> np.ndarray:
            clear = ~np.isnan(series[0])
            return fit_batch(np.where(clear, series, 0), clear, design)

        ours = partial(fit_masked, series, waves_at(2 * np.pi * np.arange(dates) / dates, 3), 7)
        times, found = race(
            f"5 series of {dates} dates", 200, cropcubes=(ours, BLOCK), numpy=(batched, BLOCK)
        )
        require(
            np.isclose(found[0], found[1].transpose(1, 2, 0), atol=1e-4).mean() > 0.999,
            "coefficients",
        )
        judge(f"Harmonics of {dates} dates over NumPy", times[1] / times[0], least=5)


def composites(folder: Path) -> None:
    series, edges = cloudy(10, 42), np.linspace(0, 42, 8).astype("int64")

    def ours() -> list[np.ndarray]:
        choice = choose_middle(series[0], edges, False)
        return [take_chosen(band, edges, choice) for band in series]

    def sorting() -> list[np.ndarray]:
        months = []
        for first, last in itertools.pairwise(edges):
            part, pixels = series[:, first:last], np.arange(BLOCK)
            middle = np.maximum((~np.isnan(part[0])).sum(axis=0) - 1, 0) // 2
            chosen = np.argsort(part[0], axis=0, kind="stable")[middle, pixels]
            months.append(part.reshape(10, -1).take(chosen * BLOCK + pixels, axis=1))
        return months

    times, found = race(
        "10 bands of 42 dates in 7 months", 200, cropcubes=(ours, BLOCK), numpy=(sorting, BLOCK)
    )
    require(np.array_equal(found[0], np.stack(found[1], axis=1), equal_nan=True), "composites")
    judge("Median-NIR composites over NumPy", times[1] / times[0], least=4)


def trees(folder: Path) -> None:
    import tl2cgen
    import treelite

    rng, pixels = np.random.default_rng(0), 65_536
    values = rng.normal(size=(pixels, 35)).astype("float32")
    labels = (values[:, :9].reshape(-1, 3, 3).sum(axis=2) + rng.normal(size=(pixels, 3))).argmax(
        axis=1
    )
    booster = fit_booster(values[:20_000], labels[:20_000], Boosting(trees=100), class_objective(3))
    library = folder / "trees.so"
    tl2cgen.export_lib(
        treelite.frontend.from_xgboost(booster), "gcc", library, {"parallel_comp": 2, "quantize": 1}
    )
    compiled, matrix = tl2cgen.Predictor(library, nthread=1), tl2cgen.DMatrix(values)
    times, found = race(
        "300 trees of depth 6 on 35 features",
        5,
        cropcubes=(partial(Trees.of(booster).margins, np.ascontiguousarray(values.T)), pixels),
        xgboost=(partial(booster.inplace_predict, values, predict_type="margin"), pixels),
        tl2cgen=(partial(compiled.predict, matrix, pred_margin=True), pixels),
    )
    require(np.allclose(found[0].T, found[1], atol=1e-5), "XGBoost's margins")
    agreeing = np.isclose(found[0].T, found[2].reshape(-1, 3), atol=1e-4).all(axis=1).mean()
    require(agreeing > 0.999, "tl2cgen's margins")
    judge("Trees, binning included, over XGBoost", times[1] / times[0], least=4)
    print(f"Over tl2cgen: {times[2] / times[0]:.1f}")


def trends(folder: Path) -> None:
    import pymannkendall

    years = np.arange(2000, 2023)
    stack = np.random.default_rng(0).normal(size=(23, 128, 128)).round(1).astype("float32")
    times, found = race(
        "23 years",
        5,
        cropcubes=(partial(fit_trends, stack, years, 0.05), 128**2),
        pymannkendall=(lambda: [pymannkendall.original_test(own).p for own in stack[:, 0].T], 128),
    )
    require(np.allclose(found[0][1][0], found[1], atol=1e-6), "p-values")
    judge("Trends over pymannkendall", times[1] / times[0], least=500)


def seasons(count: int, steps: int, rng: np.random.Generator) -> np.ndarray:
    """Noisy NDVI of crops with random dates and vigour."""
    day = np.linspace(0, 365, steps)
    rise, length, peak = rng.uniform([60, 60, 0.3], [200, 150, 0.7], (count, 3)).T[..., None]
    cover = (np.tanh((day - rise) / 18) - np.tanh((day - rise - length) / 18)) / 2
    return snap(0.2 + peak * cover + rng.normal(0, 0.03, (count, steps)))


def clusters(folder: Path) -> None:
    from scipy.spatial.distance import cdist
    from sklearn.cluster import KMeans

    rng, pixels = np.random.default_rng(0), 30_000
    for steps, count in ((46, 5000), (46, 500), (23, 200), (23, 50)):
        points, centres = seasons(pixels, steps, rng), seasons(count, steps, rng)
        with threadpool_limits(1):
            fitted = KMeans(count, init=centres, n_init=1, max_iter=1).fit(centres)
            ours, theirs = partial(nearest, points, centres), partial(fitted.predict, points)
            title = f"{count} clusters of {steps} steps"
            times, found = race(title, 7, cropcubes=(ours, pixels), sklearn=(theirs, pixels))
        exact = cdist(points[:3000], centres, "sqeuclidean").argmin(axis=1)
        require(np.array_equal(found[0][:3000], exact), "assignments")
        judge(f"Assignment to {count} over scikit-learn", times[1] / times[0], least=1)


if __name__ == "__main__":
    reuse_freed_memory()
    with threadpool_limits(1):
        main([harmonics, composites, trees, trends, clusters], __doc__)
