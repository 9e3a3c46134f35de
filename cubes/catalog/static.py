"""Items from files: an ItemCollection, a single item, or a tree of static catalogs."""

import json
from collections.abc import Iterator
from typing import Any

from cubes.errors import InputError
from cubes.files.storage import Location, existing, locate

_ENTRY_NAMES = ("catalog.json", "collection.json", "items.json")
_LINE_FILES = (".ndjson", ".jsonl")


def find_entry(path: Location) -> Location:
    """The file to start from: `path`, or the catalog in the folder of that name."""
    if not existing(path, "catalog").is_folder():
        return path
    for name in _ENTRY_NAMES:
        if (path / name).exists():
            return path / name
    raise InputError(
        f"The folder {path} holds none of {', '.join(_ENTRY_NAMES)}. Name the catalog's file, "
        "or write one for a folder of rasters with `cropcubes index`."
    )


def static_items(file: Location, seen: set[Location] | None = None) -> Iterator[dict[str, Any]]:
    """Every item in or below a file, with the addresses of its assets made absolute."""
    seen = set() if seen is None else seen
    if file in seen:
        return
    seen.add(file)
    for document in _documents(file):
        if "features" in document:
            yield from (with_absolute_assets(item, file) for item in document["features"])
        elif document.get("type") == "Feature":
            yield with_absolute_assets(document, file)
        elif "links" in document:
            for link in document["links"]:
                if link.get("rel") in ("child", "item"):
                    yield from static_items(locate(link["href"], file.parent), seen)
        else:
            raise InputError(f"{file} is not a STAC catalog, collection, item or ItemCollection.")


def with_absolute_assets(item: dict[str, Any], source: Location) -> dict[str, Any]:
    """Resolve an item's asset addresses against the file or URL that it came from."""
    assets = item.get("assets") if isinstance(item, dict) else None
    if not (isinstance(assets, dict) and "id" in item and isinstance(item.get("properties"), dict)):
        raise InputError(f"{source} holds an entry without id, properties or assets: not STAC.")
    if item.get("type", "Feature") != "Feature":
        raise InputError(f"Entry {item['id']} of {source} is a {item['type']!r}, not a STAC item.")
    folder = source.parent
    for key, asset in assets.items():
        if not isinstance(asset.get("href"), str):
            raise InputError(f"Asset {key!r} of item {item['id']} in {source} needs an `href`.")
        if "://" not in asset["href"] or asset["href"].startswith("file://"):
            asset["href"] = locate(asset["href"], folder).url
    return item


def _documents(file: Location) -> Iterator[dict[str, Any]]:
    try:
        if file.suffix in _LINE_FILES:  # Streamed, since these hold the largest searches.
            with file.filesystem.open(file.url) as lines:
                yield from (_object(json.loads(line)) for line in lines if line.strip())
        else:
            yield _object(file.read_json())
    except FileNotFoundError:
        raise InputError(f"The catalog links to {file}, which does not exist.") from None
    except ValueError as error:
        raise InputError(f"{file} is not STAC JSON ({error}). Check the path.") from None


def _object(document: Any) -> dict[str, Any]:
    return {"features": document} if isinstance(document, list) else dict(document or {})
