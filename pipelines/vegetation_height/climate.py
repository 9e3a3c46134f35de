"""The stage `climate`: long-term monthly medians, made once on a coarse grid, as features."""

import warnings
from collections import defaultdict
from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated, Any, Self

import numpy as np
import rasterio
from affine import Affine
from odc.geo.geobox import GeoBox
from pydantic import BeforeValidator, model_validator

from cubes.compute.runner import TileResult
from cubes.compute.tiles import Tile, Tiling
from cubes.cube.grid import finest_grid
from cubes.cube.rasters import Raster
from cubes.cube.resampling import Patch, window_around
from cubes.errors import InputError, listing
from cubes.features.periods import MONTHS
from cubes.geometry import pixel_metres
from cubes.settings import Settings, one_or_more
from cubes.stages.ancillary import plan_raster
from cubes.stages.inputs import Catalog, InputPath, RasterSource, Time
from cubes.stages.job import Job
from cubes.stages.plan import Plan
from cubes.store.layers import Layer
from cubes.store.maps import MapStore

_MODIS = {"catalog": "planetary-computer", "collection": "modis-11A2-061", "time": "2000/2022"}
_TEMPERATURES = ("lst_day", "lst_night")
_CHUNK = 256
_MARGIN = 2  # Coarse pixels around the area, for interpolation.


class MonthlySource(Settings):
    """A quantity by month: twelve rasters, or a collection whose medians are taken."""

    path: Annotated[list[InputPath] | None, BeforeValidator(one_or_more)] = None
    """One file with twelve bands, or twelve files, from January to December."""
    catalog: Catalog | None = None
    """Instead of `path`: a catalog, as for the imagery."""
    collection: str | None = None
    """The catalog's collection."""
    band: str | None = None
    """Its band, where there are several."""
    time: Time | None = None
    """The years of the collection to use; by default all."""

    @model_validator(mode="before")
    @classmethod
    def _bare(cls, value: Any) -> Any:
        if value == "modis":
            return _MODIS
        return {"path": value} if isinstance(value, str | list | tuple) else value

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.path is None) == (self.catalog is None):
            raise ValueError("Give either `path`, or `catalog` with `collection`.")
        if self.path is not None and len(self.path) not in (1, 12):
            raise ValueError(
                f"Give one file of twelve bands or twelve files, not {len(self.path)}."
            )
        return self


class Climate(Settings):
    """Long-term monthly features. Each is optional."""

    lst_day: MonthlySource | None = None
    lst_night: MonthlySource | None = None
    """Land surface temperature; `modis` stands for MOD11A2 of 2000 to 2022."""
    water_vapour: MonthlySource | None = None

    @model_validator(mode="before")
    @classmethod
    def _preset(cls, value: Any) -> Any:
        if isinstance(value, dict) and value.get("water_vapour") == "modis":
            raise ValueError("Water vapour has no preset. Name its twelve monthly rasters.")
        return dict.fromkeys(_TEMPERATURES, value) if value == "modis" else value

    @property
    def sources(self) -> dict[str, MonthlySource]:
        return {name: source for name, source in self if source}


@dataclass(frozen=True)
class MonthlyMedians:
    """One quantity's twelve layers, as a group of features."""

    name: str
    store: MapStore | None = None
    """None while planning."""

    @property
    def definitions(self) -> dict[str, str]:
        return {f"{self.name}_{month}": "long-term monthly median" for month in MONTHS}

    def touching(self, grid: GeoBox) -> "MonthlyMedians":
        return self

    def at(self, x: np.ndarray, y: np.ndarray, crs: str, year: int | None = None) -> np.ndarray:
        """The months (month, *points), interpolated bilinearly."""
        assert self.store is not None, "the stage `climate` comes first"
        window, rows, cols = window_around(self.store.grid, x, y, crs)
        months = self.store.read(self.name, window)
        patch = Patch(months, self.store.grid[window], rows, cols)
        return np.array([patch.bilinear(month).astype("float32") for month in months])


def plan_climate(plan: Plan, climate: Climate) -> Plan:
    """Add each quantity's rasters to a plan, by month."""
    for name, source in climate.sources.items():
        months = _files(plan, name, source) if source.path else _collection(plan, name, source)
        if absent := [m for m in MONTHS if not months[m].touching(plan.grid).scenes]:
            raise InputError(
                f"`climate: {{{name}}}` has nothing over the area for {listing(absent)}. Give "
                "rasters that cover it in every month."
            )
        plan = plan.adding(rasters={f"{name}.{month}": months[month] for month in MONTHS})
    return plan


def monthly_medians(job: Job, climate: Climate) -> list[MonthlyMedians]:
    """Store each quantity at about half its own pixel size, so that tiles need not read years."""
    return [MonthlyMedians(name, _store(job, name)) for name in climate.sources]


def _files(plan: Plan, name: str, source: MonthlySource) -> dict[str, Raster]:
    paths, reader = source.path or [], plan.imagery.mosaicker.reader
    places = [(paths[0], n + 1) if len(paths) == 1 else (paths[n], 1) for n in range(12)]
    try:
        rasters = [Raster.from_file(path, reader, band=band) for path, band in places]
    except (InputError, IndexError, rasterio.errors.RasterioError) as error:
        raise InputError(
            f"`climate: {{{name}}}` needs twelve monthly bands or files. {error}"
        ) from None
    return dict(zip(MONTHS, rasters, strict=True))


def _collection(plan: Plan, name: str, source: MonthlySource) -> dict[str, Raster]:
    band = source.band or (name if name in _TEMPERATURES else None)
    given: dict[str, Any] = source.model_dump(exclude={"path"}) | {"band": band}
    raster = plan_raster(plan, name, RasterSource.model_construct(**given)).rasters[name]
    # One collection holds Terra and Aqua, which pass over at different hours.
    scenes = [s for s in raster.scenes if s.id.startswith("MOD11")] or raster.scenes
    middles = [(s, (s.start + (s.end - s.start) / 2).month) for s in scenes]
    return {
        month: replace(raster, scenes=tuple(scene for scene, own in middles if own == number))
        for number, month in enumerate(MONTHS, 1)
    }


def _store(job: Job, name: str) -> MapStore:
    grid, months = job.plan.grid, [job.plan.rasters[f"{name}.{month}"] for month in MONTHS]
    own = pixel_metres(finest_grid(months[0].grids).geobox)
    factor = max(1, int(own / 2 / pixel_metres(grid)))
    affine = grid.affine @ Affine.scale(factor) @ Affine.translation(-_MARGIN, -_MARGIN)
    height, width = (-(-side // factor) + 2 * _MARGIN for side in grid.shape)
    tiling = Tiling(GeoBox((height, width), affine, grid.crs), _CHUNK)
    layers, axes = [Layer(name, "float32", ("month",))], {"month": list(range(1, 13))}
    store = MapStore(job.work / f"{name}.zarr", tiling.grid, layers, axes, _CHUNK)
    stage = f"climate.{name}"

    def create() -> None:
        job.runner.record.forget_stage(stage)
        store.create({})

    def work_for(tile: Tile) -> Any:
        return partial(_medians, name, [raster.touching(tile.grid) for raster in months], tile.grid)

    job.runner.once(f"plan.{name}", create)
    keys = tiling.keys(np.ones(tiling.shape, bool))
    job.runner.map_tiles(stage, tiling, keys, work_for, store=store)
    return store


def _medians(name: str, months: list[Raster], grid: GeoBox) -> TileResult:
    result = np.full((12, *grid.shape), np.nan, "float32")
    for n, raster in enumerate(months):
        by_date = defaultdict(list)
        for scene in raster.scenes:
            by_date[scene.start].append(scene)
        dates = [replace(raster, scenes=tuple(found)).read(grid) for found in by_date.values()]
        if dates:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "All-NaN slice")
                result[n] = np.nanmedian(dates, axis=0)
    return TileResult({name: result})
