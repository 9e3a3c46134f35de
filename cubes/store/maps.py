"""A georeferenced Zarr store that many processes fill, each writing whole chunks."""

import itertools
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import numpy as np
import pyproj
import xarray as xr
import zarr
from odc.geo.geobox import GeoBox
from pydantic import Field

from cubes.cube.imagery import grid_coords
from cubes.files.storage import Location, announce, watching
from cubes.geometry import Window, crs_of
from cubes.settings import Settings
from cubes.store.layers import Layer
from cubes.store.objects import ObjectStore
from cubes.version import __version__

FORMAT_VERSION = 1


_INNER_CHUNK = 256
_PATCH_CHUNK = 64
_CONVENTIONS = [
    {
        "name": name,
        "uuid": uuid,
        "schema_url": f"https://raw.githubusercontent.com/zarr-conventions/{name}"
        "/refs/tags/v0.1/schema.json",
    }
    for name, uuid in (
        ("proj", "f17cb550-5864-4468-aeb7-f3180cfb622f"),
        ("spatial", "689b58e2-cf7b-45e0-9fff-9cfc0883d6b4"),
    )
]


class Formats(Settings):
    """How a map is stored."""

    zarr: Literal[2, 3] = 2
    """2 is read by GDAL and QGIS. 3 is sharded, with one object per tile and small chunks in it."""
    cog_size: Annotated[int, Field(ge=16)] = 16384
    """A map more pixels wide or high than this gets one COG per block of tiles of about it."""


@dataclass(frozen=True)
class MapStore:
    """The description of a store; small enough to send to every worker."""

    location: Location
    grid: GeoBox
    layers: Sequence[Layer]
    axes: Mapping[str, Any]
    """The coordinates of the layers' leading dimensions, such as `year`."""
    chunk: int
    zarr_format: Literal[2, 3] = 2

    def layer(self, name: str) -> Layer:
        return next(layer for layer in self.layers if layer.name == name)

    def shape(self, layer: Layer) -> tuple[int, ...]:
        """The sizes of a layer's leading dimensions."""
        return tuple(len(self.axes[dim]) for dim in layer.dims)

    def create(self, attrs: Mapping[str, Any]) -> None:
        """Write an empty store, in which every pixel is nodata, in place of any that is there."""
        import dask.array as da

        variables = {}
        for layer in self.layers:
            empty = da.empty((*self.shape(layer), *self.grid.shape), dtype=layer.dtype, chunks=-1)
            described = {**layer.attrs, **_georeference(self.grid)}
            variables[layer.name] = ((*layer.dims, "y", "x"), empty, described)
        about = {"Conventions": "CF-1.9", "source": f"cropcubes {__version__}"}
        template = xr.Dataset(variables, self._coords(), {**about, **attrs})
        template.attrs["format_version"] = FORMAT_VERSION
        encoding = {layer.name: self._encoding(layer) for layer in self.layers}
        encoding |= {axis: {"_FillValue": None} for axis in ("y", "x")}
        options: dict[str, Any] = {
            "zarr_format": self.zarr_format,
            "consolidated": False,
            "safe_chunks": False,
        }
        self.location.remove()
        with watching(None):
            self.location.attempt(
                "write",
                lambda: template.to_zarr(
                    self._store(), mode="w", compute=False, encoding=encoding, **options
                ),
            )
        announce([self.location / name for name in self.location.files()])

    def write(
        self, name: str, window: Window, values: np.ndarray, index: tuple[int, ...] = ()
    ) -> None:
        """Store a layer's `values` in a window of whole chunks, which no other writer shares.

        With an `index`, only that part of a stack is written.
        """
        for part, size in zip(window, self.grid.shape, strict=True):
            if part.start % self.chunk or (part.stop % self.chunk and part.stop != size):
                raise ValueError(f"{window} does not consist of whole chunks of {self.chunk}.")
        shape = (*self.shape(self.layer(name)), *(part.stop - part.start for part in window))
        stack = values.reshape(shape[len(index) :])
        array = self.location.attempt("write", lambda: self._array(name))
        *leading, side, _ = self._chunks(self.layer(name))
        chunks = (range(part.start // side, -(-part.stop // side)) for part in window)
        steps = [range(size // step) for size, step in zip(shape, leading, strict=False)]
        indices = itertools.product(*([n] for n in index), *steps[len(index) :], *chunks)
        announce([self.location / name / array.metadata.encode_chunk_key(i) for i in indices])
        with watching(None):
            self.location.attempt("write", lambda: array.__setitem__((*index, ..., *window), stack))

    def read(self, name: str, window: Window, index: tuple[int, ...] = ()) -> np.ndarray:
        """A layer's stored numbers in a window; nodata where that reaches beyond the grid."""
        sides = list(zip(window, self.grid.shape, strict=True))
        inner = [slice(max(0, part.start), min(size, part.stop)) for part, size in sides]
        values = self.select(name, (*index, ..., *inner))
        beyond = [(max(0, -part.start), max(0, part.stop - size)) for part, size in sides]
        padding = [(0, 0)] * (values.ndim - 2) + beyond
        return np.pad(values, padding, constant_values=self.layer(name).nodata)

    def select(self, name: str, selection: tuple[Any, ...]) -> np.ndarray:
        """A layer's stored numbers at integers and slices, as in NumPy."""
        return self.location.attempt("read", lambda: self._array(name)[selection])

    def steps(self) -> list[list[str]]:
        """The first layer's years or dates. They change only when a store has grown."""
        return [list(map(str, self.axes[dim])) for dim in self.layers[0].dims]

    def grow(self, dim: str, attrs: Mapping[str, Any]) -> None:
        """Lengthen the stored stacks to this description's dates along `dim`. No chunk changes."""

        def resize() -> None:
            for layer in self.layers:
                self._array(layer.name).resize((*self.shape(layer), *self.grid.shape))
            axis = self._array(dim)
            dates = xr.Variable(dim, self.axes[dim], encoding={"units": axis.attrs["units"]})
            axis.resize(dates.shape)
            axis[:] = xr.coders.CFDatetimeCoder().encode(dates).values
            zarr.open_group(self._store(), mode="r+", use_consolidated=False).attrs.update(attrs)

        with watching(None):
            self.location.attempt("write", resize)

    def finish(self, attrs: Mapping[str, Any]) -> None:
        """Add the last attributes and consolidate the metadata."""

        def consolidate() -> None:
            zarr.open_group(self._store(), mode="r+", use_consolidated=False).attrs.update(attrs)
            with _quiet_about_consolidation():
                zarr.consolidate_metadata(self._store(), zarr_format=self.zarr_format)

        self.location.attempt("write", consolidate)

    def is_finished(self) -> bool:
        return (self.location / (".zmetadata" if self.zarr_format == 2 else "zarr.json")).exists()

    def _store(self) -> Any:
        return zarr_store(self.location)

    def _array(self, name: str) -> Any:
        array: Any = zarr.open_array(
            self._store(), path=name, mode="r+", zarr_format=self.zarr_format
        )
        # Empty chunks are stored too, so that a missing one is known to have been lost.
        return zarr.Array(
            zarr.AsyncArray(array.metadata, array.store_path, {"write_empty_chunks": True})
        )

    def _coords(self) -> dict[str, Any]:
        coords = grid_coords(self.grid)
        for attrs in pyproj.CRS(crs_of(self.grid)).cs_to_cf():
            axis = attrs["axis"].lower()
            if axis in coords:
                units = {"metre": "m"}.get(attrs["units"], attrs["units"])
                coords[axis] = (axis, coords[axis].values, attrs | {"units": units})
        used = {dim for layer in self.layers for dim in layer.dims}
        return coords | {dim: _axis(self.axes[dim]) for dim in used}

    def _chunks(self, layer: Layer) -> tuple[int, ...]:
        if not layer.by_patch:
            return (*(1,) * len(layer.dims), self.chunk, self.chunk)
        side = next((n for n in range(_PATCH_CHUNK, self.chunk) if self.chunk % n == 0), self.chunk)
        return (*self.shape(layer), side, side)

    def _encoding(self, layer: Layer) -> dict[str, Any]:
        *leading, side, _ = self._chunks(layer)
        fill = np.dtype(layer.dtype).type(layer.nodata)
        encoding = {"_FillValue": fill, "chunks": (*leading, side, side)}
        if self.zarr_format == 2:
            import numcodecs

            return encoding | {"compressors": numcodecs.Zlib(level=1)}  # Every GDAL has zlib.
        inner = _INNER_CHUNK if side % _INNER_CHUNK == 0 else side
        sharded = {"shards": encoding["chunks"], "chunks": (*leading, inner, inner)}
        return encoding | sharded | {"fill_value": fill}


def zarr_store(location: Location) -> Any:
    return zarr.storage.LocalStore(location.url) if location.is_local else ObjectStore(location)


def is_georeference(key: Any) -> bool:
    """Whether an attribute is one in which a store repeats its grid for readers other than CF's."""
    return key in ("_CRS", "zarr_conventions") or str(key).startswith(("proj:", "spatial:"))


def _axis(values: Sequence[Any]) -> np.ndarray:
    array = np.asarray(values)
    return array.astype({"i": "int32", "U": "object"}.get(array.dtype.kind, array.dtype))


def _georeference(grid: GeoBox) -> dict[str, Any]:
    """One grid in the words of CF, of older GDAL and of GeoZarr."""
    crs = crs_of(grid)
    wkt = pyproj.CRS(crs).to_wkt()
    return {
        "grid_mapping": "spatial_ref",
        "_CRS": {"wkt": wkt},
        "zarr_conventions": _CONVENTIONS,
        **({"proj:code": crs} if crs.startswith("EPSG:") else {"proj:wkt2": wkt}),
        "spatial:dimensions": ["y", "x"],
        "spatial:transform": list(grid.affine)[:6],
    }


@contextmanager
def _quiet_about_consolidation() -> Iterator[None]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata is currently not part")
        yield
