"""Tables that any finished map can give: its fields, and places to label next.

They are no part of a run's identity, so asking for one later adds it to a finished output.
"""

from functools import partial
from typing import Any

import numpy as np
import shapely

from cubes.compute.runner import TileResult
from cubes.compute.tiles import Tile
from cubes.cube.packing import unpack
from cubes.files.storage import Location, locate
from cubes.files.writing import write_csv
from cubes.finishing.fields import describe_fields, on_grid, read_fields, step_names, tally
from cubes.finishing.suggestions import Suggesting, doubt_layers, doubt_of
from cubes.geometry import bounds_of
from cubes.stages.job import Job
from cubes.stages.plan import read_stored, store_table
from cubes.store.maps import MapStore


def write_tables(job: Job, store: MapStore) -> None:
    """Those that the recipe asks for, in the stage `export`."""
    if job.settings.fields:
        _summarise_fields(job, store)
    if job.settings.suggest_labels:
        _suggest_labels(job, store, job.settings.suggest_labels)


def _summarise_fields(job: Job, store: MapStore) -> None:
    source, layer = job.settings.fields, store.layers[0]
    assert source is not None
    asked = source.model_dump(exclude={"path"}), locate(source.path).fingerprint(), store.steps()
    stage = job.runner.renewed("export.fields", asked)
    fields = read_fields(source.path, source)
    tree = shapely.STRtree(shapes := on_grid(fields, store.grid))
    tiling, boxes = job.plan.tiling, shapely.bounds(shapes[~shapely.is_missing(shapes)])
    touched = np.zeros(tiling.shape, bool)  # Also tiles without imagery, whose nodata counts.
    for top, bottom, left, right in np.unique(tiling.spans(boxes), axis=0):
        touched[top:bottom, left:right] = True

    def file(key: str) -> Location:
        return job.work / "fields" / f"{key}.parquet"

    def work_for(tile: Tile) -> Any:
        near = np.sort(tree.query(shapely.box(*bounds_of(tile.grid))))
        return partial(_tally, tile, store, near, shapes[near], file(tile.key))

    def write() -> None:
        steps = step_names([store.axes[dim] for dim in layer.dims])
        tallies = (read_stored(file(key)) for key in tiling.keys(touched))
        table = describe_fields(
            fields, shapes, store.grid, tallies, layer.name, steps, layer.legend
        )
        write_csv(table.drop(columns=table.geometry.name), job.output / "tables" / "fields.csv")
        table.attrs = {}
        store_table(job.output / "tables" / "fields.parquet", table)

    job.map_tiles(stage, work_for, keys=tiling.keys(touched))
    job.runner.once(f"{stage}-table", write)


def _tally(
    tile: Tile, store: MapStore, numbers: np.ndarray, shapes: np.ndarray, file: Location
) -> TileResult:
    layer = store.layers[0]
    stack, encoding = store.read(layer.name, tile.core), None if layer.legend else layer.encoding
    store_table(file, tally(stack, encoding, tile.grid, numbers, shapes))
    return TileResult()


def _suggest_labels(job: Job, store: MapStore, rule: Suggesting) -> None:
    stage = job.runner.renewed("export.suggestions", (rule.model_dump(), store.steps()))
    found = job.map_tiles(stage, lambda tile: partial(_search, tile, store, rule), halo=rule.halo)
    places = rule.choose((result["places"] for result in found.values()), store.grid)
    file = job.output / "tables" / "suggested_labels.csv"
    job.runner.once(f"{stage}-table", partial(write_csv, places, file))


def _search(tile: Tile, store: MapStore, rule: Suggesting) -> TileResult:
    layers = {}
    for layer in map(store.layer, doubt_layers(layer.name for layer in store.layers)):
        last = tuple(size - 1 for size in store.shape(layer))
        layers[layer.name] = unpack(store.read(layer.name, tile.window, last), *layer.encoding)
    corner = (part.start for part in tile.core)
    return TileResult(summary={"places": rule.candidates(doubt_of(layers), *corner)})
