"""Tiny hand-made scenes whose every pixel is known."""

from datetime import datetime

import numpy as np
from affine import Affine
from odc.geo.geobox import GeoBox

from pipelines.demo.sentinel2 import stac_item, write_asset


def utm_grid(size=8, resolution=10, left=500_000, top=5_600_000, crs="EPSG:32631"):
    return GeoBox((size, size), Affine(resolution, 0, left, 0, -resolution, top), crs)


def make_item(
    folder,
    name,
    layers,
    *,
    grid=None,
    time="2021-06-01T10:30:00",
    collection="sentinel-2-l2a",
    encoding=None,
    properties=None,
):
    """Write `layers` (arrays of any resolution, or numbers) and give an item with absolute hrefs.

    By default it is a Sentinel-2 scene from before the offset.
    """
    grid = grid or utm_grid()
    assets = {}
    for key, values in layers.items():
        if np.isscalar(values):
            values = np.full(grid.shape, values, "uint8" if key.lower() == "scl" else "uint16")
        assets[key] = write_asset(folder, f"{name}/{key}.tif", values, grid, encoding or {})
        assets[key]["href"] = str(folder / name / f"{key}.tif")
    if properties is None and collection == "sentinel-2-l2a":
        properties = {"s2:processing_baseline": "03.00"}
    return stac_item(name, collection, datetime.fromisoformat(time), grid, assets, properties or {})
