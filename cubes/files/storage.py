"""Files and folders on a disk or in an object store, behind one small interface."""

import errno
import hashlib
import json
import os
import re
import shutil
import tempfile
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import fsspec

from cubes.errors import CropcubesError, InputError, StoreError
from cubes.files.secrets import redact

T = TypeVar("T")

RETRY_WAITS = (1, 2, 4, 8, 15, 30)
"""Seconds between attempts on an object store, on top of its client's own retries."""

Watcher = Callable[[Sequence["Location"]], None]

_LARGEST_HASHED = 2**29
_CONNECTIONS = 16
_PATIENCE = 120  # Seconds after which no retry starts; the client's own take time too.
_watcher: ContextVar[Watcher | None] = ContextVar("watcher", default=None)


@contextmanager
def watching(watcher: Watcher | None) -> Iterator[None]:
    """Tell `watcher`, and no earlier one, of the files that this thread is about to write."""
    token = _watcher.set(watcher)
    try:
        yield
    finally:
        _watcher.reset(token)


def announce(files: Sequence["Location"]) -> None:
    """Tell the watcher of files that are about to be written."""
    if watcher := _watcher.get():
        with watching(None):
            watcher(files)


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
    def is_bucket(self) -> bool:
        """Whether the store has no real folders, and makes each write whole by itself."""
        return not self.is_local and self.filesystem.async_impl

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

    def relative_to(self, folder: "Location") -> str | None:
        """The path from `folder` to this; None if this lies elsewhere."""
        return self.url[len(folder.url) + 1 :] if self.url.startswith(f"{folder.url}/") else None

    def exists(self) -> bool:
        return self.attempt("reach", lambda: self.filesystem.exists(self.url))

    def is_folder(self) -> bool:
        if self.url.startswith("http"):
            return False
        return self.attempt("reach", lambda: self.filesystem.isdir(self.url))

    def size(self) -> int:
        return self.attempt("reach", lambda: self.filesystem.size(self.url)) or 0

    def names(self, *, partial: bool = False) -> list[str]:
        """The sorted names in this folder, by default without half-written files."""
        try:
            paths = self.attempt("list", lambda: self.filesystem.ls(self.url, detail=False))
        except FileNotFoundError:
            return []
        return [name for name in self._below(paths) if partial or not name.endswith(".partial")]

    def files(self) -> list[str]:
        """The sorted paths of the files at any depth in this folder."""
        return self._below(self.attempt("list", lambda: self.filesystem.find(self.url)))

    def map(self, action: Callable[["Location"], T], names: Iterable[str]) -> list[T]:
        """Call `action` on files in this folder, several at a time in a bucket."""
        files = (self / name if name else self for name in names)
        if not self.is_bucket:
            return list(map(action, files))
        with ThreadPoolExecutor(_CONNECTIONS) as pool:
            return list(pool.map(action, files))

    def read_bytes(self) -> bytes:
        return self.attempt("read", lambda: self.filesystem.cat_file(self.url))

    def read_json(self) -> Any:
        return json.loads(self.read_bytes())

    def write_bytes(self, content: bytes) -> None:
        self._write(lambda url: self.filesystem.pipe_file(url, content))

    def write_json(self, content: Any, indent: int | None = None) -> None:
        text = json.dumps(content, indent=indent, ensure_ascii=False, allow_nan=False)
        self.write_bytes(text.encode() + b"\n")

    def upload(self, source: Path) -> None:
        """Copy a local file here without holding it in memory."""
        self._write(lambda url: self.filesystem.put_file(str(source), url))

    def remove(self) -> None:
        """Delete this file, or this folder with all in it, if it exists. A link is not followed."""
        # Not by fsspec's `rm`, to which `out[1]` is a pattern that matches `out1`.
        if self.is_local and self.is_folder() and not Path(self.url).is_symlink():
            self.attempt("delete", lambda: shutil.rmtree(self.url))
        elif self.is_local or not self.is_folder():
            self._remove_file()
        else:
            self.map(Location._remove_file, self.files())
            if not self.is_bucket:
                self.attempt("delete", self._remove_empty_folders)

    def move(self, target: "Location") -> None:
        """Give this folder another name in the same store, where nothing is yet."""
        if self.is_local:
            self.attempt("move", lambda: Path(self.url).rename(target.url))
            return

        def copy(file: Location) -> None:
            twin = target / str(file.relative_to(self))
            twin._write(lambda url: self.filesystem.cp_file(file.url, url))

        self.map(copy, self.files())
        self.remove()

    def companions(self) -> list["Location"]:
        """This file with those that belong to it: a shapefile's parts or a folder's files."""
        if self.is_folder():
            return [file for name in self.names() for file in (self / name).companions()]
        if self.suffix == ".gpkg" and self.is_local:
            edits = Location(f"{self.url}-wal")  # Saved edits stay here while QGIS has it open.
            return [self, edits] if edits.exists() and edits.size() else [self]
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
                file._download(target)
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
        deadline = time.monotonic() + _PATIENCE
        while True:
            try:
                return action()
            except CropcubesError:
                raise
            except FileNotFoundError as error:
                if "bucket does not exist" in str(error):
                    bucket = "/".join(str(self).split("/")[:3])
                    raise InputError(
                        f"The bucket {bucket} does not exist. Create it, or check its name."
                    ) from None
                if verb != "write":
                    raise
                raise self._failure(verb, error) from None
            except Exception as error:  # Each store's client has exceptions of its own.
                wait = next(waits, None)
                if wait is None or _is_refusal(error) or time.monotonic() > deadline:
                    raise self._failure(verb, error) from None
            time.sleep(wait)

    def _failure(self, verb: str, error: Exception) -> StoreError:
        reason = " ".join(redact(error).split()) or type(error).__name__
        return StoreError(f"Cannot {verb} {self} ({reason}). {_remedy(error)}")

    def _below(self, paths: Iterable[str]) -> list[str]:
        """Listed paths from here on. A listing may hold this very file, or a folder's marker."""
        start = self.filesystem._strip_protocol(self.url).rstrip("/") + "/"
        inner = {path[len(start) :].rstrip("/") for path in paths if path.startswith(start)}
        return sorted(inner - {""})

    def _download(self, target: Path) -> None:
        self.attempt("read", lambda: self.filesystem.get_file(self.url, str(target)))

    def _remove_file(self) -> None:
        with suppress(FileNotFoundError):
            delete = Path(self.url).unlink if self.is_local else self._remove_object
            self.attempt("delete", delete)

    def _remove_object(self) -> None:
        if self.is_bucket or self.filesystem.exists(self.url):
            self.filesystem.rm_file(self.url)

    def _remove_empty_folders(self) -> None:
        for folder in sorted(self.filesystem.find(self.url, withdirs=True), reverse=True):
            with suppress(FileNotFoundError):
                self.filesystem.rmdir(folder)

    def _content_stamp(self) -> bytes:
        info = self.filesystem.info(self.url)
        if (info["size"] or 0) > _LARGEST_HASHED:
            return repr([info.get(key) for key in ("size", "mtime", "ETag", "etag")]).encode()
        with self.filesystem.open(self.url) as file:
            digest = hashlib.sha256()
            while block := file.read(2**24):
                digest.update(block)
        return digest.digest()

    def _write(self, fill: Callable[[str], object]) -> None:
        def write_and_rename() -> None:
            store, partial = self.filesystem, f"{self.url}.{uuid.uuid4().hex[:8]}.partial"
            store.makedirs(self.parent.url, exist_ok=True)
            try:
                fill(partial)
                if self.is_local:
                    Path(partial).replace(self.url)
                else:
                    store.mv(partial, self.url)
            except BaseException:
                with suppress(Exception):
                    store.rm_file(partial)
                raise

        def write_in_place() -> None:
            if not self.is_bucket:
                self.filesystem.makedirs(self.parent.url, exist_ok=True)
            fill(self.url)

        announce([self])
        # A store without a `mv` of its own would copy, which is no safer than writing.
        renames = not self.is_bucket and type(self.filesystem).mv != fsspec.AbstractFileSystem.mv
        self.attempt("write", write_and_rename if renames else write_in_place)


def _is_refusal(error: Exception) -> bool:
    """Whether trying again is pointless."""
    is_unauthorised = getattr(error, "status", None) in (401, 403)
    is_misconfigured = re.search("Credentials|ProfileNotFound|ParamValid", type(error).__name__)
    return is_unauthorised or bool(is_misconfigured) or isinstance(error, PermissionError)


def _remedy(error: Exception) -> str:
    if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT):
        return "Free some space and run again; finished work is kept."
    if "Credentials" in type(error).__name__:
        return "Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE, on every worker."
    if _is_refusal(error):
        return "Check the permissions and credentials of this process."
    return "Check that the location is right and can be reached, then run again."


def existing(path: "str | os.PathLike[str] | Location", what: str) -> Location:
    """The location of a user's file, or an error that calls it `what`."""
    location = locate(path)
    if not location.exists():
        raise InputError(f"The {what} {location} does not exist. Check the path.")
    return location
