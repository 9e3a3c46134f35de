"""Elevation and cropland masks: their recipe keys, and their place in a plan."""

from collections.abc import Sequence
from typing import Annotated, Any

import shapely
from pydantic import BeforeValidator, Field

from cubes.cube.rasters import Raster
from cubes.cube.resampling import Surface
from cubes.errors import InputError
from cubes.geometry import LONLAT, bounds_of, crs_of, move_bounds
from cubes.labels.cropland import CROPLAND_CODES, Cropland
from cubes.settings import one_or_more
from cubes.stages.inputs import RasterSource
from cubes.stages.plan import Plan

PRESETS = {
    "copernicus-dem": {"catalog": "earth-search", "collection": "cop-dem-glo-30"},
    "nasadem": {"catalog": "planetary-computer", "collection": "nasadem"},
    "worldcover": {"catalog": "planetary-computer", "collection": "esa-worldcover"},
    "esri": {"catalog": "planetary-computer", "collection": "io-lulc-annual-v02"},
}
"""Names that stand for a `{catalog, collection}`."""

_MARGIN = 0.1  # Degrees searched around the area, for layers that depend on their surroundings.


def preset(value: Any) -> Any:
    return PRESETS.get(value, value) if isinstance(value, str) else value


def _presets(value: Any) -> Any:
    return [preset(part) for part in one_or_more(value)]


class MaskSource(RasterSource):
    """A map in which some codes mark the pixels wanted."""

    classes: Annotated[list[int], Field(min_length=1)] | None = None
    """Those codes. Known for WorldCover, Esri and CDL; otherwise the map must hold 0 and 1."""


Ancillary = Annotated[RasterSource, BeforeValidator(preset)]
"""A recipe key for a raster: a path, `{catalog, collection}`, or one of the `PRESETS`."""

CroplandSources = Annotated[list[MaskSource], BeforeValidator(_presets), Field(min_length=1)]
"""A recipe key for a cropland mask: one such raster, or a list that means their union."""


def plan_raster(plan: Plan, name: str, source: RasterSource) -> Plan:
    """Add a raster to a plan. Of a collection, the newest map counts unless `time` is given."""
    around = shapely.box(*move_bounds(bounds_of(plan.grid), crs_of(plan.grid), LONLAT))
    around = around.buffer(_MARGIN, join_style="mitre") & shapely.box(-180, -90, 180, 90)
    raster = source.find(around, None, plan.imagery.mosaicker.reader)
    if not raster.touching(plan.grid).scenes:
        raise InputError(f"The raster for `{name}` does not overlap the area. Give one that does.")
    return plan.adding(rasters={name: raster})


def surface_of(plan: Plan, name: str) -> Surface:
    """A continuous raster that `plan_raster` added."""
    return Surface.of(plan.rasters[name], plan.grid)


def plan_cropland(plan: Plan, sources: Sequence[MaskSource] | None) -> Plan:
    for number, source in enumerate(sources or ()):
        plan = plan_raster(plan, _cropland_name(number), source)
    return plan


def cropland_of(plan: Plan, sources: Sequence[MaskSource] | None) -> Cropland | None:
    """The mask that `plan_cropland` added, if any."""
    if not sources:
        return None
    rasters = [plan.rasters[_cropland_name(number)] for number in range(len(sources))]
    pairs = zip(rasters, sources, strict=True)
    return Cropland(tuple((r, s.classes or CROPLAND_CODES.get(legend_of(r))) for r, s in pairs))


def _cropland_name(number: int) -> str:
    return f"cropland.{number}" if number else "cropland"


def legend_of(raster: Raster) -> str:
    """Whose codes a land cover map holds, as far as its collection or its name tells."""
    return "worldcover" if raster.scenes[0].id.startswith("ESA_WorldCover") else raster.sensor
