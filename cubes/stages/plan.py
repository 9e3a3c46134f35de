"""The plan of a run: all that is decided before a pixel is read, frozen so that it can resume."""

import gzip
import io
import json
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import shapely
from affine import Affine
from odc.geo.geobox import GeoBox

from cubes.catalog.scenes import Scene
from cubes.compute.tiles import Tiling
from cubes.cube.imagery import Imagery
from cubes.cube.rasters import Raster
from cubes.errors import InputError
from cubes.files.secrets import redact
from cubes.files.storage import Location
from cubes.geometry import LONLAT, bounds_of, crs_of, move_shape
from cubes.seasons import Period, parse_time
from cubes.stages.inputs import ImagerySource

_WITHHELD = "#withheld"
"""Ends a stored address from which the user's own password or signature has been removed."""


@dataclass(frozen=True)
class Plan:
    """The scenes, grid, seasons and tiles of a run, with whatever its product adds."""

    imagery: Imagery
    """With the area in the grid's CRS."""
    tiling: Tiling
    season_start: str
    seasons: dict[int, Period]
    """The part of each season that is mapped, by the year in which it starts."""
    resolved: dict[str, Any] = field(default_factory=dict)
    """Recipe keys whose values the plan has decided."""
    notes: dict[str, Any] = field(default_factory=dict)
    """JSON that later stages need or report."""
    rasters: dict[str, Raster] = field(default_factory=dict)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)

    @property
    def grid(self) -> GeoBox:
        return self.tiling.grid

    @property
    def period(self) -> Period:
        return Period(min(self.seasons.values()).start, max(self.seasons.values()).end)

    @cached_property
    def outline(self) -> shapely.Geometry:
        """What is mapped, in longitude and latitude."""
        shape = self.imagery.area or shapely.box(*bounds_of(self.grid))
        return move_shape(shape, crs_of(self.grid), LONLAT)

    @cached_property
    def tiles(self) -> list[str]:
        """The keys of the tiles that lie in the area and have imagery."""
        has_imagery = days_per_tile(self.imagery, self.tiling) > 0
        return self.tiling.keys(has_imagery & self.tiling.meeting(self.imagery.area))

    def adding(self, **parts: dict[str, Any]) -> "Plan":
        """The plan with further `resolved` keys, `notes`, `rasters` or `tables`."""
        return replace(self, **{name: getattr(self, name) | more for name, more in parts.items()})

    def save(self, folder: Location) -> None:
        _write_scenes(folder / "scenes.jsonl.gz", self.imagery.scenes)
        for name, raster in self.rasters.items():
            _write_scenes(folder / f"raster-{name}.jsonl.gz", raster.scenes)
        for name, table in self.tables.items():
            store_table(folder / f"{name}.parquet", table)
        summary = {
            "bands": self.imagery.bands,
            "one_nir": self.imagery.one_nir,
            "area": self.imagery.area and self.imagery.area.wkb_hex,
            "grid": [list(self.grid.shape), list(self.grid.affine)[:6], crs_of(self.grid)],
            "tile_size": self.tiling.size,
            "season_start": self.season_start,
            "seasons": {year: str(period) for year, period in self.seasons.items()},
            "resolved": self.resolved,
            "notes": self.notes,
            "rasters": list(self.rasters),
            "tables": list(self.tables),
        }
        (folder / "plan.json").write_json(summary)

    @classmethod
    def load(
        cls, folder: Location, source: ImagerySource, plan_again: Callable[[], "Plan"] | None = None
    ) -> "Plan":
        """The saved plan, to be read as `source` now says.

        Passwords and signatures in addresses are never saved. If there were any, `plan_again`
        supplies today's, and nothing else is taken from it.
        """
        summary = (folder / "plan.json").read_json()
        shape, transform, crs = summary["grid"]
        restore = _Addresses(plan_again).restore
        imagery = replace(
            imagery_of(restore(_read_scenes(folder / "scenes.jsonl.gz")), summary["bands"], source),
            one_nir=summary["one_nir"],
            area=summary["area"] and shapely.from_wkb(summary["area"]),
        )
        rasters = {n: _read_scenes(folder / f"raster-{n}.jsonl.gz") for n in summary["rasters"]}
        return cls(
            imagery,
            Tiling(GeoBox(tuple(shape), Affine(*transform), crs), summary["tile_size"]),
            summary["season_start"],
            {int(year): parse_time(period) for year, period in summary["seasons"].items()},
            summary["resolved"],
            summary["notes"],
            {name: Raster(tuple(restore(found)), source.reader) for name, found in rasters.items()},
            {name: read_stored(folder / f"{name}.parquet") for name in summary["tables"]},
        )


@dataclass
class _Addresses:
    """Finds the full addresses of files whose secrets were withheld from a saved plan."""

    plan_again: Callable[[], Plan] | None

    def restore(self, scenes: Iterable[Scene]) -> list[Scene]:
        return [
            s.readdressed(self._full) if any(a.href.endswith(_WITHHELD) for a in s.assets) else s
            for s in scenes
        ]

    def _full(self, scene: Scene, name: str, href: str) -> str:
        if not href.endswith(_WITHHELD):
            return href
        if (scene.id, name, href) not in self._current:
            raise InputError(
                f"{href.removesuffix(_WITHHELD)} had a password or signature, which is never "
                "stored, and the recipe's inputs give none for it now. List the file again, or "
                "start afresh with --overwrite."
            )
        return self._current[scene.id, name, href]

    @cached_property
    def _current(self) -> dict[tuple[str, str, str], str]:
        """By scene and band too, since two files' addresses may differ in their query alone."""
        if self.plan_again is None:
            return {}
        plan = self.plan_again()
        scenes = [*plan.imagery.scenes, *(s for r in plan.rasters.values() for s in r.scenes)]
        return {
            (scene.id, name, redact(asset.href) + _WITHHELD): asset.href
            for scene in scenes
            for name, asset in (*scene.bands.items(), *scene.quality.items())
        }


def _has_secret(href: str) -> bool:
    return "://" in href and ("?" in href or "@" in href) and redact(href) != href


def _without_secrets(scene: Scene) -> Scene:
    if not any(_has_secret(asset.href) for asset in scene.assets):
        return scene
    return scene.readdressed(lambda _, __, to: redact(to) + _WITHHELD if _has_secret(to) else to)


def imagery_of(scenes: Sequence[Scene], bands: Sequence[str], source: ImagerySource) -> Imagery:
    skip = source.max_unreadable > 0
    return Imagery.of(scenes, bands, source.clouds, source.reader, skip_unreadable=skip)


def days_per_tile(imagery: Imagery, tiling: Tiling) -> np.ndarray:
    """How many of the imagery's days have a scene on each tile."""
    spans = iter(tiling.spans(imagery.extents(crs_of(tiling.grid))).tolist())
    days = np.zeros(tiling.shape, "int32")
    for day in imagery.days:
        seen = np.zeros(tiling.shape, bool)
        for _, (top, bottom, left, right) in zip(day.scenes, spans, strict=False):
            seen[top:bottom, left:right] = True
        days += seen
    return days


def store_table(file: Location, table: pd.DataFrame) -> None:
    """Store a table as Parquet, or as GeoParquet if it has geometries."""
    table.to_parquet(content := io.BytesIO(), index=False)
    file.write_bytes(content.getvalue())


def read_stored(file: Location) -> pd.DataFrame:
    return pd.read_parquet(io.BytesIO(file.read_bytes()))


def _write_scenes(file: Location, scenes: Iterable[Scene]) -> None:
    packed = io.BytesIO()
    with gzip.open(packed, "wt", compresslevel=2) as lines:
        lines.writelines(json.dumps(_without_secrets(s).to_json()) + "\n" for s in scenes)
    file.write_bytes(packed.getvalue())


def _read_scenes(file: Location) -> list[Scene]:
    with gzip.open(io.BytesIO(file.read_bytes()), "rt") as lines:
        return [Scene.from_json(json.loads(line)) for line in lines]
