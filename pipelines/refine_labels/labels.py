"""The stages `clean` and `split`: labels worth training on, in grids."""

import logging
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from cubes.assess.grids import SPLITS, TRAIN, Curation, Grids, count_by_grid, curate, split_grids
from cubes.compute.runner import TileResult
from cubes.compute.tiles import Tile
from cubes.cube.rasters import Raster
from cubes.errors import InputError, listing
from cubes.labels.cleaning import Cleaning
from cubes.labels.legend import NODATA, Legend
from cubes.labels.merging import Recoding
from cubes.stages.job import Job
from cubes.store.maps import MapStore
from pipelines.refine_labels.classes import Classes, require_two

log = logging.getLogger(__name__)


def clean_tiles(
    job: Job, store: MapStore, classes: Classes, cleaning: Cleaning, size: int
) -> np.ndarray:
    """Fill `raw`, `merged` and `cleaned`. Gives `count_by_grid`'s rows for grids of `size`."""
    if classes.raster is None:
        return np.empty((0, 4), "int64")
    raster = classes.raster

    def work_for(tile: Tile) -> partial[TileResult]:
        labels = (raster.touching(tile.grid), classes.recoding, cleaning)
        return partial(_clean, tile, store, *labels, size)

    results = job.map_tiles("clean", work_for, halo=cleaning.halo, store=store)
    return np.array([row for r in results.values() for row in r["grids"]], "int64").reshape(-1, 4)


def _clean(
    tile: Tile, store: MapStore, raster: Raster, recoding: Recoding, cleaning: Cleaning, size: int
) -> TileResult:
    codes = raster.read_codes(tile.grid)
    merged = recoding.apply(codes)
    is_seen = store.read("clear", tile.window) > 0  # Which no pixel outside the area is.
    layers = {
        "raw": np.nan_to_num(codes, nan=store.layer("raw").nodata).astype("int64"),
        "merged": np.where(is_seen, merged, NODATA),
        "cleaned": np.where(is_seen, cleaning.apply(merged), NODATA),
    }
    counts = list(count_by_grid(tile.trim(layers["cleaned"]), tile.core, size))
    return TileResult(layers, {"grids": counts})


@dataclass(frozen=True)
class Split:
    """The curated grids with their cleaned pixels by class."""

    grids: Grids
    counts: np.ndarray
    """(grid, class)."""
    metrics: dict[str, Any]

    def pixels(self, split: int) -> np.ndarray:
        return self.counts[self.grids.splits == split].sum(axis=0)

    def require_trainable(self, legend: Legend) -> None:
        """Refuse labels too few to train on, and warn of classes that cannot be learnt."""
        if len(self.counts) < len(SPLITS):
            raise InputError(
                f"Of {self.metrics['labelled']} grids with cleaned labels, {len(self.counts)} have "
                "enough known and crop pixels, and training needs 3. Lower `grids: {size, "
                "min_known, min_crop}`, or `cleaning: {erode, speck}` if the fields are small."
            )
        learnt = [name for name, n in zip(legend.names, self.pixels(TRAIN), strict=True) if n]
        require_two(learnt, "After cleaning, the training grids have")
        if lost := [name for name in legend.names if name not in learnt]:
            log.warning(
                "No cleaned label of %s is in a training grid, so the model cannot map them, and "
                "may give their pixels another class.",
                listing(lost),
            )


def split_labels(job: Job, rows: np.ndarray, classes: Classes, curation: Curation) -> Split:
    """Curate the grids that `clean_tiles` counted, and deal them to the three splits."""
    job.runner.enter("split")
    size = curation.side(classes.labelled)
    places, grid = np.unique(rows[:, :2], axis=0, return_inverse=True)
    counts = np.zeros((len(places), len(classes.is_crop)), "int64")
    np.add.at(counts, (grid.ravel(), rows[:, 2]), rows[:, 3])
    pixels = np.minimum(size, tuple(job.plan.grid.shape) - places * size).prod(axis=1)
    known, crop = curation.thresholds(size)
    kept = curate(counts, pixels, classes.is_crop, known, crop)
    grids = Grids(size, places[kept], split_grids(counts[kept], places[kept], curation.seed))
    metrics = {"size": size, "min_known": known, "min_crop": crop, "labelled": len(places)}
    metrics |= {name: int((grids.splits == n).sum()) for n, name in enumerate(SPLITS)}
    return Split(grids, counts[kept], metrics)
