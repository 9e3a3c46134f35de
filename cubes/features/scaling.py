"""Clipping bands at percentiles and scaling them to 0..1 (Ghosh et al. 2021, 4.1).

Series are held as float16, so a count of each bit pattern is a histogram that loses nothing and
that adds up over tiles.
"""

from dataclasses import dataclass

import numpy as np

PERCENTILES = (2, 98)

_VALUES = np.arange(2**16, dtype="uint16").view("float16")


def count_values(series: np.ndarray) -> np.ndarray:
    """How often each float16 occurs in each band of `series` (time, band, y, x)."""
    counts = np.zeros((series.shape[1], len(_VALUES)), "int64")
    for step, band in np.ndindex(series.shape[:2]):
        counts[band] += np.bincount(series[step, band].view("uint16").ravel(), minlength=2**16)
    return counts * np.isfinite(_VALUES)


@dataclass(frozen=True)
class Scaling:
    """For each band, the values that become 0 and 1."""

    low: tuple[float, ...]
    high: tuple[float, ...]

    @classmethod
    def of(cls, counts: np.ndarray) -> "Scaling":
        """The 2nd and 98th percentiles of what `count_values` counted."""
        order = np.flatnonzero(np.isfinite(_VALUES))
        order = order[np.argsort(_VALUES[order], kind="stable")]
        below = counts[:, order].cumsum(axis=1)
        low, high = (
            _VALUES[order][(100 * below >= share * below[:, -1:]).argmax(axis=1)]
            for share in PERCENTILES
        )
        return cls(tuple(low.tolist()), tuple(high.tolist()))

    def apply(self, series: np.ndarray) -> np.ndarray:
        """float32 from 0 to 1 for `series` (time, band, ...). NaN stays NaN."""
        shape = (-1,) + (1,) * (series.ndim - 2)
        low, high = (np.array(ends, "float32").reshape(shape) for ends in (self.low, self.high))
        span = np.where(high > low, high - low, np.float32(1))
        return ((series.astype("float32") - low) / span).clip(0, 1)
