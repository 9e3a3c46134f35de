"""The recipe key `cells`: squares, the user's regions, or ecoregions clustered from static layers.

A product calls `plan_cells` in its plan, and hands `cells_of` to its stages.
"""

import logging
import math
import re
from collections import defaultdict
from collections.abc import Mapping
from typing import Annotated, Any, Self, TypeVar

import numpy as np
import pandas as pd
import rasterio.features
import shapely
from affine import Affine
from odc.geo.geobox import GeoBox
from pydantic import BeforeValidator, Field, model_validator
from scipy import ndimage

from cubes.areas import inside
from cubes.cells import ELSEWHERE, Cells
from cubes.cube.resampling import Surface
from cubes.errors import InputError
from cubes.geometry import LONLAT, METRES_PER_DEGREE, pixel_metres
from cubes.models.kmeans import fit_centres, nearest, snap
from cubes.models.model import POOLED
from cubes.settings import one_or_more
from cubes.stages.ancillary import Ancillary, plan_raster
from cubes.stages.inputs import VectorFile
from cubes.stages.plan import Plan
from cubes.stages.regions import read_regions

log = logging.getLogger(__name__)

C = TypeVar("C", bound=Cells)

_LATTICE_SIDE = 1024  # Static layers are averaged onto at most this many pixels a side.
_FRINGE = 3
_SAMPLE = 100_000
_KM2_PER_ECOREGION = 16_000  # Konduri et al. (2020) cut the conterminous US into 500.


class RegionFile(VectorFile):
    """Polygons that each get a model."""

    column: str | None = None
    """The column that names them. By default `region` or `name`."""


class CellSource(Cells):
    """What each gets a model of its own. By default the squares of a grid."""

    regions: RegionFile | None = None
    """Polygons to use instead."""
    layers: Annotated[list[Ancillary], BeforeValidator(one_or_more), Field(min_length=1)] | None = (
        None
    )
    """Or rasters of climate, terrain and soil, to cluster into ecoregions."""
    count: Annotated[int, Field(ge=1, le=2000)] | None = None
    """How many ecoregions. By default one per 16,000 km2, from 2 to 500."""

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if self.regions and self.layers:
            raise ValueError("Give either `regions` or `layers`.")
        if self.count and not self.layers:
            raise ValueError("`count` is the number of ecoregions, which need `layers`.")
        return self


def plan_cells(plan: Plan, source: CellSource, *, by_hemisphere: bool = False) -> Plan:
    """Add any regions to a plan. `by_hemisphere` starts their names with N or S, as a square's."""
    if source.regions:
        shapes = read_regions(source.regions, source.regions.column)[0]
        shapes = {name: s for name, s in shapes.items() if (s & plan.outline).area > 0}
        if not shapes:
            raise InputError(f"No region in {source.regions.path} overlaps the area. Check `crs`.")
        if (plan.outline - shapely.union_all(list(shapes.values()))).area > plan.outline.area / 20:
            log.warning("Part of the area lies in none of the regions of `cells`.")
    elif source.layers:
        shapes = _ecoregions(plan, source)
    else:
        return plan
    if by_hemisphere:
        shapes = {f"{'NS'[shape.centroid.y < 0]} {name}": shape for name, shape in shapes.items()}
    table = pd.DataFrame({"name": _file_names(shapes), "shape": [s.wkb for s in shapes.values()]})
    return plan.adding(tables={"cells": table})


def cells_of(plan: Plan, source: C) -> C:
    """The cells of a run, with the regions that `plan_cells` added."""
    if (table := plan.tables.get("cells")) is None:
        return source
    shapes = shapely.from_wkb(table["shape"].to_numpy())
    return source.with_regions(dict(zip(table["name"], shapes, strict=True)))


def _file_names(shapes: Mapping[str, Any]) -> list[str]:
    """Distinct names of letters, digits and hyphens, since models are saved under them."""
    names, taken = [], {POOLED, ELSEWHERE}
    for number, given in enumerate(shapes, 1):
        name = re.sub(r"[\W_]+", "-", given).strip("-")[:50] or "region"
        while name.casefold() in taken:
            name = f"{name}-{number}"
        taken.add(name.casefold())
        names.append(name)
    return names


def _ecoregions(plan: Plan, source: CellSource) -> dict[str, shapely.Geometry]:
    """k-means on the standardised layers (Konduri et al. 2020, 3.3), as polygons."""
    lattice, layers = _lattice(plan), []
    for number, layer in enumerate(source.layers or ()):
        name = f"cells.layers.{number}"
        raster = plan_raster(plan, name, layer).rasters[name]
        layers.append(Surface.of(raster, lattice).read(lattice).astype("float32"))
    known = np.asarray(~np.isnan(layers).any(axis=0))
    mapped = inside(plan.outline, lattice)
    counted = known if mapped is None else known & mapped
    if not counted.any():
        raise InputError("No place in the area has a value in all of `cells: {layers}`.")
    points = np.column_stack(
        [snap((v[known] - v[counted].mean()) / (v[counted].std() or 1)) for v in layers]
    )
    own = points[counted[known]]
    sample = np.random.default_rng(0).permutation(own)[:_SAMPLE]
    km2 = len(own) * (pixel_metres(lattice) / 1000) ** 2
    count = source.count or min(500, max(2, round(km2 / _KM2_PER_ECOREGION)))
    codes = np.zeros(lattice.shape, "int32")
    codes[known] = 1 + nearest(points, fit_centres(sample, count, 0))
    # Pixels along a coast, or a layer's edge, join the ecoregion beside them.
    distance, source_of = ndimage.distance_transform_edt(~known, return_indices=True)
    codes, known = codes[tuple(source_of)], distance <= _FRINGE
    parts = defaultdict(list)
    for shape, code in rasterio.features.shapes(codes, known, transform=lattice.affine):
        parts[int(code)].append(shapely.geometry.shape(shape))
    return {f"ecoregion-{code}": shapely.MultiPolygon(parts[code]) for code in sorted(parts)}


def _lattice(plan: Plan) -> GeoBox:
    west, south, east, north = plan.outline.bounds
    longest = max(east - west, north - south)
    side = max(longest / _LATTICE_SIDE, pixel_metres(plan.grid) / METRES_PER_DEGREE)
    shape = math.ceil((north - south) / side), math.ceil((east - west) / side)
    return GeoBox(shape, Affine(side, 0, west, 0, -side, north), LONLAT)
