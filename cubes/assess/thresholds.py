"""The threshold at which a mapped area meets its estimate, from histograms that add up by tile.

Pixels are ranked by one integer. A histogram of its first digit nearly always places the threshold
closely enough; where many pixels share that digit, one of the next digit among them follows.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from cubes.labels.picking import lottery

BINS = 2**12
DIGITS = 5
"""Two for the probability, one for the uncertainty and two drawn by lot."""

_BITS = 12
_LOGITS = 17.0  # Beyond this float32 cannot tell a probability from 1.
_CLOSE = 5e-4  # Of the target.
_LEAST = 1 << 3 * _BITS
"""Below this rank the probability is 0, and no estimate makes the pixel a crop."""


def ranks(
    probability: np.ndarray, uncertainty: np.ndarray, rows: np.ndarray, cols: np.ndarray
) -> np.ndarray:
    """Higher for more probable pixels; of equals for the less uncertain, and then by lot."""
    scaled = special.logit(probability.astype("float64")) / (2 * _LOGITS) + 0.5
    first = np.clip(scaled * BINS**2, 0, BINS**2 - 1).astype("int64")
    second = np.clip((1 - 2 * uncertainty) * BINS, 0, BINS - 1).astype("int64")
    third = (lottery(rows, cols) * BINS**2).astype("int64")
    return first << 3 * _BITS | second << 2 * _BITS | third


def area_curves(histograms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Thresholds, and the area that each would map, from `histograms` (crop, first digit)."""
    wanted = np.linspace(0.01, 0.99, 50)
    bins = np.rint((special.logit(wanted) / (2 * _LOGITS) + 0.5) * BINS).astype("int64")
    above = np.cumsum(histograms[:, ::-1], axis=1)[:, ::-1]
    return special.expit((bins / BINS - 0.5) * 2 * _LOGITS), above[:, bins]


@dataclass(frozen=True)
class Search:
    """A search for the rank from which pixels add up to a `target` area."""

    target: float
    digit: int = 0
    """The next digit to look at."""
    prefix: int = 0
    """The digits that are settled."""
    above: float = 0
    """The area that ranks above all pixels with that prefix."""
    best: tuple[float, int] = (np.inf, 0)
    """The smallest error so far, with its cut. A finer cut must do better to replace it."""
    cut: int | None = None
    """The result: the lowest rank that is mapped."""

    @classmethod
    def at_half(cls) -> "Search":
        """No search, but the usual threshold."""
        return cls(0, cut=BINS**DIGITS // 2)

    @property
    def probability(self) -> float:
        """The threshold that was found."""
        assert self.cut is not None, "the search has ended"
        return float(special.expit(((self.cut >> 3 * _BITS) / BINS**2 - 0.5) * 2 * _LOGITS))

    @property
    def splits_ties(self) -> bool:
        """Whether only some of the pixels with the threshold's very probability are mapped."""
        return bool((self.cut or 0) % _LEAST)

    def histogram(self, ranks: np.ndarray, areas: np.ndarray) -> np.ndarray:
        """Some pixels' share in what `narrowed` needs."""
        open_ = (ranks >> self._shift + _BITS == self.prefix) & (ranks >= _LEAST)
        return np.bincount((ranks[open_] >> self._shift) % BINS, areas[open_], BINS).astype("int64")

    def narrowed(self, histogram: np.ndarray) -> "Search":
        """The next step, given the sum of all pixels' histograms."""
        reached = self.above + np.append(np.cumsum(histogram[::-1])[::-1], 0)
        errors = np.abs(reached - self.target)
        # Where no pixel lies between several thresholds, take the one nearest to a half.
        cuts = (self.prefix * BINS + np.flatnonzero(errors == errors.min())) << self._shift
        cut = max(_LEAST, int(cuts[np.abs(cuts - BINS**DIGITS // 2).argmin()]))
        best = (float(errors.min()), cut) if errors.min() < self.best[0] else self.best
        is_within = reached[-1] < self.target < reached[0]
        if is_within and best[0] > _CLOSE * self.target and self.digit < DIGITS - 1:
            inner = int(np.flatnonzero(reached > self.target)[-1])
            prefix = self.prefix * BINS + inner
            return Search(self.target, self.digit + 1, prefix, reached[inner + 1], best)
        return replace(self, cut=best[1])

    @property
    def _shift(self) -> int:
        return _BITS * (DIGITS - 1 - self.digit)
