"""Filling gaps in regular series."""

import numpy as np

from cubes.jit import kernel


@kernel
def fill_linear(series: np.ndarray, longest: int) -> np.ndarray:
    """Interpolate runs of up to `longest` NaN in float32 (step, pixel). The ends stay missing."""
    steps, pixels = series.shape
    result = np.empty_like(series)
    behind = np.empty_like(series)
    value, distance = np.full(pixels, np.nan, np.float32), np.zeros(pixels, np.float32)
    one, zero = np.float32(1), np.float32(0)
    for t in range(steps):  # Carry the last value forward, with its distance.
        for p in range(pixels):
            here, last, far = series[t, p], value[p], distance[p] + one
            value[p] = result[t, p] = here if here == here else last
            distance[p] = behind[t, p] = zero if here == here else far
    value[:] = np.nan
    for t in range(steps - 1, -1, -1):  # Then the next value back, and blend the two.
        for p in range(pixels):
            here, following, far = series[t, p], value[p], distance[p] + one
            value[p] = here if here == here else following
            distance[p] = zero if here == here else far
            span = behind[t, p] + far
            blend = result[t, p] + (following - result[t, p]) * behind[t, p] / span
            filled = blend if span <= longest + 1 else np.float32(np.nan)
            result[t, p] = here if here == here else filled
    return result
