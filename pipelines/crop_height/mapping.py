"""The stage `predict`: tall where any month's model says so, by the most accurate cell."""

import logging
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from odc.geo.geobox import GeoBox

from cubes.cells import Cells, boxes_meet, encloses, within
from cubes.compute.runner import TileResult
from cubes.compute.tiles import Tile
from cubes.cube.packing import encoding_of, unpack
from cubes.features.indices import Formulas, computable
from cubes.features.series import band_names
from cubes.finishing.neighbourhoods import Finishing
from cubes.geometry import LONLAT, Bounds, bounds_of, centres, crs_of, move_bounds, move_points
from cubes.labels.cropland import Cropland
from cubes.labels.legend import NODATA, Legend
from cubes.models.boosting import Trees
from cubes.models.prediction import CONFIDENCE
from cubes.models.shots import CROP_HEIGHTS, TALL
from cubes.stages.features import SeasonFeatures
from cubes.stages.finishing import Finisher, finish_tiles, probability_store
from cubes.stages.job import Job
from cubes.stages.observations import Sightings
from cubes.stages.prediction import ClassifiedMap
from cubes.store.layers import Layer
from cubes.store.maps import MapStore
from pipelines.crop_height.hemispheres import Hemispheres
from pipelines.crop_height.timing import is_south
from pipelines.crop_height.training import CellYear

log = logging.getLogger(__name__)

BYTES_PER_PIXEL = 6
"""Of one season's layers."""

_PREFIXES = {1: "", 2: "second_"}
_BIOMASS = Legend(("not low", "low"))


@dataclass(frozen=True)
class _Mapper:
    """A cell's models of one season."""

    year: int
    season: int
    is_south: bool
    bounds: Bounds
    """With the buffer."""
    window: Sequence[str]
    trees: Sequence[Trees]


@dataclass(frozen=True)
class _Request:
    years: Sequence[int]
    seasons: Sequence[int]
    low_gcvi: float
    probabilities: MapStore | None
    """Where they are left, if the map is still to be finished."""


def map_heights(
    job: Job,
    found: Sequence[CellYear],
    cells: Cells,
    cropland: Cropland | None,
    finishing: Finishing,
    *,
    low_gcvi: float,
    second: bool,
) -> ClassifiedMap:
    """Write `height_class`, `confidence` and `low_biomass`, also for a `second` season."""
    features = Hemispheres.planned(job.plan)
    seasons, dims = (1, 2) if second else (1,), ("year",) if len(job.plan.seasons) > 1 else ()
    prefixes = [_PREFIXES[season] for season in seasons]
    finishers = [Finisher(finishing, f"{p}height_class", CROP_HEIGHTS, dims, p) for p in prefixes]
    layers = [layer for season in seasons for layer in _layers(season, dims, low_gcvi)]
    layers += [layer for finisher in finishers for layer in finisher.further_layers]
    axes: Any = {"class": CROP_HEIGHTS.names}
    store = job.create_store("assess", layers, filled_by=["predict", "finish", "export"], axes=axes)
    unfinished = None if finishing.is_off else probability_store(job, finishers)
    request = _Request(list(job.plan.seasons), seasons, low_gcvi, unfinished)
    ranked = sorted(
        (e for e in found if e.trained), key=lambda e: (-(e.accuracy or 0), e.peak.cell)
    )
    mappers = [
        _Mapper(
            *(e.year, e.peak.season, is_south(e.peak.cell), cells.bounds(e.peak.cell)),
            *(e.window, e.trees(job.output / "models")),
        )
        for e in ranked
    ]

    def work_for(tile: Tile) -> Any:
        bounds, mask = _lonlat_bounds(tile.grid), cropland and cropland.touching(tile.grid)
        near = [mapper for mapper in mappers if boxes_meet(mapper.bounds, bounds)]
        return partial(_map, tile, features.touching(tile.grid), near, mask, request)

    pixels: dict[str, dict[str, Counter[str]]] = defaultdict(lambda: defaultdict(Counter))
    for result in job.map_tiles("predict", work_for, store=store).values():
        for name, years in result["pixels"].items():
            for year, counts in years.items():
                pixels[name][year].update(counts)
    finished = finish_tiles(job, unfinished, store, finishers) if unfinished else {}
    for name, years in finished.items():
        own = pixels[name.replace("height_class", "pixels")]
        for year, counts in years.items():
            own[year] = Counter({**own[year], **counts})
    if empty := [year for year, counts in pixels["pixels"].items() if not +counts]:
        log.warning("The map of %s is empty: no cell has a model for it.", ", ".join(empty))
    return ClassifiedMap(store, dict(pixels))


def _layers(season: int, dims: tuple[str, ...], low_gcvi: float) -> list[Layer]:
    prefix, of = _PREFIXES[season], " in the second season" if season == 2 else ""
    return [
        Layer.of_classes(f"{prefix}height_class", f"crop height{of}", CROP_HEIGHTS, dims),
        Layer(f"{prefix}confidence", "float32", dims, CONFIDENCE),
        Layer.of_classes(
            f"{prefix}low_biomass", f"peak GCVI under {low_gcvi:g}{of}", _BIOMASS, dims
        ),
    ]


def _map(
    tile: Tile,
    features: Hemispheres,
    mappers: Sequence[_Mapper],
    cropland: Cropland | None,
    request: _Request,
) -> TileResult:
    grid, sightings = tile.grid, Sightings()
    shape = (len(request.years), *grid.shape)
    tall = {season: np.full(shape, np.nan, "float32") for season in request.seasons}
    low = {season: np.full(shape, NODATA, "uint8") for season in request.seasons}
    mask = cropland.read(grid) if cropland and mappers else np.ones(grid.shape, bool)
    claims = list(_territories(grid, mask, mappers))
    for year, south in sorted({(mapper.year, mapper.is_south) for mapper, _ in claims}):
        own = [(m, pixels) for m, pixels in claims if (m.year, m.is_south) == (year, south)]
        side, step = features.side(south), request.years.index(year)
        cube = side.read(grid, year, np.any([pixels for _, pixels in own], axis=0))
        _score(side, cube, grid, year, [(m, pixels, tall[m.season][step]) for m, pixels in own])
        for mapper, pixels in own:
            peak = peak_gcvi(cube, mapper.window)
            known = pixels & ~np.isnan(peak) & ~np.isnan(tall[mapper.season][step])
            low[mapper.season][step][known] = peak[known] < request.low_gcvi
        sightings.of(cube, tile)
        del cube  # Before the next season's is read.
    layers: dict[str, np.ndarray] = {}
    counts = {}
    for season, chance in tall.items():
        classes = np.where(np.isnan(chance), NODATA, chance > 0.5).astype("uint8")
        values = (classes, np.maximum(chance, 1 - chance), low[season])
        names = (layer.name for layer in _layers(season, (), request.low_gcvi))
        layers |= dict(zip(names, values, strict=True))
        counts[f"{_PREFIXES[season]}pixels"] = {
            year: _count(classes[step], low[season][step])
            for step, year in enumerate(request.years)
        }
        if request.probabilities:
            both = np.stack([1 - chance, chance], axis=1)
            request.probabilities.write(f"{_PREFIXES[season]}probability", tile.core, both)
    if request.probabilities:
        layers = {name: values for name, values in layers.items() if name.endswith("low_biomass")}
    return TileResult(layers, {"pixels": counts} | sightings.summary)


def _territories(
    grid: GeoBox, mask: np.ndarray, ranked: Sequence[_Mapper]
) -> Iterator[tuple[_Mapper, np.ndarray]]:
    """The pixels of `mask` that each maps: those in its buffer that no better one has taken."""
    box, places = _lonlat_bounds(grid), None
    free: dict[tuple[int, int], np.ndarray] = defaultdict(mask.copy)
    for mapper in ranked:
        left = free[mapper.year, mapper.season]
        won = left.copy()
        if left.any() and not encloses(mapper.bounds, box):
            places = places or move_points(*centres(grid), crs_of(grid), LONLAT)
            won &= within(mapper.bounds, *places)
        left &= ~won
        if won.any():
            yield mapper, won


def _score(
    features: SeasonFeatures,
    cube: xr.Dataset,
    grid: GeoBox,
    year: int,
    claims: Sequence[tuple[_Mapper, np.ndarray, np.ndarray]],
) -> None:
    """Fill each mapper's pixels of its array with the highest of its months' chances of tall."""
    for rows, strip in features.strips(cube, grid, year):
        seen = ~np.isnan(strip).all(axis=0)
        for mapper, pixels, target in claims:
            if (wanted := pixels[rows] & seen).any():
                values = np.ascontiguousarray(strip[:, wanted])
                chances = [trees.probabilities(values)[TALL] for trees in mapper.trees]
                target[rows][wanted] = np.max(chances, axis=0)


def peak_gcvi(cube: xr.Dataset, window: Sequence[str]) -> np.ndarray:
    """The highest clear GCVI of a window's middle month or, where that is cloudy, of all three."""
    peak = np.full((cube.sizes["y"], cube.sizes["x"]), np.nan, "float32")
    around = peak.copy()
    if not computable(["gcvi"], band_names(cube)):
        return peak
    formulas = Formulas(["gcvi"], band_names(cube), None)
    for step, month in enumerate(cube["time"].values.astype("datetime64[M]").astype(str)):
        if month in window:
            bands = {n: unpack(cube[n].values[step], *encoding_of(cube[n])) for n in formulas.bands}
            target = peak if month == window[1] else around
            np.fmax(target, formulas.evaluate(bands)["gcvi"], out=target)
    return np.where(np.isnan(peak), around, peak)


def _count(classes: np.ndarray, low: np.ndarray) -> dict[str, int]:
    counts = {name: int((classes == code).sum()) for code, name in enumerate(CROP_HEIGHTS.names)}
    return counts | {"low_biomass": int((low == 1).sum())}


def _lonlat_bounds(grid: GeoBox) -> Bounds:
    return move_bounds(bounds_of(grid), crs_of(grid), LONLAT)
