"""Simulated MOD13Q1 and MYD13Q1 composites of a landscape, in Planetary Computer's layout."""

from collections.abc import Iterator
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import numpy as np
from affine import Affine
from odc.geo.geobox import GeoBox
from scipy import ndimage

from pipelines.demo.landscape import Landscape
from pipelines.demo.sentinel2 import stac_item, write_asset

SINUSOIDAL = "+proj=sinu +R=6371007.181 +units=m +no_defs"
PIXEL = 231.656358264

_FIRST_DAY = {"MOD": 0, "MYD": 8}
_GOOD, _CLOUDY = 0, 3


def modis_grid(size: int) -> GeoBox:
    """A window of the tile h18v04, in northern France."""
    affine = Affine(PIXEL, 0, 700 * PIXEL, 0, -PIXEL, 23_400 * PIXEL)
    return GeoBox((size, size), affine, SINUSOIDAL)


def period_item(
    name: str, collection: str, start: datetime, days: int, grid: GeoBox, assets: dict[str, Any]
) -> dict[str, Any]:
    """An item that covers some days, and so has no `datetime`."""
    end = start + timedelta(days=days, seconds=-1)
    times = {"start_datetime": f"{start.isoformat()}Z", "end_datetime": f"{end.isoformat()}Z"}
    return stac_item(name, collection, start, grid, assets, {"datetime": None, **times})


def write_composite(
    folder: Path,
    platform: str,
    start: datetime,
    grid: GeoBox,
    ndvi: np.ndarray,
    cloudy: np.ndarray | None = None,
) -> dict[str, Any]:
    """Write one 16-day composite of the `platform` MOD or MYD, and give its item."""
    name = f"{platform}13Q1.A{start:%Y%j}.h18v04.061"
    layers = {"NDVI": (np.round(ndvi * 10_000).astype("int16"), {"scale": 1e-4})}
    if cloudy is not None:
        layers["pixel_reliability"] = (np.where(cloudy, _CLOUDY, _GOOD).astype("int16"), {})
    assets = {
        f"250m_16_days_{key}": write_asset(folder, f"{name}/{key}.tif", values, grid, encoding)
        for key, (values, encoding) in layers.items()
    }
    return period_item(name, "modis-13Q1-061", start, 16, grid, assets)


def write_year(
    landscape: Landscape, folder: Path, grid: GeoBox, year: int, platforms: tuple[str, ...]
) -> Iterator[dict[str, Any]]:
    """A year's cloudy, noisy composites of a landscape whose own grid divides the pixels."""
    rng, fine = np.random.default_rng(year), landscape.grid.width // grid.width
    for platform in platforms:
        for day in range(_FIRST_DAY[platform], 365, 16):
            start = datetime(year, 1, 1) + timedelta(days=day)
            middle = min(start + timedelta(days=8), datetime(year, 12, 31))
            red, nir = (
                landscape.reflectance(band, middle)[landscape.field]
                .reshape(grid.height, fine, grid.width, fine)
                .mean(axis=(1, 3))
                for band in ("red", "nir")
            )
            depth = ndimage.gaussian_filter(rng.normal(size=red.shape), 4, mode="wrap")
            cloudy = depth > np.quantile(depth, 1 - rng.beta(0.5, 3))
            ndvi = (nir - red) / (nir + red) + rng.normal(0, 0.02, red.shape)
            yield write_composite(
                folder, platform, start, grid, np.where(cloudy, 0.05, ndvi), cloudy
            )
