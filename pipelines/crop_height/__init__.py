"""crop-height: tall and short crops from GEDI and Sentinel-2 (Di Tommaso et al. 2023)."""

import logging
from collections.abc import Sequence
from functools import partial
from typing import Annotated, Literal

from pydantic import Field

from cubes.errors import listing
from cubes.features.harmonics import Harmonics
from cubes.features.indices import computable
from cubes.features.spec import FeatureSpec
from cubes.features.terrain import Terrain
from cubes.finishing.neighbourhoods import Finishing
from cubes.labels.lidar.filters import ShotFilters
from cubes.models.shots import PERCENTILES
from cubes.stages.ancillary import (
    Ancillary,
    CroplandSources,
    cropland_of,
    plan_cropland,
    plan_raster,
    surface_of,
)
from cubes.stages.cells import cells_of, plan_cells
from cubes.stages.inputs import RunSettings
from cubes.stages.job import Job
from cubes.stages.plan import Plan
from cubes.stages.planning import with_room_for
from cubes.stages.publishing import publish
from pipelines.crop_height.evaluation import evaluate, plan_reference
from pipelines.crop_height.hemispheres import plan_hemispheres
from pipelines.crop_height.mapping import BYTES_PER_PIXEL, map_heights
from pipelines.crop_height.report import story
from pipelines.crop_height.report import summary as summary
from pipelines.crop_height.screening import Screen, screen_shots
from pipelines.crop_height.settings import (
    HeightCells,
    LocalBoosting,
    Reference,
    ShotModelSettings,
)
from pipelines.crop_height.shot_model import make_shot_model, plan_shot_model, shot_labels
from pipelines.crop_height.shots import ShotSource, plan_shots, tile_shots
from pipelines.crop_height.timing import classify_shots, find_peaks, shot_period
from pipelines.crop_height.training import cell_metrics, train_windows

log = logging.getLogger(__name__)

STAGES = (
    *("plan", "read", "join", "screen", "shot-model", "classify", "sample", "train", "assess"),
    *("predict", "finish", "reference", "compare", "benchmark", "export", "publish"),
)

SERIES = ("nir", "swir16", "swir22", "nir08", "gcvi")
"""The paper's NIR, SWIR1, SWIR2, RDED4 (band 8A) and GCVI."""


class Recipe(RunSettings):
    """The keys of a crop-height recipe."""

    product: Literal["crop-height"]
    shots: ShotSource
    shot_model: ShotModelSettings
    filters: ShotFilters = ShotFilters()
    dem: Ancillary | None = None
    """Elevation in metres, for the filter on slope."""
    cropland: CroplandSources | None = None
    """Only shots on it are used, and only its pixels are mapped."""
    cells: HeightCells = HeightCells()
    features: FeatureSpec | None = None
    """Replaces the default: third-order harmonics of five series."""
    model: LocalBoosting = LocalBoosting()
    low_biomass_gcvi: Annotated[float, Field(gt=0)] = 4.0
    """A lower peak GCVI is flagged."""
    second_season: bool = False
    """Also map the second season of cells whose share of tall shots has two peaks."""
    finishing: Finishing = Finishing()
    reference: Reference | None = None


def default_features(bands: Sequence[str]) -> FeatureSpec:
    series = computable(SERIES, bands)
    if absent := [name for name in SERIES if name not in series]:
        log.warning(
            "The imagery gives no %s, so the features differ from the paper's.", listing(absent)
        )
    return FeatureSpec(harmonics=Harmonics(bands=series or None))


def plan(recipe: Recipe) -> Plan:
    planned = plan_hemispheres(recipe, recipe.features, default_features, also=("green", "nir"))
    if not computable(["gcvi"], planned.imagery.bands):
        log.warning("GCVI needs the bands green and nir, so `low_biomass` will be empty.")
    size = BYTES_PER_PIXEL * len(planned.seasons) * (2 if recipe.second_season else 1)
    planned = plan_cropland(planned.adding(notes={"bytes_per_pixel": size}), recipe.cropland)
    if not recipe.finishing.is_off:
        planned = with_room_for(planned, recipe, 8 * size)
    if recipe.dem:
        planned = plan_raster(planned, "dem", recipe.dem)
    planned = plan_cells(planned, recipe.cells, by_hemisphere=True)
    planned = plan_shot_model(planned, recipe.shot_model)
    if recipe.reference:
        planned = plan_reference(planned, recipe.reference, recipe.shot_model.tall)
    return plan_shots(planned, recipe.shots, shot_period(planned), PERCENTILES)


def run(job: Job, recipe: Recipe) -> None:
    cells, second = cells_of(job.plan, recipe.cells), recipe.second_season
    cropland = cropland_of(job.plan, recipe.cropland)
    slope = Terrain.of(surface_of(job.plan, "dem"), ["slope"]) if recipe.dem else None
    screen = Screen(recipe.filters, slope, cropland, shot_labels(job.plan, recipe.shot_model))

    shots = tile_shots(job, recipe.shots, PERCENTILES)
    screened = screen_shots(job, shots, screen, cells)
    shot_model = make_shot_model(job, screened, recipe.shot_model)
    classified = classify_shots(job, screened, shot_model, recipe.filters.min_confidence, cells)
    peaks = find_peaks(job, classified.counts, screened.cropland, cells, second=second)
    models = train_windows(job, classified, peaks, cells, recipe.model)
    mapped = map_heights(
        job,
        models,
        cells,
        cropland,
        recipe.finishing,
        low_gcvi=recipe.low_biomass_gcvi,
        second=second,
    )

    metrics = cell_metrics(models) | {
        "shots": shots.metrics | {"kept": classified.totals},
        "filters": screened.filters | classified.filters,
        "shot_model": {"trained_here": not recipe.shot_model.path, **shot_model.crops.metrics},
        "map": mapped.metrics,
    }
    if recipe.reference:
        tall = recipe.shot_model.tall
        metrics["reference"] = evaluate(job, mapped.store, recipe.reference, tall, recipe.model)
    publish(job, mapped.store, recipe.product, metrics, partial(story, job, metrics, models))
