"""A saved model of any kind: a folder with `model.json`, which lists its other files."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from cubes.errors import InputError, check_format
from cubes.files.storage import Location
from cubes.version import __version__

FORMAT_VERSION = 1
MANIFEST = "model.json"


def member_file(folder: Location, name: str) -> Location:
    return folder / f"{name}.xgboost.json"


def model_folder(path: Location) -> Location:
    """A model's folder, from that, its manifest or its run's output."""
    folder = path.parent if path.name == MANIFEST else path
    return folder / "models" if (folder / "models" / MANIFEST).exists() else folder


def read_manifest(folder: Location) -> dict[str, Any]:
    manifest = (folder / MANIFEST).read_json()
    check_format(manifest["format_version"], FORMAT_VERSION, f"The model {folder}")
    return manifest


def write_manifest(folder: Location, kind: str, entries: Mapping[str, Any]) -> None:
    about = {"format_version": FORMAT_VERSION, "kind": kind, "software": f"cropcubes {__version__}"}
    (folder / MANIFEST).write_json({**about, **entries}, indent=1)


@contextmanager
def expecting(folder: Location, what: str) -> Iterator[None]:
    """Turn whatever is missing or amiss in a manifest into one sentence."""
    try:
        yield
    except InputError:
        raise
    except (OSError, KeyError, TypeError, ValueError):
        raise InputError(
            f"{folder} holds no {what}. Name the `models` folder of a finished run of the same "
            "product."
        ) from None
