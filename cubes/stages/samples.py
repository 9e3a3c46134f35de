"""The stage `sample`: features at the labelled pixels, kept as one Parquet file per tile."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import pandas as pd

from cubes.cells import Cells, boxes_meet
from cubes.compute.runner import TileResult
from cubes.compute.tiles import Tile
from cubes.files.storage import Location
from cubes.geometry import Bounds
from cubes.labels.sampling import require_samples, sample_table
from cubes.models.census import Census, count_samples
from cubes.stages.features import SeasonFeatures
from cubes.stages.job import Job
from cubes.stages.kept_features import KeptFeatures
from cubes.stages.labels import Pixels
from cubes.stages.plan import store_table


@dataclass(frozen=True)
class Samples:
    """Where a run's samples are stored, and how many there are. Holds none of them."""

    files: Mapping[Location, Bounds]
    census: Census
    dropped: Counter[str]
    repaired: int = 0
    """Invalid polygons that were made valid."""

    def files_meeting(self, bounds: Bounds) -> list[Location]:
        """The files that may hold samples within a box of longitude and latitude."""
        return [file for file, extent in self.files.items() if boxes_meet(extent, bounds)]

    @property
    def metrics(self) -> dict[str, Any]:
        return {
            "samples": dict(sorted(self.census.classes.items())),
            "dropped": dict(+self.dropped),
            "repaired": self.repaired,
        }


def sample_tiles(
    job: Job,
    features: SeasonFeatures,
    pixels: Mapping[str, Pixels],
    cells: Cells,
    *,
    keep: bool = False,
) -> Samples:
    """Compute the features at each tile's labelled `pixels`, and `keep` them for the map."""
    kept = KeptFeatures.of(job) if keep else None
    roomy = kept.affordable(pixels, features, job.plan.tiling.size) if kept else set()

    def file(key: str) -> Location:
        return job.work / "samples" / f"{key}.parquet"

    def work_for(tile: Tile) -> Any:
        arguments = (features.touching(tile.grid), pixels[tile.key], cells, file(tile.key))
        return partial(_sample, tile, *arguments, kept if tile.key in roomy else None)

    results = job.map_tiles("sample", work_for, keys=sorted(pixels))
    dropped = Counter(job.plan.notes.get("labels_dropped", {}))
    for result in results.values():
        dropped.update(result["dropped"])
    census = Census.of(results.values(), cells)
    require_samples(census.classes.total(), dropped)
    files = {
        file(key): tuple(result["bounds"]) for key, result in results.items() if result["bounds"]
    }
    return Samples(files, census, dropped, job.plan.notes.get("labels_repaired", 0))


def _sample(
    tile: Tile,
    features: SeasonFeatures,
    pixels: Pixels,
    cells: Cells,
    file: Location,
    kept: KeptFeatures | None,
) -> TileResult:
    labelled, names = pixels(), list(features.definitions)
    dropped: Counter[str] = Counter()
    unreadable: dict[str, str] = {}
    parts = []
    for year, rows in labelled.groupby("year"):
        where = year, rows["row"].to_numpy(), rows["col"].to_numpy()
        if kept:
            values, skipped = kept.sample(features, tile, *where)
        else:
            values, skipped = features.at(tile.whole, *where)
        parts.append(sample_table(rows, values, names, tile.whole, dropped))
        unreadable |= skipped
    parts = parts or [sample_table(labelled, None, names, tile.whole, dropped)]
    table = pd.concat(parts, ignore_index=True)
    store_table(file, table)
    summary = count_samples(table, cells) | {"dropped": dropped, "unreadable": unreadable}
    return TileResult(summary=summary)
