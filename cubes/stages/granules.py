"""Lidar granules in a recipe: files that it names, or a search of NASA Earthdata."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Annotated, Any, Literal, Self

import shapely
from pydantic import BeforeValidator, PlainValidator, ValidationInfo, model_validator

from cubes.errors import InputError
from cubes.files.storage import Location, locate
from cubes.labels.lidar.earthdata import fetched, search_granules
from cubes.labels.lidar.granules import list_granules
from cubes.seasons import Period
from cubes.settings import Settings
from cubes.stages.inputs import InputFile


def _files(paths: Any, info: ValidationInfo) -> list[InputFile]:
    return [InputFile(file.url) for file in list_granules(paths, _folder(info))]


def _folder(info: ValidationInfo) -> Location | None:
    return (info.context or {}).get("folder")


def _version(version: Any) -> Any:
    return f"{int(version):03d}" if str(version).isdecimal() else version


GranulePaths = Annotated[list[str], PlainValidator(_files)]
"""A recipe key for paths, folders and patterns. It holds the files that they name."""


class GranuleSource(Settings):
    """Granules: files, or those that NASA holds for the area and time."""

    path: GranulePaths | None = None
    """A file, a folder, a pattern, or a list of them."""
    catalog: Literal["earthdata"] | None = None
    """Instead of `path`: find and fetch the granules through earthaccess."""
    version: Annotated[str, BeforeValidator(_version)] | None = None
    """The version to search for."""
    keep_in: Annotated[str, PlainValidator(lambda v, i: locate(str(v), _folder(i)).url)] | None = (
        None
    )
    """A folder in which fetched granules are kept and looked for. By default none is kept."""

    @model_validator(mode="before")
    @classmethod
    def _bare(cls, value: Any) -> Any:
        if value == "earthdata":
            return {"catalog": value}
        is_path = isinstance(value, str | list | tuple) or hasattr(value, "__fspath__")
        return {"path": value} if is_path else value

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if (self.path is None) == (self.catalog is None):
            raise ValueError("Give either `path`, or `catalog: earthdata`.")
        if self.path and (self.version or self.keep_in):
            raise ValueError("`version` and `keep_in` go with `catalog`, not with `path`.")
        return self

    def search(
        self, short_names: Sequence[str], version: str, area: shapely.Geometry, period: Period
    ) -> list[str]:
        """The addresses of these products' granules, by default in this `version`."""
        version = self.version or version
        found = [search_granules(name, version, area, period) for name in short_names]
        if not found[0]:
            raise InputError(
                f"NASA Earthdata has no {short_names[0]} granule of version {version} for this "
                f"area in {period}. Check `area`, `time` and `version`."
            )
        return [url for urls in found for url in urls]

    @contextmanager
    def open(self, address: str) -> Iterator[Location]:
        """The file of one of `path`, or of an address from `search`."""
        if self.catalog is None:
            yield locate(address)
            return
        with fetched(address, locate(self.keep_in) if self.keep_in else None) as file:
            yield file
