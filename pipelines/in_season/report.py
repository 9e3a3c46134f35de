"""What in-season has to say of a run."""

from collections.abc import Iterator
from typing import Any

from markupsafe import Markup

from cubes.assess.accuracy import headline
from cubes.labels.legend import Legend
from cubes.models.importance import GAIN, gain_shares
from cubes.models.phenology import SeasonModel
from cubes.pages.accuracy import held_out, importance
from cubes.pages.charts import Line, line_chart
from cubes.pages.markup import figures, table
from cubes.pages.report import Story

_SPREAD = (
    "Phenoregions weigh all steps alike. These are the steps' shares of the variance between them."
)


def summary(metrics: dict[str, Any]) -> Iterator[str]:
    held = "seasons" if (metrics["validation"] or {}).get("test_years") else "blocks"
    yield from headline(f"Accuracy at the season's end, on held-out {held}", metrics["validation"])


def story(metrics: dict[str, Any], model: SeasonModel) -> Story:
    held, mapped = metrics["validation"], metrics["map"]
    rows = (
        [day, own["last_observed"], own["hindcast"], own["withheld"]]
        for day, own in reversed(mapped["dates"].items())
    )
    dates = table(["As of", "Last observed", "Hindcast", "Withheld pixels"], rows)
    charts = figures(_through_season(held, model) if held and held["samples"] else ())
    return Story(
        list(summary(metrics)),
        held_out(held),
        _importance(model, mapped["method"]),
        {"Through the season": charts + dates},
    )


def _through_season(held: dict[str, Any], model: SeasonModel) -> Iterator[Markup]:
    steps = held["through_season"]
    x, names = range(len(steps)), {n: step["date"] for n, step in enumerate(steps)}
    lines = [
        Line(name, x, [step["overall_accuracy"] for step in own["through_season"]])
        for name, own in held["methods"].items()
    ]
    lines += [
        Line("share not withheld", x, [s["mapped_share"] for s in steps], "#888", dashed=True)
    ]
    axes: dict[str, Any] = {"x_label": "Month and day", "x_names": names, "y_includes": (0, 1)}
    yield line_chart("Overall accuracy through the season", lines, **axes)
    lines = [
        Line(name, x, [step["users_accuracy"].get(name) for step in steps], f"#{colour}")
        for name, colour in zip(model.classes, Legend(model.classes).colours, strict=True)
    ]
    yield line_chart("User's accuracy through the season", lines, **axes)


def _importance(model: SeasonModel, method: str) -> Markup:
    profile = model.profile
    days = [(profile.first + step) * profile.series.days for step in range(profile.count)]
    steps = [f"{profile.band} from day {day}" for day in days]
    if method == "boosted":
        names = [*steps, *(f"change to day {day}" for day in days[1:]), "region"]
        return importance(gain_shares(names, model.trees[-1:]), f"{GAIN} At the season's end.")
    spread = model.centres.var(axis=0, dtype="float64")
    return importance(dict(zip(steps, spread / (spread.sum() or 1), strict=True)), _SPREAD)
