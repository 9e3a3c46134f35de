"""The stages `sample` and `train`: boosted trees, and STATT unless they are to do the work."""

import hashlib
from functools import partial
from typing import Annotated, Any, Literal, Self

import numpy as np
import pandas as pd
from pydantic import AfterValidator, Field, model_validator

from cubes.assess.grids import TRAIN, VALIDATION, Grids
from cubes.compute.runner import TileResult
from cubes.compute.tiles import Tile
from cubes.features.scaling import Scaling
from cubes.files.storage import Location, locate
from cubes.labels.legend import NODATA, Legend
from cubes.labels.picking import Sampling, lottery
from cubes.models.boosting import Boosting, Switch, Trees, class_objective
from cubes.models.manifests import member_file
from cubes.models.patches import PatchStream
from cubes.models.refiners import TREES, Network, Refiner, open_refiner, pixel_features
from cubes.models.statt import require_torch
from cubes.models.tuning import fit_chosen
from cubes.settings import Settings
from cubes.stages.features import SeasonFeatures
from cubes.stages.inputs import InputPath
from cubes.stages.job import Job
from cubes.stages.plan import Plan, read_stored, store_table
from cubes.store.maps import MapStore
from pipelines.refine_labels.labels import Split

WIDTHS = {"small": (16, 24, 32), "paper": (64, 128, 256)}

_FEWEST_PATCHES, _MOST_ON_A_CPU = 32, 2048  # In an epoch.
_NETWORK_KEYS = ("widths", "epochs", "patches", "batch_size", "threads")


def _widths(given: Any) -> Any:
    is_three = isinstance(given, list | tuple) and len(given) == 3
    if is_three and all(type(n) is int and 1 <= n <= 1024 for n in given):
        return list(given)
    if given is None or given in list(WIDTHS):
        return given
    raise ValueError(f"Give small, paper, or three numbers up to 1024, not {given!r}.")


class RefinerSettings(Settings):
    """The model to train, or a saved one to use."""

    kind: Literal["statt", "boosted"] = "statt"
    """The network, which needs PyTorch, or boosted trees."""
    path: InputPath | None = None
    """The `models` folder of an earlier run. Then nothing is trained, and labels are optional."""
    widths: Annotated[Any, AfterValidator(_widths)] = None
    """The encoder's channels: `paper` (the default on a GPU), `small`, or three numbers."""
    epochs: Annotated[int, Field(ge=1, le=10_000)] = 50
    """The one with the least validation loss is kept."""
    patches: Annotated[int, Field(ge=1)] | None = None
    """In an epoch. By default what covers the training grids: at least 32, on a CPU up to 2048."""
    batch_size: Annotated[int, Field(ge=1, le=1024)] | None = None
    """By default an eighth of an epoch, from 4 to 16."""
    learning_rate: Annotated[float, Field(gt=0, le=1)] | None = None
    """By default 0.01 at its peak for STATT, and 0.1 for the kind `boosted`."""
    threads: Annotated[int, Field(ge=1, le=256)] = 1
    """For training on a CPU. Another number gives a slightly different model."""
    trees: Annotated[int, Field(ge=1, le=10_000)] = 200
    """Boosting rounds, of the kind `boosted` or of STATT's baseline."""
    depth: Annotated[int, Field(ge=1, le=20)] = 6
    """The trees' greatest depth."""
    select: Switch = False
    """For the trees: recursive feature elimination down to this many; `true` means 40."""
    tune: Switch = False
    """For the trees: successive halving among this many settings; `true` means 2 to 32."""
    seed: Annotated[int, Field(ge=0, lt=2**31)] = 0
    """Another gives other random draws."""

    @model_validator(mode="after")
    def _keys_apply(self) -> Self:
        fields = type(self).model_fields
        given = [key for key in _NETWORK_KEYS if getattr(self, key) != fields[key].default]
        if given and (self.path or self.kind == "boosted"):
            raise ValueError(f"`{given[0]}` is for training STATT, which this is not. Remove it.")
        return self

    def saved(self) -> Refiner | None:
        """The saved model, if any, once it is certain that this process can run the model."""
        saved = open_refiner(locate(self.path)) if self.path else None
        if (saved or self).kind == "statt":
            require_torch("" if saved else ", or do without by `model: {kind: boosted}`")
        return saved

    @property
    def boosting(self) -> Boosting:
        rate = self.learning_rate if self.kind == "boosted" else None
        options = {"trees": self.trees, "depth": self.depth, "learning_rate": rate or 0.1}
        return Boosting.parse(options | self.model_dump(include={"select", "tune", "seed"}))


def plan_refiner(plan: Plan, settings: RefinerSettings) -> Plan:
    """Settle what depends on this machine, so that the run resumes alike on any other."""
    if settings.path or settings.kind == "boosted":
        return plan
    from cubes.models.statt.network import best_device

    on_cpu = best_device().type == "cpu"
    model = settings.model_dump(mode="json", exclude_none=True)
    model["widths"] = settings.widths or ("small" if on_cpu else "paper")
    return plan.adding(resolved={"model": model}, notes={"on_cpu": on_cpu})


def sample_pixels(
    job: Job, store: MapStore, split: Split, sampling: Sampling | None
) -> list[Location]:
    """Fill `split`, and with `sampling` draw training pixels for the trees. Gives their files."""
    rates = np.zeros(NODATA + 1)
    if sampling:
        rates[: split.counts.shape[1]] = sampling.per_class / np.maximum(split.pixels(TRAIN), 1)

    def file(key: str) -> Location:
        return job.work / "samples" / f"{key}.parquet"

    def work_for(tile: Tile) -> partial[TileResult]:
        grids, seed = split.grids.meeting(tile.core), sampling.seed if sampling else 0
        return partial(_sample, tile, store, grids, rates, seed, file(tile.key))

    results = job.map_tiles("sample", work_for, store=store)
    return [file(key) for key, result in results.items() if result["samples"]]


def _sample(
    tile: Tile, store: MapStore, grids: Grids, rates: np.ndarray, seed: int, file: Location
) -> TileResult:
    splits, labels = grids.paint(tile.core), store.read("cleaned", tile.core)
    rows, cols = np.mgrid[tile.core]
    drawn = (splits == TRAIN) & (lottery(rows, cols, seed) < rates[labels])
    if drawn.any():
        series = store.read("images", tile.core)[:, :, drawn].reshape(-1, drawn.sum())
        table = pd.DataFrame(series.T.astype("float32")).add_prefix("value_")
        store_table(file, table.assign(row=rows[drawn], col=cols[drawn], label=labels[drawn]))
    return TileResult({"split": splits}, {"samples": int(drawn.sum())})


def train_refiner(
    job: Job,
    store: MapStore,
    split: Split,
    samples: list[Location],
    scaling: Scaling,
    settings: RefinerSettings,
) -> Refiner:
    """Train the trees on a worker and STATT in this process, and save them in `models`."""
    legend, features = store.layer("cleaned").legend, SeasonFeatures.of(job.plan)
    assert isinstance(legend, Legend)
    trees_file, weights = member_file(job.work, TREES), job.work / "best.safetensors"
    data = (samples, split.grids.size, scaling, len(legend.names))
    fit = partial(_fit_trees, *data, settings.boosting, trees_file)
    fitted = job.runner.map("train.trees", [TREES], lambda _: fit)[TREES]
    trees, network, report = Trees(fitted["sha256"], tuple(fitted["base"]), trees_file), None, {}
    if settings.kind == "statt":
        train = partial(_fit_network, job, store, split, scaling, settings, weights)
        report = job.runner.once("train.statt", train)
        network = Network(tuple(report["widths"]), report.pop("sha256"), weights)
    model = Refiner(
        legend.names, features.definitions, scaling, trees, network, report, features.origin
    )
    return adopt_refiner(job, model)


def adopt_refiner(job: Job, model: Refiner) -> Refiner:
    """Copy a model into the output, which then stands on its own."""
    job.runner.once("train", partial(model.save, job.output / "models"))
    return open_refiner(job.output / "models")


def _fit_trees(
    files: list[Location],
    grid_size: int,
    scaling: Scaling,
    classes: int,
    boosting: Boosting,
    target: Location,
) -> dict[str, Any]:
    table = pd.concat(map(read_stored, files)).sort_values(["row", "col"])
    series = table.filter(like="value_").to_numpy().T.reshape(-1, len(scaling.low), len(table))
    values, labels = pixel_features(series, scaling).T, table["label"].to_numpy()
    grids = (table["row"] // grid_size * 2**32 + table["col"] // grid_size).to_numpy()
    trees = Trees.of(fit_chosen(values, labels, grids, boosting, class_objective(classes)))
    target.write_bytes(trees.content())
    return {"sha256": trees.sha256, "base": trees.base}


def _fit_network(
    job: Job,
    store: MapStore,
    split: Split,
    scaling: Scaling,
    settings: RefinerSettings,
    target: Location,
) -> dict[str, Any]:
    from cubes.models.statt.training import Schedule, train_statt

    streams = [PatchStream(store.read, split.grids, part, scaling) for part in (TRAIN, VALIDATION)]
    usual = max(_FEWEST_PATCHES, len(streams[0]))
    patches = settings.patches or (
        min(usual, _MOST_ON_A_CPU) if job.plan.notes["on_cpu"] else usual
    )
    widths = job.plan.resolved["model"]["widths"]
    schedule = Schedule(
        widths=WIDTHS[widths] if isinstance(widths, str) else widths,
        epochs=settings.epochs,
        patches=patches,
        batch_size=settings.batch_size or int(np.clip(patches // 8, 4, 16)),
        learning_rate=settings.learning_rate or 0.01,
        seed=settings.seed,
        threads=settings.threads,
    )
    checkpoint, pixels = job.work / "checkpoint.safetensors", split.pixels(TRAIN)
    weights, report = train_statt(streams[0], streams[1], pixels, schedule, checkpoint)
    target.write_bytes(weights)
    report["attention"] = dict(zip(store.axes["interval"], report["attention"], strict=True))
    return {"sha256": hashlib.sha256(weights).hexdigest(), **vars(schedule), **report}
