"""Design-based estimators for stratified samples of one or two stages.

Each is a stratified mean of one value per primary unit: a block's mean over its visited pixels, or
in a one-stage sample the pixel's own value. Equations are those of Li et al. (2023), 2.3.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import special

_STEEPEST = 5  # A share rises about one for one with its probability; this much is noise.
_MOST_LEVERAGE = 0.75  # A lone block with the crop has nearly 1, which must not divide by zero.


@dataclass(frozen=True)
class Estimate:
    """A mean or ratio, with what its interval needs."""

    value: float
    variance: float
    """Between primary units, as in Eq. 3."""
    within: float
    """What the second stage adds to that."""
    cautious: float
    """Both stages' variance, allowing for slopes that were fitted to few units."""
    freedom: float
    """The degrees of freedom of `cautious`."""
    units: float
    """The effective number of primary units, on which a share without variance rests."""

    def interval(self) -> tuple[float, float]:
        """A share's 95% interval after Korn and Graubard (1998).

        It is the exact binomial interval of a simple sample with the same precision.
        """
        share = min(max(self.value, 0), 1)
        if np.isinf(self.units) and not self.cautious:  # A census.
            return share, share
        reach = float(special.stdtrit(self.freedom, 0.975))
        if not 1e-12 < share < 1 - 1e-12 or self.cautious < 1e-24:
            low, high = _binomial(share, min(self.units, 1e12))
            margin = reach * self.cautious**0.5
            return max(0, min(low, share - margin)), min(1, max(high, share + margin))
        size = share * (1 - share) / self.cautious * (special.ndtri(0.975) / reach) ** 2
        return _binomial(share, size)


def _binomial(share: float, size: float) -> tuple[float, float]:
    hits, misses = share * size, (1 - share) * size
    low = special.betaincinv(hits, misses + 1, 0.025) if share > 1e-12 else 0
    high = special.betaincinv(hits + 1, misses, 0.975) if share < 1 - 1e-12 else 1
    return min(float(low), share), max(float(high), share)


@dataclass(frozen=True)
class Regression:
    """The regression estimate, with each primary unit's part in it."""

    estimate: Estimate
    fitted: np.ndarray
    """Whether each stratum has a slope. The others give their direct estimate."""
    residuals: np.ndarray
    calibration: np.ndarray
    """The factors on the weights that make the sample's auxiliary meet the population's."""


@dataclass(frozen=True)
class Design:
    """How a sample's visited units were drawn. Values are given per such unit."""

    primary: np.ndarray
    """Each unit's primary unit, counted from 0."""
    stratum: np.ndarray
    """Each primary unit's stratum, counted from 0."""
    population: np.ndarray
    """The primary units in each stratum; infinite for no finite population correction."""
    shares: np.ndarray
    """Each stratum's share of the frame."""
    sizes: np.ndarray | float = 1.0
    """The primary units' areas, where they differ."""
    pixels: np.ndarray | float = np.inf
    """How many units each primary unit holds."""

    def mean(self, y: np.ndarray) -> Estimate:
        """The population's mean of `y`."""
        means, deviations = self._centred(y)
        return self._estimate(float(self.shares @ means), deviations, y)

    def ratio(self, y: np.ndarray, x: np.ndarray) -> Estimate | None:
        """The ratio of two means, by linearisation; None if no unit has any `x`."""
        y, x = np.asarray(y, "float64"), np.asarray(x, "float64")
        if not (below := self.mean(x).value):
            return None
        ratio = self.mean(y).value / below
        linear = self.mean((y - ratio * x) / below)
        return replace(linear, value=ratio, units=self._effective(self._by_primary(x) > 0))

    def regression(self, y: np.ndarray, x: np.ndarray, known: np.ndarray) -> Regression:
        """Eq. 1-3, where `known` is the population's mean of `x` in each stratum."""
        (y_means, dy), (x_means, dx) = self._centred(y), self._centred(x)
        spread, gap, h = self._sum(dx**2), known - x_means, self.stratum
        # Two units always lie on a line, which would leave no variance.
        fitted = (self._count > 2) & (spread > 1e-18 * np.maximum(1, x_means**2))
        spread = np.where(fitted, spread, np.inf)
        slopes = self._sum(dx * dy) / spread
        brackets = (self._sum(dx >= gap[h]) > 0) & (self._sum(dx <= gap[h]) > 0)
        fitted &= brackets | (np.abs(slopes) <= _STEEPEST)
        slopes, spread = slopes * fitted, np.where(fitted, spread, np.inf)

        residuals = dy - slopes[h] * dx
        calibration = 1 + (self._count * gap / spread)[h] * dx
        value = float(self.shares @ (y_means + slopes * gap))
        plain = self._estimate(value, residuals, y - slopes[h][self.primary] * x)
        # What leaving out each unit would change, as in a jackknife.
        leverage = np.minimum(1 / self._count[h] + dx**2 / spread[h], _MOST_LEVERAGE)
        left_out = residuals * calibration * (1 - 1 / self._count[h]) / (1 - leverage)
        parts = np.maximum(self.variances(left_out), self.variances(residuals))
        cautious, freedom = self._pooled(parts, plain.within, self._freedom(residuals, fitted))
        estimate = replace(plain, cautious=cautious, freedom=freedom)
        return Regression(estimate, fitted, residuals, calibration)

    def variances(self, deviations: np.ndarray) -> np.ndarray:
        """Each stratum's term of Eq. 3, from its primary units' deviations or residuals."""
        spread = self._sum(deviations**2) / np.maximum(self._count - 1, 1)
        return self.shares**2 * (1 - self._count / self.population) * spread / self._count

    def _estimate(self, value: float, deviations: np.ndarray, y: np.ndarray) -> Estimate:
        parts, within = self.variances(deviations), self._within(np.asarray(y, "float64"))
        cautious, freedom = self._pooled(parts, within, self._freedom(deviations))
        units = self._effective(np.ones(len(self.stratum), bool))
        return Estimate(value, float(parts.sum()), within, cautious, freedom, units)

    def _freedom(self, deviations: np.ndarray, slopes: np.ndarray | int = 0) -> np.ndarray:
        """Each stratum's degrees of freedom: fewer where a few blocks make most of the variance."""
        n, usual = self._count, self._count - 1 - slopes
        if self._visited.max() == 1:  # The binomial interval allows for the skew of single pixels.
            return usual
        kurtosis = n * self._sum(deviations**4) / np.maximum(self._sum(deviations**2) ** 2, 1e-300)
        return np.minimum(usual, 2 * n / np.maximum(kurtosis - (n - 3) / np.maximum(n - 1, 1), 1))

    def _pooled(self, parts: np.ndarray, within: float, freedom: np.ndarray) -> tuple[float, float]:
        """A sum of variances, with Satterthwaite's degrees of freedom."""
        parts = np.append(parts, within)
        freedom = np.maximum(1, np.append(freedom, len(self.primary) - len(self.stratum)))
        if not (total := float(parts.sum())):
            return 0.0, float(freedom.sum())
        return total, float(1 / ((parts / total) ** 2 / freedom).sum())

    def _within(self, y: np.ndarray) -> float:
        visited = self._visited
        squares = np.bincount(self.primary, (y - self._by_primary(y)[self.primary]) ** 2)
        of_mean = squares / np.maximum(visited - 1, 1) / visited
        unseen = np.maximum(0, 1 - visited / self.pixels)
        drawn = (self._count / self.population)[self.stratum]
        return float((drawn * self._weights**2 * unseen * of_mean).sum())

    def _effective(self, chosen: np.ndarray) -> float:
        """Kish's effective size of some primary units; infinite if nothing was left unseen."""
        is_whole = (self._count == self.population)[self.stratum] & (self._visited >= self.pixels)
        weights = self._weights * chosen
        squares = float((weights[~is_whole] ** 2).sum())
        return np.inf if is_whole.all() else float(weights.sum() ** 2 / (squares or 1e-300))

    def _centred(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The strata's means, and the primary units' deviations scaled by their size."""
        values = self._by_primary(y)
        means = self._sum(self._relative * values) / self._count
        return means, self._relative * (values - means[self.stratum])

    def _by_primary(self, y: np.ndarray) -> np.ndarray:
        return np.bincount(self.primary, y) / self._visited

    def _sum(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.stratum, values, len(self.shares))

    @cached_property
    def _count(self) -> np.ndarray:
        return np.bincount(self.stratum, minlength=len(self.shares))

    @cached_property
    def _visited(self) -> np.ndarray:
        return np.bincount(self.primary)

    @cached_property
    def _relative(self) -> np.ndarray:
        sizes = np.broadcast_to(self.sizes, self.stratum.shape)
        return sizes / (self._sum(sizes) / self._count)[self.stratum]

    @cached_property
    def _weights(self) -> np.ndarray:
        return self._relative * (self.shares / self._count)[self.stratum]
