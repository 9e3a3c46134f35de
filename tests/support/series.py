"""Cubes made from arrays of (time, pixel)."""

import numpy as np
import xarray as xr


def cube_of(times, **bands):
    variables = {
        name: (("time", "y", "x"), np.asarray(values, "float32").reshape(len(times), 1, -1))
        for name, values in bands.items()
    }
    return xr.Dataset(variables, {"time": np.array(times, "datetime64[ns]")})


def random_times(rng, count, year=2021):
    seconds = np.sort(rng.choice(365 * 86_400, count, replace=False))
    return np.datetime64(f"{year}-01-01") + seconds.astype("timedelta64[s]")


def with_gaps(rng, values, share):
    return np.where(rng.random(values.shape) < share, np.nan, values).astype("float32")
