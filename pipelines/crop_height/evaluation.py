"""The stages `reference`, `compare` and `benchmark`: Di Tommaso et al. (2023), 3.6."""

import logging
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import shapely

from cubes.compute.runner import TileResult
from cubes.compute.tiles import Tile
from cubes.files.storage import Location
from cubes.geometry import pixels_at
from cubes.labels.legend import NODATA
from cubes.labels.sampling import sample_table
from cubes.models.boosting import Boosting
from cubes.models.shots import CROP_HEIGHTS, height_report, held_out_report
from cubes.models.training import fit_member
from cubes.stages.job import Job
from cubes.stages.plan import Plan, read_stored, store_table
from cubes.store.maps import MapStore
from pipelines.crop_height.hemispheres import Hemispheres
from pipelines.crop_height.lookup import Lookup, plan_lookup
from pipelines.crop_height.settings import Reference, check_tall, is_tall, warn_of_zero

log = logging.getLogger(__name__)

METHOD = (
    "Not design-based: the reference's points, its polygons' centroids or random pixels of its "
    "map, of its most common crops. `map` is this map there. `local` is a model of the same "
    "features trained on those very points, with spatial blocks held out in turn."
)

_NAME = "reference"

Rates = Mapping[int, Mapping[str, float]]
"""By season, the share of each crop's pixels that is drawn."""


def plan_reference(plan: Plan, reference: Reference, tall: Collection[str] | None) -> Plan:
    """Add the reference to a plan. `tall` are its tall crops unless it names its own."""
    plan = plan_lookup(plan, _NAME, reference)
    if classes := Lookup.of(plan, _NAME, reference).classes:
        # A reference of short crops alone still gives their recall.
        check_tall(reference.tall or tall, classes, _NAME, required=bool(reference.tall))
    return plan


def evaluate(
    job: Job,
    store: MapStore,
    reference: Reference,
    tall: Collection[str] | None,
    boosting: Boosting,
) -> dict[str, Any]:
    """Score each season's map against the reference, beside a model trained on the reference."""
    plan, tall = job.plan, reference.tall or tall
    lookup, features = Lookup.of(plan, _NAME, reference), Hemispheres.planned(plan)
    counts = job.map_tiles("reference", lambda t: partial(_count, t, lookup.touching(t.grid)))
    rates = _rates(counts, reference)

    def file(key: str) -> Location:
        return job.work / "reference" / f"{key}.parquet"

    def work_for(tile: Tile) -> Callable[[], TileResult]:
        draw = partial(_draw, tile, lookup.touching(tile.grid), rates, reference.seed)
        return partial(_compare, tile, draw, features.touching(tile.grid), store, file(tile.key))

    keys = [key for key, seasons in counts.items() if any(seasons.values())]
    found = job.map_tiles("compare", work_for, keys=keys)
    files = [file(key) for key, result in found.items() if result["points"]]
    arguments = (files, list(features.definitions), tall, boosting)
    seasons = job.runner.map(
        "benchmark",
        map(str, sorted(rates)),
        lambda year: partial(_benchmark, int(year), *arguments),
    )
    for year, result in seasons.items():
        result["left_out"] = sum(r["left_out"].get(year, 0) for r in found.values())
        warn_of_zero(result["crops"], _NAME)
        if result["map"]["samples"] and not result["tall"]:
            log.warning("No reference crop of %s counts as tall. Set `reference: {tall}`.", year)
    if not any(result["map"]["samples"] for result in seasons.values()):
        log.warning("No reference label lies on a mapped pixel, so the map was not evaluated.")
    return {"method": METHOD, "seasons": seasons}


def _centroids(tile: Tile, lookup: Lookup) -> pd.DataFrame:
    """The pixels of this tile under the shapes' centroids, or inside them where that is not."""
    assert lookup.shapes is not None
    shapes = lookup.shapes.geometry.to_numpy()
    points = shapely.centroid(shapes)
    points = np.where(shapely.intersects(shapes, points), points, shapely.point_on_surface(shapes))
    row, col = pixels_at(tile.whole, *shapely.get_coordinates(points).T)
    rows, cols = tile.core
    own = (row >= rows.start) & (row < rows.stop) & (col >= cols.start) & (col < cols.stop)
    return pd.DataFrame(lookup.shapes[["label", "group", "year"]]).assign(row=row, col=col)[own]


def _count(tile: Tile, lookup: Lookup) -> TileResult:
    if lookup.shapes is not None:
        seasons = _centroids(tile, lookup).groupby("year")["label"]
        return TileResult(summary={str(year): Counter(labels) for year, labels in seasons})
    counts = {year: m.count(tile.grid).values() for year, m in lookup.maps.items()}
    return TileResult(
        summary={y: sum(map(Counter, cells), Counter()) for y, cells in counts.items()}
    )


def _rates(counts: Mapping[str, Any], reference: Reference) -> Rates:
    """One rate for all the most common crops, which keeps their shares."""
    totals: dict[int, Counter[str]] = defaultdict(Counter)
    for seasons in counts.values():
        for year, crops in seasons.items():
            totals[int(year)].update(crops)
    rates = {}
    for year, crops in totals.items():
        if common := sorted(crops, key=lambda crop: (-crops[crop], crop))[: reference.crops]:
            rates[year] = dict.fromkeys(common, reference.points / sum(crops[c] for c in common))
    return rates


def _draw(tile: Tile, lookup: Lookup, rates: Rates, seed: int) -> pd.DataFrame:
    if lookup.shapes is not None:
        points = _centroids(tile, lookup)
        pairs = zip(points["year"], points["label"], strict=True)
        return points[np.array([label in rates[year] for year, label in pairs], bool)]
    corner, parts = (tile.core[0].start, tile.core[1].start), []
    for year, crops in rates.items():
        everywhere: dict[str, Any] = defaultdict(partial(defaultdict, float, crops))
        parts.append(lookup.maps[year].pick(tile.grid, corner, everywhere, seed).assign(year=year))
    return pd.concat(parts, ignore_index=True)


def _compare(
    tile: Tile,
    draw: Callable[[], pd.DataFrame],
    features: Hemispheres,
    store: MapStore,
    file: Location,
) -> TileResult:
    """Store the points that the map covers, with its class and the features there."""
    mapped = store.read("height_class", tile.core).reshape(-1, *tile.grid.shape)
    names, parts = list(features.definitions), []
    left_out, unreadable = {}, dict[str, str]()
    for year, drawn in draw().groupby("year"):
        rows, cols = drawn["row"].to_numpy(), drawn["col"].to_numpy()
        step = list(store.axes["year"]).index(year)
        codes = mapped[step, rows - tile.core[0].start, cols - tile.core[1].start]
        points = drawn.assign(mapped_code=codes)[known := codes != NODATA]
        if len(points):
            values, skipped = features.at(tile.whole, year, rows[known], cols[known])
            parts.append(points := sample_table(points, values, names, tile.whole, Counter()))
            unreadable |= skipped
        left_out[str(year)] = len(drawn) - len(points)
    if parts:
        store_table(file, pd.concat(parts, ignore_index=True))
    summary = {"points": sum(map(len, parts)), "left_out": left_out, "unreadable": unreadable}
    return TileResult(summary=summary)


def _benchmark(
    year: int,
    files: Sequence[Location],
    features: Sequence[str],
    tall: Collection[str] | None,
    boosting: Boosting,
) -> dict[str, Any]:
    parts = [table[table["year"] == year] for table in map(read_stored, files)]
    points = pd.concat(parts) if parts else pd.DataFrame({"label": [], "mapped_code": []})
    crops = dict(sorted(Counter(points["label"]).items()))
    tall_crops = [crop for crop in crops if is_tall(crop, tall)]
    points["label"] = np.where(points["label"].isin(tall_crops), "tall", "short")
    mapped = [CROP_HEIGHTS.names[code] for code in points["mapped_code"]]
    both = points["label"].nunique() == 2
    return {
        "crops": crops,
        "tall": tall_crops,
        "map": height_report(points["label"], mapped),
        "local": held_out_report(fit_member(points, features, boosting)) if both else None,
    }
