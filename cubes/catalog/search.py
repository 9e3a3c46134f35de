"""Searching any catalog, with every filter checked again here."""

import os
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import pystac
import shapely

from cubes.areas import read_area
from cubes.catalog.items import Item, cloud_cover, footprint, item_times
from cubes.catalog.providers import PROVIDERS, Provider, provider_named
from cubes.catalog.sensors import Sensor, recognise, sensor_of_collection
from cubes.catalog.static import find_entry, static_items
from cubes.errors import InputError, listing, suggest
from cubes.files.secrets import redact
from cubes.files.storage import locate
from cubes.seasons import Period, parse_moment, parse_time

SEARCH_FIELD = "cropcubes:search"
"""The field in which an ItemCollection remembers its area and time, for `load`."""


def search(
    catalog: str | os.PathLike[str],
    *,
    collection: str | Sequence[str] | None = None,
    area: Any = None,
    time: Any = None,
    max_cloud: float | None = 80,
) -> pystac.ItemCollection:
    """Find the scenes that cover an area in a period.

    Parameters
    ----------
    catalog
        A preset (`earth-search`, `planetary-computer`, `copernicus`, `usgs`, `nasa-cmr`), the
        URL of a STAC API, or the path of a static catalog or ItemCollection.
    collection
        One collection or several. An API needs it, and `area` and `time` too.
    area
        `[west, south, east, north]` in degrees, a vector file, a GeoDataFrame or a shape.
    time
        A year, a month or `first/last`, both included. A composite matches if it overlaps.
    max_cloud
        Scenes with a higher `eo:cloud_cover`, in percent, are left out. None keeps all.

    Returns
    -------
    pystac.ItemCollection
        The items by date, unsigned. It remembers the area and time for `load`, also when saved.

    Raises
    ------
    InputError
        If nothing matches. The message says which filter removed what.
    SearchError
        If the catalog does not answer.
    """
    query = Query.parse(catalog, collection, area, time, max_cloud)
    found = sorted(query.items(), key=lambda item: (item_times(item)[0], item["id"]))
    asked = {
        "area": query.area and shapely.geometry.mapping(query.area),
        "time": query.period and str(query.period),
    }
    return pystac.ItemCollection(
        map(_as_pystac, found), extra_fields={SEARCH_FIELD: asked}, clone_items=False
    )


def is_api(catalog: str) -> bool:
    """Whether a catalog is a preset or server rather than a file."""
    is_web = catalog.startswith(("http://", "https://"))
    is_file = redact(catalog).lower().endswith(("json", "jsonl"))
    return provider_named(catalog) is not None or (is_web and not is_file)


@dataclass(frozen=True)
class Query:
    """A search with its arguments normalised."""

    catalog: str
    collections: tuple[str, ...] = ()
    area: shapely.Geometry | None = None
    period: Period | None = None
    max_cloud: float | None = None

    @classmethod
    def parse(
        cls, catalog: Any, collection: Any, area: Any, time: Any, max_cloud: float | None
    ) -> "Query":
        if max_cloud is not None and not 0 <= max_cloud <= 100:
            raise InputError(f"`max_cloud` is a percentage from 0 to 100, not {max_cloud}.")
        query = cls(
            os.fspath(catalog),
            (collection,) if isinstance(collection, str) else tuple(collection or ()),
            None if area is None else read_area(area),
            None if time is None else parse_time(time),
            max_cloud,
        )
        given = {"collection": collection, "area": area, "time": time}
        missing = [f"`{name}`" for name, value in given.items() if value is None]
        if is_api(query.catalog) and missing:
            raise InputError(f"A search of {redact(catalog)} needs {' and '.join(missing)}.")
        return query

    def items(self) -> Iterator[dict[str, Any]]:
        """The matching items as plain JSON, one at a time. Fails if a collection has none."""
        shapely.prepare(self.area)
        rejected: Counter[str] = Counter()
        offered, matched = set(), set()
        for item in self._candidates():
            offered.add(item.get("collection"))
            if reason := self._rejection(item):
                rejected[reason] += 1
            else:
                matched.add(item.get("collection"))
                yield item
        empty = [] if None in matched else [c for c in self.collections if c not in matched]
        if empty or not matched:
            raise InputError(self._nothing_found(empty, offered, rejected))

    def _candidates(self) -> Iterator[dict[str, Any]]:
        if is_api(self.catalog):
            from cubes.catalog.api import api_items  # Files need no HTTP client.

            provider = provider_named(self.catalog) or Provider(self.catalog)
            bounds = None if self.area is None else self.area.bounds
            for collection in self.collections:
                yield from api_items(provider, collection, bounds, self.period, self.max_cloud)
            return
        path = locate(self.catalog)
        if path.is_local and not path.suffix and not path.exists():
            raise InputError(
                f"The catalog {path.name!r} is neither a preset nor a path that exists. "
                + suggest(path.name, PROVIDERS)
            )
        yield from static_items(find_entry(path))

    def _rejection(self, item: Item) -> str | None:
        sensor, properties = recognise(item), item["properties"]
        if self.collections and not self._is_wanted(item.get("collection"), sensor):
            return "in other collections"
        if sensor and any(properties.get(key, v) != v for key, v in sensor.only.items()):
            return "of other kinds"
        if self.period and not _overlaps(item, self.period):
            return "outside `time`"
        shape = None if self.area is None else footprint(item)
        if shape is not None and not shapely.intersects(self.area, shape):
            return "outside `area`"
        if self.max_cloud is not None and (cloud_cover(item) or 0) > self.max_cloud:
            return "over `max_cloud`"
        return None

    def _is_wanted(self, collection: str | None, sensor: Sensor | None) -> bool:
        if collection:
            return collection in self.collections
        # Saved items may have lost their collection, and then their sensor is all there is.
        return sensor is None or any(
            sensor_of_collection(name) in (sensor, None) for name in self.collections
        )

    def _nothing_found(self, empty: list[str], offered: set[Any], rejected: Counter[str]) -> str:
        start = f"No scenes{f' of {listing(empty)}' if empty else ''} in {redact(self.catalog)}"
        if empty and offered and empty[0] not in offered and not is_api(self.catalog):
            return f"{start}: it has no such collection. {suggest(empty[0], filter(None, offered))}"
        if rejected:
            reasons = ", ".join(f"{count} {reason}" for reason, count in rejected.most_common())
            return f"{start} match the search ({reasons}); widen it."
        return (
            f"{start} match the search; check the collection's name, `area`, `time`, `max_cloud`."
        )


def _overlaps(item: Item, period: Period) -> bool:
    start, end = item_times(item)
    if first := item["properties"].get("start_datetime"):
        start = min(start, parse_moment(first))
    # Some annual maps end at the first instant of the next year, which is not theirs.
    return start in period or start < period.start < end


def _as_pystac(item: dict[str, Any]) -> pystac.Item:
    # pystac would fetch the catalog's root whenever it serialises an item that links to one.
    links = [link for link in item.get("links", ()) if link.get("rel") not in ("root", "parent")]
    complete = {"type": "Feature", "stac_version": "1.0.0", "geometry": None, **item}
    return pystac.Item.from_dict(complete | {"links": links}, migrate=False, preserve_dict=False)
