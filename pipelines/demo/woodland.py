"""A simulated woodland that is cleared and regrows, as Landsat and MODIS would see it."""

from collections.abc import Iterable, Sequence
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
from odc.geo.geobox import GeoBox
from scipy import ndimage

from pipelines.demo.sentinel2 import stac_item, write_asset, write_catalog

SPECTRA = {  # Reflectance of bare soil, of green grass and of tall forest.
    "blue": (0.09, 0.04, 0.02),
    "green": (0.13, 0.08, 0.04),
    "red": (0.18, 0.05, 0.02),
    "nir08": (0.26, 0.42, 0.28),
    "swir16": (0.36, 0.24, 0.11),
    "swir22": (0.30, 0.12, 0.04),
}
TREES, GRASS, BARE, WATER = 10, 30, 60, 80
"""WorldCover's codes."""

_CLEAR, _CLOUD = 21824, 22280
_REFLECTANCE = {"nodata": 0, "scale": 2.75e-5, "offset": -0.2}
_KELVIN = {"nodata": 0, "scale": 0.00341802, "offset": 149.0}


class Woodland:
    """Hills with grass and forest, a lake, a dune, a stand cleared bit by bit, and regrowth."""

    def __init__(self, grid: GeoBox, years: Sequence[int], seed: int = 0) -> None:
        self.grid, self.years, self.rng = grid, list(years), np.random.default_rng(seed)
        down, across = np.indices(grid.shape) / grid.width
        relief = self._field(grid.width / 10)
        self.elevation = 300 + 25 * relief
        self.mature = 0.8 + 17 / (1 + np.exp(0.6 - 1.6 * self._field(3) - 0.6 * relief))
        self.cleared = (abs(down - 0.25) < 0.1) & (abs(across - 0.25) < 0.1)
        self.regrowing = (abs(down - 0.7) < 0.1) & (abs(across - 0.7) < 0.1)
        self.lake = np.hypot(down - 0.75, across - 0.2) < 0.09
        self.dune = np.hypot(down - 0.2, across - 0.8) < 0.1

    def height(self, year: int) -> np.ndarray:
        """The true median height in metres."""
        done = (year - self.years[0]) / max(1, len(self.years) - 1)
        height = np.where(self.cleared, 1 + 15 * (1 - done), self.mature)
        height = np.where(self.regrowing, 1 + 10 * done, height)
        return np.where(self.lake | self.dune, 0, height)

    def cover(self) -> np.ndarray:
        kinds = [self.lake, self.dune, self.height(self.years[-1]) > 5]
        return np.select(kinds, [WATER, BARE, TREES], GRASS).astype("uint8")

    def write_landsat(self, folder: Path, moments: Iterable[datetime]) -> Path:
        """Write a cloudy Collection 2 scene per moment, and give the path of their catalog."""
        items = []
        for moment in moments:
            scene = f"LC08_L2SP_198026_{moment:%Y%m%d}_02_T1"
            layers = self._observe(moment)
            encodings = dict.fromkeys(SPECTRA, _REFLECTANCE) | {"lwir11": _KELVIN, "qa_pixel": {}}
            assets = {
                name: write_asset(folder, f"{scene}/{name}.tif", values, self.grid, encodings[name])
                for name, values in layers.items()
            }
            cloud = {"eo:cloud_cover": round(100 * float((layers["qa_pixel"] == _CLOUD).mean()))}
            items.append(stac_item(scene, "landsat-c2-l2", moment, self.grid, assets, cloud))
        return write_catalog(folder, items)

    def write_modis(self, folder: Path) -> Path:
        """Write a MOD11A2 composite for each month of the first year, and give their catalog."""
        grid, items = self.grid.pad(40).zoom_out(31), []
        for month in range(1, 13):
            start = datetime(self.years[0], month, 9)
            scene = f"MOD11A2.A{start:%Y%j}.h18v04.061"
            day = 290 - 9 * np.cos(month / 6 * np.pi) + self.rng.normal(0, 0.5, grid.shape)
            layers = {"LST_Day_1km": day, "LST_Night_1km": day - 10}
            assets = {
                name: write_asset(
                    folder,
                    f"{scene}/{name}.tif",
                    (kelvin / 0.02).astype("uint16"),
                    grid,
                    {"nodata": 0, "scale": 0.02},
                )
                for name, kelvin in layers.items()
            }
            span = {"start_datetime": start, "end_datetime": start + timedelta(days=8)}
            times = {key: f"{moment.isoformat()}Z" for key, moment in span.items()}
            items.append(stac_item(scene, "modis-11A2-061", start, grid, assets, times))
        return write_catalog(folder, items)

    def _observe(self, moment: datetime) -> dict[str, np.ndarray]:
        summer = 0.5 - 0.5 * np.cos(2 * np.pi * (moment.timetuple().tm_yday - 15) / 365)
        canopy = 1 - np.exp(-self.height(moment.year) / 8)
        green = np.where(self.dune, 0, 0.25 + 0.7 * summer)
        cloud, layers = self._field(8) > self.rng.uniform(0.2, 2), {}
        for band, (soil, grass, forest) in SPECTRA.items():
            value = canopy * forest + (1 - canopy) * (green * grass + (1 - green) * soil)
            value = np.where(self.lake, 0.05 if band in ("blue", "green", "red") else 0.01, value)
            value = np.where(cloud, 0.6, value + self.rng.normal(0, 0.008, value.shape))
            layers[band] = (value - _REFLECTANCE["offset"]) / _REFLECTANCE["scale"]
        kelvin = 278 + 24 * summer - 5 * canopy + self.rng.normal(0, 1, canopy.shape)
        layers["lwir11"] = (kelvin - _KELVIN["offset"]) / _KELVIN["scale"]
        layers["qa_pixel"] = np.where(cloud, _CLOUD, _CLEAR)
        return {name: values.round().astype("uint16") for name, values in layers.items()}

    def _field(self, smoothness: float) -> np.ndarray:
        field = ndimage.gaussian_filter(self.rng.normal(size=self.grid.shape), smoothness)
        return (field - field.mean()) / field.std()
