"""The stage `sample` for heights: features, land cover and other maps at the labels."""

import logging
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any, Literal

import numpy as np
import pandas as pd
from pydantic import BeforeValidator

from cubes.compute.runner import TileResult
from cubes.compute.tiles import Tile
from cubes.cube.resampling import Surface
from cubes.errors import InputError
from cubes.files.storage import Location
from cubes.geometry import centres, crs_of
from cubes.labels.class_maps import NO_GROUP
from cubes.labels.heights import USUAL_COLUMNS
from cubes.labels.land_cover import DESERT_HEIGHT, LEGENDS, UNKNOWN, LandCover
from cubes.labels.sampling import describe_dropped, require_samples, sample_table
from cubes.models.bagging import FEWEST_SAMPLES
from cubes.stages.ancillary import legend_of, preset
from cubes.stages.inputs import RasterSource
from cubes.stages.job import Job
from cubes.stages.labels import Pixels
from cubes.stages.plan import Plan, store_table
from pipelines.vegetation_height.labels import HeightLabels
from pipelines.vegetation_height.yearly import YearlyFeatures

log = logging.getLogger(__name__)

OTHER_MAP = "map:"
"""Starts the name of a column that holds another map's heights."""


class CoverSource(RasterSource):
    """A land cover map, and what its codes mean."""

    legend: Literal["glad", "worldcover", "esri-land-cover"] | None = None
    """Whose codes these are. WorldCover and Esri are recognised by their names."""
    water: list[int] | None = None
    """The codes of water, where no `legend` gives them or to overrule it."""
    desert: list[int] | None = None
    """The same for desert."""


Cover = Annotated[CoverSource, BeforeValidator(preset)]
"""A recipe key for land cover: a `CoverSource`, a path, or a preset."""


def land_cover_of(plan: Plan, source: CoverSource | None) -> LandCover | None:
    """The map that `plan_raster` added as `land_cover`, if any."""
    if source is None:
        return None
    raster = plan.rasters["land_cover"]
    usual = LEGENDS.get(source.legend or legend_of(raster), {})
    water = usual.get("water", ()) if source.water is None else source.water
    desert = usual.get("desert", ()) if source.desert is None else source.desert
    return LandCover(raster, tuple(water), tuple(desert))


@dataclass(frozen=True)
class HeightSamples:
    """Where a run's samples are stored, and what `metrics.json` says of them."""

    files: list[Location]
    metrics: dict[str, Any]


def sample_heights(
    job: Job,
    features: YearlyFeatures,
    labels: HeightLabels,
    cover: LandCover | None,
    others: Mapping[str, Surface],
) -> HeightSamples:
    """Compute each label's features in its own year, and read the `others` maps there."""
    from_orbit = labels.metrics["kind"] in USUAL_COLUMNS

    def file(key: str) -> Location:
        return job.work / "samples" / f"{key}.parquet"

    def work_for(tile: Tile) -> Any:
        grid = tile.grid
        maps = {name: surface.touching(grid) for name, surface in others.items()}
        sampler = _Sampler(
            features.touching(grid), cover and cover.touching(grid), maps, from_orbit
        )
        return partial(sampler.sample, tile, labels.pixels[tile.key], file(tile.key))

    results = job.map_tiles("sample", work_for, keys=sorted(labels.pixels))
    dropped, years = Counter(labels.metrics["dropped"]), Counter[str]()
    for result in results.values():
        dropped.update(result["dropped"])
        years.update(result["years"])
    require_samples(years.total(), dropped)
    if years.total() < FEWEST_SAMPLES:
        reasons = f" (left out: {describe_dropped(dropped)})" if +dropped else ""
        raise InputError(
            f"Only {years.total()} heights can be used{reasons}, and a model with intervals needs "
            f"{FEWEST_SAMPLES}. Widen `area` or `time`, or give more labels."
        )
    counts = {"samples": years.total(), "by_year": dict(sorted(years.items())), "dropped": +dropped}
    files = [file(key) for key, result in results.items() if result["years"]]
    return HeightSamples(files, labels.metrics | counts)


@dataclass(frozen=True)
class _Sampler:
    features: YearlyFeatures
    cover: LandCover | None
    others: Mapping[str, Surface]
    from_orbit: bool

    def sample(self, tile: Tile, pixels: Pixels, file: Location) -> TileResult:
        dropped: Counter[str] = Counter()
        labels = self._covered(pixels(), tile, dropped)
        if labels.empty:
            return TileResult(summary={"years": {}, "dropped": dropped})
        years, rows, cols = (labels[name].to_numpy() for name in ("year", "row", "col"))
        for name, surface in self.others.items():
            patch = surface.around(*centres(tile.whole, rows, cols), crs_of(tile.whole))
            labels[OTHER_MAP + name] = patch.bilinear(patch.values)
        values, unreadable = self.features.at(tile.whole, years, rows, cols)
        table = sample_table(labels, values, list(self.features.names), tile.whole, Counter())
        dropped["never seen clear in their year, or on water"] += len(labels) - len(table)
        store_table(file, table)
        counts = Counter(table["year"].tolist())
        return TileResult(summary={"years": counts, "dropped": dropped, "unreadable": unreadable})

    def _covered(self, labels: pd.DataFrame, tile: Tile, dropped: Counter[str]) -> pd.DataFrame:
        """The labels on land, with their `cover` and whether their height is `assigned`."""
        labels = labels.assign(group=NO_GROUP, cover=UNKNOWN, assigned=False)
        if self.cover is None:
            return labels
        rows, cols = labels["row"] - tile.core[0].start, labels["col"] - tile.core[1].start
        codes = self.cover.read(tile.grid)[rows, cols]
        is_desert = np.isin(codes, list(self.cover.desert)) & self.from_orbit
        is_water = np.isin(codes, list(self.cover.water))
        dropped["on water"] += int(is_water.sum())
        height = labels["height"].mask(is_desert, DESERT_HEIGHT)
        return labels.assign(cover=codes, assigned=is_desert, height=height)[~is_water].copy()
