"""What crop-area has to say of a run."""

from collections.abc import Iterator
from typing import Any

from markupsafe import Markup

from cubes.assess.accuracy import headline
from cubes.labels.legend import Legend
from cubes.models.importance import GAIN, gain_shares
from cubes.models.one_against_rest import Ensembles
from cubes.pages.accuracy import importance
from cubes.pages.charts import MOST_LINES, Line, line_chart
from cubes.pages.markup import figure, figures, joined, number, table, tag
from cubes.pages.report import Story

_DESIGN_BASED = (
    "These figures are design-based: they are estimated from the probability sample with its "
    "weights, and hold for the whole frame. Brackets give 95% intervals."
)
_CROSSED = (
    "Where labels lie in the sample's own fields, the map's figures flatter it. The "
    "cross-validated ones come from models that saw no label in or near a unit's block."
)
_UNKNOWN = (
    "The areas are design-based. The map's accuracy is unknown: the sample has no coordinates."
)


def summary(metrics: dict[str, Any]) -> Iterator[str]:
    crossed = (metrics["validation"] or {}).get("cross_validated")
    kind = "Design-based accuracy" + (", cross-validated by block" if crossed else "")
    yield from headline(kind, metrics["validation"])
    for crop, area in metrics["areas"].items():
        low, high = area["ci95"]
        yield (
            f"{crop}: estimated {number(area['estimate'])} km2 in the frame (95% interval "
            f"{number(low)} to {number(high)}), mapped {number(area['mapped'])}"
        )


def story(metrics: dict[str, Any], model: Ensembles) -> Story:
    shares = gain_shares(model.features, [members[0] for members in model.members.values()])
    return Story(
        list(summary(metrics)),
        _accuracy(metrics["validation"]),
        importance(shares, GAIN),
        {"Areas": _areas(metrics["areas"]) + figures(_curves(metrics))},
    )


def _interval(found: dict[str, Any] | None) -> str:
    if not found or found["estimate"] is None:
        return "-"
    low, high = map(float, found["ci95"] or ("nan", "nan"))
    return f"{number(found['estimate'])} ({number(low)} to {number(high)})"


def _accuracy(validation: dict[str, Any] | None) -> Markup:
    if not validation:
        return tag("p", tag("strong", _UNKNOWN))
    tables = []
    for key, caption in (("design_based", "The map"), ("cross_validated", "Cross-validated")):
        if found := validation[key]:
            rows = (
                [name, _interval(own["users_accuracy"]), _interval(own["producers_accuracy"])]
                for name, own in found["classes"].items()
            )
            caption = f"{caption}: overall {_interval(found['overall_accuracy'])}"
            tables.append(figure(caption, table(["Class", "User's", "Producer's"], rows)))
    crossed = validation["cross_validated"] and tag("p", _CROSSED)
    return joined([tag("p", tag("strong", _DESIGN_BASED)), crossed, figures(tables)])


def _areas(areas: dict[str, Any]) -> Markup:
    keys = ("estimator", "mapped", "mapped_everywhere", "threshold", "matched")
    rows = ([crop, _interval(own), *(own[key] for key in keys)] for crop, own in areas.items())
    header = ["Estimator", "Mapped in the frame", "Mapped in all", "Threshold", "Matched"]
    return table(["Crop", "Estimate in km2", *header], rows)


def _curves(metrics: dict[str, Any]) -> Iterator[Markup]:
    curves, areas = metrics["area_by_threshold"], metrics["areas"]
    for crop, colour in list(zip(areas, Legend(tuple(areas)).colours, strict=True))[:MOST_LINES]:
        area, (low, high) = areas[crop], areas[crop]["ci95"]
        lines = [
            Line("mapped in the frame", curves["thresholds"], curves["km2"][crop], f"#{colour}"),
            Line("estimate", [0, 1], [area["estimate"]] * 2, "#3b75af", dashed=True),
            Line(
                "95% interval", [0, 1, 1, 0, 1], [low, low, None, high, high], "#aaa", dashed=True
            ),
            Line("chosen", [area["threshold"]], [area["mapped"]], "#000"),
        ]
        yield line_chart(f"Area against threshold: {crop}", lines, "Threshold", "km2")
