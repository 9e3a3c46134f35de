"""A stored training set: its layers, patches from it, and its copy as NumPy files."""

import os
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import zarr
from affine import Affine
from odc.geo.geobox import GeoBox

from cubes.assess.grids import SPLITS, Grids
from cubes.errors import InputError, check_format, suggest
from cubes.features.scaling import Scaling
from cubes.files.storage import Location, existing
from cubes.geometry import Window
from cubes.labels.legend import NODATA, Legend
from cubes.models.patches import CENTRE, MARGIN, square, widened
from cubes.models.statt import require_torch
from cubes.store.layers import Layer
from cubes.store.maps import FORMAT_VERSION, MapStore
from cubes.store.objects import ObjectStore

if TYPE_CHECKING:
    from cubes.models.statt.dataset import PatchDataset

NAME = "training"
LABELS = ("merged", "cleaned", "refined")

_NPY_LABELS = {
    "raw": "CDL_LABEL",
    "cleaned": "PREPROCESSED_CDL_LABEL",
    "refined": "PREPROCESSED_STATT_LABEL",
}
_STRIP = 128  # Rows of images that are read at a time.


def training_layers(legend: Legend) -> list[Layer]:
    composites = {"long_name": "composites, not scaled"}
    return [
        Layer("images", "float16", ("interval", "band"), composites, by_patch=True),
        Layer("clear", "uint16", (), {"long_name": "intervals with a value"}),
        Layer("raw", "int64", (), {"long_name": "the input's own codes"}),
        Layer.of_classes("merged", "input labels, merged and dropped", legend),
        Layer.of_classes("cleaned", "input labels without edges and specks", legend),
        Layer.of_classes("refined", "labels by the model", legend),
        Layer.of_classes("split", "the use of each grid", Legend(SPLITS)),
    ]


def strips(window: Window) -> list[tuple[slice, Window]]:
    """A window in parts whose images fit in memory: each one's rows in it, and on the map."""
    rows, cols = window
    tops = range(rows.start, rows.stop, _STRIP)
    parts = (slice(top, min(top + _STRIP, rows.stop)) for top in tops)
    return [(slice(p.start - rows.start, p.stop - rows.start), (p, cols)) for p in parts]


def training_attrs(scaling: Scaling, grids: Grids) -> dict[str, Any]:
    """What a reader needs beside the layers."""
    places = {name: grids.places[grids.splits == n].tolist() for n, name in enumerate(SPLITS)}
    return {"scaling": asdict(scaling), "grid_size": grids.size, "grids": places}


def write_npy(
    store: MapStore, scaling: Scaling, window: Window, folder: Location, name: str
) -> None:
    """One grid as the files of Ghosh et al.: images (time, y, x, band), scaled, and labels."""
    steps, bands = store.shape(store.layer("images"))
    shape = (steps, *(part.stop - part.start for part in window), bands)
    with tempfile.TemporaryDirectory(prefix="cropcubes-") as scratch:
        file = Path(scratch, "grid.npy")
        images = np.lib.format.open_memmap(file, "w+", "float32", shape)
        for rows, strip in strips(window):
            if strip[0].start < store.grid.height:
                scaled = np.nan_to_num(scaling.apply(store.read("images", strip)))
                images[:, rows] = np.moveaxis(scaled, 1, -1)
        images.flush()
        del images
        (folder / f"{name}_IMAGE.npy").upload(file)
        for layer, ending in _NPY_LABELS.items():
            np.save(file, store.read(layer, window))
            (folder / f"{name}_{ending}.npy").upload(file)


@dataclass(frozen=True)
class StoredPatches:
    """Patches whose centres cover some grids of a store, each labelled pixel once."""

    store: MapStore
    scaling: Scaling
    labels: str
    size: int
    """Of a grid."""
    corners: np.ndarray
    """(patch, 2): the top left pixel of each centre."""

    @classmethod
    def of(
        cls, store: MapStore, scaling: Scaling, labels: str, size: int, places: Sequence[Any]
    ) -> "StoredPatches":
        lattice = np.mgrid[:size:CENTRE, :size:CENTRE].reshape(2, -1).T
        corners = (np.array(places, "int64").reshape(-1, 1, 2) * size + lattice).reshape(-1, 2)
        is_inside = (corners < tuple(store.grid.shape)).all(axis=1)
        return cls(store, scaling, labels, size, corners[is_inside])

    def __len__(self) -> int:
        return len(self.corners)

    def __getitem__(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        top, left = self.corners[index].tolist()
        centre = square(top, left, CENTRE)
        labels = self.store.read(self.labels, centre)
        # The rest lies in other grids, which may be of another split.
        labels[self.size - top % self.size :] = labels[:, self.size - left % self.size :] = NODATA
        images = self.scaling.apply(self.store.read("images", widened(centre, MARGIN)))
        return np.nan_to_num(images), labels


def open_training_set(
    path: str | os.PathLike[str], split: str = "train", *, labels: str = "refined"
) -> "PatchDataset":
    """Open the training set of a refine-labels run as a PyTorch `Dataset`.

    Parameters
    ----------
    path
        The run's output, or its `training.zarr`; on a disk or in an object store.
    split
        `train`, `validation` or `test`.
    labels
        `refined`, `cleaned`, or `merged` for the input's labels in the same classes.

    Returns
    -------
    torch.utils.data.Dataset
        Pairs of images (time, band, 32, 32), float32 from 0 to 1 with 0 for missing, and the
        labels of their central (16, 16), int64 with 255 for unknown. Each is read when it is asked
        for. The attribute `classes` names the labels.
    """
    for what, given, known in (("split", split, SPLITS), ("labels", labels, LABELS)):
        if given not in known:
            raise InputError(f"`{what}` cannot be {given!r}. {suggest(given, known)}")
    require_torch()
    from cubes.models.statt.dataset import PatchDataset

    store, attrs = _open_store(existing(path, "training set"))
    scaling = Scaling(tuple(attrs["scaling"]["low"]), tuple(attrs["scaling"]["high"]))
    patches = StoredPatches.of(store, scaling, labels, attrs["grid_size"], attrs["grids"][split])
    return PatchDataset(patches, store.layer(labels).attrs["class_names"])


def _open_store(path: Location) -> tuple[MapStore, Mapping[str, Any]]:
    folder = path / f"{NAME}.zarr" if f"{NAME}.zarr" in path.names() else path
    try:
        group: Any = zarr.open_group(ObjectStore(folder, read_only=True), mode="r")
        check_format(group.attrs["format_version"], FORMAT_VERSION, f"The training set {folder}")
        attrs = {key: group.attrs[key] for key in ("scaling", "grid_size", "grids")}
        layer = group["refined"]
    except (FileNotFoundError, KeyError):
        raise InputError(
            f"{path} holds no finished training set. Name the output of a refine-labels run."
        ) from None
    grid = GeoBox(layer.shape, Affine(*layer.attrs["spatial:transform"]), None)
    layers = training_layers(Legend(tuple(layer.attrs["class_names"])))
    return MapStore(folder, grid, layers, {}, layer.chunks[0], group.metadata.zarr_format), attrs
