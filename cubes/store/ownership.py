"""Which files in an output folder are ours to replace. A user's own are never deleted.

`map.zarr` and `work` are ours as a whole. Any other file is entered in a ledger before it is
written, so even one left by a killed run is known.
"""

import re
from collections.abc import Collection, Iterable
from contextlib import AbstractContextManager, suppress
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote

from cubes.errors import InputError, listing
from cubes.files.storage import Location, watching
from cubes.models.manifests import MANIFEST, member_file
from cubes.store.stac import ITEM

OWN_NAMES = (
    *(ITEM, "map.zarr", "cog", "models", "metrics.json", "report.html", "recipe.yaml"),
    *("tables", "training.zarr", "training-npy", "work"),
)
"""All that a run writes in its folder."""

_FOLDERS = ("cog", "models", "tables", "training.zarr", "training-npy")
_CLAIM, _LEDGER = "README.txt", "written"
_CLAIM_TEXT = b"Working files of a cropcubes run; it resumes from them.\n"
_PARTIAL = re.compile(r".*\.[0-9a-f]{8,32}\.partial")


def claim(folder: Location) -> None:
    """Mark the folder as an output, so that a run killed from here on can simply start again."""
    (folder / "work" / _CLAIM).write_bytes(_CLAIM_TEXT)


def is_claimed(folder: Location) -> bool:
    file = folder / "work" / _CLAIM
    return file.exists() and file.read_bytes() == _CLAIM_TEXT


def refuse_foreign(folder: Location) -> None:
    """Stop if writing a map to `folder` could replace something that cropcubes did not write."""
    if folder.is_local and folder.exists() and not folder.is_folder():
        raise InputError(f"The output {folder} is a file. Name a folder.")
    taken = _taken(folder)
    if taken and not is_claimed(folder):
        if _own_item(folder):
            ours = {"map.zarr", ITEM, *_FOLDERS, *listed_files(folder)}
            taken = [name for name in taken if name not in ours]
        if taken:
            raise InputError(
                f"{folder} already holds {listing(taken)}, which cropcubes did not write and "
                "will not replace. Choose another output, such as a new folder inside it."
            )


def refuse_occupied(folder: Location) -> None:
    """Stop if writing a map to `folder` would replace anything."""
    refuse_foreign(folder)
    if taken := _taken(folder):
        raise InputError(
            f"{folder} already holds {listing(taken)}. Choose another output, or replace them "
            "with --overwrite (`overwrite=True` in Python)."
        )


def keeping_ledger(folder: Location) -> AbstractContextManager[None]:
    """Enter in the ledger what this thread writes in `folder`."""
    return watching(partial(enter, folder))


def enter(folder: Location, files: Iterable[Location]) -> None:
    """Note that files are about to be written."""
    names = filter(None, (file.relative_to(folder) for file in files))
    for name in {re.sub(r"(?<=\.zarr)/.*", "", name) for name in names}:  # A store is one entry.
        if name.partition("/")[0] not in ("work", "map.zarr", ITEM):
            (folder / "work" / _LEDGER / quote(name, safe="")).write_bytes(b"")


def listed_files(folder: Location) -> list[str]:
    """The paths of the files that the folder's STAC item lists, if cropcubes wrote that."""
    assets = _own_item(folder).get("assets", {}).values()
    return [asset["href"].removeprefix("./") for asset in assets]


def clear(folder: Location, spare: Collection[str] = ()) -> None:
    """Delete an earlier output, but for the names to `spare` in `work`, and claim the folder.

    Wherever this is interrupted, what is left neither passes for finished nor for a user's.
    """
    work = folder / "work"
    claim(folder)
    enter(folder, [folder / name for name in listed_files(folder)] + _listed_members(folder))
    for file in (folder / ITEM, work / "run.json", folder / "map.zarr"):
        file.remove()
    for name in map(unquote, (work / _LEDGER).names()):
        if name.partition("/")[0] in OWN_NAMES and ".." not in name.split("/"):
            (folder / name).remove()
    for name in set(work.names()) - {_CLAIM, *spare}:
        (work / name).remove()
    sweep(folder)
    for name in _FOLDERS if folder.is_local else ():
        with suppress(OSError):  # Unless it is empty, it holds the user's files.
            Path(folder.url, name).rmdir()


def sweep(folder: Location) -> None:
    """Delete the half-written files of killed processes."""
    if folder.is_bucket:
        return
    names = [name for name in folder.names(partial=True) if name.startswith(OWN_NAMES)]
    inner = (f"{n}/{path}" for n in names if n in OWN_NAMES for path in (folder / n).files())
    for name in filter(_PARTIAL.fullmatch, [*names, *inner]):
        (folder / name).remove()


def _taken(folder: Location) -> list[str]:
    present = (name for name in folder.names() if name in OWN_NAMES)
    return [n for n in present if not (folder / n).is_folder() or (folder / n).names()]


def _own_item(folder: Location) -> dict[str, Any]:
    if folder.is_local and not folder.is_folder():
        return {}
    try:
        item = (folder / ITEM).read_json()
        return item if "cropcubes:version" in item["properties"] else {}
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        return {}


def _listed_members(folder: Location) -> list[Location]:
    models = folder / "models"
    if f"models/{MANIFEST}" in listed_files(folder):
        with suppress(FileNotFoundError, ValueError, KeyError):
            return [member_file(models, n) for n in (models / MANIFEST).read_json()["members"]]
    return []
