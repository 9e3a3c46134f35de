"""The parts of a recipe that say what to read and where to write, shared by all products."""

import re
from collections.abc import Mapping
from typing import Annotated, Any, Self

import shapely
from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PlainValidator,
    ValidationInfo,
    model_validator,
)

from cubes.catalog.duplicates import keep_newest
from cubes.catalog.items import parse_item
from cubes.catalog.providers import provider_named
from cubes.catalog.scenes import Scene
from cubes.catalog.search import Query, is_api
from cubes.compute.clusters import Cluster
from cubes.cube.clouds import CloudMask
from cubes.cube.grid import GridSettings
from cubes.cube.rasters import Raster
from cubes.cube.reading import Reader
from cubes.files.coordinates import VectorFormat
from cubes.files.storage import existing, locate
from cubes.files.tables import TableFormat
from cubes.finishing.suggestions import Suggesting
from cubes.labels.codes import SHIPPED_LEGENDS
from cubes.labels.picking import Sampling
from cubes.labels.reading import is_raster
from cubes.seasons import MonthDay, Period, parse_time, season
from cubes.settings import Settings, one_or_more
from cubes.store.maps import Formats

FORMAT_KEYS = tuple(VectorFormat.model_fields)
"""The keys that settle what a file of points or polygons leaves open."""


class InputFile(str):
    """The absolute path of a file whose content, not its name, is part of a run's identity."""


def _resolve(path: Any, info: ValidationInfo) -> str:
    """A path made absolute against the recipe's folder."""
    if not (isinstance(path, str | int) or hasattr(path, "__fspath__")) or not str(path).strip():
        raise ValueError(f"{path!r} is not a path.")
    return locate(str(path), (info.context or {}).get("folder")).url


def _input_file(path: Any, info: ValidationInfo) -> InputFile:
    return InputFile(existing(_resolve(path, info), "path").url)


def _catalog(name: Any, info: ValidationInfo) -> str:
    return name if isinstance(name, str) and provider_named(name) else _resolve(name, info)


def _area(area: Any, info: ValidationInfo) -> Any:
    if isinstance(area, Mapping):
        return VectorFile.parse(area, context=info.context)
    if isinstance(area, str) and re.fullmatch(r"[-+\d.\s]+(,[-+\d.\s]+){3}", area):
        area = area.split(",")
    if not isinstance(area, list | tuple):
        return None if area is None else _input_file(area, info)
    try:
        west, south, east, north = map(float, area)
    except (TypeError, ValueError):
        raise ValueError("A box is four numbers: [west, south, east, north].") from None
    return [west, south, east, north]


def _time(time: Any) -> str:
    parse_time(time)
    return "/".join(map(str, time)) if isinstance(time, list | tuple) else str(time).strip()


def _legend(legend: Any, info: ValidationInfo) -> Any:
    if isinstance(legend, Mapping) and "path" in legend:
        return TableFile.parse(legend, context=info.context)
    if legend is None or isinstance(legend, Mapping) or legend in SHIPPED_LEGENDS:
        return legend
    return _input_file(legend, info)


InputPath = Annotated[str, PlainValidator(_input_file)]
Catalog = Annotated[str, PlainValidator(_catalog)]
Time = Annotated[str, PlainValidator(_time)]


class TableFile(TableFormat):
    """A table's path, with what the file leaves open."""

    path: InputPath
    """The file."""

    @model_validator(mode="before")
    @classmethod
    def _bare_path(cls, value: Any) -> Any:
        return value if isinstance(value, Mapping | TableFile) else {"path": value}


class VectorFile(TableFile, VectorFormat):
    """The same for points or polygons."""


class ImagerySource(Reader):
    """The imagery to search for, and how to read it."""

    catalog: Catalog
    """A preset, the URL of a STAC API, or the path of a static catalog or ItemCollection."""
    collection: Annotated[list[str], BeforeValidator(one_or_more)] | None = None
    """One collection or several. Optional for a path."""
    max_cloud: Annotated[float, Field(ge=0, le=100)] = 80
    """Scenes with more cloud cover, in percent, are left out."""
    clouds: CloudMask = CloudMask()
    max_unreadable: Annotated[int, Field(ge=0)] = 0
    """How many scenes may be skipped, and listed, for files that stay unreadable."""

    @model_validator(mode="before")
    @classmethod
    def _bare_catalog(cls, value: Any) -> Any:
        return {"catalog": value} if isinstance(value, str) else value

    @property
    def reader(self) -> Reader:
        return Reader(**{name: getattr(self, name) for name in Reader.model_fields})

    def find(self, area: Any, period: Period) -> tuple[list[Scene], dict[str, str]]:
        """The newest scene of each acquisition, and for each dropped id the id kept for it."""
        query = Query.parse(self.catalog, self.collection, area, period, self.max_cloud)
        return keep_newest(map(parse_item, query.items()))


class RasterSource(Settings):
    """A raster: a file, or a collection in a catalog."""

    path: InputPath | None = None
    """The file."""
    catalog: Catalog | None = None
    """Instead of `path`: a catalog, as for the imagery."""
    collection: str | None = None
    """The catalog's collection."""
    band: str | None = None
    """The band to read, where there are several: a collection's by name, a file's by number."""
    time: Time | None = None
    """Which of the collection's maps to use. For labels, by default each season's own."""

    @model_validator(mode="before")
    @classmethod
    def _bare_path(cls, value: Any) -> Any:
        return {"path": value} if isinstance(value, str) else value

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.path is None) == (self.catalog is None):
            raise ValueError("Give either `path`, or `catalog` with `collection`.")
        if self.path and (self.time or self.collection):
            raise ValueError("`time` and `collection` go with `catalog`, not with `path`.")
        if self.path and not (self.band or "1").isdecimal():
            raise ValueError(f"A file's `band` is a number from 1, not {self.band!r}.")
        return self

    def find(self, area: shapely.Geometry, period: Period | None, reader: Reader) -> Raster:
        """Open the file, or search the catalog: in `time` if given, or else in `period`."""
        if self.path:
            return Raster.from_file(self.path, reader, band=int(self.band or 1))
        query = Query.parse(self.catalog, self.collection, area, self.time or period or "..", None)
        return Raster.from_items(query.items(), reader, self.band)


class LabelSource(RasterSource, Sampling, VectorFormat):
    """Class labels: points, polygons or a raster."""

    column: str | None = None
    """The column that holds the class."""
    legend: Annotated[Any, AfterValidator(_legend)] = None
    """Names for class codes: a table of `code` and `name`, a mapping, or a shipped legend."""
    year: Annotated[int, Field(ge=1900, le=2198)] | None = None
    """The season of labels that carry no date. By default they hold in every season."""

    @model_validator(mode="after")
    def _keys_apply(self) -> Self:
        if self.is_raster and (given := [key for key in FORMAT_KEYS if getattr(self, key)]):
            raise ValueError(
                f"`{given[0]}` is for tables and vector files, not rasters. Remove it."
            )
        return self

    @property
    def is_raster(self) -> bool:
        return self.path is None or is_raster(self.path)


def require_labels_or_model(labels: Any, path: str | None) -> None:
    if (labels is None) == (path is None):
        raise ValueError("Give either `labels` to train on, or a saved `model: {path}`.")


class RunSettings(Settings):
    """The keys that every product has."""

    imagery: ImagerySource
    area: Annotated[Any, AfterValidator(_area)] = None
    """`[west, south, east, north]` or a vector file. For a path, by default all the imagery."""
    time: Time
    """`first/last`, a month or a year. Bare years name the seasons that start in them."""
    output: Annotated[str, PlainValidator(_resolve)]
    """A folder, on a disk or in an object store."""
    title: Annotated[str, Field(max_length=200)] | None = None
    """The heading of the report, and the title of the STAC item."""
    season_start: MonthDay | None = None
    """The month and day on which a season starts; 01-01 by default."""
    grid: GridSettings = GridSettings()
    tile_size: Annotated[int, Field(ge=4, le=8192)] | None = None
    """A tile's side in pixels. By default 1024, or the largest that fits the workers' memory."""
    fields: VectorFile | None = None
    """Polygons whose majority class or mean height goes to `tables/fields.csv` and `.parquet`."""
    suggest_labels: Annotated[Suggesting | None, BeforeValidator(lambda on: on or None)] = None
    """List the least certain places in `tables/suggested_labels.csv`: `true`, a count, or keys."""
    formats: Formats = Formats()
    cluster: Cluster = Cluster()

    @model_validator(mode="after")
    def _bounded(self) -> Self:
        if not parse_time(self.time).is_bounded:
            raise ValueError("`time` needs a first and a last date, between 1900 and 2199.")
        if is_api(self.imagery.catalog) and (self.area is None or not self.imagery.collection):
            raise ValueError(
                "A catalog that is not a path needs `area` and `imagery: {collection}`."
            )
        return self

    def period(self, season_start: str) -> Period:
        """The time to map."""
        if match := re.fullmatch(r"(\d{4})(?:\s*/\s*(\d{4}))?", self.time):
            first, last = (season(int(year or match[1]), season_start) for year in match.groups())
            return Period(first.start, last.end)
        return parse_time(self.time)
