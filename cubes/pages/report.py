"""report.html: the sections that every map has, around those of its product."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import groupby, pairwise
from typing import Any

import numpy as np
import pandas as pd
from markupsafe import Markup

from cubes.labels.legend import Legend
from cubes.pages.charts import Line, line_chart
from cubes.pages.markup import bullets, document, figures, joined, shortened, table, tag
from cubes.pages.pictures import Palette

REPORT = "report.html"

_FEWEST_FOR_A_PROFILE = 3
_LONGEST_RECIPE = 20_000


@dataclass(frozen=True)
class View:
    """Every so-manyth pixel of one layer: class codes, or float32 with NaN."""

    layer: str
    caption: str
    values: np.ndarray
    attrs: Mapping[str, Any]


@dataclass(frozen=True)
class Story:
    """What a product has to say in its report."""

    headline: Sequence[str] = ()
    accuracy: Markup = Markup()  # noqa: RUF009 (it is text)
    importance: Markup = Markup()  # noqa: RUF009
    sections: Mapping[str, Markup] = field(default_factory=dict)
    """Its own, by title."""


def report(
    title: str,
    story: Story,
    views: Sequence[View],
    step: int,
    *,
    imagery: Markup | None = None,
    warnings: Sequence[str] = (),
    provenance: Markup | None = None,
) -> bytes:
    """The page. `step` is how far apart the pixels of the `views` lie."""
    sections = {
        "Warnings": bullets(warnings),
        "Map": _maps(views, step),
        "Accuracy": story.accuracy,
        **story.sections,
        "Imagery": imagery,
        "Feature importance": story.importance,
        "Provenance": provenance,
    }
    filled = [
        (name.lower().replace(" ", "-"), name, body) for name, body in sections.items() if body
    ]
    links = (Markup('<a href="#{}">{}</a>').format(*entry) for entry in filled)
    bodies = (Markup('<section id="{}"><h2>{}</h2>\n{}</section>').format(*e) for e in filled)
    return document(title, [bullets(story.headline), tag("nav", *links), *bodies])


def _maps(views: Sequence[View], step: int) -> Markup:
    shown = []
    for _, group in groupby(views, lambda view: view.layer):
        own = list(group)
        palette = Palette.of(own[0].attrs, np.stack([view.values for view in own]))
        shown += [palette.figure(view.caption, view.values) for view in own]
    thinned = f" One pixel in {step:,} is drawn in each direction." if step > 1 else ""
    return tag("p", f"White is nodata.{thinned}") + figures(shown)


def observation_charts(
    observed: pd.DataFrame, view: View, step: int, seasons: Sequence[Sequence[str]]
) -> Markup:
    """Clear observations and class profiles, at the pixels of `observed` that `view` maps.

    `observed` has a `row`, `col`, `month`, `band`, the number of `clear` observations and their
    `mean`. `seasons` lists the months of each, and the last is that of the `view`.
    """
    values = view.values[observed["row"] // step, observed["col"] // step]
    rows = observed.assign(group=_groups(values, view)).dropna(subset="group")
    if rows.empty:
        return Markup()
    counts = rows.pivot(index=["row", "col"], columns="month", values="clear")
    profiles = line_chart(
        f"Profiles by {view.caption}",
        list(_profiles(rows, seasons[-1], view)),
        y_label=f"Median {rows['band'].iloc[0]}",
        x_names=dict(enumerate(seasons[-1])),
        y_includes=(),
    )
    about = f"From {len(counts):,} mapped pixels on a regular lattice, grouped as they are mapped."
    return tag("p", about) + figures([_clear_observations(counts, seasons), profiles])


def _clear_observations(counts: pd.DataFrame, seasons: Sequence[Sequence[str]]) -> Markup:
    used = sorted({month for season in seasons for month in season})
    months = pd.period_range(used[0], used[-1], freq="M").astype(str)
    # A month without a scene has none. One between two seasons was not looked at.
    counts, x = counts.reindex(columns=used).fillna(0).reindex(columns=months), range(len(months))
    lines = [
        Line("mean", x, counts.mean().tolist()),
        Line("10th percentile of the pixels", x, counts.quantile(0.1).tolist(), dashed=True),
    ]
    names = dict(enumerate(months))
    return line_chart("Clear observations per month", lines, "", "Per pixel", x_names=names)


def _groups(values: np.ndarray, view: View) -> Any:
    if legend := Legend.from_attrs(view.attrs):
        codes = np.where(values < len(legend.names), values.astype("int64"), -1)
        return pd.Categorical.from_codes(codes, legend.names)
    known = values[~np.isnan(values)]
    edges = np.unique(np.quantile(known, np.linspace(0, 1, 5)).round(1)) if known.size else [0]
    names = [f"{a:g} to {b:g} {view.attrs.get('units', '')}" for a, b in pairwise(edges)]
    return pd.cut(values, [-np.inf, *edges[1:-1], np.inf], labels=names or ["all"])


def _profiles(rows: pd.DataFrame, months: Sequence[str], view: View) -> Iterator[Line]:
    legend = Legend.from_attrs(view.attrs)
    colours = dict(zip(legend.names, legend.colours, strict=True)) if legend else {}
    for name, own in sorted(rows.groupby("group", observed=True), key=lambda pair: -len(pair[1])):
        by_month = own.groupby("month")["mean"]
        medians = by_month.median()[by_month.count() >= _FEWEST_FOR_A_PROFILE].reindex(months)
        known = medians.reset_index(drop=True).dropna()
        colour = f"#{colours[name]}" if legend else None
        yield Line(str(name), known.index.tolist(), known.tolist(), colour)


def provenance(facts: Mapping[str, Any], recipe: str = "") -> Markup:
    shown = recipe and tag(
        "details", tag("summary", "The recipe"), tag("pre", shortened(recipe, _LONGEST_RECIPE))
    )
    return joined([table([], facts.items()), shown])
