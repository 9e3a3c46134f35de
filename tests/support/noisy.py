"""Noisy crop maps to refine. To print a Belgian case's figures:

python -m tests.support.noisy ../shared/data/scenes/belgium-2019 statt 0 1 2
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import rasterio
from odc.geo.geobox import GeoBox

import pipelines
from cubes.labels.codes import read_codes
from pipelines.demo.refine_labels import write_noisy_map
from tests.support.farm import names_in, open_map


def refine_declarations(scene, folder, kind, seed):
    """Spoil a Belgian scene's declared crops and refine them with default settings.

    Gives the shares of the declared pixels that are right before and after, and the metrics.
    """
    with rasterio.open(scene / "crops.tif") as file:
        declared, grid = file.read(1), GeoBox(file.shape, file.transform, file.crs)
    noisy = write_noisy_map(declared, grid, folder / "noisy.tif", seed=seed)
    recipe = {
        "product": "refine-labels",
        "imagery": {"catalog": str(scene / "items.json")},
        "time": scene.name[-4:],
        "labels": {"path": str(folder / "noisy.tif"), "legend": str(scene / "legend.csv")},
        "output": str(folder / "out"),
    }
    result = pipelines.run(recipe if kind == "statt" else recipe | {"model": {"kind": kind}})
    known, names = declared > 0, read_codes(scene / "legend.csv")
    refined = names_in(open_map(result.output).crop)[known]
    after = np.mean(refined == [names[code] for code in declared[known]])
    return np.mean(noisy[known] == declared[known]), after, result.metrics


if __name__ == "__main__":
    for seed in sys.argv[3:]:
        with tempfile.TemporaryDirectory() as scratch:
            start, case = time.process_time(), (Path(sys.argv[1]).absolute(), Path(scratch))
            before, after, metrics = refine_declarations(*case, sys.argv[2], int(seed))
        seconds, areas = time.process_time() - start, metrics["ndvi_test"]["mean_area"]
        print(f"seed {seed}: {before:.3f} to {after:.3f} in {seconds:.0f} CPU s; areas {areas}")
