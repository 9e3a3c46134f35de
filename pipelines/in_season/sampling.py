"""The stage `sample`: every pixel's whole seasons, and the labels that lie in each pixel."""

import logging
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from cubes.cells import Cells
from cubes.compute.runner import TileResult
from cubes.compute.tiles import Tile
from cubes.cube.imagery import Imagery
from cubes.cube.resampling import samples_per_side, supersample
from cubes.errors import InputError
from cubes.files.storage import Location
from cubes.labels.class_maps import ClassMap
from cubes.labels.cropland import CROPLAND_CODES, Cropland
from cubes.labels.picking import lottery
from cubes.labels.sampling import require_samples
from cubes.models.census import require_classes
from cubes.models.phenology import Profile
from cubes.seasons import Period
from cubes.stages.ancillary import cropland_of
from cubes.stages.cells import cells_of
from cubes.stages.job import Job
from cubes.stages.labels import class_maps
from cubes.stages.plan import store_table
from pipelines.in_season.observations import read_steps, regions_on
from pipelines.in_season.settings import SeasonSettings

log = logging.getLogger(__name__)

_LEAST_SEEN = 0.25  # The share of its steps in which a pixel must be clear to be trained on.
_HELD = 0.3
_LARGEST_BLOCK = 64  # Pixels a side of the blocks held out from a raster.
_BATCH_PIXELS, _MOST_BATCHES = 2_000_000, 256


@dataclass(frozen=True)
class Piece:
    """One season of one tile, stored as up to three tables.

    `series` has every pixel's cleaned steps. `labelled` has the raw steps of those with labels,
    and `counts` how much of each class lies in each of its rows.
    """

    folder: Location
    name: str
    year: int
    pixels: int = 0
    labelled: int = 0

    def file(self, table: str) -> Location:
        return self.folder / table / f"{self.name}.parquet"


@dataclass(frozen=True)
class Seasons:
    """Where a run's pixel-seasons are stored. Holds none of them."""

    profile: Profile
    cells: Cells | None
    pieces: Sequence[Piece]
    classes: tuple[str, ...]
    metrics: dict[str, Any]


def batches(pieces: Sequence[Piece]) -> dict[str, Sequence[Piece]]:
    """Pieces dealt into tasks, few enough for the driver to add up their results."""
    count = min(len(pieces), _MOST_BATCHES, 1 + sum(p.pixels for p in pieces) // _BATCH_PIXELS)
    return {f"{n:03d}": pieces[n::count] for n in range(count)}


def steps_in(table: pd.DataFrame) -> np.ndarray:
    """A table's series as (pixel, step)."""
    return table.filter(regex=r"^s\d+$").to_numpy("float32")


def step_table(series: np.ndarray, **columns: Any) -> pd.DataFrame:
    names = [f"s{step}" for step in range(series.shape[1])]
    return pd.concat([pd.DataFrame(columns), pd.DataFrame(series, columns=names)], axis=1)


def sample_seasons(job: Job, settings: SeasonSettings) -> Seasons:
    """Read the whole seasons once, for all the passes of clustering and labelling."""
    plan, source, folder = job.plan, settings.labels, job.work / "seasons"
    assert source is not None
    profile = Profile.parse(plan.notes["profile"])
    seasons = {year: plan.seasons[year] for year in plan.notes["whole_seasons"]}
    cells = settings.cells and cells_of(plan, settings.cells)
    cropland = cropland_of(plan, settings.cropland)
    maps, points = {}, {}
    if source.is_raster:
        maps = _crop_maps(class_maps(plan, source, Cells()), settings)
    else:
        table = plan.tables["labels"]
        points = plan.tiling.deal(table)
    fine = samples_per_side(plan.rasters["labels"], plan.grid) if maps else 1

    def work_for(tile: Tile) -> Any:
        near = {y: replace(m, raster=m.raster.touching(tile.grid)) for y, m in maps.items()}
        labels = _Labels(near, fine, points.get(tile.key), settings.model.seed)
        imagery, mask = plan.imagery.touching(tile.grid), cropland and cropland.touching(tile.grid)
        return partial(_sample, tile, profile, imagery, seasons, labels, cells, mask, folder)

    pieces, counted = [], Counter[str]()
    for result in job.map_tiles("sample", work_for).values():
        pieces += [Piece(folder, *entry) for entry in result["pieces"]]
        counted.update(result["classes"])
    if not pieces:
        raise InputError("No pixel is clear in a quarter of a season. Check `time` and `cropland`.")
    dropped = Counter(plan.notes.get("labels_dropped", {}))
    if points:
        dropped["seldom clear or outside `cropland`"] = len(table) - counted.total()
    require_samples(counted.total(), dropped)
    if "0" in counted and source.is_raster and source.legend is None:
        log.warning("The labels' code 0 is mapped as a class. If it is none, give a `legend`.")
    samples = dict(sorted(counted.items()))
    metrics = {"samples": samples, "samples_per_pixel": fine**2, "dropped": dict(+dropped)}
    return Seasons(profile, cells, pieces, require_classes(counted).names, metrics)


def _crop_maps(maps: dict[int, ClassMap], settings: SeasonSettings) -> dict[int, ClassMap]:
    """Of the Cropland Data Layer only the crops count, as in the paper."""
    assert settings.labels is not None
    legend = settings.labels.legend or next(iter(maps.values())).raster.sensor
    if legend != "cdl":
        return maps
    if not settings.cropland:
        log.warning("Only the CDL's crops are classes. Give `cropland`, or all land gets a crop.")
    crops = set(CROPLAND_CODES["cdl"])
    return {
        year: replace(m, names={c: name for c, name in (m.names or {}).items() if c in crops})
        for year, m in maps.items()
    }


@dataclass(frozen=True)
class _Labels:
    """A tile's labels: rasters by season, or else picked pixels."""

    maps: Mapping[int, ClassMap]
    fine: int
    """How many times a raster is read along the side of a pixel."""
    points: pd.DataFrame | None
    seed: int

    def of(self, tile: Tile, year: int) -> tuple[pd.DataFrame, pd.DataFrame] | None:
        """Units with their `pixel`, `held` and one `label`; and each `unit`'s `count` by class."""
        if year in self.maps:
            return self._of_raster(tile, year)
        if self.points is None:
            return None
        own = self.points[self.points["year"] == year].reset_index(drop=True)
        down, across = own["row"] - tile.core[0].start, own["col"] - tile.core[1].start
        units = own[["held", "label"]].assign(pixel=down * tile.grid.width + across)
        return units, own[["label"]].assign(unit=own.index, count=1)

    def _of_raster(self, tile: Tile, year: int) -> tuple[pd.DataFrame, pd.DataFrame]:
        labels, parts, drawn = self.maps[year], [], []
        rows, cols = _places(tile)
        # One of the fine pixels stands for each pixel where a sample can have only one class.
        chosen = (lottery(rows, cols, year, self.seed, 1) * self.fine**2).astype("int64")
        for strip, values in supersample(labels.raster, tile.grid, self.fine):
            codes = values.reshape(-1, self.fine**2)
            pixels = strip.start * tile.grid.width + np.arange(len(codes))
            drawn.append(codes[np.arange(len(codes)), chosen[pixels]])
            fine = pd.DataFrame({"pixel": pixels.repeat(self.fine**2), "code": codes.ravel()})
            parts.append(fine.value_counts(sort=False).reset_index())
        counts = pd.concat(parts, ignore_index=True)
        if (fractions := counts["code"][counts["code"] % 1 > 0]).size:
            raise InputError(f"The labels hold {fractions.iloc[0]:g}, which is no class code.")
        names = labels.names or {code: str(int(code)) for code in counts["code"].unique()}
        counts = counts.assign(label=counts["code"].map(names)).dropna(subset="label")
        pixel, unit = np.unique(counts["pixel"], return_inverse=True)
        side = min(_LARGEST_BLOCK, max(1, min(tile.whole.shape) // 6))
        held = lottery(rows[pixel] // side, cols[pixel] // side, self.seed, 2) < _HELD
        label = pd.Series(np.concatenate(drawn)[pixel]).map(names).astype(object).fillna("")
        units = pd.DataFrame({"pixel": pixel, "held": held, "label": label})
        return units, counts[["label", "count"]].assign(unit=unit)


def _places(tile: Tile) -> np.ndarray:
    """The row and column of each of a tile's pixels on the whole grid."""
    return np.mgrid[tile.core].reshape(2, -1)


def _sample(
    tile: Tile,
    profile: Profile,
    imagery: Imagery,
    seasons: Mapping[int, Period],
    labels: _Labels,
    cells: Cells | None,
    cropland: Cropland | None,
    folder: Location,
) -> TileResult:
    wanted, regions = cropland.read(tile.grid) if cropland else None, regions_on(cells, tile.grid)
    pieces, classes, unreadable = [], Counter[str](), dict[str, str]()
    for year, part in seasons.items():
        cube = imagery.during(part).read(tile.grid, wanted)
        raw = read_steps(profile, cube, year, None)
        piece = Piece(folder, f"{tile.key}-{year}", year)
        unreadable |= cube.attrs["unreadable"]
        del cube
        usable = (~np.isnan(raw)).sum(axis=0) >= _LEAST_SEEN * profile.count
        if not usable.any():
            continue
        tickets, labelled = lottery(*_places(tile), year, labels.seed), 0
        series = step_table(profile.whole(raw[:, usable]), ticket=tickets[usable])
        store_table(piece.file("series"), series)
        del series
        if found := labels.of(tile, year):
            units, counts = _only(*found, usable[found[0]["pixel"]])
            pixel, labelled = units["pixel"].to_numpy(), len(units)
            columns = {name: units[name].to_numpy() for name in ("held", "label")}
            columns |= {"ticket": tickets[pixel], "region": np.asarray(regions[pixel])}
            down, across = (np.ravel(axis)[pixel] // _LARGEST_BLOCK for axis in _places(tile))
            columns["block"] = down << 32 | across  # For tuning.
            store_table(piece.file("labelled"), step_table(raw[:, pixel].T, **columns))
            store_table(piece.file("counts"), counts)
            classes.update(counts.groupby("label")["count"].sum().to_dict())
        pieces.append([piece.name, year, int(usable.sum()), labelled])
    return TileResult(summary={"pieces": pieces, "classes": classes, "unreadable": unreadable})


def _only(
    units: pd.DataFrame, counts: pd.DataFrame, keep: np.ndarray
) -> tuple[pd.DataFrame, pd.DataFrame]:
    counts = counts[keep[counts["unit"]]]
    return units[keep], counts.assign(unit=(np.cumsum(keep) - 1)[counts["unit"]])
