"""Files and folders on a disk or in an object store, behind one small interface."""

import errno
import hashlib
import json
import os
import shutil
import tempfile
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import fsspec

from cubes.errors import CropcubesError, InputError, StoreError
from cubes.files.secrets import redact

T = TypeVar("T")

RETRY_WAITS = (1, 2, 4, 8, 15, 30)
"""Seconds between attempts on an object store, on top of its client's own retries."""

_LARGEST_HASHED = 2**29


def locate(path: "str | os.PathLike[str] | Location", base: "Location | None" = None) -> "Location":
    """The absolute location of a path or URL, with `~` expanded and relative to `base`."""
    if isinstance(path, Location):
        return path
    text = os.fspath(path).removeprefix("file://")
    if "://" in text:
        return Location(text.rstrip("/"))
    local = Path(text).expanduser()
    if base is None or local.is_absolute():
        return Location(os.path.abspath(local))  # noqa: PTH100 (resolve would follow links)
    if base.is_local:
        return locate(Path(base.url) / local)
    for part in local.parts:
        base = base.parent if part == ".." else base / part
    return base


@dataclass(frozen=True)
class Location:
    """A file or folder. A write appears whole or not at all, and passing faults are retried."""

    url: str

    def __truediv__(self, name: str) -> "Location":
        return Location(f"{self.url}/{name}")

    def __str__(self) -> str:
        return redact(self.url)

    @property
    def is_local(self) -> bool:
        return "://" not in self.url

    @property
    def name(self) -> str:
        return Path(str(self)).name

    @property
    def suffix(self) -> str:
        return Path(self.name).suffix.lower()

    @property
    def parent(self) -> "Location":
        if self.is_local:
            return Location(str(Path(self.url).parent))
        return Location(self.url.split("?")[0].rpartition("/")[0])

    @property
    def filesystem(self) -> Any:
        protocol = "file" if self.is_local else self.url.partition("://")[0]
        try:
            # Other processes write here too, so a cached listing would go stale.
            return fsspec.filesystem(protocol, use_listings_cache=False)
        except (ImportError, ValueError) as error:
            raise InputError(f"Cannot use {self}: {error}") from None

    def exists(self) -> bool:
        return self.attempt("reach", lambda: self.filesystem.exists(self.url))

    def is_folder(self) -> bool:
        if self.url.startswith("http"):
            return False
        return self.attempt("reach", lambda: self.filesystem.isdir(self.url))

    def size(self) -> int:
        return self.attempt("reach", lambda: self.filesystem.size(self.url)) or 0

    def names(self) -> list[str]:
        """The sorted names in this folder; none if it does not exist."""
        try:
            paths = self.attempt("list", lambda: self.filesystem.ls(self.url, detail=False))
        except FileNotFoundError:
            return []
        return sorted(name for path in paths if not (name := Path(path).name).endswith(".partial"))

    def read_bytes(self) -> bytes:
        return self.attempt("read", lambda: self.filesystem.cat_file(self.url))

    def read_json(self) -> Any:
        return json.loads(self.read_bytes())

    def write_bytes(self, content: bytes) -> None:
        if self.is_local:
            self._replace(lambda partial: partial.write_bytes(content))
        else:
            self.attempt("write", lambda: self.filesystem.pipe_file(self.url, content))

    def write_json(self, content: Any, indent: int | None = None) -> None:
        text = json.dumps(content, indent=indent, ensure_ascii=False, allow_nan=False)
        self.write_bytes(text.encode() + b"\n")

    def upload(self, source: Path) -> None:
        """Copy a local file here without holding it in memory."""
        if self.is_local:
            self._replace(lambda partial: shutil.copyfile(source, partial))
        else:
            self.attempt("write", lambda: self.filesystem.put_file(str(source), self.url))

    def remove(self) -> None:
        """Delete this file, or this folder with all in it, if it exists."""
        if self.exists():
            self.attempt("delete", lambda: self.filesystem.rm(self.url, recursive=True))

    def move(self, target: "Location") -> None:
        """Give this folder another name in the same store."""
        self.attempt("move", lambda: self.filesystem.mv(self.url, target.url, recursive=True))

    def companions(self) -> list["Location"]:
        """This file with those that belong to it: a shapefile's parts or a folder's files."""
        if self.is_folder():
            return [file for name in self.names() for file in (self / name).companions()]
        if self.suffix != ".shp":
            return [self]
        stem = self.url[:-3]
        endings = [end for part in ("dbf", "shx", "prj", "cpg") for end in (part, part.upper())]
        return [self, *(file for end in endings if (file := Location(stem + end)).exists())]

    @contextmanager
    def on_disk(self) -> Iterator[Path]:
        """A local path to this file, downloaded with its companions if it is remote."""
        if self.is_local:
            yield Path(self.url)
            return
        with tempfile.TemporaryDirectory(prefix="cropcubes-") as folder:
            for file in self.companions():
                target = Path(folder, self.name + str(file).removeprefix(str(self)))
                target = target if self.suffix != ".shp" else Path(folder, file.name)
                target.parent.mkdir(parents=True, exist_ok=True)
                target.write_bytes(file.read_bytes())
            yield Path(folder, self.name)

    def fingerprint(self) -> str:
        """A digest that changes with the content. Files over 512 MB go by size and date."""
        digest = hashlib.sha256()
        for file in self.companions():
            digest.update(file.attempt("read", file._content_stamp))
        return digest.hexdigest()

    def attempt(self, verb: str, action: Callable[[], T]) -> T:
        """Call `action` on this location, retrying an object store for about a minute."""
        waits = iter(() if self.is_local else RETRY_WAITS)
        while True:
            try:
                return action()
            except (FileNotFoundError, CropcubesError):
                raise
            except Exception as error:  # Each store's client has exceptions of its own.
                wait = None if _is_refusal(error) else next(waits, None)
                if wait is None:
                    raise StoreError(
                        f"Cannot {verb} {self} ({redact(error)}). {_remedy(error)}"
                    ) from None
            time.sleep(wait)

    def _content_stamp(self) -> bytes:
        info = self.filesystem.info(self.url)
        if (info["size"] or 0) > _LARGEST_HASHED:
            return repr([info.get(key) for key in ("size", "mtime", "ETag", "etag")]).encode()
        with self.filesystem.open(self.url) as file:
            digest = hashlib.sha256()
            while block := file.read(2**24):
                digest.update(block)
        return digest.digest()

    def _replace(self, fill: Callable[[Path], object]) -> None:
        def write() -> None:
            partial = Path(f"{self.url}.{uuid.uuid4().hex[:8]}.partial")
            partial.parent.mkdir(parents=True, exist_ok=True)
            try:
                fill(partial)
                partial.replace(self.url)
            finally:
                partial.unlink(missing_ok=True)

        self.attempt("write", write)


def _is_refusal(error: Exception) -> bool:
    unauthorised = getattr(error, "status", None) in (401, 403)
    return unauthorised or isinstance(error, PermissionError) or "Credentials" in repr(type(error))


def _remedy(error: Exception) -> str:
    if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT):
        return "Free some space and run again; finished work is kept."
    if _is_refusal(error):
        return "Check the permissions and credentials of this process."
    return "Check that the location is right and can be reached, then run again."


def existing(path: "str | os.PathLike[str] | Location", what: str) -> Location:
    """The location of a user's file, or an error that calls it `what`."""
    location = locate(path)
    if not location.exists():
        raise InputError(f"The {what} {location} does not exist. Check the path.")
    return location
