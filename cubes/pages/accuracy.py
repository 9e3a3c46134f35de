"""How good a map or a model is, from its metrics."""

from collections.abc import Mapping
from typing import Any

from markupsafe import Markup

from cubes.pages.markup import bar, figure, figures, joined, table, tag

HELD_OUT = (
    "These figures are only held-out, not design-based. The labels are no probability sample, so "
    "the map's accuracy may be lower, and its pixel counts are no estimate of area."
)
UNKNOWN = "The accuracy of this map is unknown: no labels were held out to measure it."

_LARGEST_MATRIX = 20
_FEATURES_SHOWN = 15
_MEASURES = {"users_accuracy": "User's", "producers_accuracy": "Producer's", "f1": "F1"}


def held_out(report: Mapping[str, Any] | None) -> Markup:
    """What kind of accuracy a classification's report holds, and all its tables."""
    if not report or not report["samples"]:
        return tag("p", tag("strong", UNKNOWN))
    method = report.get("method") and tag("p", report["method"])
    return joined([tag("p", tag("strong", HELD_OUT)), method, class_tables(report)])


def class_tables(report: Mapping[str, Any]) -> Markup:
    overall = [[report["samples"], report["overall_accuracy"], report["kappa"]]]
    classes = (
        [name, own["samples"], *(own[key] for key in _MEASURES)]
        for name, own in report["classes"].items()
    )
    by_class = figure("By class", table(["Class", "Samples", *_MEASURES.values()], classes))
    totals = table(["Samples", "Overall accuracy", "Kappa"], overall)
    return totals + figures([by_class, _cells(report)]) + _confusion(report["confusion_matrix"])


def _confusion(matrix: Mapping[str, Any]) -> Markup:
    names = matrix["classes"]
    if len(names) > _LARGEST_MATRIX:
        return tag("p", "The confusion matrix is in metrics.json.")
    rows = ([name, *counts] for name, counts in zip(names, matrix["counts"], strict=True))
    return figure("Labels (rows) against predictions", table(["", *names], rows))


def _cells(report: Mapping[str, Any]) -> Markup:
    cells = report.get("cells") or report.get("regions") or {}
    rows = [
        [name, own.get("model", ""), own["samples"], own["overall_accuracy"]]
        for name, own in cells.items()
    ]
    rows.sort(key=lambda row: row[-1] or 0)
    shown = table(["Cell", "Model", "Samples", "Overall accuracy"], rows)
    return shown and figure("By cell, the least accurate first", shown)


def importance(shares: Mapping[str, float], meaning: str) -> Markup:
    """The most important features, by their `shares` of a whole."""
    ranked = sorted(shares.items(), key=lambda pair: -pair[1])[:_FEATURES_SHOWN]
    rows = [[name, share, bar(share / ranked[0][1])] for name, share in ranked if share > 0]
    about = f"{meaning} Shown are {len(rows)} of {len(shares):,}."
    return tag("p", about) + table(["Feature", "Share", ""], rows) if rows else Markup()
