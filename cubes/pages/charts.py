"""Line charts as inline SVG.

Matplotlib would add seconds to every run, and draws boxes for scripts that its font lacks.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from markupsafe import Markup

from cubes.pages.markup import figure, joined, key, shortened, tag

MOST_LINES = 16
COLOURS = ("#3b75af", "#e1812c", "#3a923a", "#c03d3e", "#8d69b8", "#845b53", "#d57dbe", "#7f7f7f")

_WIDTH, _HEIGHT = 500, 290
_LEFT, _RIGHT, _TOP, _BOTTOM = 64, 478, 12, 244
_MOST_POINTS, _MOST_DOTS, _MOST_TICKS = 400, 40, 7


@dataclass(frozen=True)
class Line:
    """Values of `y`, with None or NaN for gaps."""

    name: str
    x: Sequence[float]
    y: Sequence[float | None]
    colour: str | None = None
    dashed: bool = False


def line_chart(
    caption: str,
    lines: Sequence[Line],
    x_label: str = "",
    y_label: str = "",
    *,
    x_names: Mapping[int, str] | None = None,
    y_includes: Sequence[float] = (0,),
) -> Markup:
    """A figure of the first `MOST_LINES` lines; empty if they have no point."""
    points = [_points(line) for line in lines[:MOST_LINES]]
    x, y = np.concatenate([np.empty((2, 0)), *points], axis=1)
    if np.isnan(y).all():
        return Markup()
    across = _Axis.of([*x, *(x_names or ())], _LEFT, _RIGHT, x_names)
    up = _Axis.of([*y[~np.isnan(y)], *y_includes], _BOTTOM, _TOP)
    colours = [line.colour or COLOURS[n % len(COLOURS)] for n, line in enumerate(lines)]
    drawn = (
        _line(across.place(own[0]), up.place(own[1]), colour, line.dashed)
        for own, colour, line in zip(points, colours, lines, strict=False)
    )
    svg = Markup(
        '<svg viewBox="0 0 {} {}" role="img" aria-label="{}" font-size="13" fill="currentColor" '
        'text-anchor="middle" style="max-width:36em">{}</svg>'
    ).format(
        _WIDTH, _HEIGHT, shortened(caption), joined([*_frame(across, up, x_label, y_label), *drawn])
    )
    named = [
        (line.name, c) for line, c in zip(lines[:MOST_LINES], colours, strict=False) if line.name
    ]
    left_out = len(lines) > MOST_LINES and tag(
        "p", f"{len(lines) - MOST_LINES} more are not drawn."
    )
    return figure(caption, svg, named and key(named), left_out)


@dataclass(frozen=True)
class _Axis:
    low: float
    high: float
    start: float
    end: float
    ticks: Mapping[float, str]

    @classmethod
    def of(
        cls,
        values: Sequence[float],
        start: float,
        end: float,
        names: Mapping[int, str] | None = None,
    ) -> "_Axis":
        low, high = min(values), max(values)
        if names:
            every = -(-len(names) // (12 if max(map(len, names.values())) <= 3 else _MOST_TICKS))
            return cls(low - 0.3, high + 0.3, start, end, dict(list(names.items())[::every]))
        rough = ((high - low) or abs(high) or 1) / (_MOST_TICKS - 1)
        unit = 10.0 ** math.floor(math.log10(rough))
        step = next(unit * k for k in (1, 2, 5, 10) if unit * k >= rough)
        first = math.floor(low / step + 1e-9)
        last = max(first + 1, math.ceil(high / step - 1e-9))
        ticks = {n * step: f"{n * step:,.7g}" for n in range(first, last + 1)}
        return cls(first * step, last * step, start, end, ticks)

    def place(self, values: np.ndarray | float) -> np.ndarray:
        share = (np.asarray(values) - self.low) / (self.high - self.low)
        return self.start + share * (self.end - self.start)


def _points(line: Line) -> np.ndarray:
    points = np.array([line.x, line.y], "float64")
    return points[:, :: -(-points.shape[1] // _MOST_POINTS) or 1]


def _frame(across: _Axis, up: _Axis, x_label: str, y_label: str) -> Iterator[Markup]:
    text = Markup('<text x="{:.0f}" y="{:.0f}"{}>{}</text>')
    for value, name in up.ticks.items():
        y = float(up.place(value))
        yield Markup('<path d="M{} {:.1f}H{}" stroke="#8884"/>').format(_LEFT, y, _RIGHT)
        yield text.format(_LEFT - 6, y + 4, Markup(' text-anchor="end"'), name)
    for value, name in across.ticks.items():
        yield text.format(float(across.place(value)), _BOTTOM + 18, "", name)
    yield text.format((_LEFT + _RIGHT) / 2, _HEIGHT - 6, "", x_label)
    yield text.format(-(_TOP + _BOTTOM) / 2, 12, Markup(' transform="rotate(-90)"'), y_label)


def _line(x: np.ndarray, y: np.ndarray, colour: str, dashed: bool) -> Markup:
    known = ~np.isnan(y)
    moves = np.where(np.append(False, known)[:-1], "L", "M")
    places = [f"{a:.1f} {b:.1f}" for a, b in zip(x[known], y[known], strict=True)]
    path = Markup(
        '<path d="{}" fill="none" stroke="{}" stroke-width="{}" stroke-linecap="round" '
        'stroke-dasharray="{}"/>'
    )
    course = "".join(move + place for move, place in zip(moves[known], places, strict=True))
    dots = "".join(f"M{place}h0" for place in places if len(places) <= _MOST_DOTS and not dashed)
    return path.format(course, colour, 2, "4 5" if dashed else "none") + path.format(
        dots, colour, 6, "none"
    )
