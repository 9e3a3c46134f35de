"""What refine-labels has to say of a run."""

from collections.abc import Iterator
from typing import Any

from markupsafe import Markup

from cubes.assess.accuracy import headline
from cubes.assess.disputes import MAPS
from cubes.models.importance import GAIN, gain_shares
from cubes.models.refiners import Refiner
from cubes.pages.accuracy import held_out, importance
from cubes.pages.charts import Line, line_chart
from cubes.pages.markup import figure, figures, joined, number, table, tag
from cubes.pages.report import Story

_AGREEMENT = (
    "They give the model's agreement with the cleaned input labels in the test grids. Those labels "
    "are wrong in places, so this is no accuracy against the ground."
)
_NDVI_TEST = (
    "Where the two maps disagree, a pixel's NDVI series is compared with that of each class. This "
    "favours the refined labels, which come from the same imagery."
)


def summary(metrics: dict[str, Any]) -> Iterator[str]:
    yield from headline("Agreement with the input labels on held-out grids", metrics["validation"])


def story(metrics: dict[str, Any], model: Refiner) -> Story:
    held, whose = metrics["validation"], " These are the baseline's trees." * bool(model.network)
    baseline = held and held["baseline"] and number(held["baseline"]["overall_accuracy"])
    return Story(
        list(summary(metrics)),
        held_out(held and held | {"method": _AGREEMENT})
        + (tag("p", f"Boosted trees, as a baseline, reach {baseline}.") if baseline else ""),
        importance(gain_shares(model.features, [model.trees]), GAIN + whose),
        {"Labels before and after": _changes(metrics), "Training": _training(metrics["model"])},
    )


def _changes(metrics: dict[str, Any]) -> Markup:
    tables = [
        figure("What became of the labels", table(["", "Pixels"], metrics["map"]["status"].items()))
    ]
    if test := metrics["ndvi_test"]:
        names = {"nearer": "Pixels nearer", "mean_area": "Area under the score curve"}
        names["mean_estimated_f1"] = "Estimated F1"
        rows = ([name, *(test[key][side] for side in MAPS)] for key, name in names.items())
        tables.append(figure("The NDVI test", table(["", *MAPS], rows), tag("p", _NDVI_TEST)))
    return joined([tag("p", "Both sets of labels are drawn above."), figures(tables)])


def _training(model: dict[str, Any]) -> Markup:
    if "history" not in model:
        return Markup()
    epochs = [epoch["epoch"] for epoch in model["history"]]
    losses = [
        Line(name, epochs, [epoch[key] for epoch in model["history"]])
        for key, name in (("loss", "training"), ("validation_loss", "validation"))
    ]
    weights = Line("", range(len(model["attention"])), list(model["attention"].values()))
    return figures(
        [
            line_chart(f"Loss; epoch {model['best_epoch']} was kept", losses, "Epoch"),
            line_chart("Mean attention", [weights], x_names=dict(enumerate(model["attention"]))),
        ]
    )
