"""How well a quantity that cannot be negative is predicted, and how well its intervals cover."""

import numpy as np
import pandas as pd

_LEAST_MEAN = 1e-3  # A prediction of exactly 0 has an infinite Poisson deviance.
_BINS = 15


def regression_scores(observed: np.ndarray, predicted: np.ndarray) -> dict[str, float | None]:
    """RMSE, bias, R2, Poisson D2 and CCC on log(1 + y), as in Hunter et al. (2025), eq. 1 to 3.

    Scores that compare with the observations' variance are None where there is none.
    """
    from sklearn.metrics import d2_tweedie_score, r2_score

    y, estimate = np.asarray(observed, "float64"), np.asarray(predicted, "float64")
    scores: dict[str, float | None] = dict.fromkeys(("rmse", "bias", "r2", "d2", "ccc"))
    if len(y):
        scores["rmse"] = float(np.sqrt(np.mean((estimate - y) ** 2)))
        scores["bias"] = float(np.mean(estimate - y))
    if len(y) and np.ptp(y) > 0:
        scores["r2"] = float(r2_score(y, estimate))
        scores["d2"] = float(d2_tweedie_score(y, np.maximum(estimate, _LEAST_MEAN), power=1))
        scores["ccc"] = concordance(np.log1p(y), np.log1p(np.maximum(estimate, 0)))
    return {"samples": len(y), **scores}


def concordance(first: np.ndarray, second: np.ndarray) -> float:
    """Lin's concordance correlation coefficient.

    >>> round(concordance(np.array([1, 2, 3]), np.array([2, 3, 4])), 4)
    0.5714
    """
    covariance = np.mean((first - first.mean()) * (second - second.mean()))
    return float(2 * covariance / (first.var() + second.var() + (first - second).mean() ** 2))


def interval_scores(observed: np.ndarray, low: np.ndarray, high: np.ndarray) -> dict[str, float]:
    """The shares of observations within, below and above their intervals, and the mean width."""
    return {
        "coverage": float(np.mean((low <= observed) & (observed <= high))),
        "below": float(np.mean(observed < low)),
        "above": float(np.mean(observed > high)),
        "width": float(np.mean(high - low)),
    }


def by_prediction(observed: np.ndarray, predicted: np.ndarray) -> list[dict[str, float]]:
    """What was observed in equally full bins of the prediction."""
    order = np.argsort(predicted, kind="stable")
    return [
        {
            "samples": len(rows),
            "predicted": float(predicted[rows].mean()),
            "observed": float(observed[rows].mean()),
            **pd.Series(observed[rows]).quantile([0.25, 0.75]).set_axis(["q25", "q75"]).to_dict(),
        }
        for rows in np.array_split(order, min(_BINS, len(order)))
    ]
