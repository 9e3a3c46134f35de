"""Comparing the outputs of runs, and seeing which work a run did."""

import hashlib
import json
from pathlib import Path

from cubes.files.storage import locate

TILE = 32
"""Cuts the farm into four tiles."""


def quick(farm, output, **changes):
    """A recipe of several tiles that opens few files."""
    features = {"harmonics": {"bands": ["nir"], "order": 1}}
    few = {"tile_size": TILE, "time": "2023-04/2023-09", "features": features}
    return farm.recipe(output, **few | changes)


def contents(output):
    """A digest of every published file, but for what names the folder or the moment."""
    folder = locate(output)
    names = [name for name in folder.files() if not name.startswith("work/")]
    found = dict(zip(names, folder.map(lambda file: file.read_bytes(), names), strict=True))
    item = json.loads(found["item.json"])
    del item["id"], item["properties"]["created"]
    found["item.json"] = json.dumps(item).encode()
    found["recipe.yaml"] = found["recipe.yaml"].replace(folder.url.encode(), b"")
    for name in found:
        if name.endswith((".zmetadata", "zarr.json")):  # Consolidated in no fixed order.
            found[name] = json.dumps(json.loads(found[name]), sort_keys=True).encode()
    return {name: hashlib.sha256(content).hexdigest() for name, content in found.items()}


def stamps(folder):
    """When each file on a disk was written, by its path."""
    files = (path for path in Path(folder).rglob("*") if path.is_file())
    return {str(path.relative_to(folder)): path.stat().st_mtime_ns for path in files}


def units(output):
    """When each unit was finished, by `stage/key`."""
    done = stamps(Path(output, "work", "done"))
    return {name.removesuffix(".json"): at for name, at in done.items() if name.endswith(".json")}


def redone(before, output):
    return {unit for unit, at in units(output).items() if before.get(unit) != at}


def assert_cleanly_finished(output, expected):
    assert contents(output) == expected
    written = stamps(output)
    assert written["item.json"] == max(written.values())
    assert not [name for name in written if name.endswith(".partial")]
