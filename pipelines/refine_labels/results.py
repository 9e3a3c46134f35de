"""The stages `assess`, `package` and `describe`: the NDVI test, and the finished training set."""

import logging
from functools import partial
from typing import Annotated, Any

import numpy as np
import pandas as pd
from pydantic import Field

from cubes.assess.disputes import dispute_report, judge_block, least_agreement
from cubes.assess.grids import PAPER_SIZE, SPLITS
from cubes.compute.tiles import Tiling
from cubes.features.scaling import Scaling
from cubes.files.writing import write_csv
from cubes.geometry import Window, bounds_of
from cubes.labels.legend import NODATA
from cubes.settings import Settings
from cubes.stages.job import Job
from cubes.store.maps import MapStore
from cubes.store.training_sets import strips, training_attrs, write_npy
from pipelines.refine_labels.classes import Classes
from pipelines.refine_labels.labels import Split

log = logging.getLogger(__name__)


class Export(Settings):
    """The training set's copy in the paper's layout."""

    npy: bool = True
    """Write every curated grid as NumPy files too, at 960 bytes a pixel."""
    name: Annotated[str, Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9-]{0,63}$")] = "AREA"
    """Starts their names, as the Sentinel-2 tile does in the paper."""


def judge_disputes(job: Job, store: MapStore, classes: Classes) -> dict[str, Any] | None:
    """The NDVI test, in blocks the size of the paper's grids. None where it cannot be made."""
    bands = list(store.axes["band"])
    if classes.raster is None:
        return None
    if "ndvi" not in bands and not {"red", "nir"} <= set(bands):
        log.warning("The NDVI test is left out: the composites have neither red and nir nor ndvi.")
        return None
    blocks, least = Tiling(job.plan.grid, PAPER_SIZE), least_agreement(classes.labelled)
    results = job.runner.map(
        "assess",
        blocks.keys(blocks.meeting(job.plan.imagery.area)),
        lambda key: partial(_judge, store, blocks.tile(key).core, least),
    )
    return {"min_agreement": least} | dispute_report(list(results.values()), classes.legend.names)


def _judge(store: MapStore, window: Window, least: int) -> dict[str, Any]:
    given, refined = (store.read(name, window) for name in ("merged", "refined"))
    if (given == NODATA).all():
        return {}
    bands = list(store.axes["band"])
    parts = [_ndvi(store.read("images", strip), bands) for _, strip in strips(window)]
    return judge_block(np.concatenate(parts, axis=1), given, refined, least)


def _ndvi(images: np.ndarray, bands: list[str]) -> np.ndarray:
    if "ndvi" in bands:
        return images[:, bands.index("ndvi")].astype("float32")
    red, nir = (images[:, bands.index(name)].astype("float32") for name in ("red", "nir"))
    return ((nir - red) / np.where(nir + red > 0, nir + red, np.nan)).clip(-1, 1)


def export_training_set(
    job: Job, store: MapStore, classes: Classes, split: Split, scaling: Scaling, export: Export
) -> dict[str, Any]:
    """Finish `training.zarr`, and write its tables and NumPy files. Gives the labels' metrics."""
    grids, year, folder = split.grids, min(job.plan.seasons), job.output / "training-npy"
    windows = {
        f"{export.name}_{year}_{row}_{col}": grids.window(number)
        for number, (row, col) in enumerate(grids.places.tolist())
    }
    if export.npy:
        job.runner.map(
            "package", windows, lambda n: partial(write_npy, store, scaling, windows[n], folder, n)
        )
    names = classes.legend.names
    pixels = {name: split.pixels(n).tolist() for n, name in enumerate(SPLITS)}

    def describe() -> None:
        by_class = {"code": range(len(names)), "name": names, "crop": classes.is_crop, **pixels}
        write_csv(pd.DataFrame(by_class), job.output / "tables" / "classes.csv")
        write_csv(_grid_table(store, split, list(windows)), job.output / "tables" / "grids.csv")
        store.finish(training_attrs(scaling, grids))

    job.runner.once("describe", describe)
    cleaned = {part: dict(zip(names, counts, strict=True)) for part, counts in pixels.items()}
    return classes.metrics | {"grids": split.metrics, "cleaned": cleaned}


def _grid_table(store: MapStore, split: Split, names: list[str]) -> pd.DataFrame:
    grids = split.grids
    bounds = [bounds_of(store.grid[grids.window(number)]) for number in range(len(names))]
    table = pd.DataFrame({"name": names, "row": grids.places[:, 0], "col": grids.places[:, 1]})
    table["split"], table["cleaned"] = np.array(SPLITS)[grids.splits], split.counts.sum(axis=1)
    return table.join(pd.DataFrame(bounds, columns=["west", "south", "east", "north"]))
