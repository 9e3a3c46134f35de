"""What crop-height has to say of a run."""

from calendar import month_abbr
from collections.abc import Iterator, Sequence
from typing import Any

from markupsafe import Markup

from cubes.assess.accuracy import headline
from cubes.models.importance import GAIN, gain_shares
from cubes.pages.accuracy import held_out, importance
from cubes.pages.charts import Line, line_chart
from cubes.pages.markup import figure, figures, joined, table, tag
from cubes.pages.report import Story
from cubes.stages.job import Job
from pipelines.crop_height.hemispheres import Hemispheres
from pipelines.crop_height.training import CellYear


def summary(metrics: dict[str, Any]) -> Iterator[str]:
    yield from headline("Agreement with held-out shots, not with the ground", metrics["validation"])


def story(job: Job, metrics: dict[str, Any], models: Sequence[CellYear]) -> Story:
    trees = [own for entry in models for own in entry.trees(job.output / "models")]
    shares = gain_shares(Hemispheres.planned(job.plan).definitions, trees)
    return Story(
        list(summary(metrics)),
        joined([held_out(metrics["validation"]), _cells(models), _reference(metrics)]),
        importance(shares, GAIN),
        {"Shots": figures([_tall_shares(metrics["cells"]), _filters(metrics["filters"])])},
    )


def _cells(models: Sequence[CellYear]) -> Markup:
    columns = ("cell", "year", "season", "month", "tall_share", "samples", "accuracy", "skipped")
    rows = (entry.row() | {"year": str(entry.year)} for entry in models)
    header = [name.replace("_", " ").capitalize() for name in columns]
    return table(header, ([row[name] for name in columns] for row in rows))


def _reference(metrics: dict[str, Any]) -> Markup:
    if "reference" not in metrics:
        return Markup()
    rows = (
        [year, *((own.get(key) or {}).get("overall_accuracy") for key in ("map", "local"))]
        for year, own in metrics["reference"]["seasons"].items()
    )
    header = ["Season", "This map", "A model trained on the reference"]
    return joined(
        [
            tag("h3", "Against the reference"),
            tag("p", metrics["reference"]["method"]),
            table(header, rows),
        ]
    )


def _tall_shares(cells: dict[str, Any]) -> Markup:
    lines = []
    for name, cell in cells.items():
        counts = [cell["shots_by_month"].get(str(month)) for month in range(1, 13)]
        crops = [own and own["short"] + own["tall"] for own in counts]
        shares = [own["tall"] / n if n else None for own, n in zip(counts, crops, strict=True)]
        lines.append(Line(name, range(1, 13), shares))
    months = {month: month_abbr[month] for month in range(1, 13)}
    return line_chart("Tall share by month", lines, "", "Of short and tall shots", x_names=months)


def _filters(filters: dict[str, Any]) -> Markup:
    rows = ([name, own["removed"], own.get("reason", "")] for name, own in filters.items())
    return figure("Filters", table(["Filter", "Removed", "Not applied because"], rows))
