"""A class layer's areas by administrative unit, against reported ones.

A product adds the key `regions: RegionSource | None`, calls `plan_regions` in its plan, and joins
the result of `region_areas` to its metrics before it publishes. That is part of the stage `export`.
"""

import logging
from collections import defaultdict
from collections.abc import Mapping
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd
import shapely

from cubes.areas import inside
from cubes.assess.pixel_areas import PixelAreas, shape_km2
from cubes.assess.statistics import REGION_COLUMNS, agreement, name_key, reported_areas
from cubes.compute.runner import TileResult
from cubes.compute.tiles import Tile
from cubes.errors import InputError, listing
from cubes.files.tables import read_table
from cubes.files.vectors import read_vectors, repair
from cubes.files.writing import write_csv
from cubes.geometry import LONLAT, bounds_of, crs_name, crs_of, move_shape
from cubes.labels.legend import NODATA
from cubes.labels.reading import class_names
from cubes.seasons import season_of
from cubes.stages.inputs import TableFile, VectorFile
from cubes.stages.job import Job
from cubes.stages.plan import Plan
from cubes.store.maps import MapStore

log = logging.getLogger(__name__)

_WHOLE = 0.95  # The share of a region that the map must cover for it to be compared.


class Statistics(TableFile):
    """Reported areas: a row per region and class, or a column per class."""

    column: str | None = None
    """The column that names the region. By default the same as in the regions' file."""
    unit: Literal["km2", "ha", "kha", "acres", "m2"] | None = None
    """Needed unless the columns name it, as in `area_ha`."""


class RegionSource(VectorFile):
    """Administrative units."""

    column: str | None = None
    """The column that names them. By default `region` or `name`."""
    statistics: Statistics | None = None


def plan_regions(plan: Plan, source: RegionSource | None) -> Plan:
    """Add the regions that the map touches to a plan, with their reported areas."""
    if source is None:
        return plan
    shapes, column = read_regions(source, source.column)
    parts = {name: shape & plan.outline for name, shape in shapes.items()}
    rows = [
        (name, shape_km2(shapes[name]), shape_km2(part), _on_grid(shapes[name], plan).wkb)
        for name, part in parts.items()
        if part.area > 0
    ]
    if not rows:
        raise InputError(f"No region in {source.path} overlaps the area. Check its `crs`.")
    tables = {"regions": pd.DataFrame(rows, columns=["region", "km2", "covered_km2", "shape"])}
    if given := source.statistics:
        column = given.column or column
        table = read_table(given.path, given, expected=[column, *REGION_COLUMNS])
        reported = reported_areas(table, column, given.unit, [name_key(name) for name in shapes])
        if "year" not in reported and len(plan.seasons) > 1:
            raise InputError(f"`time` spans several seasons, so {table.source} needs a `year`.")
        if unknown := sorted(set(reported["region"]) - set(map(name_key, shapes))):
            log.warning("%s: no region is called %s.", table.source, listing(unknown))
        tables["reported"] = reported
    return plan.adding(tables=tables)


def region_areas(job: Job, store: MapStore, layer: str = "crop") -> dict[str, Any]:
    """Write `tables/regions.csv` for a filled class layer, and give its part of the metrics."""
    plan = job.plan
    if "regions" not in plan.tables or job.runner.part.shares:  # Left to the one who publishes.
        return {}
    stage = job.runner.renewed("export.regions", store.steps())
    shapes = shapely.from_wkb(plan.tables["regions"]["shape"].to_numpy())
    tree = shapely.STRtree(shapes)

    def work_for(tile: Tile) -> Any:
        window = shapely.box(*bounds_of(tile.grid.pad(1)))
        near = {int(n): shapes[n] & window for n in tree.query(window, "intersects")}
        return partial(_count, tile, store, layer, near)

    counts = job.map_tiles(stage, work_for)

    def report() -> dict[str, Any]:
        table, comparisons = _table(plan, store, layer, counts), None
        if "reported" in plan.tables:
            table = _with_reported(table, plan)
            comparisons = _compare(table, store.layer(layer).dims)
        write_csv(table, job.output / "tables" / "regions.csv")
        return {"table": "tables/regions.csv", "count": len(shapes), "agreement": comparisons}

    return {"regions": job.runner.once(f"{stage}-table", report)}


def read_regions(source: VectorFile, named: str | None) -> tuple[dict[str, shapely.Geometry], str]:
    """Each region in longitude and latitude, and the column that names them."""
    wanted = [named] if named else REGION_COLUMNS
    table = read_vectors(source.path, source, expected=wanted)
    if (column := table.find(*wanted)) is None:
        raise InputError(
            f"Say which `column` of {table.source} names the regions: "
            f"{listing(table.rows.columns.drop(table.rows.geometry.name), 25)}."
        )
    shapes, names = repair(table.rows.geometry, table.source)[0], class_names(table.rows[column])
    if (wrong := (names == "") | ~(shapely.area(shapes.values) > 0)).any():
        where = f"{names.index.name} {listing(names.index[wrong])}"
        log.warning("%s: left out regions without a name or a polygon (%s).", table.source, where)
    parts: dict[str, list[tuple[str, shapely.Geometry]]] = defaultdict(list)
    for name, shape in zip(names[~wrong], shapes[~wrong], strict=True):
        parts[name_key(name)].append((name, move_shape(shape, crs_name(shapes.crs), LONLAT)))
    if joined := [same[0][0] for same in parts.values() if len(same) > 1]:
        log.warning(
            "%s: joined the polygons that share a name (%s). If they are different regions, set "
            "`column` to a code.",
            *(table.source, listing(joined)),
        )
    return {p[0][0]: shapely.union_all([shape for _, shape in p]) for p in parts.values()}, column


def _on_grid(shape: shapely.Geometry, plan: Plan) -> shapely.Geometry:
    """Cut first, since a far part of a large region may have no place in the grid's CRS."""
    near = shapely.box(*plan.outline.bounds).buffer(0.05, join_style="mitre")
    return move_shape(shape & near, LONLAT, crs_of(plan.grid))


def _count(
    tile: Tile, store: MapStore, layer: str, shapes: Mapping[int, shapely.Geometry]
) -> TileResult:
    """Rows of region, step of the stack, class and area."""
    rows: list[tuple[int, ...]] = []
    if not shapes:
        return TileResult(summary={"areas": rows})
    units = PixelAreas(tile.whole).units(tile.core)
    stack = store.read(layer, tile.core).reshape(-1, *units.shape)
    for region, shape in shapes.items():
        held = _held(shape, tile)
        for step, codes in enumerate(stack):
            sums = np.bincount(codes[held].ravel(), units[held].ravel())[:NODATA]
            rows += [(region, step, int(code), int(sums[code])) for code in np.flatnonzero(sums)]
    return TileResult(summary={"areas": rows})


def _held(shape: shapely.Geometry, tile: Tile) -> Any:
    # Moved by a hair, so that a centre on a shared border counts for one side only.
    nudge = np.array([1e-5, 0.7e-5]) * abs(tile.grid.affine.a)
    mask = inside(shapely.transform(shape, lambda xy: xy + nudge), tile.grid)
    return ... if mask is None else mask


def _table(plan: Plan, store: MapStore, name: str, counts: Mapping[str, Any]) -> pd.DataFrame:
    regions, layer = plan.tables["regions"], store.layer(name)
    assert layer.legend is not None, "areas are those of a class layer"
    axes = {dim: store.axes[dim] for dim in layer.dims}
    levels = {"region": regions["region"], **axes, "class": layer.legend.names}
    table = pd.MultiIndex.from_product(list(levels.values()), names=list(levels)).to_frame(False)
    units = np.zeros((len(regions), int(np.prod(store.shape(layer))), len(levels["class"])), object)
    for result in counts.values():
        for region, step, code, area in result["areas"]:
            units[region, step, code] += area
    km2 = units.astype("float64") * PixelAreas(plan.grid).unit
    each = len(table) // len(regions)
    return table.assign(
        mapped_km2=km2.ravel(),
        classified_km2=km2.sum(axis=2).repeat(km2.shape[2]),
        region_km2=regions["km2"].to_numpy().repeat(each),
        covered=(regions["covered_km2"] / regions["km2"]).round(4).to_numpy().repeat(each),
    )


def _with_reported(table: pd.DataFrame, plan: Plan) -> pd.DataFrame:
    reported = plan.tables["reported"]
    keys = table[["region", "class"]].map(name_key)
    if "year" in reported and "date" in table:
        dates = pd.to_datetime(table["date"])
        keys["year"] = [season_of(date.to_pydatetime(), plan.season_start) for date in dates]
    elif "year" in reported:
        keys["year"] = table.get("year", min(plan.seasons))
    if unknown := sorted(set(reported["class"]) - set(keys["class"])):
        log.warning("The statistics' %s are no classes of the map.", listing(unknown))
    areas = keys.merge(reported, "left", list(keys.columns))["reported_km2"]
    return table.assign(reported_km2=areas.to_numpy())


def _compare(table: pd.DataFrame, dims: tuple[str, ...]) -> list[dict[str, Any]]:
    paired = table.dropna(subset="reported_km2")
    if len(cut := paired["region"][paired["covered"] < _WHOLE].unique()):
        log.warning("Not compared with statistics, being partly off the map: %s.", listing(cut))
    elif paired.empty:
        log.warning("The statistics share no region, class and year with the map.")
    groups = paired[paired["covered"] >= _WHOLE].groupby([*dims, "class"], sort=False)
    return [
        {dim: _plain(value) for dim, value in zip([*dims, "class"], key, strict=True)}
        | agreement(rows["mapped_km2"], rows["reported_km2"])
        for key, rows in groups
    ]


def _plain(value: Any) -> Any:
    if isinstance(value, pd.Timestamp):
        return str(value.date())
    return value if isinstance(value, str) else int(value)
