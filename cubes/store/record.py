"""The record of a run: whose output a folder is, and which of its work is finished.

Every entry is a small file of its own, written whole, so any number of processes can keep the
record at once, on a disk or in a bucket, without locks.
"""

import hashlib
from collections.abc import Collection, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

from cubes.errors import InputError, check_format, listing
from cubes.files.storage import Location
from cubes.store.stac import ITEM

FORMAT_VERSION = 1

_CLAIM = "README.txt"

OWN_NAMES = (
    *(ITEM, "map.zarr", "cog", "models", "metrics.json", "report.html", "recipe.yaml"),
    *("tables", "work"),
)
"""All that a run writes in its folder, in the order of deletion: the item first."""


def refuse_occupied(folder: Location) -> None:
    """Stop if writing a map to `folder` would replace anything."""
    if folder.is_local and folder.exists() and not folder.is_folder():
        raise InputError(f"The output {folder} is a file. Name a folder.")
    present = set(folder.names()) & set(OWN_NAMES)
    if taken := sorted(name for name in present if name != "work" or (folder / name).names()):
        raise InputError(
            f"{folder} already holds {listing(taken)}. Choose another output, or replace them "
            "with --overwrite (`overwrite=True` in Python)."
        )


def clear(folder: Location) -> None:
    """Delete what a run writes in `folder`, and nothing else."""
    (folder / ITEM).remove()
    # If this is interrupted, what is left must not pass for finished work.
    (folder / "work" / "run.json").remove()
    for name in OWN_NAMES:
        (folder / name).remove()


@dataclass(frozen=True)
class Record:
    """The `work` folder of an output."""

    output: Location

    @property
    def folder(self) -> Location:
        return self.output / "work"

    def header(self) -> dict[str, Any] | None:
        """What `begin` wrote; None if no run has begun here."""
        try:
            header = (self.folder / "run.json").read_json()
        except FileNotFoundError:
            return None
        check_format(header["format_version"], FORMAT_VERSION, f"The run in {self.output}")
        return header

    def claim(self) -> None:
        """Mark the folder as a run's, so that one killed before `begin` can simply start again."""
        (self.folder / _CLAIM).write_bytes(
            b"Working files of a cropcubes run; it resumes from them.\n"
        )

    def is_claimed(self) -> bool:
        return (self.folder / _CLAIM).exists() and not self.is_published()

    def begin(self, header: Mapping[str, Any]) -> None:
        (self.folder / "run.json").write_json({"format_version": FORMAT_VERSION, **header}, 1)

    def is_published(self) -> bool:
        return (self.output / ITEM).exists()

    def announce(self, stage: str, position: int, units: int) -> None:
        """Note how many units a stage has, for `progress`."""
        entry = {"position": position, "units": units}
        (self.folder / "stages" / f"{stage}.json").write_json(entry)

    def finished(self, stage: str) -> set[str]:
        """The keys of a stage's finished units."""
        return set(_keys(self.folder / "done" / stage))

    def results(self, stage: str, keys: Collection[str]) -> dict[str, Any]:
        """What finished units returned, by key."""
        return _read_all(self.folder / "done" / stage, keys)

    def finish(self, stage: str, key: str, result: Any) -> None:
        """Mark a unit finished. All that it wrote must be stored by now."""
        (self.folder / "done" / stage / f"{key}.json").write_json(result)

    def forget(self, stage: str, key: str) -> None:
        (self.folder / "done" / stage / f"{key}.json").remove()

    def forget_stage(self, stage: str) -> None:
        (self.folder / "done" / stage).remove()

    def fail(self, stage: str, key: str, reason: str) -> None:
        (self.folder / "failed" / stage / f"{key}.json").write_json(reason)

    def progress(self) -> dict[str, dict[str, Any]]:
        """For each stage reached, its `units`, how many are `finished`, and why others `failed`."""
        stages = _read_all(self.folder / "stages", _keys(self.folder / "stages"))
        progress = {}
        for stage, entry in sorted(stages.items(), key=lambda pair: pair[1]["position"]):
            done, failures = self.finished(stage), self.folder / "failed" / stage
            failed = _read_all(failures, [key for key in _keys(failures) if key not in done])
            progress[stage] = {"units": entry["units"], "finished": len(done), "failed": failed}
        return progress

    def warn(self, message: str) -> None:
        """Keep a warning for `metrics.json`, whichever process or attempt gave it."""
        key = hashlib.sha256(message.encode()).hexdigest()[:16]
        (self.folder / "warnings" / f"{key}.json").write_json(message)

    def warnings(self) -> list[str]:
        return sorted(_read_all(self.folder / "warnings", _keys(self.folder / "warnings")).values())


def _keys(folder: Location) -> list[str]:
    return [name.removesuffix(".json") for name in folder.names() if name.endswith(".json")]


def _read_all(folder: Location, keys: Collection[str]) -> dict[str, Any]:
    files = (folder / f"{key}.json" for key in keys)
    if folder.is_local:
        return dict(zip(keys, map(Location.read_json, files), strict=True))
    with ThreadPoolExecutor(16) as pool:
        return dict(zip(keys, pool.map(Location.read_json, files), strict=True))
