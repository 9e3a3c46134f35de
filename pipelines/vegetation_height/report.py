"""What vegetation-height has to say of a run."""

from collections.abc import Iterator
from typing import Any

from markupsafe import Markup

from cubes.models.importance import GAIN
from cubes.pages.accuracy import UNKNOWN, importance
from cubes.pages.charts import Line, line_chart
from cubes.pages.markup import figures, joined, table, tag
from cubes.pages.report import Story

_HELD_OUT = (
    "These figures are only held-out, not design-based. They hold for places and years like the "
    "labelled ones."
)
_SCORES = {"samples": "Samples", "rmse": "RMSE (m)", "bias": "Bias (m)", "r2": "R2"}
_SCORES |= {"coverage": "Coverage", "width": "Interval (m)"}


def summary(metrics: dict[str, Any]) -> Iterator[str]:
    if (held := metrics["validation"]) and held["rmse"] is not None:
        yield (
            f"On held-out blocks: RMSE {held['rmse']:.2f} m, and the 90% interval covers "
            f"{held['coverage']:.0%} ({held['samples']:,} samples)"
        )


def story(metrics: dict[str, Any]) -> Story:
    held = metrics["validation"]
    return Story(
        list(summary(metrics)),
        _accuracy(held) if held else tag("p", tag("strong", UNKNOWN)),
        importance((held or metrics["validation_at_training"])["importance"], GAIN),
        {"Trends": _trends(metrics["map"])},
    )


def _accuracy(held: dict[str, Any]) -> Markup:
    groups = {"all": held, **held["by_year"]}
    groups |= {f"land cover {code}": own for code, own in held["by_land_cover"].items()}
    for name, both in held["comparison"].items():
        groups[f"the map {name}"] = both["other"]
        groups[f"this map where {name} has values"] = both["own"]
    rows = ([name, *(own.get(key) for key in _SCORES)] for name, own in groups.items())
    charts = figures([_coverage(held), _calibration(held["by_prediction"])])
    about = [tag("p", tag("strong", _HELD_OUT)), tag("p", held["method"])]
    return joined([*about, table(["", *_SCORES.values()], rows), charts])


def _coverage(held: dict[str, Any]) -> Markup:
    years = [int(year) for year in held["by_year"]]
    nominal = [held["nominal_coverage"]] * 2
    lines = [
        Line(
            "held-out heights within it",
            years,
            [own["coverage"] for own in held["by_year"].values()],
        ),
        Line("intended", [years[0] - 0.4, years[-1] + 0.4], nominal, "#888", dashed=True),
    ]
    names = {year: str(year) for year in years}
    return line_chart("Interval coverage", lines, "", "Share", x_names=names, y_includes=(0.5, 1))


def _calibration(bins: list[dict[str, float]]) -> Markup:
    x, mean, low, high = (
        [own[key] for own in bins] for key in ("predicted", "observed", "q25", "q75")
    )
    lines = [
        Line("mean", x, mean),
        Line("quartiles", [*x, x[-1], *x], [*low, None, *high], "#3b75af88", dashed=True),
        Line("equal", [0, max(x)], [0, max(x)], "#888", dashed=True),
    ]
    return line_chart("Held-out heights by prediction", lines, "Predicted (m)", "Measured (m)")


def _trends(mapped: dict[str, Any]) -> Markup:
    years, counts = [int(year) for year in mapped["mean_height"]], mapped["trend_pixels"]
    line = Line("", years, list(mapped["mean_height"].values()))
    chart = line_chart(
        "Mean height of the map", [line], "", "m", x_names={y: str(y) for y in years}
    )
    about = (
        f"Of {counts['tested']:,} pixels with three years or more, {counts['rising']:,} rise and "
        f"{counts['falling']:,} fall significantly. The test is not corrected for their number, so "
        "some do by chance."
    )
    return tag("p", about) + figures([chart])
