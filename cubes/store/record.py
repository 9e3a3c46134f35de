"""The record of a run: whose output a folder is, and which of its work is finished.

Every entry is a small file of its own, written whole, so any number of processes can keep the
record at once, on a disk or in a bucket, without locks.
"""

import hashlib
import json
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from cubes.errors import InputError, check_format
from cubes.files.storage import Location
from cubes.store import ownership
from cubes.store.stac import ITEM

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Record:
    """The `work` folder of an output."""

    output: Location

    @property
    def folder(self) -> Location:
        return self.output / "work"

    def header(self) -> dict[str, Any] | None:
        """What `begin` wrote; None if no run has begun here."""
        if self.output.is_local and not self.folder.is_folder():
            return None
        try:
            header = (self.folder / "run.json").read_json()
            version = header["format_version"]
        except FileNotFoundError:
            return None
        except (json.JSONDecodeError, UnicodeDecodeError, KeyError, TypeError):
            raise InputError(
                f"{self.folder / 'run.json'} is not the record of a run. Choose another output, "
                "or start afresh with --overwrite."
            ) from None
        check_format(version, FORMAT_VERSION, f"The run in {self.output}")
        return header

    def is_claimed(self) -> bool:
        """Whether the folder holds an unfinished output."""
        return ownership.is_claimed(self.output) and not self.is_published()

    def begin(self, header: Mapping[str, Any]) -> None:
        (self.folder / "run.json").write_json({"format_version": FORMAT_VERSION, **header}, 1)

    def is_published(self) -> bool:
        return (self.output / ITEM).exists()

    def unpublish(self) -> None:
        """Stop the output from passing for finished, before any of it changes."""
        (self.output / ITEM).remove()

    def announce(self, stage: str, position: int, units: int) -> None:
        """Note how many units a stage has, for `progress`."""
        entry = {"position": position, "units": units}
        (self.folder / "stages" / f"{stage}.json").write_json(entry)

    def finished(self, stage: str) -> set[str]:
        """The keys of a stage's finished units."""
        return set(_keys(self.folder / "done" / stage))

    def results(self, stage: str, keys: Collection[str]) -> dict[str, Any]:
        """What finished units returned, by key."""
        entries = _read_all(self.folder / "done" / stage, keys)
        return {key: entry["result"] for key, entry in entries.items()}

    def audit(self, stage: str, keys: Collection[str]) -> tuple[dict[str, Any], dict[str, Any]]:
        """The results of finished units: those whose files are all there, and the others."""
        entries = _read_all(self.folder / "done" / stage, keys)
        gone = self.missing(file for entry in entries.values() for file in entry["files"])
        intact: dict[str, Any] = {}
        lost: dict[str, Any] = {}
        for key, entry in entries.items():
            (intact if gone.isdisjoint(entry["files"]) else lost)[key] = entry["result"]
        return intact, lost

    def missing(self, files: Iterable[str]) -> set[str]:
        """Which of these paths in the output do not exist. Lists each folder once."""
        wanted = set(files)
        folders = list({file.rpartition("/")[0] for file in wanted})
        for folder, names in zip(folders, self.output.map(Location.names, folders), strict=True):
            wanted.difference_update(f"{folder}/{name}" if folder else name for name in names)
        return wanted

    def finish(self, stage: str, key: str, result: Any, files: Iterable[str] = ()) -> None:
        """Mark a unit finished. The `files` that it wrote in the output must be stored by now."""
        entry = {"result": result, "files": sorted(files)}
        (self.folder / "done" / stage / f"{key}.json").write_json(entry)

    def forget(self, stage: str, key: str) -> None:
        (self.folder / "done" / stage / f"{key}.json").remove()

    def forget_stage(self, stage: str) -> None:
        (self.folder / "done" / stage).remove()

    def drop_stage(self, stage: str) -> None:
        """Forget that a stage was ever part of the run."""
        for entry in (f"stages/{stage}.json", f"failed/{stage}", f"done/{stage}"):
            (self.folder / entry).remove()

    def stages(self) -> list[str]:
        """The stages that have finished units."""
        return (self.folder / "done").names()

    def fail(self, stage: str, key: str, reason: str) -> None:
        (self.folder / "failed" / stage / f"{key}.json").write_json(reason)

    def progress(self) -> dict[str, dict[str, Any]]:
        """For each stage reached its `units`, how many are `finished` or `lost`, and failures."""
        stages = _read_all(self.folder / "stages", _keys(self.folder / "stages"))
        progress = {}
        for stage, entry in sorted(stages.items(), key=lambda pair: pair[1]["position"]):
            done, lost = self.audit(stage, self.finished(stage))
            failures = self.folder / "failed" / stage
            progress[stage] = {
                "units": entry["units"],
                "finished": len(done),
                "lost": len(lost),
                "failed": _read_all(failures, [key for key in _keys(failures) if key not in done]),
            }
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
    entries = folder.map(Location.read_json, (f"{key}.json" for key in keys))
    return dict(zip(keys, entries, strict=True))
