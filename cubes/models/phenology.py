"""Classifying a season so far by its nearest phenoregion (Konduri et al. 2020, 3.4.3)."""

import hashlib
import io
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any, Literal

import numpy as np
import pandas as pd

from cubes.cells import Cells
from cubes.errors import InputError
from cubes.features.regular import Series
from cubes.features.smoothing import hold_ends, hold_start
from cubes.features.spec import FeatureSpec
from cubes.files.storage import Location
from cubes.labels.legend import NODATA
from cubes.models.boosting import Trees
from cubes.models.kmeans import nearest, snap
from cubes.models.manifests import (
    MANIFEST,
    expecting,
    member_file,
    model_folder,
    read_manifest,
    write_manifest,
)
from cubes.models.mapcurves import Translation
from cubes.settings import Settings

KIND = "phenoregions"
NO_PHENOREGION = 65535

Method = Literal["clusters", "pooled", "boosted"]
"""`pooled` is `clusters` with one table for all regions."""

_BLOCK = 8192


class Profile(Settings):
    """What a pixel's season is described by: one series over `count` steps from `first`."""

    features: FeatureSpec
    season_start: str
    first: int
    count: int

    @property
    def series(self) -> Series:
        assert self.features.series is not None
        return self.features.series

    @property
    def band(self) -> str:
        assert self.series.bands is not None
        return self.series.bands[0]

    def so_far(self, raw: np.ndarray) -> np.ndarray:
        """Composites (step, pixel) cleaned, and NaN after each pixel's last clear step."""
        result = np.empty(raw.shape, "float32")
        for start in range(0, raw.shape[1], _BLOCK):
            block = np.s_[:, start : start + _BLOCK]
            result[block] = snap(hold_start(self.series.clean(self.band, raw[block])))
        return result

    def whole(self, raw: np.ndarray) -> np.ndarray:
        """The same as (pixel, step), with the last value held to the end."""
        return hold_ends(self.so_far(raw)).T


def tree_features(series: np.ndarray, region: np.ndarray) -> np.ndarray:
    """What the boosted models see of series (pixel, step): values, changes and the region."""
    return np.column_stack([series, np.diff(series, axis=1), region]).astype("float32")


@dataclass(frozen=True)
class Verdict:
    """For each pixel; nodata where it has not been seen or has not greened up."""

    crop: np.ndarray
    confidence: np.ndarray
    phenoregion: np.ndarray
    goodness_of_fit: np.ndarray


@dataclass(frozen=True, eq=False)
class SeasonModel:
    """Phenoregions, their overlaps with the classes in each region, and any boosted models."""

    profile: Profile
    classes: tuple[str, ...]
    centres: np.ndarray
    overlaps: pd.DataFrame
    cells: Cells | None
    """None for a single region."""
    trees: tuple[Trees, ...] = ()
    """One for each length of series, from 1."""
    origin: Mapping[str, Any] = field(default_factory=dict)
    metrics: Mapping[str, Any] = field(default_factory=dict)

    @property
    def unlabelled(self) -> int:
        """How many phenoregions no label lies in."""
        return int(len(self.centres) - self.overlaps["phenoregion"].nunique())

    @cached_property
    def translation(self) -> Translation:
        return Translation.of(self.overlaps, self.classes, self.centres)

    def classify(
        self, raw: np.ndarray, regions: pd.Categorical, method: Method, green_up: float
    ) -> Verdict:
        """Classify composites (step, pixel) that hold nothing observed after the map's date."""
        series, pixels = self.profile.so_far(raw), raw.shape[1]
        lengths = (~np.isnan(series)).sum(axis=0)
        low = self.centres.min(axis=1)
        threshold = low + np.float32(green_up) * (self.centres.max(axis=1) - low)
        phenoregion = np.full(pixels, NO_PHENOREGION, "uint16")
        found = np.full((pixels, 3), [NODATA, np.nan, np.nan], "float32")
        ranks = region_ranks(regions, sorted(self.translation.regions))
        for length in np.unique(lengths[lengths > 0]):
            own = np.flatnonzero(lengths == length)
            seen = series[:length, own].T
            match = nearest(seen, self.centres[:, :length])
            green = (seen.max(axis=1) >= threshold[match]) | (green_up == 0)
            own = own[green]
            phenoregion[own] = match[green]
            if method == "boosted" and own.size:
                values = np.ascontiguousarray(tree_features(seen[green], ranks[own]).T)
                chances = self.trees[length - 1].probabilities(values)
                found[own, 0], found[own, 1] = chances.argmax(axis=0), chances.max(axis=0)
        for code in np.unique(regions.codes) if method != "boosted" else ():
            own = np.flatnonzero((regions.codes == code) & (phenoregion != NO_PHENOREGION))
            name = regions.categories[code] if method == "clusters" else None
            found[own] = self.translation.table(name)[phenoregion[own]]
        return Verdict(found[:, 0].astype("uint8"), found[:, 1], phenoregion, found[:, 2])

    def save(self, folder: Location) -> None:
        """Write the model as JSON, Parquet and XGBoost's own format."""
        tables = {"centres": pd.DataFrame(self.centres).add_prefix("s"), "overlaps": self.overlaps}
        digests = {}
        for name, table in tables.items():
            content = table.to_parquet(index=False)
            (folder / f"{name}.parquet").write_bytes(content)
            digests[name] = hashlib.sha256(content).hexdigest()
        for length, trees in enumerate(self.trees, 1):
            trees_file(folder, length).write_bytes(trees.content())
        manifest = {
            "classes": self.classes,
            "profile": self.profile.model_dump(mode="json", exclude_none=True),
            "cells": self.cells and self.cells.to_json(),
            "tables": digests,
            "trees": [[trees.sha256, trees.base] for trees in self.trees],
            "origin": self.origin,
            "metrics": self.metrics,
        }
        write_manifest(folder, KIND, manifest)

    @staticmethod
    def open(path: Location) -> "SeasonModel":
        """The model in a folder, or in a run's output. A process keeps the last two."""
        folder = model_folder(path)
        with expecting(folder, "whole model of phenoregions"):
            return _opened(folder, hashlib.sha256((folder / MANIFEST).read_bytes()).hexdigest())


def region_ranks(regions: pd.Categorical, known: list[str]) -> np.ndarray:
    """Each pixel's region as its place among the `known`; NaN for others."""
    places = pd.Index(known).get_indexer(regions.categories)
    return np.where(places < 0, np.nan, places)[regions.codes]


def trees_file(folder: Location, length: int) -> Location:
    return member_file(folder, f"steps-{length:03d}")


@lru_cache(maxsize=2)
def _opened(folder: Location, digest: str) -> SeasonModel:
    manifest = read_manifest(folder)
    if manifest["kind"] != KIND:
        raise KeyError(KIND)

    def table(name: str) -> pd.DataFrame:
        file = folder / f"{name}.parquet"
        if hashlib.sha256(content := file.read_bytes()).hexdigest() != manifest["tables"][name]:
            raise InputError(f"{file} has changed since it was saved. Restore or retrain it.")
        return pd.read_parquet(io.BytesIO(content))

    entries = enumerate(manifest["trees"], 1)
    return SeasonModel(
        Profile.parse(manifest["profile"]),
        tuple(manifest["classes"]),
        table("centres").to_numpy("float32"),
        table("overlaps"),
        manifest["cells"] and Cells.from_json(manifest["cells"]),
        tuple(Trees(sha256, tuple(base), trees_file(folder, n)) for n, (sha256, base) in entries),
        manifest["origin"],
        manifest["metrics"],
    )
