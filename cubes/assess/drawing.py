"""Drawing samples from a map: blocks and then pixels, or pixels by class."""

import logging
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import rasterio
import shapely
from odc.geo.geobox import GeoBox

from cubes.areas import inside
from cubes.assess.frames import OUTSIDE, Blocks, rank_blocks, recode, windows
from cubes.assess.pixel_areas import PixelAreas
from cubes.cube.rasters import Raster
from cubes.errors import InputError
from cubes.geometry import (
    LONLAT,
    Window,
    bounds_of,
    centres,
    crs_of,
    move_points,
    move_shape,
    pixels_at,
)

log = logging.getLogger(__name__)

_NAMES = {1: ["all"], 2: ["high", "low"], 3: ["high", "medium", "low"]}


@dataclass(frozen=True)
class Source:
    """A map to draw from, on its own pixels."""

    raster: Raster
    grid: GeoBox
    area: shapely.Geometry | None
    """In the grid's CRS."""

    @property
    def outline(self) -> shapely.Geometry:
        extent = shapely.box(*bounds_of(self.grid))
        return extent if self.area is None else extent & self.area

    def within(self, grid: GeoBox) -> np.ndarray:
        held = inside(self.outline, grid)
        return np.ones(grid.shape, bool) if held is None else held

    def codes(self, window: Window) -> np.ndarray:
        grid = self.grid[window]
        return np.where(self.within(grid), self.raster.read_codes(grid), np.nan)


def tally_blocks(
    source: Source,
    blocks: Blocks,
    share_of: Callable[[GeoBox], np.ndarray],
    shares: Sequence[float],
) -> gpd.GeoDataFrame:
    """The frame's blocks by number, with `psu`, `stratum`, `area_km2` and `crop_km2`."""
    areas, ground, crop = PixelAreas(source.grid), np.zeros(len(blocks)), np.zeros(len(blocks))
    for window in windows(source.grid):
        if (held := source.within(source.grid[window])).any():
            km2 = areas.units(window)[held] * areas.unit
            numbers = blocks.numbers(source.grid, window)[held]
            ground += np.bincount(numbers, km2, len(blocks))
            crop += np.bincount(numbers, km2 * share_of(source.grid[window])[held], len(blocks))
    if not crop.any():
        raise InputError("The map shows none of the crop inside the area. Check --crop.")
    strata = rank_blocks(crop, shares)
    kept = np.flatnonzero((strata != OUTSIDE) & (ground > 0))
    kept = kept[np.argsort(strata[kept], kind="stable")]
    names = np.array(_NAMES.get(len(shares)) or [f"rank{n + 1}" for n in range(len(shares))])
    columns = {
        "psu": [f"B{number:0{len(str(len(blocks)))}d}" for number in kept],
        "stratum": names[strata[kept]],
        "area_km2": ground[kept],
        "crop_km2": crop[kept],
        "crop_share": crop[kept] / crop.sum(),
    }
    return gpd.GeoDataFrame(columns, index=kept, geometry=blocks.shapes(kept), crs=blocks.crs)


def draw_blocks(frame: pd.DataFrame, count: int, rng: np.random.Generator) -> pd.Series:
    """The inclusion probability of each drawn block, by its number."""
    drawn: dict[int, float] = {}
    for name, rows in frame.groupby("stratum", sort=False):
        if len(rows) < count:
            log.warning("The stratum %s has only %d blocks, so all are drawn.", name, len(rows))
        chosen = np.sort(rng.choice(rows.index, min(count, len(rows)), replace=False))
        drawn |= dict.fromkeys(chosen.tolist(), len(chosen) / len(rows))
    return pd.Series(drawn)


def draw_in_block(
    source: Source, grid: GeoBox, blocks: Blocks, number: int, count: int, rng: np.random.Generator
) -> pd.DataFrame:
    """Pixels of `grid` drawn from those whose centres lie in a block."""
    (shape,) = blocks.shapes(np.array([number]))
    west, south, east, north = move_shape(shape, blocks.crs, crs_of(grid)).bounds
    rows, cols = pixels_at(grid, np.array([west, east]), np.array([north, south]))
    top, left = max(0, rows.min() - 1), max(0, cols.min() - 1)
    around = np.s_[top : min(rows.max() + 2, grid.height), left : min(cols.max() + 2, grid.width)]

    def members(window: Window) -> np.ndarray:
        held = source.within(grid[window]) & (blocks.numbers(grid, window) == number)
        return np.where(held, 0, OUTSIDE)

    parts = list(windows(grid, around))
    pixels, km2 = count_pixels(grid, parts, members, 1)
    if not (total := int(pixels.sum())):
        raise InputError("A drawn block holds no pixel. Lower --pixel-size, or raise --block-size.")
    drawn = draw_pixels(parts, members, pixels, [min(count, total)], rng)
    return pd.DataFrame(
        {
            "ssu": range(1, len(drawn) + 1),
            **positions(grid, drawn),
            "inclusion_probability": len(drawn) / total,
            "psu_area_km2": km2[0],
            "pixels_in_psu": total,
        }
    )


def count_pixels(
    grid: GeoBox, parts: Sequence[Window], strata_of: Callable[[Window], np.ndarray], strata: int
) -> tuple[np.ndarray, np.ndarray]:
    """The pixels by (window, stratum), and each stratum's km2."""
    areas, pixels, km2 = PixelAreas(grid), [], np.zeros(strata)
    for window in parts:
        found = strata_of(window).ravel()
        pixels.append(np.bincount(found, minlength=strata)[:strata])
        km2 += np.bincount(found, areas.units(window).ravel(), strata)[:strata] * areas.unit
    return np.array(pixels), km2


def draw_pixels(
    parts: Sequence[Window],
    strata_of: Callable[[Window], np.ndarray],
    pixels: np.ndarray,
    sizes: Iterable[int],
    rng: np.random.Generator,
) -> pd.DataFrame:
    """A simple random sample of each stratum. Only windows that hold some are read again."""
    ends, rows = np.cumsum(pixels, axis=0), []
    ranks = [np.sort(rng.choice(ends[-1, n], size, replace=False)) for n, size in enumerate(sizes)]
    for window, start, end in zip(parts, ends - pixels, ends, strict=True):
        own = [r[(r >= start[n]) & (r < end[n])] - start[n] for n, r in enumerate(ranks)]
        if any(map(len, own)):
            found, corner = strata_of(window), [window[0].start, window[1].start]
            for n, chosen in enumerate(own):
                rows += [(n, *place) for place in np.argwhere(found == n)[chosen] + corner]
    return pd.DataFrame(sorted(rows), columns=["stratum", "row", "col"])


def positions(grid: GeoBox, pixels: pd.DataFrame) -> dict[str, np.ndarray]:
    x, y = centres(grid, pixels["row"].to_numpy(), pixels["col"].to_numpy())
    lon, lat = np.round(move_points(x, y, crs_of(grid), LONLAT), 8)
    return {"longitude": lon, "latitude": lat}


def class_strata(source: Source, names: Mapping[int, str] | None) -> dict[str, list[int]]:
    """The codes of each class that the map holds."""
    present: set[int] = set()
    for window in windows(source.grid):
        codes = pd.unique(source.codes(window).ravel())
        present |= {int(code) for code in codes if code == code and (not names or code in names)}
        if not names and len(present) >= OUTSIDE:
            break
    classes: dict[str, list[int]] = {}
    for code in sorted(present):
        classes.setdefault(names[code] if names else str(code), []).append(code)
    if not 0 < len(classes) < OUTSIDE:
        raise InputError(
            f"The map has {'too many' if classes else 'no'} classes inside the area; a design "
            f"takes 1 to {OUTSIDE - 1}. Check the map and --legend."
        )
    return classes


def strata_reader(
    source: Source, classes: Mapping[str, list[int]]
) -> Callable[[Window], np.ndarray]:
    lookup = {code: n for n, codes in enumerate(classes.values()) for code in codes}
    return lambda window: recode(source.codes(window), lookup)


def write_strata(grid: GeoBox, strata_of: Callable[[Window], np.ndarray], path: Path) -> None:
    profile = {"height": grid.height, "width": grid.width, "count": 1, "dtype": "uint8"}
    profile |= {"crs": crs_of(grid), "transform": grid.affine, "nodata": OUTSIDE}
    options = {"tiled": True, "compress": "deflate", "bigtiff": "if_safer"}
    with rasterio.open(path, "w", "GTiff", **profile, **options) as file:
        for window in windows(grid):
            file.write(strata_of(window), 1, window=rasterio.windows.Window.from_slices(*window))


def sample_size(shares: np.ndarray, accuracies: np.ndarray, error: float) -> int:
    """The units that give overall accuracy a standard `error`: Olofsson et al. (2014), Eq. 13.

    >>> sample_size(np.array([0.02, 0.015, 0.32, 0.645]), np.array([0.7, 0.6, 0.9, 0.95]), 0.01)
    641
    """
    return math.ceil((shares @ np.sqrt(accuracies * (1 - accuracies)) / error) ** 2 - 1e-9)


def allocate(total: int, weights: np.ndarray, least: int, available: np.ndarray) -> np.ndarray:
    """Units in proportion to `weights`, and then at least `least` where a stratum has them.

    Rare classes get theirs on top, since taking them from the others would cost the precision.
    """
    exact = total * weights / weights.sum()
    sizes = np.floor(exact).astype("int64")
    sizes[np.argsort(sizes - exact, kind="stable")[: total - sizes.sum()]] += 1
    return np.minimum(np.maximum(sizes, least), available)
