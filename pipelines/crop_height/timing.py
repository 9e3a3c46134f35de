"""The stage `classify`, and from its counts each cell's peak month or why it is skipped."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from dateutil.relativedelta import relativedelta

from cubes.cells import Cells
from cubes.compute.runner import TileResult
from cubes.compute.tiles import Tile
from cubes.files.storage import Location
from cubes.geometry import LONLAT, centres, crs_of, move_points
from cubes.labels.lidar.filters import Sieve, filter_report
from cubes.labels.lidar.timing import peak_month, second_peak
from cubes.models.shots import CLASSES, SHORT, TALL, TREE, ShotModel
from cubes.seasons import Period, parse_time
from cubes.stages.features import SeasonFeatures
from cubes.stages.job import Job
from cubes.stages.plan import Plan, read_stored, store_table
from pipelines.crop_height.hemispheres import Hemispheres
from pipelines.crop_height.screening import Screened
from pipelines.crop_height.settings import HeightCells

Counts = dict[str, dict[str, list[int]]]
"""By cell and by month as YYYY-MM, the shots of each of `CLASSES`."""


@dataclass(frozen=True)
class Classified:
    """Where the confidently classified shots are stored, and how many there are."""

    files: Mapping[str, Location]
    by_tile: Mapping[str, Counts]
    counts: Counts
    filters: dict[str, Any]

    @property
    def totals(self) -> dict[str, int]:
        rows = [row for months in self.counts.values() for row in months.values()]
        return {name: sum(row[code] for row in rows) for code, name in enumerate(CLASSES)}


@dataclass(frozen=True)
class Peak:
    """A cell's season of tall crops."""

    cell: str
    season: int = 1
    """2 for the lower of two peaks."""
    month: int | None = None
    tall_share: float | None = None
    """Of the month's short and tall shots, over all years."""
    cropland_share: float | None = None
    skipped: str | None = None
    """Why it is not mapped."""
    months: Mapping[int, list[int]] = field(default_factory=dict)
    """The shots of each class by month, over all years."""

    def window(self, year: int, features: SeasonFeatures) -> list[str]:
        """The three months around the peak of a season, as YYYY-MM, even where they leave it."""
        assert self.month is not None
        late = f"{self.month:02d}-15" < features.season_start
        middle = pd.Period(year=year + late, month=self.month, freq="M")
        return [str(middle + step) for step in (-1, 0, 1)]


def shot_period(plan: Plan) -> Period:
    """The time to map, and a month beyond each season's edge, which a window may cross."""
    features, month = Hemispheres.planned(plan), relativedelta(months=1)
    edges = {features.side(south).season_start for south in (False, True)}
    start, end = plan.period.start, plan.period.end
    return Period(
        start - month if f"{start:%m-%d}" in edges else start,
        end + month if f"{end:%m-%d}" in edges else end,
    )


def classify_shots(
    job: Job, screened: Screened, model: ShotModel, confidence: float | None, cells: Cells
) -> Classified:
    """Give each shot its class, and drop those of too little `confidence`."""
    files = {key: job.work / "classified" / f"{key}.parquet" for key in screened.files}

    def work_for(tile: Tile) -> Any:
        own = (screened.files[tile.key], files[tile.key])
        return partial(_classify, tile, *own, model, confidence, cells)

    results = job.map_tiles("classify", work_for, keys=files)
    counts: Counts = defaultdict(dict)
    for result in results.values():
        for cell, months in result["counts"].items():
            for month, row in months.items():
                counts[cell][month] = np.add(counts[cell].get(month, 0), row).tolist()
    report = filter_report((result["filters"] for result in results.values()), {})
    return Classified(files, {k: r["counts"] for k, r in results.items()}, dict(counts), report)


def _classify(
    tile: Tile,
    source: Location,
    file: Location,
    model: ShotModel,
    least: float | None,
    cells: Cells,
) -> TileResult:
    shots = read_stored(source)
    codes, confidence = model.classify(shots)
    # By its pixel's centre, as the sample that a shot becomes.
    x, y = centres(tile.whole, shots["row"].to_numpy(), shots["col"].to_numpy())
    numbers = pd.Series(cells.number(*move_points(x, y, crs_of(tile.whole), LONLAT)))
    sieve = Sieve(
        shots[["shot_number", "row", "col"]].assign(
            code=codes,
            cell=numbers.map({number: cells.name(number) for number in set(numbers)}),
            month=shots["time"].to_numpy().astype("datetime64[M]").astype(str),
        )
    )
    if least is not None:
        sieve.keep("confidence", confidence >= least)
    store_table(file, sieve.shots)
    counts: Counts = defaultdict(dict)
    for (cell, month), own in sieve.shots.groupby(["cell", "month"]):
        counts[cell][month] = np.bincount(own["code"], minlength=len(CLASSES)).tolist()
    return TileResult(summary={"counts": counts, "filters": sieve.counts})


def find_peaks(
    job: Job, counts: Counts, cropland: Mapping[str, float], cells: HeightCells, *, second: bool
) -> list[Peak]:
    """The peak of every cell of the area, and the `second` of those that have two."""
    features, outline = Hemispheres.planned(job.plan), job.plan.outline
    names = {*cells.overlapping(outline), *counts.keys() & cells.covering(outline.bounds)}
    peaks = []
    for name in sorted(names):
        months = _pooled(counts.get(name, {}), features.side(is_south(name)).seasons)
        peaks += peaks_of(name, months, cropland.get(name), cells)[: 2 if second else 1]
    return peaks


def is_south(cell: str) -> bool:
    return cell.startswith("S")


def _pooled(counts: Mapping[str, list[int]], seasons: Mapping[int, Period]) -> dict[int, list[int]]:
    """Counts by month of the year, without the months that were read only to fill a window."""
    months: dict[int, list[int]] = {}
    for text, row in counts.items():
        month = parse_time(text)
        if any((month & part).days for part in seasons.values()):
            months[month.start.month] = np.add(months.get(month.start.month, 0), row).tolist()
    return dict(sorted(months.items()))


def peaks_of(
    cell: str, months: Mapping[int, list[int]], cropland: float | None, cells: HeightCells
) -> list[Peak]:
    """A cell's main peak, whether or not it is mapped, and then a second if one is to be."""
    crops = {month: row[SHORT] + row[TALL] for month, row in months.items()}
    shares = {
        m: months[m][TALL] / count for m, count in crops.items() if count >= cells.min_samples
    }
    month = cells.month or peak_month(shares)
    share, skipped = shares.get(month or 0), None
    if cropland is not None and cropland < cells.min_cropland:
        skipped = f"cropland is {cropland:.1%} of it, under {100 * cells.min_cropland:g}%"
    elif share is None:
        when = f"month {month}" if month else "every month"
        skipped = f"it has fewer than {cells.min_samples} usable shots in {when}"
    elif share < cells.min_tall:
        skipped = f"tall shots are {share:.1%} in its peak month, under {100 * cells.min_tall:g}%"
    peaks = [Peak(cell, 1, month, share, cropland, skipped, months)]
    other = second_peak(shares, month) if month and not skipped else None
    if other and shares[other] >= cells.min_tall:
        peaks.append(Peak(cell, 2, other, shares[other], cropland, None, months))
    return peaks


def tree_share(peak: Peak) -> float | None:
    """Of all the shots of the peak month."""
    row = peak.months.get(peak.month or 0)
    return row[TREE] / sum(row) if row else None
