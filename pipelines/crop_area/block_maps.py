"""Training labels from block maps: roadside points and finer imagery (Li et al. 2023, 2.2, 2.5.1).

Only a small share of a block's pixels is kept for training. Those are drawn first, and only the
fine pixels under them are classified, which gives the same labels for a fraction of the work.
"""

import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated, Any

import numpy as np
import pandas as pd
import shapely
from affine import Affine
from odc.geo.geobox import GeoBox
from pydantic import Field

from cubes.cells import Cells
from cubes.compute.tiles import Tiling
from cubes.cube.grid import GridSettings, choose_grid
from cubes.cube.headers import complete_headers
from cubes.cube.imagery import Imagery
from cubes.cube.packing import encoding_of
from cubes.cube.rasters import Raster
from cubes.cube.selection import default_bands, select_bands
from cubes.errors import InputError, listing
from cubes.files.storage import Location
from cubes.geometry import LONLAT, centres, crs_of, move_shape, pixel_metres, pixels_at
from cubes.labels.class_maps import NO_GROUP
from cubes.labels.picking import lottery
from cubes.models.boosting import Boosting, Trees, class_objective, fit_booster
from cubes.settings import Settings
from cubes.stages.inputs import ImagerySource, LabelSource, VectorFile
from cubes.stages.job import Job
from cubes.stages.labels import Pixels, plan_labels
from cubes.stages.plan import Plan, imagery_of, read_stored, store_table
from cubes.stages.planning import Unreadable
from pipelines.crop_area.surveys import OTHER, as_crops, read_polygons, surveyed_blocks

log = logging.getLogger(__name__)

_FINE_WINDOW = 384  # Fine pixels a side, read through all dates at once.
_BATCH = 4096  # Fine pixels whose features are held at a time.
_MOST_PARTS = 16
_MODEL = Boosting(trees=40, depth=4, learning_rate=0.3)


class BlockMaps(Settings):
    """Map each block from the labels in it, and train on those maps."""

    imagery: ImagerySource | None = None
    """Finer imagery of the blocks, used together with the run's own."""
    blocks: VectorFile | None = None
    """Their outlines. By default the surveyed blocks of the frame."""
    cover: Annotated[float, Field(gt=0, le=1)] = 0.5
    """The share of a pixel that a crop must cover."""
    rate: Annotated[float, Field(gt=0, le=1)] = 0.01
    """The share of each block's pixels that is trained on."""


def plan_block_maps(plan: Plan, labels: LabelSource, settings: BlockMaps) -> Plan:
    """Add the blocks, their imagery, and the labels on a grid that fine."""
    if labels.is_raster:
        raise InputError("`block_maps` are trained on points or polygons, not on a raster.")
    shapes = surveyed_blocks(plan)
    if settings.blocks:
        shapes = dict(read_polygons(plan, settings.blocks).rows.geometry.rename(str))
    if not shapes:
        raise InputError(
            "The frame names no blocks. Give their outlines as `block_maps: {blocks}`."
        )
    parts, bands = 1, []
    if source := settings.imagery:
        area = move_shape(shapely.union_all(list(shapes.values())), crs_of(plan.grid), LONLAT)
        scenes, _ = source.find(area, plan.period)
        bands = list(default_bands(scenes))
        scenes = select_bands(scenes, bands, source.clouds, source.reader)
        scenes = complete_headers(
            scenes, source.reader, Unreadable(source.max_unreadable).add_scene
        )
        own = choose_grid([min(imagery_of(scenes, bands, source).grids)], None, GridSettings())
        parts = min(_MOST_PARTS, math.ceil(pixel_metres(plan.grid) / pixel_metres(own) - 0.01))
        plan = plan.adding(rasters={"block_imagery": Raster(tuple(scenes), source.reader)})
    fine = Tiling(_subdivided(plan.grid, parts), plan.tiling.size * parts)
    plan = replace(plan_labels(replace(plan, tiling=fine), labels, Cells()), tiling=plan.tiling)
    table = pd.DataFrame({"name": shapes.keys(), "shape": [s.wkb for s in shapes.values()]})
    notes = {"block_maps": {"parts": parts, "bands": bands}}
    return plan.adding(tables={"mapped_blocks": table}, notes=notes)


def block_pixels(
    job: Job, settings: BlockMaps, crops: Sequence[str], seed: int
) -> tuple[dict[str, Pixels], dict[str, Any]]:
    """The stage `labels`, a task per block: the way to each tile's pixels, and what was mapped."""
    plan, fine = job.plan, None
    parts, blocks = plan.notes["block_maps"]["parts"], plan.tables["mapped_blocks"]
    if settings.imagery:
        scenes, bands = plan.rasters["block_imagery"].scenes, plan.notes["block_maps"]["bands"]
        fine = imagery_of(scenes, bands, settings.imagery)
    points = plan.tables["labels"].assign(label=lambda table: as_crops(table["label"], crops))
    x, y = centres(_subdivided(plan.grid, parts), points["row"].values, points["col"].values)

    def file(key: str) -> Location:
        return job.work / "block-maps" / f"{key}.parquet"

    def work_for(key: str) -> Any:
        shape = shapely.from_wkb(blocks["shape"].iloc[int(key)])
        grid = plan.grid[_window(plan.grid, shape)]
        stack = _Stack(plan.grid, parts, plan.imagery.touching(grid), fine and fine.touching(grid))
        own = points[shapely.intersects_xy(shape, x, y)]
        return partial(_map_block, stack, shape, own, crops, settings, seed, plan.tiling, file(key))

    results = job.runner.map("labels.blocks", map(str, range(len(blocks))), work_for)
    if bare := [blocks["name"].iloc[int(key)] for key, r in results.items() if not r["points"]]:
        log.warning("No block map of %s, where the labels have under two classes.", listing(bare))
    files: dict[str, list[Location]] = {}
    for key, result in results.items():
        for tile in set(result["tiles"]).intersection(plan.tiles):
            files.setdefault(tile, []).append(file(key))
    if not files:
        raise InputError("The block maps give no pixel. Label more, or raise `block_maps: {rate}`.")
    year = min(plan.seasons)
    pixels: dict[str, Pixels] = {
        key: partial(_of_tile, found, plan.tiling.tile(key).core, year)
        for key, found in files.items()
    }
    counts = {name: sum(r[name] for r in results.values()) for name in ("points", "pixels")}
    return pixels, {"blocks": len(blocks) - len(bare), **counts}


def with_ratios(bands: np.ndarray) -> np.ndarray:
    """Bands (band, day, pixel) and the normalised ratio of every two, as (feature, pixel).

    >>> with_ratios(np.array([[[3.0]], [[1.0]]])).ravel().tolist()
    [3.0, 1.0, 0.5]
    """
    first, second = (bands[index] for index in np.triu_indices(len(bands), 1))
    with np.errstate(divide="ignore", invalid="ignore"):
        values = np.concatenate([bands, (first - second) / (first + second)])
    return np.where(np.isinf(values), np.nan, values).reshape(-1, bands.shape[-1])


def label_by_cover(covers: np.ndarray, crops: Sequence[str], least: float) -> np.ndarray:
    """The crop with the most cover (crop, pixel), if that is at least `least`."""
    names = np.array(crops, object)[covers.argmax(axis=0)]
    return np.where(covers.max(axis=0) >= least, names, OTHER)


@dataclass(frozen=True)
class _Stack:
    """Both imageries over one block. The run's pixels are cut into `parts` a side."""

    grid: GeoBox
    parts: int
    own: Imagery
    fine: Imagery | None

    def features(self, rows: np.ndarray, cols: np.ndarray) -> Iterator[tuple[Any, np.ndarray]]:
        """Batches of fine pixels: which of them, and their features (feature, pixel)."""
        places = pd.DataFrame({"row": rows, "col": cols}) // _FINE_WINDOW
        for chosen in places.groupby(["row", "col"]).indices.values():
            down, across = rows[chosen], cols[chosen]
            read = [_read(self.own, self.grid, down // self.parts, across // self.parts)]
            if self.fine:
                read.append(_read(self.fine, _subdivided(self.grid, self.parts), down, across))
            for start in range(0, len(chosen), _BATCH):
                batch = slice(start, start + _BATCH)
                yield chosen[batch], np.concatenate([with_ratios(b[..., batch]) for b in read])


def _read(imagery: Imagery, grid: GeoBox, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    """Physical values (band, day, pixel)."""
    window = grid[rows.min() : rows.max() + 1, cols.min() : cols.max() + 1]
    rows, cols, wanted = rows - rows.min(), cols - cols.min(), np.zeros(window.shape, bool)
    wanted[rows, cols] = True
    cube, bands = imagery.read(window, wanted), []
    for name in imagery.bands:
        (scale, offset, fill), stored = encoding_of(cube[name]), cube[name].values[:, rows, cols]
        bands.append(np.where(stored == fill, np.nan, stored * scale + offset).astype("float32"))
    return np.array(bands)


def _map_block(
    stack: _Stack,
    shape: shapely.Geometry,
    points: pd.DataFrame,
    crops: Sequence[str],
    settings: BlockMaps,
    seed: int,
    tiling: Tiling,
    file: Location,
) -> dict[str, Any]:
    if points["label"].nunique() < 2 or not stack.own.days:
        return {"points": 0, "pixels": 0, "tiles": []}
    models = _fit(stack, points.sort_values(["row", "col", "label"]), crops)
    rows, cols = _draw(stack.grid, shape, settings.rate, seed)
    down, across = np.divmod(np.arange(stack.parts**2), stack.parts)
    fine = (
        (rows[:, None] * stack.parts + down).ravel(),
        (cols[:, None] * stack.parts + across).ravel(),
    )
    is_crop = np.zeros((len(crops), len(fine[0])), bool)
    for chosen, values in stack.features(*fine):
        for number, trees in models.items():
            is_crop[number, chosen] = trees.margins(values)[0] > 0
    covers = is_crop.reshape(len(crops), len(rows), len(down)).mean(axis=2)
    labels = label_by_cover(covers, crops, settings.cover)
    store_table(file, pd.DataFrame({"row": rows, "col": cols, "label": labels}))
    tiles = sorted(set(map(tiling.key, rows // tiling.size, cols // tiling.size)))
    return {"points": len(points), "pixels": len(rows), "tiles": tiles}


def _fit(stack: _Stack, points: pd.DataFrame, crops: Sequence[str]) -> dict[int, Trees]:
    """A model for each crop that the block's points show, by the crop's number."""
    order, values = zip(*stack.features(points["row"].values, points["col"].values), strict=True)
    features, labels = np.hstack(values).T, points["label"].to_numpy()[np.concatenate(order)]
    options = class_objective(2) | {"min_child_weight": 0.1}  # A crop may have a few points only.
    return {
        number: Trees.of(fit_booster(features, labels == crop, _MODEL, options))
        for number, crop in enumerate(crops)
        if crop in labels
    }


def _draw(grid: GeoBox, shape: shapely.Geometry, rate: float, seed: int) -> tuple[Any, Any]:
    rows, cols = np.ogrid[_window(grid, shape)]
    down, across = np.nonzero(lottery(rows, cols, seed) < rate)
    rows, cols = rows[down, 0], cols[0, across]
    held = shapely.intersects_xy(shape, *centres(grid, rows, cols))
    return rows[held], cols[held]


def _window(grid: GeoBox, shape: shapely.Geometry) -> tuple[slice, slice]:
    west, south, east, north = shape.bounds
    corners = pixels_at(grid, np.array([west, east]), np.array([north, south]))
    rows, cols = (
        np.clip(ends, 0, side - 1) for ends, side in zip(corners, grid.shape, strict=True)
    )
    return np.s_[rows.min() : rows.max() + 1, cols.min() : cols.max() + 1]


def _subdivided(grid: GeoBox, parts: int) -> GeoBox:
    shape = grid.height * parts, grid.width * parts
    return GeoBox(shape, grid.affine @ Affine.scale(1 / parts), grid.crs)


def _of_tile(files: Sequence[Location], core: tuple[slice, slice], year: int) -> pd.DataFrame:
    table, (rows, cols) = pd.concat(map(read_stored, files)), core
    held = table["row"].between(rows.start, rows.stop - 1) & table["col"].between(
        cols.start, cols.stop - 1
    )
    return table[held].drop_duplicates(["row", "col"]).assign(year=year, group=NO_GROUP)
