"""The stage `composite`: every tile's series of composites, stored for the stages that follow."""

import io
import math
from collections.abc import Sequence
from dataclasses import asdict
from functools import partial

import numpy as np

from cubes.compute.runner import TileResult
from cubes.compute.tiles import Tile
from cubes.errors import InputError, listing
from cubes.features.composites import Composites
from cubes.features.scaling import Scaling, count_values
from cubes.features.spec import FeatureSpec
from cubes.files.storage import Location
from cubes.labels.legend import Legend
from cubes.models.refiners import Refiner
from cubes.stages.features import SeasonFeatures, plan_features
from cubes.stages.inputs import RunSettings
from cubes.stages.job import Job
from cubes.stages.observations import Sightings
from cubes.stages.plan import Plan
from cubes.store.maps import MapStore
from cubes.store.training_sets import NAME, training_layers

_BYTES_PER_PIXEL = 24 * 10 * 6  # The usual series, as float16 and as float32.


def plan_composites(
    settings: RunSettings, given: FeatureSpec | None, saved: Refiner | None
) -> Plan:
    """Plan one season of the `given` composites, a `saved` model's, or else half-monthly ones."""
    if given and (given.harmonics or not given.composites or given.composites.day_of_year):
        raise InputError(
            "Labels are refined from a series of bands, so `features` takes `composites` alone, "
            "without `day_of_year`."
        )
    plan = plan_features(settings, given, _half_months, saved, bytes_per_pixel=_BYTES_PER_PIXEL)
    if len(plan.seasons) > 1:
        raise InputError(
            f"`time` spans the seasons {listing(plan.seasons)}, and labels are refined for one at "
            "a time. Shorten it, or set `season_start` if your season spans New Year."
        )
    features = plan.resolved["features"]
    if not (given or saved) and not all(math.isnan(day.cloud_cover) for day in plan.imagery.days):
        composites = features["composites"] | {"method": "least-cloudy"}
        plan = plan.adding(resolved={"features": features | {"composites": composites}})
    if saved:
        saved.check(SeasonFeatures.of(plan).definitions)
    return plan


def _half_months(bands: Sequence[str]) -> FeatureSpec:
    return FeatureSpec(composites=Composites(period="half-month", max_gap=0))


def create_training_store(job: Job, legend: Legend) -> MapStore:
    """`training.zarr`, empty."""
    bands, intervals = _axes(SeasonFeatures.of(job.plan))
    return job.create_store(
        "classes",
        training_layers(legend),
        filled_by=["composite", "clean", "sample", "grow", "describe"],
        axes={"interval": intervals, "band": bands},
        name=NAME,
    )


def _axes(features: SeasonFeatures) -> tuple[list[str], list[str]]:
    assert features.spec.composites
    bands, names = list(features.spec.composites.bands or ()), list(features.definitions)
    return bands, [name.removeprefix(f"{bands[0]}_") for name in names[: len(names) // len(bands)]]


def composite_tiles(job: Job, store: MapStore) -> None:
    """Fill `images` and `clear`, and count each tile's values."""
    features = SeasonFeatures.of(job.plan)

    def work_for(tile: Tile) -> partial[TileResult]:
        return partial(_composite, tile, features.touching(tile.grid), _counts_file(job, tile.key))

    results = job.map_tiles("composite", work_for, store=store)
    if not any(result["seen"] for result in results.values()):
        raise InputError("No pixel of the area was ever seen clear; widen `time` or `max_cloud`.")


def fit_scaling(job: Job) -> Scaling:
    """Each band's percentiles over the whole area and season."""

    def fit() -> dict[str, tuple[float, ...]]:
        files = (io.BytesIO(_counts_file(job, key).read_bytes()) for key in job.plan.tiles)
        return asdict(Scaling.of(np.asarray(sum(np.load(file)["counts"] for file in files))))

    found = job.runner.once("split.scaling", fit)
    return Scaling(tuple(found["low"]), tuple(found["high"]))


def _counts_file(job: Job, key: str) -> Location:
    return job.work / "values" / f"{key}.npz"


def _composite(tile: Tile, features: SeasonFeatures, counts: Location) -> TileResult:
    (year,), (bands, intervals) = features.seasons, _axes(features)
    images = np.empty((len(intervals), len(bands), *tile.grid.shape), "float16")
    sightings, limit = Sightings(), np.finfo("float16").max
    cube = sightings.of(features.read(tile.grid, year), tile)
    for rows, strip in features.strips(cube, tile.grid, year):
        by_band = strip.reshape(len(bands), len(intervals), *strip.shape[1:])
        images[:, :, rows] = by_band.swapaxes(0, 1).clip(-limit, limit)
    packed = io.BytesIO()
    np.savez_compressed(packed, counts=count_values(images))
    counts.write_bytes(packed.getvalue())
    clear = (~np.isnan(images[:, 0])).sum(axis=0, dtype="uint16")
    summary = {"seen": int(np.count_nonzero(clear))} | sightings.summary
    return TileResult({"images": images, "clear": clear}, summary)
