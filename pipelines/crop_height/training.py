"""The stages `sample`, `train` and `assess`: a model per cell, year and month of its window."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd

from cubes.assess.accuracy import accuracy_report
from cubes.cells import shape_of
from cubes.compute.runner import Work
from cubes.errors import listing
from cubes.files.storage import Location
from cubes.geometry import LONLAT
from cubes.labels.class_maps import NO_GROUP
from cubes.models.boosting import Boosting, Trees
from cubes.models.manifests import member_file, write_manifest
from cubes.models.model import Member
from cubes.models.shots import CLASSES, CROP_HEIGHTS, TREE, held_out_report
from cubes.models.training import fit_member
from cubes.stages.job import Job
from cubes.stages.plan import read_stored, store_table
from cubes.stages.samples import sample_tiles
from pipelines.crop_height.hemispheres import Hemispheres
from pipelines.crop_height.settings import HeightCells
from pipelines.crop_height.shot_model import tickets
from pipelines.crop_height.timing import Classified, Peak, is_south, tree_share

log = logging.getLogger(__name__)

METHOD = (
    "Held-out agreement with the shot model's classes, not with the ground: spatial blocks of "
    "each cell's shots were left out in turn. The counts of all monthly models are added up."
)


@dataclass(frozen=True)
class CellYear:
    """What maps one season of one cell."""

    peak: Peak
    year: int
    window: Sequence[str]
    months: Mapping[str, Mapping[str, Any]]
    """By month of the window, the model's `member` and `held_out`, or why it was `skipped`."""

    @property
    def trained(self) -> dict[str, Mapping[str, Any]]:
        return {month: entry for month, entry in self.months.items() if "member" in entry}

    @property
    def accuracy(self) -> float | None:
        """The mean over its months."""
        scores = [entry["member"]["accuracy"] for entry in self.trained.values()]
        return float(np.mean(known)) if (known := [s for s in scores if s is not None]) else None

    @property
    def skipped(self) -> str | None:
        if self.peak.skipped or self.trained:
            return self.peak.skipped
        return "; ".join(f"{month}: {entry['skipped']}" for month, entry in self.months.items())

    def trees(self, folder: Location) -> list[Trees]:
        return [
            Member.from_json(
                entry["member"], member_file(folder, f"{self.peak.cell}_{month}")
            ).trees
            for month, entry in self.trained.items()
        ]

    def row(self) -> dict[str, Any]:
        peak = self.peak
        return {
            "cell": peak.cell,
            "year": self.year,
            "season": peak.season,
            "month": peak.month,
            "tall_share": peak.tall_share,
            "tree_share": tree_share(peak),
            "cropland_share": peak.cropland_share,
            "models": len(self.trained),
            "samples": sum(entry["member"]["samples"] for entry in self.trained.values()),
            "accuracy": self.accuracy,
            "skipped": self.skipped,
        }


def train_windows(
    job: Job, shots: Classified, peaks: Sequence[Peak], cells: HeightCells, boosting: Boosting
) -> list[CellYear]:
    """Train on each month's short and tall shots, and save the models and the table of cells."""
    features = Hemispheres.planned(job.plan)
    windows = [
        (peak, year, [] if peak.skipped else peak.window(year, side))
        for peak in peaks
        for side in [features.side(is_south(peak.cell))]
        for year in side.seasons
    ]
    results: dict[str, Any] = {}
    draws = {}
    for peak, year, months in windows:
        for month in months:
            short, tall, _ = shots.counts.get(peak.cell, {}).get(month, [0, 0, 0])
            if reason := _too_few(short, tall, cells.min_samples):
                results[f"{peak.cell}_{month}"] = {"skipped": reason}
            else:
                draws[f"{peak.cell}_{month}"] = (year, cells.max_samples / (short + tall))
    if draws:
        results |= _train_all(job, shots, features, draws, cells, boosting)
    found = [
        CellYear(peak, year, months, {month: results[f"{peak.cell}_{month}"] for month in months})
        for peak, year, months in windows
    ]
    job.runner.once("assess", partial(_save, job.output, found, features, cells))
    _warn(found)
    return found


def _too_few(short: int, tall: int, least: int) -> str | None:
    if short and tall and short + tall >= least:
        return None
    return f"{short} short and {tall} tall shots are too few to train on"


def _train_all(
    job: Job,
    shots: Classified,
    features: Hemispheres,
    draws: Mapping[str, tuple[int, float]],
    cells: HeightCells,
    boosting: Boosting,
) -> dict[str, Any]:
    pixels = {}
    for key, counts in shots.by_tile.items():
        names = (f"{cell}_{month}" for cell, months in counts.items() for month in months)
        if own := {name: draws[name] for name in names if name in draws}:
            pixels[key] = partial(_draw, shots.files[key], own, boosting.seed)
    samples, names_of_features = sample_tiles(job, features, pixels, cells), [*features.definitions]

    def work_for(name: str) -> Work:
        files = samples.files_meeting(cells.bounds(name.partition("_")[0], buffered=False))
        file = member_file(job.output / "models", name)
        return partial(_train, name, files, names_of_features, cells.min_samples, boosting, file)

    return job.runner.map("train", draws, work_for)


def _draw(file: Location, draws: Mapping[str, tuple[int, float]], seed: int) -> pd.DataFrame:
    """A tile's pixels to train on, each with the `window_month` whose model it serves."""
    shots = read_stored(file)
    shots = shots.assign(window_month=shots["cell"] + "_" + shots["month"])
    shots = shots.join(pd.DataFrame(draws, ["year", "rate"]).T, on="window_month")
    shots = shots[(shots["code"] != TREE) & (tickets(shots, seed) < shots["rate"])]
    return shots[["row", "col", "window_month"]].assign(
        year=shots["year"].astype("int64"),
        label=np.array(CLASSES, object)[shots["code"]],
        group=NO_GROUP,
    )


def _train(
    name: str,
    files: Sequence[Location],
    features: Sequence[str],
    least: int,
    boosting: Boosting,
    file: Location,
) -> dict[str, Any]:
    parts = [table[table["window_month"] == name] for table in map(read_stored, files)]
    short, tall = (sum(int((p["label"] == c).sum()) for p in parts) for c in CROP_HEIGHTS.names)
    if reason := _too_few(short, tall, least):
        return {"skipped": f"where the imagery is clear, {reason}"}
    fit = fit_member(pd.concat(parts), features, boosting)
    file.write_bytes(fit.member.trees.content())
    return {"member": fit.member.to_json(), "held_out": held_out_report(fit)}


def _save(
    output: Location, found: Sequence[CellYear], features: Hemispheres, cells: HeightCells
) -> None:
    table = pd.DataFrame([entry.row() for entry in found])
    shares = dict.fromkeys(["tall_share", "tree_share", "cropland_share", "accuracy"], "float64")
    table = table.astype({"month": "Int64", "skipped": "string", **shares})
    boxes = [shape_of(cells.bounds(name, buffered=False)) for name in table["cell"]]
    store_table(
        output / "tables" / "cells.parquet", gpd.GeoDataFrame(table, geometry=boxes, crs=LONLAT)
    )
    members = {
        f"{entry.peak.cell}_{month}": {"year": entry.year, "season": entry.peak.season}
        | result["member"]
        for entry in found
        for month, result in entry.trained.items()
    }
    manifest = {
        "features": features.definitions,
        "members": members,
    }
    write_manifest(output / "models", "monthly classifiers", manifest)


def _warn(found: Sequence[CellYear]) -> None:
    reasons = (
        f"{e.peak.cell}{'' if e.peak.skipped else f' in {e.year}'} ({e.skipped})"
        for e in found
        if e.skipped
    )
    if skipped := list(dict.fromkeys(reasons)):
        log.warning("These cells have no model of their own: %s.", listing(skipped, 4))
    off_peak = [e for e in found if e.trained and e.window[1] not in e.trained]
    if off_peak:
        log.warning(
            "Too few shots fell in the peak month of %s, so tall crops may be missed there.",
            listing(f"{entry.peak.cell} in {entry.year}" for entry in off_peak),
        )


def cell_metrics(found: Sequence[CellYear]) -> dict[str, Any]:
    """What `metrics.json` holds under `validation` and `cells`."""
    matrix = np.zeros((2, 2), "int64")
    cells: dict[str, Any] = {}
    for entry in found:
        peak = entry.peak
        for result in entry.trained.values():
            matrix += result["held_out"]["confusion_matrix"]["counts"]
        counts = {str(m): dict(zip(CLASSES, row, strict=True)) for m, row in peak.months.items()}
        months = {month: r.get("held_out", r) for month, r in entry.months.items()}
        cell = cells.setdefault(peak.cell, {"shots_by_month": counts, "maps": []})
        cell["maps"].append(entry.row() | {"window": months})
    validation = {"method": METHOD, **accuracy_report(matrix, CROP_HEIGHTS.names)}
    return {"validation": validation, "cells": cells}
