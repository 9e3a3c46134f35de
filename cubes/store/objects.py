"""Zarr's keys as the files of a `Location`.

Zarr's own fsspec store opens sessions that nothing closes, takes brackets in a name for a
pattern, and makes no folders on the stores that need them.
"""

import asyncio
from collections.abc import AsyncIterator, Iterable
from typing import Any

from zarr.abc.store import ByteRequest, OffsetByteRequest, RangeByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype

from cubes.files.storage import Location


class ObjectStore(Store):
    """A Zarr store in a bucket, or in anything else that fsspec can reach."""

    supports_writes = True
    supports_deletes = True
    supports_listing = True

    def __init__(self, root: Location, *, read_only: bool = False) -> None:
        super().__init__(read_only=read_only)
        self.root = root

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ObjectStore) and other.root == self.root

    def with_read_only(self, read_only: bool = False) -> "ObjectStore":
        return ObjectStore(self.root, read_only=read_only)

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        try:
            # Chunks and shards are the size of a tile, and read by the tile.
            content = await asyncio.to_thread((self.root / key).read_bytes)
        except FileNotFoundError:
            return None
        return prototype.buffer.from_bytes(content[_as_slice(byte_range)])

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> Any:
        return [await self.get(key, prototype, part) for key, part in key_ranges]

    async def exists(self, key: str) -> bool:
        return await asyncio.to_thread((self.root / key).exists)

    async def set(self, key: str, value: Buffer) -> None:
        self._check_writable()
        await asyncio.to_thread((self.root / key).write_bytes, value.to_bytes())

    async def delete(self, key: str) -> None:
        self._check_writable()
        await asyncio.to_thread((self.root / key).remove)

    def list(self) -> AsyncIterator[str]:
        return self.list_prefix("")

    async def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        for key in await asyncio.to_thread(self.root.files):
            if key.startswith(prefix):
                yield key

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        folder = self.root / prefix.strip("/") if prefix.strip("/") else self.root
        for name in await asyncio.to_thread(folder.names):
            yield name


def _as_slice(part: ByteRequest | None) -> slice:
    if part is None:
        return slice(None)
    if isinstance(part, RangeByteRequest):
        return slice(part.start, part.end)
    return slice(part.offset if isinstance(part, OffsetByteRequest) else -part.suffix, None)
