"""The headline's job done without cropcubes, which this file does not import.

python benchmarks/rivals.py capable|tutorial|decode SCENE OUTPUT
"""

import json
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import rasterio

BANDS = ["green", "nir", "nir08", "swir16", "swir22"]
CLEAR = [2, 4, 5, 6]
BLOCK = 1024


def decode(scene: Path, output: Path) -> None:
    """Decompress every block of every file, and nothing else."""
    for path in sorted(scene.glob("S2*/*.tif")):
        with rasterio.open(path) as file:
            for _, window in file.block_windows(1):
                file.read(1, window=window)


def capable(scene: Path, output: Path) -> None:
    """odc-stac at 10 m, read once, with batched normal equations and XGBoost's predictor."""
    import odc.stac
    import pystac

    items = [pystac.Item.from_dict(item) for item in _items(scene)]
    cube = odc.stac.load(
        items, bands=[*BANDS, "scl"], resolution=10, chunks={"x": BLOCK, "y": BLOCK}
    )
    design = design_of(_years(cube.time.values))
    features = np.empty((*cube.odc.geobox.shape, 35), "float32")
    for rows, cols in _blocks(*features.shape[:2]):
        tile = cube.isel(y=rows, x=cols).compute(scheduler="synchronous")
        for top in range(0, tile.sizes["y"], 16):  # Batches that stay in the processor's cache.
            strip = {name: band.values[:, top : top + 16] for name, band in tile.items()}
            fitted = _fit({n: v.reshape(len(design), -1) for n, v in strip.items()}, design)
            features[rows, cols][top : top + 16] = fitted.reshape(-1, tile.sizes["x"], 35)
    _map(features, cube.odc.geobox, scene, output)


def tutorial(scene: Path, output: Path) -> None:
    """stackstac, with xarray's own masking and curve fitting."""
    import odc.geo.xr  # noqa: F401 (registers the accessor)
    import stackstac
    import xarray as xr

    items = _items(scene)
    for item in items:
        item["properties"]["proj:epsg"] = int(item["properties"].pop("proj:code")[5:])
    stack = stackstac.stack(items, [*BANDS, "scl"], resolution=10, xy_coords="center")
    cube = stack.where(stack.sel(band="scl").isin(CLEAR)).reset_coords(drop=True).to_dataset("band")
    cube["gcvi"] = cube.nir / cube.green - 1
    series = cube[["nir", "swir16", "swir22", "nir08", "gcvi"]].to_dataarray().chunk(time=-1)
    t = xr.DataArray(_years(cube.time.values), dims="time")

    def curve(t: Any, c: Any, a1: Any, b1: Any, a2: Any, b2: Any, a3: Any, b3: Any) -> Any:
        return design_of(t) @ np.array([c, a1, b1, a2, b2, a3, b3])

    fit = series.curvefit(t, curve, reduce_dims="time", errors="ignore").curvefit_coefficients
    values = fit.transpose("y", "x", ...).compute(scheduler="synchronous").values
    grid = cube.odc.assign_crs(stack.attrs["crs"]).odc.geobox
    _map(values.reshape(*values.shape[:2], 35).astype("float32"), grid, scene, output)


def fit_batch(series: np.ndarray, clear: np.ndarray, design: np.ndarray) -> np.ndarray:
    """Coefficients (pixel, band, term) for `series` (band, time, pixel), zero where not `clear`."""
    terms = design.shape[1]
    products = (design[:, :, None] * design[:, None]).reshape(len(design), -1)
    normal = (clear.T.astype("float64") @ products).reshape(-1, terms, terms)
    normal[clear.sum(axis=0) < terms] = np.eye(terms)
    right = (design.T.astype("float32") @ series).transpose(2, 1, 0)
    return np.linalg.solve(normal, right).transpose(0, 2, 1)


def _fit(bands: dict[str, np.ndarray], design: np.ndarray) -> np.ndarray:
    clear = np.isin(np.arange(256), CLEAR)[bands["scl"]]
    weight = clear * np.float32(1e-4)
    series = [bands[name] * weight for name in ("nir", "swir16", "swir22", "nir08")]
    gcvi = (bands["nir"] / np.maximum(bands["green"], 1).astype("float32") - 1) * clear
    return fit_batch(np.stack([*series, gcvi]), clear, design)


def _map(features: np.ndarray, grid: Any, scene: Path, output: Path) -> None:
    import pandas as pd
    import pyproj
    import xarray as xr
    import xgboost
    from odc.geo.xr import xr_coords

    labels = pd.read_csv(scene / "labels.csv")
    to_grid = pyproj.Transformer.from_crs(4326, grid.crs.epsg, always_xy=True)
    cols, rows = np.array(~grid.affine @ to_grid.transform(labels.lon, labels.lat)).astype(int)
    codes, names = pd.factorize(labels.crop, sort=True)
    settings = {"objective": "multi:softprob", "num_class": len(names), "max_depth": 6, "eta": 0.1}
    data = xgboost.QuantileDMatrix(features[rows, cols], codes, nthread=1)
    booster = xgboost.train(settings | {"nthread": 1}, data, 100)
    crop, confidence = np.empty(grid.shape, "uint8"), np.empty(grid.shape, "float32")
    for block in _blocks(*grid.shape):
        probabilities = booster.inplace_predict(features[block].reshape(-1, 35))
        crop[block] = probabilities.argmax(axis=1).reshape(crop[block].shape)
        confidence[block] = probabilities.max(axis=1).reshape(crop[block].shape)
    layers = {"crop": (("y", "x"), crop), "confidence": (("y", "x"), confidence)}
    result = xr.Dataset(layers, xr_coords(grid))
    result.to_zarr(output / "map.zarr", mode="w", zarr_format=2)
    for name, layer in result.items():
        layer.odc.write_cog(output / f"{name}.tif", overwrite=True)


def _items(scene: Path) -> list[dict[str, Any]]:
    items = json.loads((scene / "items.json").read_text())["features"]
    for asset in (asset for item in items for asset in item["assets"].values()):
        asset["href"] = str(scene / asset["href"])
    return items


def _years(times: np.ndarray) -> np.ndarray:
    return (times - np.datetime64("2021-01-01")) / np.timedelta64(365, "D")


def design_of(t: np.ndarray) -> np.ndarray:
    waves = [wave(2 * np.pi * k * t) for k in (1, 2, 3) for wave in (np.cos, np.sin)]
    return np.column_stack([np.ones(len(t)), *waves])


def _blocks(height: int, width: int) -> Iterator[tuple[slice, slice]]:
    for top in range(0, height, BLOCK):
        for left in range(0, width, BLOCK):
            yield slice(top, top + BLOCK), slice(left, left + BLOCK)


if __name__ == "__main__":
    ways = {"capable": capable, "tutorial": tutorial, "decode": decode}
    ways[sys.argv[1]](Path(sys.argv[2]), Path(sys.argv[3]))
