"""The passes over tiles that lead from ensembles to classes. Only the first reads imagery."""

import io
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from cubes.areas import clip_to
from cubes.assess.frames import OUTSIDE, Frame
from cubes.assess.pixel_areas import PixelAreas
from cubes.assess.thresholds import Search, ranks
from cubes.compute.runner import TileResult
from cubes.compute.tiles import Tile
from cubes.errors import InputError
from cubes.files.storage import Location
from cubes.labels.legend import NODATA, Legend
from cubes.models.one_against_rest import Ensembles
from cubes.stages.features import SeasonFeatures, feature_rows
from cubes.stages.job import Job
from cubes.stages.observations import Sightings
from cubes.store.layers import Layer
from cubes.store.maps import MapStore
from pipelines.crop_area.surveys import OTHER, frame_of, survey_of

_LONG_NAMES = {
    "confidence": "probability of the mapped crop; for other, one less the highest probability",
    "probability": "probability of each crop against the rest",
    "uncertainty": "standard deviation of the highest probability across members",
}


@dataclass(frozen=True)
class Stores:
    """The map, and beside it each pixel's most probable crop and its stratum."""

    map: MapStore
    work: MapStore


@dataclass(frozen=True)
class Scored:
    """The stored probabilities, with their sums in the units of `PixelAreas`."""

    stores: Stores
    crops: Sequence[str]
    ground: np.ndarray
    """The frame's area by stratum."""
    expected: np.ndarray
    """Area times probability, by crop and stratum. Pixels never seen count as 0."""
    units: pd.DataFrame
    """`row`, `col`, `winner`, `best`, `uncertainty`, `stratum` and `prob_<number>` by unit."""


def score_tiles(job: Job, features: SeasonFeatures, model: Ensembles) -> Scored:
    """The stage `predict`: write `probability` and `uncertainty`, and count them in the frame."""
    crops, frame, survey = list(model.members), frame_of(job.plan), survey_of(job.plan)
    stores = _create_stores(job, crops)
    places = survey.visited.reindex(columns=["row", "col"]).dropna().drop_duplicates().astype(int)
    by_tile = {key: own.to_numpy() for key, own in job.plan.tiling.deal(places).items()}

    def work_for(tile: Tile) -> Any:
        sources = features.touching(tile.grid), frame.touching(tile.grid), model
        own = by_tile.get(tile.key, np.zeros((0, 2), int))
        file = _histogram_file(job, 0, tile.key)
        return partial(_score, tile, *sources, len(survey.strata), own, stores.work, file)

    results = job.map_tiles("predict", work_for, store=stores.map).values()
    if not any(result["seen"] for result in results):
        raise InputError("No pixel of the area was ever seen clear; widen `time` or `max_cloud`.")
    ground, expected = (_total(r[key] for r in results) for key in ("ground", "expected"))
    columns = ["row", "col", "winner", "stratum", "best", "uncertainty"]
    columns += [f"prob_{number}" for number in range(len(crops))]
    units = pd.DataFrame([row for r in results for row in r["units"]], columns=columns, dtype=float)
    return Scored(stores, crops, ground, expected, units.astype(dict.fromkeys(columns[:4], int)))


def find_thresholds(job: Job, scored: Scored, searches: Sequence[Search]) -> list[Search]:
    """Finish each crop's search. Rounds after the first read the stored probabilities."""
    digit = 0
    while any(search.cut is None for search in searches):
        files = {key: _histogram_file(job, digit, key) for key in job.plan.tiles}
        if digit:
            job.map_tiles(f"match.{digit}", _recounting(scored.stores, searches, files))
        pairs = zip(searches, histograms(job, digit), strict=True)
        searches = [s.narrowed(areas) if s.cut is None else s for s, areas in pairs]
        digit += 1
    return list(searches)


def histograms(job: Job, digit: int) -> np.ndarray:
    """The frame's area by crop and by a digit of its pixels' ranks."""
    files = (_histogram_file(job, digit, key) for key in job.plan.tiles)
    return _total(np.load(io.BytesIO(file.read_bytes()))["areas"] for file in files)


def classify_tiles(job: Job, scored: Scored, cuts: Sequence[int]) -> dict[str, np.ndarray]:
    """Write `crop` and `confidence`, and give each class's `pixels`, `area` and area in `frame`."""
    results = job.map_tiles(
        "match", lambda tile: partial(_classify, tile, scored.stores, cuts), store=scored.stores.map
    ).values()
    return {key: _total(result[key] for result in results) for key in ("pixels", "area", "frame")}


def apply_cuts(winner: np.ndarray, ranked: np.ndarray, cuts: Sequence[int]) -> np.ndarray:
    """The most probable crop where it reaches its threshold, and else the code after the crops'."""
    return np.where(ranked >= np.array(cuts)[winner], winner, len(cuts))


def _create_stores(job: Job, crops: Sequence[str]) -> Stores:
    about = {name: {"long_name": text, "units": "1"} for name, text in _LONG_NAMES.items()}
    layers = [
        Layer.of_classes("crop", "crop type", Legend((*crops, OTHER))),
        Layer("confidence", attrs=about["confidence"]),
        Layer("probability", dims=("class",), attrs=about["probability"]),
        Layer("uncertainty", attrs=about["uncertainty"]),
    ]
    own = [Layer("winner", "uint8"), Layer("stratum", "uint8")]
    return Stores(
        job.create_store(
            "assess", layers, filled_by=["predict", "match", "export"], axes={"class": crops}
        ),
        job.create_store("assess", own, filled_by=["predict"], intermediate="winners"),
    )


def _total(parts: Iterable[Any]) -> np.ndarray:
    """A sum of whole numbers in Python's own, which neither round nor overflow."""
    return np.asarray(sum(np.asarray(part).astype(object) for part in parts)).astype("float64")


def _histogram_file(job: Job, digit: int, key: str) -> Location:
    return job.work / "histograms" / str(digit) / f"{key}.npz"


@dataclass(frozen=True)
class _Ranked:
    """A tile's pixels that were seen."""

    seen: np.ndarray
    winner: np.ndarray
    best: np.ndarray
    ranks: np.ndarray
    areas: np.ndarray
    in_frame: np.ndarray

    @classmethod
    def of(cls, tile: Tile, layers: Mapping[str, np.ndarray]) -> "_Ranked":
        seen = layers["winner"] != NODATA
        best = layers["probability"].max(axis=0)[seen]
        rows, cols = (
            found + part.start for found, part in zip(seen.nonzero(), tile.core, strict=True)
        )
        return cls(
            seen,
            layers["winner"][seen],
            best,
            ranks(best, layers["uncertainty"][seen], rows, cols),
            PixelAreas(tile.whole).units(tile.core)[seen],
            layers["stratum"][seen] != OUTSIDE,
        )

    @classmethod
    def read(cls, tile: Tile, stores: Stores) -> "_Ranked":
        layers = {name: stores.map.read(name, tile.core) for name in ("probability", "uncertainty")}
        return cls.of(
            tile, layers | {n: stores.work.read(n, tile.core) for n in ("winner", "stratum")}
        )

    def write_histograms(self, searches: Sequence[Search], file: Location) -> None:
        won = (self.in_frame & (self.winner == number) for number in range(len(searches)))
        areas = [
            s.histogram(self.ranks[w], self.areas[w]) for s, w in zip(searches, won, strict=True)
        ]
        np.savez_compressed(packed := io.BytesIO(), areas=areas)
        file.write_bytes(packed.getvalue())


def _score(
    tile: Tile,
    features: SeasonFeatures,
    frame: Frame,
    model: Ensembles,
    strata: int,
    places: np.ndarray,
    work: MapStore,
    file: Location,
) -> TileResult:
    layers, sightings = _predict(tile, features, model)
    stratum = layers["stratum"] = frame.strata(tile.grid)
    stratum[Frame([clip_to(features.imagery.area, tile.grid)]).strata(tile.grid) == OUTSIDE] = (
        OUTSIDE
    )
    for name in ("winner", "stratum"):
        work.write(name, tile.core, layers[name])
    _Ranked.of(tile, layers).write_histograms([Search(0)] * len(model.members), file)
    areas, known = PixelAreas(tile.whole).units(tile.core), np.nan_to_num(layers["probability"])

    def by_stratum(values: np.ndarray) -> list[int]:
        return [*map(int, np.bincount(stratum.ravel(), np.rint(values).ravel(), strata)[:strata])]

    at = tuple((places - [part.start for part in tile.core]).T)
    found = [layers["winner"][at], stratum[at], known[:, *at].max(axis=0)]
    found += [np.nan_to_num(layers["uncertainty"][at]), *known[:, *at]]
    summary = {
        "ground": by_stratum(areas),
        "expected": [by_stratum(areas * probability) for probability in known],
        "units": np.column_stack([places, *found]).tolist(),
        "seen": bool((layers["winner"] != NODATA).any()),
        **sightings.summary,
    }
    return TileResult({name: layers[name] for name in ("probability", "uncertainty")}, summary)


def _predict(
    tile: Tile, features: SeasonFeatures, model: Ensembles
) -> tuple[dict[str, np.ndarray], Sightings]:
    grid, (year,), used = tile.grid, features.seasons, feature_rows(features, model.features)
    probability = np.full((len(model.members), *grid.shape), np.nan, "float32")
    uncertainty, winner = probability[0].copy(), np.full(grid.shape, NODATA, "uint8")
    sightings = Sightings()
    cube = sightings.of(features.read(grid, year), tile)
    for rows, strip in features.strips(cube, grid, year):
        seen = ~np.isnan(values := strip[used]).all(axis=0)
        scores = model.score(values.reshape(len(values), -1) if seen.all() else values[:, seen])
        probability[:, rows][:, seen] = scores.probability
        uncertainty[rows][seen], winner[rows][seen] = scores.uncertainty, scores.winner
    layers = {"probability": probability, "uncertainty": uncertainty, "winner": winner}
    return layers, sightings


def _recounting(
    stores: Stores, searches: Sequence[Search], files: Mapping[str, Location]
) -> Callable[[Tile], Callable[[], TileResult]]:
    return lambda tile: partial(_recount, tile, stores, searches, files[tile.key])


def _recount(tile: Tile, stores: Stores, searches: Sequence[Search], file: Location) -> TileResult:
    _Ranked.read(tile, stores).write_histograms(searches, file)
    return TileResult()


def _classify(tile: Tile, stores: Stores, cuts: Sequence[int]) -> TileResult:
    pixels, classes = _Ranked.read(tile, stores), len(cuts) + 1
    codes = apply_cuts(pixels.winner, pixels.ranks, cuts)
    crop = np.full(tile.grid.shape, NODATA, "uint8")
    confidence = np.full(tile.grid.shape, np.nan, "float32")
    crop[pixels.seen] = codes
    confidence[pixels.seen] = np.where(codes < len(cuts), pixels.best, 1 - pixels.best)
    weights = {"pixels": None, "area": pixels.areas, "frame": pixels.areas * pixels.in_frame}
    summary = {key: [*map(int, np.bincount(codes, w, classes))] for key, w in weights.items()}
    return TileResult({"crop": crop, "confidence": confidence}, summary)
