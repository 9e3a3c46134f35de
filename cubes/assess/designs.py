"""Designing a survey, and writing its strata, frame and field sheet."""

import os
import tempfile
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import geopandas as gpd
import numpy as np
import pandas as pd
import rasterio
from affine import Affine
from odc.geo.geobox import GeoBox
from pydantic import Field

from cubes.areas import read_area
from cubes.assess import drawing
from cubes.assess.drawing import Source
from cubes.assess.frames import Blocks, windows
from cubes.assess.pixel_areas import PixelAreas
from cubes.assess.statistics import name_key
from cubes.cube.grid import GridSettings, choose_grid
from cubes.cube.rasters import Raster
from cubes.cube.reading import Reader
from cubes.errors import InputError, listing, suggest
from cubes.files.storage import locate
from cubes.files.writing import write_csv
from cubes.geometry import LONLAT, crs_of, move_shape, pixel_metres
from cubes.labels.codes import read_codes
from cubes.settings import Settings

MOST_UNITS = 1_000_000

_FILES = ("sample.csv", "sample.gpkg", "strata.csv", "frame.gpkg", "frame.tif")
_Share = Annotated[float, Field(gt=0, lt=1)]


class TwoStage(Settings):
    """Blocks ranked by an indicator map, and pixels within them."""

    crop: list[str] | None = None
    block_size: Annotated[float, Field(gt=0)] = 10_000
    shares: Annotated[list[Annotated[float, Field(gt=0)]], Field(min_length=1, max_length=50)] = [  # noqa: RUF012
        50,
        30,
        15,
    ]
    blocks: Annotated[int, Field(ge=2, le=10_000)] = 15
    pixels: Annotated[int, Field(ge=1, le=10_000)] = 10
    pixel_size: Annotated[float, Field(ge=0.1)] | None = None


class OneStage(Settings):
    """Pixels by mapped class."""

    target_se: _Share = 0.01
    users_accuracy: dict[str, _Share] = {}  # noqa: RUF012
    min_per_class: Annotated[int, Field(ge=2, le=MOST_UNITS)] = 50


def design(
    path: str | os.PathLike[str],
    output: str | os.PathLike[str],
    *,
    one_stage: bool = False,
    legend: str | os.PathLike[str] | Mapping[Any, Any] | None = None,
    area: Any = None,
    seed: int = 0,
    overwrite: bool = False,
    **options: Any,
) -> pd.DataFrame:
    """Draw a probability sample from a map, write its files, and give its strata.

    Parameters
    ----------
    path
        A raster of classes, or for two stages also one of the crop's share from 0 to 1.
    output
        The folder for `strata.csv`, the field sheet (`sample.csv`, `sample.gpkg`) and the frame.
    one_stage
        Draw pixels by class. By default blocks are drawn and then pixels (Li et al. 2023, 2.1).
    legend, area
        As for `read_labels`. A map that cropcubes wrote needs no legend.
    overwrite
        Replace an earlier design in that folder, with whatever has been filled in.
    **options
        For two stages: `crop`, the classes that rank the blocks; `block_size` (10,000 m); `shares`
        of the crop per stratum ([50, 30, 15] percent); `blocks` per stratum (15); `pixels` per
        block (10); and `pixel_size` in metres (the map's).
        For one: `target_se` of overall accuracy (0.01); the expected `users_accuracy` (0.8), as a
        number or by class with "*" for the rest; and `min_per_class` (50).
    """
    settings, folder = _settings(one_stage, options), locate(output)
    if not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"The seed is a whole number from 0, not {seed!r}.")
    if folder.exists() and not folder.is_folder():
        raise InputError(f"The output {folder} is a file. Name a folder.")
    if locate(path) in [folder / name for name in _FILES]:
        raise InputError(f"A design in {folder} would replace its own map. Choose another output.")
    if (taken := [name for name in _FILES if (folder / name).exists()]) and not overwrite:
        raise InputError(
            f"{folder} already holds {listing(taken)}, which may have been filled in. Choose "
            "another output, or replace them with --overwrite (`overwrite=True` in Python)."
        )
    source, rng = _source(path, area), np.random.default_rng(seed)
    names = _own_legend(path) if legend is None else read_codes(legend)
    with tempfile.TemporaryDirectory(prefix="cropcubes-") as scratch:
        if isinstance(settings, OneStage):
            strata, sheet = _one_stage(source, names, settings, rng, Path(scratch))
        else:
            strata, sheet = _two_stage(source, names, settings, rng, Path(scratch))
        sheet.insert(0, "unit", range(1, len(sheet) + 1))
        after = sheet.columns.get_loc("latitude") + 1
        sheet.insert(after, "reference_class", "")
        sheet.insert(after + 1, "pure", "")
        points = gpd.points_from_xy(sheet["longitude"], sheet["latitude"], crs=LONLAT)
        gpd.GeoDataFrame(sheet, geometry=points).to_file(Path(scratch, "sample.gpkg"))
        write_csv(sheet, Path(scratch, "sample.csv"))
        write_csv(strata, Path(scratch, "strata.csv"))
        for file in Path(scratch).iterdir():
            (folder / file.name).upload(file)
    return strata


def _settings(one_stage: bool, options: dict[str, Any]) -> OneStage | TwoStage:
    kind, other = (OneStage, TwoStage) if one_stage else (TwoStage, OneStage)
    if foreign := [key for key in options if key in other.model_fields]:
        flag, fits = foreign[0].replace("_", "-"), "without" if one_stage else "with"
        raise InputError(f"--{flag} only applies {fits} --one-stage. Change one of them.")
    if isinstance(options.get("crop"), str | int):
        options["crop"] = [options["crop"]]
    if isinstance(options.get("users_accuracy"), int | float):
        options["users_accuracy"] = {"*": options["users_accuracy"]}
    return kind.parse(options)


def _source(path: Any, area: Any) -> Source:
    raster, shape = Raster.from_file(path, Reader()), None if area is None else read_area(area)
    whole = choose_grid(raster.grids, None, GridSettings())
    source = Source(raster, whole, shape and move_shape(shape, LONLAT, crs_of(whole)))
    if not source.outline.area > 0:
        raise InputError(f"The area does not overlap {locate(path)}. Check both.")
    if shape is None:
        return source
    grid = choose_grid(
        raster.grids, move_shape(source.outline, crs_of(whole), LONLAT), GridSettings()
    )
    return Source(raster, grid, source.outline)


def _own_legend(path: Any) -> dict[int, str] | None:
    """The classes that a file on this disk names in CF's way."""
    if not locate(path).is_local:
        return None
    with rasterio.open(locate(path).url) as file:
        tags = file.tags(1)
    codes, names = (tags.get(key, "").split() for key in ("flag_values", "flag_meanings"))
    is_usable = codes and len(codes) == len(names) and all(code.isdecimal() for code in codes)
    return dict(zip(map(int, codes), names, strict=True)) if is_usable else None


def _two_stage(
    source: Source,
    names: Mapping[int, str] | None,
    settings: TwoStage,
    rng: np.random.Generator,
    folder: Path,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    size, grid = settings.block_size, _unit_grid(source.grid, settings.pixel_size)
    if size < 2 * (pixel := max(pixel_metres(source.grid), pixel_metres(grid))):
        raise InputError(f"--block-size is in metres, and must span two pixels of {pixel:g} m.")
    shares = np.array(settings.shares) / (1 if sum(settings.shares) < 1 + 1e-9 else 100)
    if shares.sum() > 1 + 1e-9:
        raise InputError(f"--shares add up to {shares.sum():.0%}. They may reach 100.")
    if len(shares) * settings.blocks * settings.pixels > MOST_UNITS:
        raise InputError(f"A sample has at most {MOST_UNITS:,} units. Lower --blocks or --pixels.")
    if names and not settings.crop:
        raise InputError(f"Say which --crop ranks the blocks: {listing(names.values(), 25)}.")
    blocks = Blocks.covering(source.outline, crs_of(source.grid), size)
    codes = _crop_codes(settings.crop or [], names or {})
    frame = drawing.tally_blocks(
        source, blocks, partial(_share, source.raster, codes), list(shares)
    )
    if len(frame) < 2:
        raise InputError(f"One block of {size:g} m holds the whole frame. Lower --block-size.")
    if settings.pixel_size:  # Coarse pixels would only approximate the blocks that are sampled.
        frame["area_km2"] = frame.area / 1e6
    drawn, parts = drawing.draw_blocks(frame, settings.blocks, rng), []
    for number, probability in drawn.items():
        pixels = drawing.draw_in_block(source, grid, blocks, number, settings.pixels, rng)
        pixels["inclusion_probability"] *= probability
        parts.append(pixels.assign(**frame.loc[number, ["stratum", "psu"]]))
    frame["drawn"] = frame.index.isin(drawn.index)
    frame.to_file(folder / "frame.gpkg", index=False)
    by_stratum = frame.groupby("stratum", sort=False)
    strata = by_stratum[["drawn", "area_km2", "crop_share"]].sum()
    strata.insert(0, "N", by_stratum.size())
    sheet = pd.concat(parts, ignore_index=True)
    order = ["stratum", "psu", *sheet.columns[:-2]]
    return strata.reset_index().assign(frame="frame.gpkg"), sheet[order]


def _unit_grid(grid: GeoBox, metres: float | None) -> GeoBox:
    if metres is None:
        return grid
    scale = metres / pixel_metres(grid)
    height, width = (int(np.ceil(side / scale - 1e-6)) for side in grid.shape)
    return GeoBox((height, width), grid.affine @ Affine.scale(scale), grid.crs)


def _crop_codes(crops: Sequence[str], names: Mapping[int, str]) -> list[int]:
    codes = []
    for crop in crops:
        found = [code for code, name in names.items() if name_key(name) == name_key(crop)]
        if not found and not crop.isdecimal():
            hint = suggest(crop, names.values()) if names else "Give its code, or a --legend."
            raise InputError(f"The map has no class {crop!r}. {hint}")
        codes += found or [int(crop)]
    return codes


def _share(raster: Raster, codes: list[int], grid: GeoBox) -> np.ndarray:
    """The crop's share of each pixel. Nodata is none of it, since masks often hide their zeros."""
    if codes:
        return np.isin(raster.read_codes(grid), codes)
    values = np.nan_to_num(raster.read(grid))
    if (wrong := values[(values < 0) | (values > 1 + 1e-6)]).size:
        raise InputError(
            f"The map holds {wrong[0]:g}, so it is no share from 0 to 1. Name the crop's class "
            "with --crop, or add --one-stage."
        )
    return values


def _one_stage(
    source: Source,
    names: Mapping[int, str] | None,
    settings: OneStage,
    rng: np.random.Generator,
    folder: Path,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    grid, classes = source.grid, drawing.class_strata(source, names)
    parts, strata_of = list(windows(grid)), drawing.strata_reader(source, classes)
    expected = {name_key(name): value for name, value in settings.users_accuracy.items()}
    if unknown := expected.keys() - {"*", *map(name_key, classes)}:
        raise InputError(f"The map has no class {min(unknown)!r}. {suggest(min(unknown), classes)}")
    accuracies = np.array([expected.get(name_key(c), expected.get("*", 0.8)) for c in classes])
    pixels, km2 = drawing.count_pixels(grid, parts, strata_of, len(classes))
    total = drawing.sample_size(km2 / km2.sum(), accuracies, max(settings.target_se, 1e-6))
    weights, population = km2 * np.sqrt(accuracies * (1 - accuracies)), pixels.sum(axis=0)
    sizes = drawing.allocate(total, weights, settings.min_per_class, population)
    if sizes.sum() > MOST_UNITS:
        raise InputError(f"That takes {sizes.sum():,} units, over the limit. Raise --target-se.")
    drawn = drawing.draw_pixels(parts, strata_of, pixels, sizes, rng)
    drawing.write_strata(grid, strata_of, folder / "frame.tif")
    strata = pd.DataFrame({"stratum": classes.keys(), "N": population, "drawn": sizes})
    own = strata["stratum"].to_numpy()[drawn["stratum"]]
    sheet = {
        "stratum": own,
        **drawing.positions(grid, drawn),
        "map_class": own,
        "inclusion_probability": (sizes / population)[drawn["stratum"]],
        "pixel_area_km2": PixelAreas(grid).km2(drawn["row"].to_numpy(), drawn["col"].to_numpy()),
    }
    return strata.assign(area_km2=km2, code=strata.index, frame="frame.tif"), pd.DataFrame(sheet)
