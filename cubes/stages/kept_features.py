"""Features that sampling computes for a whole tile, kept so that its imagery is read only once.

They are a cache, not finished work: a tile whose file is gone is simply read again.
"""

import json
import shutil
import uuid
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np

from cubes.compute.tiles import Tile
from cubes.stages.features import SeasonFeatures
from cubes.stages.job import Job
from cubes.stages.observations import Sightings

Strips = Iterator[tuple[slice, np.ndarray]]

MOST_BYTES = 50 * 10**9
_SHARE_OF_FREE = 0.25
_ROWS = 32


@dataclass(frozen=True)
class KeptFeatures:
    """A folder on a disk, with float32 (y, feature, x) for each tile and season."""

    folder: Path
    run: str | None
    """Part of each name, so that a straggler of a replaced run leaves nothing that is used."""

    @classmethod
    def of(cls, job: Job) -> "KeptFeatures | None":
        """None for an output in a bucket, where features cost more to move than imagery does."""
        return cls(Path(job.work.url, "features"), job.runner.run) if job.work.is_local else None

    def affordable(self, keys: Iterable[str], features: SeasonFeatures, size: int) -> set[str]:
        """As many of these tiles, of `size` pixels a side, as the disk has room to spare for."""
        room = min(MOST_BYTES, _SHARE_OF_FREE * shutil.disk_usage(self.folder.parent).free)
        each = 4 * size**2 * len(features.definitions) * len(features.seasons)
        return set(sorted(keys)[: int(room // each)])

    def sample(
        self, features: SeasonFeatures, tile: Tile, year: int, rows: np.ndarray, cols: np.ndarray
    ) -> tuple[np.ndarray, dict[str, str]]:
        """As `SeasonFeatures.at` for pixels of the whole grid, keeping the tile if they span it."""
        grid = tile.grid
        if 2 * (np.ptp(rows) + 1) * (np.ptp(cols) + 1) < grid.height * grid.width:
            return features.at(tile.whole, year, rows, cols)
        rows, cols = rows - tile.core[0].start, cols - tile.core[1].start
        cube = (seen := Sightings()).of(features.read(grid, year), tile)
        values = np.empty((len(features.definitions), len(rows)), "float32")
        for part, strip in self._keeping(features.strips(cube, grid, year), tile, year, seen):
            own = (rows >= part.start) & (rows < part.stop)
            values[:, own] = strip[:, rows[own] - part.start, cols[own]]
        return values, cube.attrs["unreadable"]

    def strips(self, tile: Tile, year: int, count: int, seen: Sightings) -> Strips | None:
        """A tile's `count` features as `SeasonFeatures.strips` gives them, if they were kept.

        What was noted when their cube was read is added to `seen`.
        """
        (height, width), file = tile.grid.shape, self._file(tile, year)
        row_bytes = 4 * count * width

        def read(stream: BinaryIO) -> Strips:
            with stream:  # Open, it outlives a second task for this tile that clears it away.
                for top in range(0, height, _ROWS):
                    values = np.frombuffer(stream.read(_ROWS * row_bytes), "float32")
                    yield slice(top, top + _ROWS), values.reshape(-1, count, width).swapaxes(0, 1)

        with suppress(OSError, ValueError):
            if file.stat().st_size == height * row_bytes:
                noted, strips = (
                    json.loads(file.with_suffix(".json").read_bytes()),
                    read(file.open("rb")),
                )
                seen.add(noted)
                return strips
        return None

    def clear(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)

    def _keeping(self, strips: Strips, tile: Tile, year: int, seen: Sightings) -> Strips:
        """Pass every strip on, and store them all unless the disk refuses."""
        partial = self.folder / uuid.uuid4().hex
        try:
            with suppress(OSError):
                self.folder.mkdir(exist_ok=True)
            is_whole = True
            for rows, strip in strips:
                is_whole = is_whole and _append(partial, strip.swapaxes(0, 1))
                yield rows, strip
            if is_whole:
                with suppress(OSError):
                    self._file(tile, year).with_suffix(".json").write_text(json.dumps(seen.summary))
                    partial.replace(self._file(tile, year))
        finally:
            partial.unlink(missing_ok=True)

    def _file(self, tile: Tile, year: int) -> Path:
        return self.folder / f"{self.run}-{tile.key}-{year}.f32"


def _append(path: Path, values: np.ndarray) -> bool:
    try:
        with path.open("ab") as file:
            file.writelines(np.ascontiguousarray(row, "float32").data for row in values)
    except OSError:
        return False
    return True
