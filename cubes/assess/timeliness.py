"""How early in the season a map is right, and how mixed its crops are (Konduri et al. 2020)."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from cubes.assess.accuracy import accuracy_report

ENOUGH = 0.9
"""The share of its final accuracy from which a crop counts as mapped."""


def shannon(counts: Iterable[float]) -> float:
    """Shannon's diversity index, in natural logarithms (equation 5).

    >>> round(shannon([5, 5, 0]), 4)
    0.6931
    """
    present = np.array([count for count in counts if count], "float64")
    return float(np.sum(present / present.sum() * np.log(present.sum() / present)))


def withheld_report(matrix: np.ndarray, classes: Sequence[str]) -> dict[str, Any]:
    """`accuracy_report` for a matrix whose last column is withheld pixels, which count as wrong."""
    square = np.vstack([matrix, np.zeros(matrix.shape[1], "int64")])
    report = accuracy_report(square, [*classes, ""])
    del report["classes"][""]
    report["confusion_matrix"] |= {
        "classes": list(classes),
        "counts": matrix[:, :-1].tolist(),
        "withheld": matrix[:, -1].tolist(),
    }
    return report


def season_curve(matrices: np.ndarray, classes: Sequence[str]) -> list[dict[str, Any]]:
    """For each step's matrix: accuracy over all pixels, over the mapped ones, and by class."""
    curve = []
    for matrix in matrices:
        report, mapped = withheld_report(matrix, classes), matrix[:, :-1].sum()
        curve.append(
            {
                "overall_accuracy": report["overall_accuracy"],
                "mapped_share": float(mapped / matrix.sum()),
                "accuracy_of_mapped": float(np.trace(matrix) / mapped) if mapped else None,
            }
            | {
                kind: {name: entry[kind] for name, entry in report["classes"].items()}
                for kind in ("users_accuracy", "producers_accuracy")
            }
        )
    return curve


def earliest_step(accuracies: Sequence[float | None]) -> int | None:
    """The first step that reaches 90% of the last one's accuracy; None if that is nothing.

    >>> earliest_step([None, 0.3, 0.73, 0.7, 0.8])
    2
    """
    if not (final := accuracies[-1]):
        return None
    return next(n for n, value in enumerate(accuracies) if (value or 0) >= ENOUGH * final - 1e-12)
