"""The NDVI test of which of two maps is right where they disagree (Ghosh et al. 2021, 5.3).

A class's characteristic series is the median NDVI of the pixels that both maps give to it. A
disputed pixel is measured against the series of each of the two classes that it is given.
"""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from cubes.labels.legend import NODATA

MAPS = ("input", "refined")
CURVE_ERRORS = np.geomspace(1e-3, 100, 26)
"""The errors at which the score curve is reported."""


def least_agreement(pixels: int) -> int:
    """The pixels that a characteristic series needs: the paper's 100, or fewer in a small area."""
    return int(np.clip(pixels // 400, 10, 100))


def nmse(series: np.ndarray, characteristic: np.ndarray) -> np.ndarray:
    """Squared error over the characteristic series' own square, on the dates that both have.

    >>> nmse(np.array([[0.4], [0.4], [np.nan]]), np.array([0.3, 0.4, 0.9])).round(6).tolist()
    [0.04]
    """
    squares = (series - characteristic[:, None]) ** 2
    scale = (~np.isnan(squares) * np.nan_to_num(characteristic[:, None]) ** 2).sum(axis=0)
    return np.nansum(squares, axis=0) / np.where(scale > 0, scale, np.nan)


def judge_block(
    ndvi: np.ndarray, given: np.ndarray, refined: np.ndarray, least: int
) -> dict[str, dict[str, Any]]:
    """By class code, sums for `dispute_report`, from `ndvi` (time, y, x) and two label maps."""
    is_disputed = (given != refined) & (given != NODATA) & (refined != NODATA)
    disputed, claims = ndvi[:, is_disputed], np.stack([given[is_disputed], refined[is_disputed]])
    errors, sums = np.full(claims.shape, np.nan), {}
    for code in set(np.union1d(given, refined).tolist()) - {NODATA}:
        agreed = ndvi[:, (given == code) & (refined == code)]
        sums[code] = {"agreed": agreed.shape[1], "series": None}
        if agreed.shape[1] >= least:
            with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # Empty dates.
                series = np.nanmedian(agreed, axis=1).astype("float64")
            sums[code]["series"] = [None if np.isnan(v) else round(v, 4) for v in series.tolist()]
            for own, claim in zip(errors, claims, strict=True):
                own[claim == code] = nmse(disputed[:, claim == code], series)
    is_decided = (errors[0] < errors[1]) | (errors[1] < errors[0])
    nearer = np.where(errors[0] < errors[1], *claims)
    for code, entry in sums.items():
        entry["won"] = int((is_decided & (nearer == code)).sum())
        for name, own, claim in zip(MAPS, errors, claims, strict=True):
            mine = own[(claim == code) & ~np.isnan(own)]
            entry[name] = {
                "count": len(mine),
                "sum": float(mine.sum()),
                "max": float(mine.max(initial=0)),
                "below": np.searchsorted(np.sort(mine), CURVE_ERRORS).tolist(),
                "claimed": int((is_decided & (claim == code)).sum()),
                "upheld": int((is_decided & (claim == code) & (nearer == code)).sum()),
            }
    return {str(code): entry for code, entry in sums.items()}


def dispute_report(blocks: Sequence[Mapping[str, Any]], classes: Sequence[str]) -> dict[str, Any]:
    """Each class's score curves, the areas under them and estimated F1, with their means."""
    found = {
        name: _class_report(entries)
        for code, name in enumerate(classes)
        if (entries := [block[str(code)] for block in blocks if str(code) in block])
    }

    def means(key: str) -> dict[str, float | None]:
        both = [c for c in found.values() if all(c[name][key] is not None for name in MAPS)]
        return {name: _mean(c[name][key] for c in both) for name in MAPS}

    return {
        "nearer": {name: sum(c[name]["upheld"] for c in found.values()) for name in MAPS},
        "mean_area": means("area"),
        "mean_estimated_f1": means("estimated_f1"),
        "curve_errors": CURVE_ERRORS.tolist(),
        "classes": found,
    }


def _class_report(entries: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    agreed, won = (sum(entry[key] for entry in entries) for key in ("agreed", "won"))
    largest = max(entry[name]["max"] for entry in entries for name in MAPS)
    series = max(entries, key=lambda entry: entry["agreed"])["series"]
    report = {"agreed": agreed, "characteristic_series": series, "largest_nmse": largest}
    for name in MAPS:
        count, total, below, claimed, upheld = (
            np.sum([entry[name][key] for entry in entries], axis=0).tolist()
            for key in ("count", "sum", "below", "claimed", "upheld")
        )
        report[name] = {
            "disputed": count,
            "upheld": upheld,
            # Equation 2 exactly: each pixel raises the score from its own error on.
            "area": 1 - total / count / (largest or 1) if count else None,
            "score": [n / count for n in below] if count else None,
            # As if agreed pixels were right, and a disputed one were of the nearer class.
            "estimated_f1": 2 * (agreed + upheld) / (2 * agreed + claimed + won)
            if series
            else None,
        }
    return report


def _mean(values: Iterable[float]) -> float | None:
    listed = list(values)
    return sum(listed) / len(listed) if listed else None
