"""What makes two runs the same run, so that one may resume the other."""

import hashlib
import json
from collections.abc import Collection, Iterator, Mapping
from typing import Any

from pydantic import BaseModel

from cubes.files.secrets import redact
from cubes.files.storage import locate
from cubes.stages.inputs import InputFile

ADDITIONS = ("fields", "suggest_labels", "suspect_labels")
"""Keys that ask for a table which can be added to a finished run."""
NO_PART = {"output", "cluster", "as_of", *ADDITIONS} | {
    f"imagery.{key}" for key in ("loader", "retries", "requester_pays", "max_unreadable")
}
"""Keys that say where and how the work is done, rather than what its result is."""


def identity(recipe: BaseModel) -> dict[str, str]:
    """A digest of each setting by its key, and of each input file's content.

    Settings at their defaults are left out, so that a later version's new keys change nothing.
    """
    return {key: _digest(value) for key, value in _settings(recipe, "")}


def differences(first: Mapping[str, str], second: Mapping[str, str]) -> list[str]:
    """The keys in which two identities differ."""
    return sorted(key for key in {*first, *second} if first.get(key) != second.get(key))


def input_files(recipe: BaseModel) -> list[str]:
    """The paths of the files that a recipe reads."""
    values = (v if isinstance(v, list) else [v] for _, v in _settings(recipe, "", ()))
    return [value for some in values for value in some if isinstance(value, InputFile)]


def _settings(
    group: BaseModel, prefix: str, skipped: Collection[str] = NO_PART
) -> Iterator[tuple[str, Any]]:
    for name, field in type(group).model_fields.items():
        key, value = prefix + name, getattr(group, name)
        if key in skipped or value == field.default:
            continue
        if isinstance(value, BaseModel):
            yield key, True
            yield from _settings(value, f"{key}.", skipped)
        else:
            yield key, value


def _digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(_plain(value)).encode()).hexdigest()[:24]


def _plain(value: Any) -> Any:
    if isinstance(value, InputFile):
        path = locate(value)
        # A model's manifest holds the checksums of its other files.
        manifests = (
            (path / "models" / "model.json", path / "model.json") if path.is_folder() else ()
        )
        return next((file for file in manifests if file.exists()), path).fingerprint()
    if isinstance(value, BaseModel):
        return _plain(dict(_settings(value, "")))
    if isinstance(value, Mapping):
        return sorted((str(key), _plain(part)) for key, part in value.items())
    if isinstance(value, list | tuple):
        return [_plain(part) for part in value]
    return redact(float(value) if isinstance(value, int) else value)
