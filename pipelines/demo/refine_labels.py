"""The demo of refine-labels: simulated Sentinel-2, and a coarse, noisy crop map of it."""

from datetime import datetime
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from odc.geo.geobox import GeoBox

from cubes.files.writing import write_csv
from pipelines.demo.landscape import Landscape, square_grid
from pipelines.demo.sentinel2 import every, write_asset, write_scenes


def write_noisy_map(
    codes: np.ndarray, grid: GeoBox, file: Path, *, wrong: float = 0.12, seed: int = 0
) -> np.ndarray:
    """Write `codes` (0 for none) three times coarser, with a share of them given random classes.

    Gives that map on `grid` again.
    """
    rng, padding = np.random.default_rng(seed), [(0, -side % 3) for side in codes.shape]
    coarse = np.pad(codes, padding, "edge")[1::3, 1::3].copy()
    is_hit = (rng.random(coarse.shape) < wrong) & (coarse > 0)
    coarse[is_hit] = rng.choice(np.unique(codes[codes > 0]), is_hit.sum())
    fine = coarse.repeat(3, 0).repeat(3, 1)
    write_asset(
        file.parent, file.name, coarse, GeoBox(fine.shape, grid.affine, grid.crs), {"nodata": 0}
    )
    return fine[: grid.height, : grid.width]


def simulate(folder: Path, size: int = 96) -> dict[str, Any]:
    landscape = Landscape(
        square_grid(size), crops=("grass", "maize", "winter wheat"), field_size=20
    )
    catalog = write_scenes(landscape, folder, every(12, datetime(2023, 1, 5), datetime(2024, 1, 1)))
    landscape.fields().to_file(folder / "truth.gpkg")
    names, codes = np.unique(landscape.crops, return_inverse=True)
    write_noisy_map(
        (codes + 1).astype("uint8")[landscape.field], landscape.grid, folder / "crops.tif"
    )
    write_csv(
        pd.DataFrame({"code": range(1, len(names) + 1), "name": names}), folder / "legend.csv"
    )
    has_torch = find_spec("torch") and find_spec("safetensors")
    return {
        "product": "refine-labels",
        "imagery": {"catalog": catalog.name},
        "time": 2023,
        "labels": {"path": "crops.tif", "legend": "legend.csv"},
        "model": {"trees": 60} | ({"epochs": 20} if has_torch else {"kind": "boosted"}),
    }
