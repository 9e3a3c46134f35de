"""The simulated Sentinel-2 year on which speed is measured, in files like Earth Search's."""

from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import ndimage

from cubes.geometry import LONLAT, centres, crs_of, move_points
from pipelines.demo.landscape import Landscape, square_grid
from pipelines.demo.sentinel2 import every, stac_item, write_asset, write_catalog

BANDS = {"green": 1, "nir": 1, "nir08": 2, "swir16": 2, "swir22": 2}
"""With their pixel size in tens of metres."""
SERIES = ["nir", "swir16", "swir22", "nir08", "gcvi"]
CROPS = ("maize", "potato", "soybean")
TREES, DEPTH = 100, 6

_LAYOUT = {"blocksize": 1024, "predictor": 2, "overviews": "none"}


def landscape(size: int) -> Landscape:
    return Landscape(square_grid(size), crops=CROPS, field_size=40)


def simulate(folder: Path, size: int, labels: int) -> None:
    """Write 36 dates and the labels, unless they are there. A tenth of the labels are wrong."""
    if (folder / "labels.csv").exists():
        return
    land, rng = landscape(size), np.random.default_rng(0)
    noise = rng.normal(0, 120, (size + 64, size + 64)).astype("float32")
    moments = every(10, datetime(2021, 1, 5), datetime(2021, 12, 31))
    write_catalog(folder, [_scene(folder, land, moment, noise, rng) for moment in moments])
    rows, cols = np.divmod(rng.choice(size * size, labels, replace=False), size)
    crop = np.where(
        rng.random(labels) < 0.1, rng.choice(CROPS, labels), land.crops[land.field[rows, cols]]
    )
    lon, lat = move_points(*centres(land.grid, rows, cols), crs_of(land.grid), LONLAT)
    pd.DataFrame({"lon": lon, "lat": lat, "crop": crop}).to_csv(folder / "labels.csv", index=False)


def recipe(folder: Path, output: Path, **changes: Any) -> dict[str, Any]:
    return {
        "product": "crop-type",
        "imagery": {"catalog": str(folder / "items.json"), "max_cloud": 100},
        "time": 2021,
        "labels": {"path": str(folder / "labels.csv"), "column": "crop"},
        "features": {"harmonics": {"bands": SERIES}},
        "model": {"trees": TREES, "depth": DEPTH},
        "cluster": {"workers": 0},
        "output": str(output),
    } | changes


def _scene(
    folder: Path, land: Landscape, moment: datetime, noise: np.ndarray, rng: np.random.Generator
) -> dict[str, Any]:
    size, name = land.grid.width, f"S2A_31UER_{moment:%Y%m%d}_0_L2A"
    depth = ndimage.gaussian_filter(rng.normal(size=(size // 16,) * 2), 3, mode="wrap")
    cloud = np.kron(depth > np.quantile(depth, 1 - rng.beta(1.2, 2)), np.ones((16, 16), bool))
    layers = {"scl": np.where(cloud[::2, ::2], 9, 4).astype("uint8")}
    for band, step in BANDS.items():
        ground = (10_000 * land.reflectance(band, moment)).astype("float32")[
            land.field[::step, ::step]
        ]
        down, across = rng.integers(64, size=2)
        grain = noise[down:, across:][: size // step, : size // step]
        layers[band] = (
            (np.where(cloud[::step, ::step], 5500, ground) + grain).clip(1).astype("uint16")
        )
    assets = {}
    for band, values in layers.items():
        encoding = {"nodata": 0} | ({} if band == "scl" else {"scale": 1e-4, "offset": 0})
        assets[band] = write_asset(
            folder, f"{name}/{band}.tif", values, land.grid, encoding, **_LAYOUT
        )
    properties = {"eo:cloud_cover": 100 * float(cloud.mean()), "s2:processing_baseline": "03.00"}
    return stac_item(name, "sentinel-2-l2a", moment, land.grid, assets, properties)
