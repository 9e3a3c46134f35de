"""The stage `predict` for heights: every year's map with its interval, and the trend."""

import logging
from collections import Counter
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from cubes.compute.runner import TileResult
from cubes.compute.tiles import Tile
from cubes.errors import InputError
from cubes.features.trends import fit_trends, trend_attrs
from cubes.labels.land_cover import LandCover
from cubes.models.regressors import Ensemble
from cubes.stages.job import Job
from cubes.stages.observations import Sightings
from cubes.store.layers import Layer
from cubes.store.maps import MapStore
from pipelines.vegetation_height.yearly import YearlyFeatures

log = logging.getLogger(__name__)

_SCALE = 0.01
_NODATA, _LARGEST = np.iinfo("int16").min, np.iinfo("int16").max
_ENDS = {"height_p05": "5th", "height_p95": "95th"}
_YEARS_FOR_A_TREND = 5


def layer_bytes(years: int) -> int:
    """Per pixel: three layers a year, their copies for the trend, and its two layers."""
    return (3 * 2 + 12) * years + 8


def map_heights(
    job: Job,
    features: YearlyFeatures,
    ensemble: Ensemble,
    cover: LandCover | None,
    intervals: str,
    significance: float,
) -> tuple[MapStore, dict[str, Any]]:
    """Write all five layers, and give the store with what `metrics.json` says of it."""
    layers = _layers(intervals, significance)
    store = job.create_store("assess", layers, filled_by=["predict", "export"])
    mapper = _Mapper(features, replace(ensemble, metrics={}), cover, intervals, significance)
    results = job.map_tiles(
        "predict", lambda tile: partial(mapper.touching(tile).predict, tile), store=store
    )
    pixels, total, trends = (Counter[str]() for _ in range(3))
    for result in results.values():
        pixels.update(result["pixels"])
        total.update(result["total"])
        trends.update(result["trends"])
    if not +pixels:
        raise InputError("No land in the area was ever seen clear; widen `time` or `max_cloud`.")
    if 1 < len(+pixels) < _YEARS_FOR_A_TREND and not trends["rising"] + trends["falling"]:
        log.warning(
            "`trend` is empty: %d years cannot give p < %g. Map at least %d.",
            *(len(+pixels), significance, _YEARS_FOR_A_TREND),
        )
    means = {year: _SCALE * total[year] / count for year, count in pixels.items() if count}
    return store, {"pixels": pixels, "mean_height": means, "trend_pixels": trends}


def _layers(intervals: str, significance: float) -> list[Layer]:
    whose = "of the members" if intervals == "members" else "of the height, conformal"
    names = {"height": "vegetation height"}
    names |= {name: f"{end} percentile {whose}" for name, end in _ENDS.items()}
    packed = {"units": "m", "scale_factor": _SCALE}
    return [
        *(Layer(n, "int16", ("year",), {"long_name": text, **packed}) for n, text in names.items()),
        *(Layer(n, "float32", (), attrs) for n, attrs in trend_attrs("m", significance).items()),
    ]


@dataclass(frozen=True)
class _Mapper:
    features: YearlyFeatures
    ensemble: Ensemble
    cover: LandCover | None
    intervals: str
    significance: float

    def touching(self, tile: Tile) -> "_Mapper":
        cover = self.cover and self.cover.touching(tile.grid)
        return replace(self, features=self.features.touching(tile.grid), cover=cover)

    def predict(self, tile: Tile) -> TileResult:
        grid, years = tile.grid, self.features.years
        stored = np.full((3, len(years), grid.height * grid.width), _NODATA, "int16")
        land = np.ones(stored.shape[-1], bool)
        if self.cover:
            land = ~np.isin(self.cover.read(grid).ravel(), list(self.cover.water))
        seen = Sightings()
        for pixels, n, values in self.features.read(tile, seen):
            wanted = land[pixels] & ~np.isnan(values).all(axis=0)
            if wanted.any():
                metres = self.ensemble.predict(values[:, wanted], self.intervals)
                stored[:, n, pixels][:, wanted] = np.minimum(np.rint(metres / _SCALE), _LARGEST)
        stacks = stored.reshape(3, len(years), *grid.shape)
        known = stacks[0] != _NODATA
        # From the heights as stored, so that `cubes.trend` of the map gives the same.
        heights = np.where(known, stacks[0] * np.float32(_SCALE), np.float32("nan"))
        slope, p = fit_trends(heights, np.array(years), self.significance)
        layers = dict(zip(("height", *_ENDS), stacks, strict=True)) | {"trend": slope, "trend_p": p}
        signs = {"tested": ~np.isnan(p), "rising": slope > 0, "falling": slope < 0}
        summary = {
            "pixels": dict(zip(years, known.sum(axis=(1, 2)).tolist(), strict=True)),
            "total": dict(
                zip(years, stacks[0].sum(axis=(1, 2), where=known).tolist(), strict=True)
            ),
            "trends": {name: int(found.sum()) for name, found in signs.items()},
        }
        return TileResult(layers, summary | seen.summary)
