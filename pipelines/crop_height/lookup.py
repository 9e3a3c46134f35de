"""Class labels to look up at given places, from a raster, polygons or points."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from odc.geo.geobox import GeoBox

from cubes.areas import clip_to
from cubes.cells import Cells
from cubes.geometry import (
    LONLAT,
    bounds_of,
    crs_name,
    crs_of,
    move_vertices,
    pixel_metres,
    pixels_at,
)
from cubes.labels.class_maps import NO_GROUP, ClassMap
from cubes.labels.reading import refuse_swapped
from cubes.labels.sampling import require_samples
from cubes.stages.inputs import LabelSource
from cubes.stages.labels import class_maps, labels_by_season, plan_class_map
from cubes.stages.plan import Plan


def plan_lookup(plan: Plan, name: str, source: LabelSource) -> Plan:
    """Add labels to a plan under `name`: a raster's scenes, or the shapes that meet the area."""
    if source.is_raster:
        plan = plan_class_map(plan, source, name)
        maps = class_maps(plan, source, Cells(), name).values()
        require_samples(sum(len(m.raster.touching(plan.grid).scenes) for m in maps), Counter())
        return plan
    labels, timely, dropped = labels_by_season(plan, source)
    shapes = move_vertices(labels.geometry.to_numpy(), crs_name(labels.crs), crs_of(plan.grid))
    shapes[~np.isfinite(shapely.bounds(shapes)).all(axis=1)] = None
    near = shapely.intersects(plan.imagery.area or shapely.box(*bounds_of(plan.grid)), shapes)
    if not near.any():
        refuse_swapped(labels.geometry, plan.outline, LONLAT)
    table = pd.DataFrame({"shape": shapely.to_wkb(shapes), "label": labels["label"]})
    table["group"] = np.where(shapely.get_dimensions(shapes) == 2, table.index, NO_GROUP)
    table = pd.concat([table[near & rows].assign(year=year) for year, rows in timely.items()])
    require_samples(len(table), dropped + Counter({"outside the area": int((~near).sum())}))
    return plan.adding(tables={name: table.reset_index(drop=True)})


@dataclass(frozen=True)
class Lookup:
    """The labels that `plan_lookup` added."""

    maps: Mapping[int, ClassMap]
    """By season; none for shapes."""
    shapes: gpd.GeoDataFrame | None
    """In the grid's CRS, with `label`, `group` and `year`."""
    reach: float
    """How far a labelled point counts, in the grid's units."""

    @classmethod
    def of(cls, plan: Plan, name: str, source: LabelSource, metres: float = 0) -> "Lookup":
        """Labelled points count for what lies within `metres` of them."""
        reach = metres / pixel_metres(plan.grid) * abs(plan.grid.affine.e)
        if source.is_raster:
            maps = class_maps(plan, source, Cells(), name).items()
            return cls({y: replace(m, area=plan.imagery.area) for y, m in maps}, None, reach)
        table = plan.tables[name]
        shapes = shapely.from_wkb(table["shape"].to_numpy())
        return cls({}, gpd.GeoDataFrame(table.drop(columns="shape"), geometry=shapes), reach)

    @property
    def classes(self) -> set[str] | None:
        """The names that may occur; None for a raster without a legend."""
        if self.shapes is not None:
            return set(self.shapes["label"])
        names = next(iter(self.maps.values())).names
        return None if names is None else set(names.values())

    def touching(self, grid: GeoBox) -> "Lookup":
        if self.shapes is None:
            maps = {
                year: replace(m, raster=m.raster.touching(grid), area=clip_to(m.area, grid))
                for year, m in self.maps.items()
            }
            return replace(self, maps=maps)
        near = self.shapes.sindex.query(shapely.box(*bounds_of(grid)).buffer(self.reach))
        return replace(self, shapes=self.shapes.iloc[np.sort(near)])

    def at(self, grid: GeoBox, year: int, x: np.ndarray, y: np.ndarray) -> pd.DataFrame:
        """The `label` and `group` at points on a tile's `grid`. None where classes disagree."""
        found = pd.DataFrame({"label": np.full(len(x), None), "group": NO_GROUP})
        if year in self.maps:
            rows, cols = pixels_at(grid, x, y)
            codes = self.maps[year].raster.read_codes(grid)
            codes = codes[rows.clip(0, grid.height - 1), cols.clip(0, grid.width - 1)]
            known = np.unique(codes[~np.isnan(codes)]).tolist()
            names = self.maps[year].names or {int(code): str(int(code)) for code in known}
            found["label"] = [names.get(code) for code in codes.tolist()]
        elif self.shapes is not None and len(own := self.shapes[self.shapes["year"] == year]):
            distance = np.where(own["group"] == NO_GROUP, self.reach, 0)
            tree = shapely.STRtree(shapely.points(x, y))
            shape, point = tree.query(own.geometry.to_numpy(), "dwithin", distance)
            hits = own[["label", "group"]].iloc[shape].groupby(point)
            agreed = hits.first()[hits["label"].nunique() == 1]
            found.loc[agreed.index, ["label", "group"]] = agreed
        return found
