"""Accuracy of a classification."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np


def confusion_matrix(reference: np.ndarray, predicted: np.ndarray, classes: int) -> np.ndarray:
    """Counts with a row per reference code and a column per predicted code."""
    cells = np.asarray(reference, "int64") * classes + np.asarray(predicted, "int64")
    return np.bincount(cells, minlength=classes**2).reshape(classes, classes)


def accuracy_report(matrix: np.ndarray, classes: Sequence[str]) -> dict[str, Any]:
    """Overall accuracy, kappa and each class's accuracies as JSON; None where one is undefined.

    >>> accuracy_report(np.array([[3, 1], [0, 4]]), ["a", "b"])["kappa"]
    0.75
    """
    total, right = matrix.sum(), np.diag(matrix)
    reference, mapped = matrix.sum(axis=1), matrix.sum(axis=0)
    chance = (reference.astype("float64") * mapped).sum()
    return {
        "samples": int(total),
        "overall_accuracy": _ratio(right.sum(), total),
        "kappa": _ratio(float(total) * right.sum() - chance, float(total) ** 2 - chance),
        "classes": {
            name: {
                "samples": int(reference[n]),
                "users_accuracy": _ratio(right[n], mapped[n]),
                "producers_accuracy": _ratio(right[n], reference[n]),
                "f1": _ratio(2 * right[n], mapped[n] + reference[n]),
            }
            for n, name in enumerate(classes)
        },
        "confusion_matrix": {
            "classes": list(classes),
            "rows": "reference",
            "columns": "predicted",
            "counts": matrix.tolist(),
        },
    }


def headline(kind: str, report: Mapping[str, Any] | None) -> Iterator[str]:
    """A line with a report's overall accuracy, if it has one."""
    if report and report.get("overall_accuracy") is not None:
        yield f"{kind}: {report['overall_accuracy']:.3f} ({report['samples']:,} samples)"


def _ratio(part: Any, whole: Any) -> float | None:
    return float(part / whole) if whole else None
