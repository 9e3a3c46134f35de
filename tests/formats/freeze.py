"""Store a small run of every product, for later versions to open. All its input is simulated.

    python -m tests.formats.freeze tests/formats/<format version>.tar.xz

Do this once for each new format version, and never for one that has been released. The runs are
made in a bucket on loopback, so that the addresses in their plans hold on any machine.
"""

import io
import sys
import tarfile
import tempfile
from datetime import datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import requests

import conftest  # noqa: F401 (dummy credentials)
import cubes
import pipelines
from cubes.files.storage import locate
from cubes.geometry import LONLAT, centres, crs_of, move_points
from pipelines.demo import in_season
from pipelines.demo.crop_area import fill_sheet, write_raster
from pipelines.demo.gedi import canopy, overpass, write_granules
from pipelines.demo.landscape import Landscape, square_grid
from pipelines.demo.refine_labels import write_noisy_map
from pipelines.demo.sentinel2 import every, write_scenes
from pipelines.demo.woodland import Woodland
from tests.support import s3
from tests.support.farm import CROPS, save_recipe

BUCKET = "frozen"
TREES = {"trees": 6, "depth": 2, "learning_rate": 0.6}


def farm_recipes(folder):
    land, rng = Landscape(square_grid(24), crops=CROPS, field_size=7), np.random.default_rng(0)
    moments = every(30, datetime(2023, 4, 5), datetime(2023, 10, 1))
    write_scenes(land, folder, moments, bands=("green", "nir"), seed=3)
    truth = land.crops[land.field]
    land.fields().to_parquet(folder / "fields.parquet")
    write_raster(folder / "earlier.tif", (truth != "grass").astype("uint8"), land.grid)
    cubes.design(folder / "earlier.tif", folder / "survey", block_size=40, blocks=3, pixels=4)
    fill_sheet(folder / "survey/sample.csv", truth, land.grid)
    codes = 1 + np.searchsorted(sorted(CROPS), truth).astype("uint8")
    write_noisy_map(codes, land.grid, folder / "noisy.tif", wrong=0.05)
    august = datetime(2023, 8, 15)
    write_granules(folder / "gedi", overpass(land.grid, canopy(land, august), august, 160, rng), 1)
    labels, folded = {"path": "fields.parquet", "column": "crop"}, TREES | {"folds": 2}
    shared = {"imagery": "items.json", "time": "2023-04/2023-09"}
    shared["features"] = {"composites": {"period": "two-months"}}
    own = {
        "crop-type": {"labels": labels, "model": folded, "finishing": {"layers": ["margin"]}},
        "crop-height": {
            "shots": "gedi",
            "shot_model": {"labels": labels, **folded},
            "model": folded,
        },
        "crop-area": {"labels": labels, "crops": ["maize"], "model": folded | {"members": 2}}
        | {"sample": "survey/sample.csv", "strata": "survey/strata.csv"},
        "refine-labels": {
            "labels": {"path": "noisy.tif", "legend": dict(enumerate(sorted(CROPS), 1))},
            "model": {"widths": [4, 4, 4], "epochs": 12, "trees": 3},
            "growing": {"anchor": 0.5, "neighbour": 0.45},
            "training_set": {"npy": False},
        },
    }
    return {product: shared | keys for product, keys in own.items()}


def woodland_recipe(folder):
    wood = Woodland(square_grid(24, 30), range(2019, 2022))
    wood.write_landsat(folder / "landsat", [datetime(year, 7, 20) for year in wood.years])
    lon, lat = move_points(*centres(wood.grid), crs_of(wood.grid), LONLAT)
    columns = {"lon": lon, "lat": lat, "height": wood.height(2020).round(1)}
    table = pd.DataFrame({name: values.ravel().round(6) for name, values in columns.items()})
    table.assign(year=2020).to_csv(folder / "heights.csv", index=False)
    return {
        "imagery": "landsat/items.json",
        "time": "2019/2021",
        "labels": "heights.csv",
        "features": {"composites": {"bands": ["swir16", "ndvi"], "period": "two-months"}},
        "model": TREES | {"members": 2, "select": False, "tune": False},
    }


def season_recipe(folder):
    (folder / "modis").mkdir()
    keys = in_season.simulate(folder / "modis", 8, (2021, 2022), ("MOD",))
    labels = keys["labels"] | {"catalog": "modis/crops/items.json"}
    own = {"imagery": "modis/items.json", "time": 2021, "labels": labels, "phenoregions": 8}
    return own | {"as_of": "2022-08-15"}


def freeze(archive, folder):
    recipes = farm_recipes(folder)
    recipes |= {"vegetation-height": woodland_recipe(folder), "in-season": season_recipe(folder)}
    for product, keys in recipes.items():
        for state in ("finished", "unfinished"):
            recipe = {"product": product, **keys, "tile_size": 16, "output": f"{state}/{product}"}
            save_recipe(folder / f"{state}-{product}.yaml", recipe | {"cluster": {"workers": 0}})
    bucket = locate(f"s3://{BUCKET}")
    for name in locate(folder).files():
        (bucket / name).upload(folder / name)
    for product in recipes:
        pipelines.run(f"{bucket}/finished-{product}.yaml")
        pipelines.run(f"{bucket}/unfinished-{product}.yaml", stage="predict")
        # Leave the stage half done.
        done = bucket / f"unfinished/{product}/work/done/predict"
        (done / done.names()[-1]).remove()
    with tarfile.open(archive, "x:xz") as packed:
        for name in bucket.files():
            entry, content = tarfile.TarInfo(name), (bucket / name).read_bytes()
            entry.size = len(content)
            packed.addfile(entry, io.BytesIO(content))


if __name__ == "__main__":
    with (
        s3.moto_server() as url,
        s3.pointed_at(url, pytest.MonkeyPatch()),
        tempfile.TemporaryDirectory() as scratch,
    ):
        requests.put(f"{url}/{BUCKET}", timeout=30).raise_for_status()
        freeze(Path(sys.argv[1]), Path(scratch))
