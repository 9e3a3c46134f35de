"""A survey in a run: its recipe keys, and its sample and frame in the plan."""

import logging
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from cubes.assess.frames import OUTSIDE, Frame
from cubes.assess.pixel_areas import shape_km2
from cubes.assess.sheets import VECTOR_SUFFIXES, Survey, open_table, read_survey
from cubes.assess.statistics import name_key
from cubes.cube.rasters import Raster
from cubes.errors import InputError, listing
from cubes.files.coordinates import COORDINATE_NAMES
from cubes.files.storage import locate
from cubes.files.tables import Table
from cubes.files.vectors import read_vectors, repair
from cubes.geometry import LONLAT, crs_name, crs_of, move_points, move_shape, pixels_at
from cubes.labels.reading import class_names, is_raster
from cubes.stages.inputs import TableFile, VectorFile
from cubes.stages.plan import Plan

log = logging.getLogger(__name__)

OTHER = "other"
"""The class of all that is none of the crops."""

SAME_SIZE = 0.03
"""How far the frame on the map may differ from the strata's total, for pixels cut by its edge."""


def frame_beside(strata: TableFile) -> str | None:
    """The frame that a strata table from `design` names."""
    with suppress(InputError):  # The plan says what is wrong with the table.
        table = open_table(strata.path, "strata table", strata)
        if (column := table.find("frame")) and (names := [*filter(None, table.rows[column])]):
            return locate(names[0], locate(strata.path).parent).url
    return None


def plan_survey(
    plan: Plan,
    sample: VectorFile,
    strata: TableFile,
    frame: VectorFile | None,
    crops: Sequence[str],
) -> Plan:
    """Add a survey to a plan, with its classes reduced to the `crops` and its units on the grid."""
    if len(plan.seasons) > 1:
        raise InputError(
            f"A survey is of one season, and `time` spans {listing(plan.seasons)}. Shorten `time`, "
            "or set `season_start` to its first day."
        )
    sheet, table = _open_sample(sample), open_table(strata.path, "strata table", strata)
    survey = read_survey(sheet, table)
    if len(survey.strata) >= OUTSIDE:
        raise InputError(f"{table.source} has over {OUTSIDE - 1} strata. Merge some.")
    found = survey.units["reference_class"]
    units = survey.units.assign(reference_class=as_crops(found, crops).mask(found == "", ""))
    if absent := [crop for crop in crops if crop not in set(units["reference_class"])]:
        log.warning(
            "No unit of the sample is %s, so the estimate is 0. Its classes are %s.",
            *(listing(absent), listing(sorted(set(found) - {""}), 25)),
        )
    units = units.drop(columns="map_class", errors="ignore")  # It is another map's.
    if isinstance(sheet.rows, gpd.GeoDataFrame):
        units = units.assign(**_pixels(plan, sheet, found != ""))
    else:
        log.warning("%s has no coordinates, so the map cannot be validated.", sheet.source)
    plan = plan.adding(tables={"sample": units.reset_index(drop=True), "strata": survey.strata})
    if frame:
        return _plan_frame(plan, frame, table, survey)
    if survey.km2 and abs((mapped := shape_km2(plan.outline)) / survey.km2 - 1) > SAME_SIZE:
        log.warning(
            "The strata cover %.6g km2 and the map %.6g km2. Give their `frame`, or the `area`.",
            *(survey.km2, mapped),
        )
    return plan


def survey_of(plan: Plan) -> Survey:
    return Survey(plan.tables["sample"], plan.tables["strata"])


def frame_of(plan: Plan) -> Frame:
    """The frame that `plan_survey` added; without one, the whole map."""
    if "frame" in plan.rasters:
        return Frame(raster=plan.rasters["frame"], codes=plan.notes["frame_codes"])
    if "frame" in plan.tables:
        return Frame(list(shapely.from_wkb(plan.tables["frame"]["shape"].to_numpy())))
    return Frame()


def knows_strata(plan: Plan) -> bool:
    """Whether every pixel's stratum is known, and not only that it is in the frame."""
    return "frame" in {*plan.rasters, *plan.tables} or len(plan.tables["strata"]) == 1


def surveyed_blocks(plan: Plan) -> dict[str, shapely.Geometry]:
    """The drawn blocks in the grid's CRS by `psu`, where the frame names them."""
    blocks = plan.tables.get("blocks", {"psu": [], "shape": []})
    return dict(zip(blocks["psu"], map(shapely.from_wkb, blocks["shape"]), strict=True))


def as_crops(names: pd.Series, crops: Sequence[str]) -> pd.Series:
    """Classes as the crops are spelt, and `OTHER` for the rest."""
    known = {name_key(crop): crop for crop in crops}
    return names.map({name: known.get(name_key(name), OTHER) for name in names.unique()})


def read_polygons(plan: Plan, file: VectorFile) -> Table:
    """A file's polygons in the grid's CRS."""
    table = read_vectors(file.path, file)
    shapes, crs = repair(table.rows.geometry, table.source)[0], crs_name(table.rows.crs)
    if shapes.empty or not (shapely.area(shapes.values) > 0).all():
        raise InputError(f"{table.source} must hold polygons, and nothing else. Correct it.")
    moved = shapes.segmentize(0.01 if shapes.crs.is_geographic else 1000).set_crs(
        crs, allow_override=True
    )
    rows = table.rows.set_geometry(moved.to_crs(crs_of(plan.grid)).make_valid())
    return Table(rows, table.source, file)


def _open_sample(file: VectorFile) -> Table:
    table = open_table(file.path, "sample", file)
    if locate(file.path).suffix in VECTOR_SUFFIXES:
        return table
    is_placed = file.coordinates or table.find(*COORDINATE_NAMES)
    return read_vectors(file.path, file, expected=["stratum"]) if is_placed else table


def _pixels(plan: Plan, sheet: Table, visited: pd.Series) -> dict[str, Any]:
    spots = sheet.rows.geometry.representative_point()
    x, y = move_points(spots.x, spots.y, crs_name(spots.crs), crs_of(plan.grid))
    rows, cols = pixels_at(plan.grid, x, y)
    mapped = (rows >= 0) & (rows < plan.grid.height) & (cols >= 0) & (cols < plan.grid.width)
    if len(lost := spots.index[visited & ~mapped]):
        raise InputError(
            f"{sheet.source}: {len(lost)} visited units ({spots.index.name} {listing(lost)}) have "
            "no place on the map. Check their coordinates, and that `area` holds the whole frame."
        )
    lon, lat = move_points(x, y, crs_of(plan.grid), LONLAT)
    return {"row": rows, "col": cols, "lon": lon, "lat": lat}


def _plan_frame(plan: Plan, file: VectorFile, strata: Table, survey: Survey) -> Plan:
    if is_raster(file.path):
        codes = strata.integers(strata.find("code") or strata.require("code", "stratum"))
        if codes.isna().any() or not codes.is_unique:
            raise InputError(f"{strata.source} needs a `code` of its own for every stratum.")
        raster = Raster.from_file(file.path, plan.imagery.mosaicker.reader)
        return plan.adding(rasters={"frame": raster}, notes={"frame_codes": [*map(int, codes)]})
    table = read_polygons(plan, file)
    shapes, names = table.rows.geometry, table.rows[table.require("stratum")].map(name_key)
    if odd := sorted(set(names) ^ set(survey.strata["stratum"].map(name_key))):
        raise InputError(
            f"The strata {listing(odd)} are in only one of {table.source} and {strata.source}. "
            "Name them alike in both."
        )
    whole = [shapes[names == name_key(name)].union_all() for name in survey.strata["stratum"]]
    frame = move_shape(shapely.union_all(whole), crs_of(plan.grid), LONLAT)
    if (covered := shape_km2(frame & plan.outline) / shape_km2(frame)) < 1 - SAME_SIZE:
        raise InputError(
            f"The map covers {covered:.0%} of the frame {table.source}, and the estimates are of "
            "all of it. Widen `area`."
        )
    tables = {"frame": pd.DataFrame({"shape": shapely.to_wkb(whole)})}
    if (column := table.find("psu")) and "psu" in survey.units:
        blocks = class_names(table.rows[column])
        drawn = np.isin(blocks, survey.units["psu"].unique())
        tables["blocks"] = pd.DataFrame({"psu": blocks[drawn], "shape": shapes[drawn].to_wkb()})
    return plan.adding(tables=tables)
