"""Simulated shots over real imagery and real declared crops."""

import json
from datetime import datetime
from pathlib import Path

import numpy as np
import pytest
import rasterio
from odc.geo.geobox import GeoBox

import pipelines
from pipelines.demo.gedi import overpass, write_granules
from tests.support.farm import open_map

MAIZE = 1200
MAIZE_METRES = {5: 0.1, 6: 0.9, 7: 2.0, 8: 2.6, 9: 2.4, 10: 0.2}


@pytest.mark.slow
def test_the_map_agrees_with_the_declared_maize_thanks_to_the_view_angle(shared, tmp_path):
    scene, rng = shared / "scenes/belgium-2018", np.random.default_rng(0)
    with rasterio.open(scene / "crops.tif") as file:
        crops, grid = file.read(1), GeoBox(file.shape, file.transform, file.crs.to_wkt())
    for month, metres in MAIZE_METRES.items():
        canopy = np.select([crops == MAIZE, crops > 0], [metres, 0.5], np.nan)
        shots = overpass(grid, canopy, datetime(2018, month, 15), 1000, rng, slanted=0.3)
        write_granules(tmp_path / "gedi", shots, orbit=100 * month)
    labels = {"path": str(scene / "crops.tif"), "legend": str(scene / "legend.csv")}
    recipe = {
        "product": "crop-height",
        "imagery": {"catalog": str(scene / "items.json")},
        "time": "2018-01-01/2018-12-31",
        "shots": {"path": str(tmp_path / "gedi")},
        "shot_model": {"labels": labels, "tall": ["maize"]},
        "output": str(tmp_path / "filtered"),
    }

    def agreement(recipe):
        mapped = open_map(pipelines.run(recipe).output).height_class.values
        return (mapped == (crops == MAIZE))[crops > 0].mean()

    filtered = agreement(recipe)
    careless = {
        "shot_model": recipe["output"],
        "filters": {"min_view_angle": None},
        "output": str(tmp_path / "unfiltered"),
    }
    unfiltered = agreement(recipe | careless)
    print(f"\nAgreement {filtered:.3f}; without the filter on view angle {unfiltered:.3f}")
    print(f"Maize is {(crops == MAIZE).sum()} of {(crops > 0).sum()} declared pixels")
    assert filtered >= 0.93 > unfiltered
    assert (
        len(json.loads(Path(recipe["output"], "models/model.json").read_text())["features"]) == 35
    )
