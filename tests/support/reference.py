"""The map that every way of running has to give."""

import json

import xarray as xr

import pipelines
from cubes.files.storage import locate
from tests.support.farm import open_map


def tiled(farm, output, **changes):
    """A recipe of four tiles."""
    return farm.recipe(output, **{"tile_size": 32} | changes)


def run_in_process(farm, output):
    return pipelines.run(tiled(farm, output)).output


def assert_same_map(output, reference):
    xr.testing.assert_equal(open_map(output), open_map(reference))
    found, wanted = (
        json.loads((locate(folder) / "metrics.json").read_bytes()) for folder in (output, reference)
    )
    assert found["validation"] == wanted["validation"]
