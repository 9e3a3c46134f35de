"""From all that a search found to the scenes and bands that a cube is made of."""

import logging
from collections.abc import Iterable, Sequence
from dataclasses import replace

from cubes.catalog.access import check_consent
from cubes.catalog.scenes import Scene
from cubes.catalog.sensors import COMMON_BANDS, QUALITY, REFLECTANCES, SENSORS
from cubes.catalog.sentinel2 import DOUBTFUL
from cubes.cube.clouds import SPECTRAL_TEST_BANDS, CloudMask
from cubes.cube.mosaic import DARK_BANDS
from cubes.cube.reading import Reader
from cubes.errors import InputError, listing, suggest

log = logging.getLogger(__name__)


def available_bands(scenes: Iterable[Scene]) -> list[str]:
    """Every band that some scene has, common names first and in spectral order."""
    names = {name for scene in scenes for name in scene.bands}
    return [name for name in COMMON_BANDS if name in names] + sorted(names - set(COMMON_BANDS))


def default_bands(scenes: Sequence[Scene]) -> list[str]:
    """The bands to load when none are named: the measurements, without auxiliary layers."""
    sensors = [SENSORS[name] for name in {scene.sensor for scene in scenes} if name]
    auxiliary = {name for s in sensors for name, band in s.bands.items() if not band.default}
    names = [name for name in available_bands(scenes) if name not in auxiliary]
    common = [name for name in names if name in COMMON_BANDS]
    return names if sensors else common or names


def has_one_nir(scenes: Iterable[Scene]) -> bool:
    """Whether `nir` and `nir08` name the same band throughout."""
    return all(scene.bands.get("nir") == scene.bands.get("nir08") for scene in scenes)


def select_bands(
    scenes: Sequence[Scene], bands: Sequence[str], clouds: CloudMask, reader: Reader
) -> list[Scene]:
    """The scenes that have any of `bands`, without the assets that will not be read."""
    available = available_bands(scenes)
    if not available:
        raise InputError("The items have no raster assets that can be read as bands.")
    for name in bands:
        if name not in available:
            raise InputError(f"The imagery has no band {name!r}. {suggest(name, available)}")
    if clouds.spectral:
        _require_spectral_bands(scenes)
    needed = {*bands, *(SPECTRAL_TEST_BANDS if clouds.spectral else ())}
    selected = [_narrow(s, needed) for s in scenes if any(name in s.bands for name in bands)]
    for asset in (asset for scene in selected for asset in scene.assets):
        check_consent(asset.href, asset.access, reader.requester_pays)
    if clouds.quality:
        _check_quality(selected)
    if "nir" in bands and len({has_one_nir([s]) for s in scenes if "nir" in s.bands}) > 1:
        log.warning("`nir` mixes broad and narrow NIR bands here; `nir08` is narrow in all.")
    return selected


def warn_of_unscaled(scenes: Sequence[Scene]) -> None:
    """Integers without a scale are no reflectances, and indices such as EVI would be wrong."""
    for scene in scenes:
        for name, asset in scene.bands.items():
            if name in REFLECTANCES and asset.scale == 1 and "int" in (asset.dtype or ""):
                log.warning(
                    "%s of %s declares no scale, so it holds stored numbers, not reflectance. "
                    "Indices with constants, such as EVI, need `scale` in its raster:bands.",
                    *(name, scene.id),
                )
                return


def _narrow(scene: Scene, needed: set[str]) -> Scene:
    if scene.offset_rule == DOUBTFUL:
        needed = needed | set(DARK_BANDS)
    bands = {name: asset for name, asset in scene.bands.items() if name in needed}
    layers = {asset.quality for asset in bands.values()}
    quality = {name: asset for name, asset in scene.quality.items() if name in layers}
    return replace(scene, bands=bands, quality=quality)


def _require_spectral_bands(scenes: Sequence[Scene]) -> None:
    for scene in scenes:
        if missing := [name for name in SPECTRAL_TEST_BANDS if name not in scene.bands]:
            raise InputError(
                f"The spectral cloud test needs {listing(missing)}, which scene {scene.id} "
                "lacks. Switch `clouds: {spectral}` off."
            )


def _check_quality(scenes: Sequence[Scene]) -> None:
    lacking = {
        asset.quality: scene.id
        for scene in reversed(scenes)
        for asset in scene.bands.values()
        if asset.quality and asset.quality not in scene.quality
    }
    for layer, scene_id in lacking.items():
        if QUALITY[layer].required:
            raise InputError(
                f"Scene {scene_id} has no {QUALITY[layer].keys[0]} asset, so its clouds cannot be "
                "masked. Add it, or accept clouds with `clouds: {quality: false}`."
            )
        log.warning("Scenes such as %s have no %s layer, so they are not masked.", scene_id, layer)
