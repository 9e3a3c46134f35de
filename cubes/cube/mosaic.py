"""One day's scenes as one masked image, each pixel's bands and mask from a single scene."""

import calendar
import logging
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial

import numpy as np
from odc.geo.geobox import GeoBox

from cubes.catalog import sentinel2
from cubes.catalog.scenes import Asset, Scene
from cubes.cube.clouds import CLEAR, SPECTRAL_TEST_BANDS, UNSEEN, CloudMask, quality_state
from cubes.cube.copying import copy_where
from cubes.cube.packing import Packing
from cubes.cube.reading import Reader, naming
from cubes.errors import ReadError

log = logging.getLogger(__name__)

DARK_BANDS = ("blue", "red", "swir22")


@dataclass(frozen=True)
class Mosaicker:
    """Reads scenes into harmonised, masked bands."""

    packing: Mapping[str, Packing]
    """The bands to read, and how each is held."""
    clouds: CloudMask
    reader: Reader
    skip_unreadable: bool = False

    def blank(self, shape: tuple[int, ...]) -> dict[str, np.ndarray]:
        """Every band, missing everywhere."""
        return {name: np.full(shape, p.fill, p.dtype) for name, p in self.packing.items()}

    def paint(
        self,
        scenes: Sequence[Scene],
        grid: GeoBox,
        image: Mapping[str, np.ndarray],
        wanted: np.ndarray | None,
    ) -> dict[str, str]:
        """Fill the `wanted` pixels of a blank image, each from the first scene that has it clear.

        Returns the reason for each scene that was skipped as unreadable, by id.
        """
        skipped = {}
        for position, scene in enumerate(scenes):
            try:
                layers = list(self._clear_parts(scene, grid, image if position else {}, wanted))
            except ReadError as error:
                if not self.skip_unreadable:
                    raise ReadError(
                        f"{error} Repair the file, or allow scenes to be skipped with "
                        "`imagery: {max_unreadable: 5}` (`skip_unreadable=True` in Python)."
                    ) from None
                skipped[scene.id] = str(error)
                continue
            for name, pixels, take in layers:
                copy_where(image[name], pixels, np.ascontiguousarray(take))
        return skipped

    def _clear_parts(
        self, scene: Scene, grid: GeoBox, taken: Mapping[str, np.ndarray], wanted: np.ndarray | None
    ) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
        if scene.offset_rule == sentinel2.DOUBTFUL:  # A run has settled these in its plan.
            scene = settle_offset(scene, self.reader)
            if scene.offset_rule == sentinel2.INCONCLUSIVE:
                _warn_of_offset(scene.id)
        groups = defaultdict(list)  # Day and night temperatures each have their own quality.
        for name in self.packing:
            if name in scene.bands:
                groups[scene.bands[name].quality].append(name)
        for layer, names in groups.items():
            take = self._clear(scene, layer, grid)
            if wanted is not None:
                take = take & wanted
            for name in names if taken else ():
                take = take & self.packing[name].is_missing(taken[name])
            if not take.any():
                continue  # Nothing to gain from fetching these bands.
            read: dict[tuple[Asset, Packing], np.ndarray | None] = {}
            for name in names:
                key = scene.bands[name], self.packing[name]
                if key not in read:  # `nir` and `nir08` may be one file.
                    read[key] = self._band(scene, name, self.packing[name], grid)
                if (pixels := read[key]) is not None:
                    yield name, pixels, take

    def _clear(self, scene: Scene, layer: str | None, grid: GeoBox) -> np.ndarray:
        halo = self.clouds.halo
        padded = grid.pad(halo) if halo else grid
        if self.clouds.quality and layer is not None and layer in scene.quality:
            with naming(scene, layer):
                convert = partial(quality_state, layer)
                state = self.reader.read(scene.quality[layer], padded, convert, UNSEEN)
        else:
            state = np.full(padded.shape, CLEAR, "uint8")
        if state is None or not state.any():
            return np.zeros(grid.shape, bool)
        reflectance = {}
        for name in SPECTRAL_TEST_BANDS if self.clouds.spectral else ():
            pixels = self._band(scene, name, Packing(), padded)
            reflectance[name] = np.full(padded.shape, np.nan) if pixels is None else pixels
        clear = self.clouds.clear(state, reflectance)
        return clear[halo : halo + grid.height, halo : halo + grid.width]

    def _band(self, scene: Scene, name: str, packing: Packing, grid: GeoBox) -> np.ndarray | None:
        asset = scene.bands[name]
        with naming(scene, name):
            pixels = self.reader.read(asset, grid, partial(packing.pack, asset=asset), packing.fill)
        if name == "day_of_year" and scene.sensor and pixels is not None:
            return _past_new_year(pixels, scene)
        return pixels


def _past_new_year(days: np.ndarray, scene: Scene) -> np.ndarray:
    """Days counted from the composite's own 1 January: December's runs on to 366, 367, ..."""
    if scene.start.month != 12:
        return days
    in_january = (days >= 1) & (days <= 31)
    return np.where(in_january, days + (365 + calendar.isleap(scene.start.year)), days)


def settle_offset(scene: Scene, reader: Reader) -> Scene:
    """Decide a doubtful Sentinel-2 offset from the whole scene, so that all tiles agree."""
    if scene.offset_rule != sentinel2.DOUBTFUL:
        return scene
    dark = tuple(scene.bands[name] for name in DARK_BANDS if name in scene.bands)
    dark = dark or tuple(scene.bands.values())
    with naming(scene, "the offset"):
        offset, rule = _offset_of(scene.id, dark, scene.quality.get("scl"), reader)
    bands = {name: asset._replace(offset=offset) for name, asset in scene.bands.items()}
    return replace(scene, bands=bands, offset_rule=rule)


@lru_cache(maxsize=4096)
def _offset_of(
    scene_id: str, assets: tuple[Asset, ...], scl: Asset | None, reader: Reader
) -> tuple[float, str]:
    classes = None if scl is None else reader.overview(scl)
    offset, rule = sentinel2.offset_from_pixels(list(map(reader.overview, assets)), classes)
    log.info("Offset of %s: %s", scene_id, sentinel2.RULES[rule])
    return offset, rule


@lru_cache(maxsize=4096)  # Once, rather than for every chunk.
def _warn_of_offset(scene_id: str) -> None:
    log.warning(
        "The offset of %s could not be checked against dark pixels and may be wrong by 0.1. "
        "The collection sentinel-2-c1-l2a leaves no doubt.",
        scene_id,
    )
