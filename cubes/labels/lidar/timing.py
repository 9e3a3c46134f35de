"""When tall crops stand tallest, from monthly counts of shots. Months run from 1 to 12."""

import math
from collections.abc import Mapping, Sequence

Moments = Sequence[int]
"""The number of some heights, their sum and the sum of their squares."""

_WINDOW = 3
_DIP = 0.5  # Between two peaks the share must fall to this part of the lower one.


def peak_month(shares: Mapping[int, float]) -> int | None:
    """The month with the highest share of tall shots; of equals, the one with higher neighbours.

    >>> peak_month({11: 0.4, 12: 0.4, 1: 0.3, 2: 0.0})
    12
    """

    def height(month: int) -> tuple[float, float]:
        return shares[month], sum(shares.get(_after(month, step), 0) for step in (-1, 1))

    return max(sorted(shares), key=height, default=None)


def second_peak(shares: Mapping[int, float], first: int) -> int | None:
    """The highest month that an observed dip parts from the `first` peak, on both sides.

    >>> second_peak({1: 0.3, 3: 0.0, 6: 0.2, 7: 0.5, 8: 0.4, 10: 0.1}, 7)
    1
    """

    def stands_apart(month: int) -> bool:
        ahead = (month - first) % 12
        arcs = (range(1, ahead), range(ahead + 1, 12))
        dips = (min((shares.get(_after(first, n), 1) for n in arc), default=1) for arc in arcs)
        is_peak = all(shares.get(_after(month, step), 0) <= shares[month] for step in (-1, 1))
        return _WINDOW <= ahead <= 12 - _WINDOW and is_peak and max(dips) < _DIP * shares[month]

    return peak_month({month: share for month, share in shares.items() if stands_apart(month)})


def month_of_most_contrast(heights: Mapping[int, tuple[Moments, Moments]]) -> int | None:
    """The month in which tall crops most surely stand above short ones.

    `heights` has each month's (short, tall). The difference of their means counts less two
    standard errors, so that a month does not win by the luck of a few shots.
    """

    def contrast(month: int) -> float:
        (short, short_error), (tall, tall_error) = map(_mean, heights[month])
        return tall - short - 2 * math.hypot(short_error, tall_error)

    return max(sorted(heights), key=contrast, default=None)


def _mean(moments: Moments) -> tuple[float, float]:
    count, total, squares = moments
    variance = (count * squares - total**2) / (count * max(1, count - 1))
    return total / count, math.sqrt(variance / count)


def _after(month: int, step: int) -> int:
    return (month - 1 + step) % 12 + 1
