"""Writing the STAC catalog of a folder of rasters."""

import logging
import os
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from fnmatch import fnmatch
from pathlib import Path
from typing import Any

from cubes.catalog.local.documents import catalog_of, check_replaceable
from cubes.catalog.local.downloads import recognise_download
from cubes.catalog.local.encodings import QUALITY_KEYS, Stated, common_name, with_encodings
from cubes.catalog.local.layers import Layer, read_header
from cubes.catalog.local.names import Pattern, band_name
from cubes.catalog.local.series import layers_of, scenes_of
from cubes.catalog.local.timelines import read_timeline
from cubes.errors import InputError, StoreError, listing, suggest
from cubes.files.storage import Location, existing, locate

log = logging.getLogger(__name__)

_RASTERS = (".tif", ".tiff", ".jp2", ".vrt", ".img")
_CUBE_ADVICE = "Open NetCDF and Zarr cubes with xarray and adopt them with `cubes.from_xarray`."
_OTHER_FORMATS = {
    **dict.fromkeys((".nc", ".nc4", ".zarr"), _CUBE_ADVICE),
    **dict.fromkeys((".hdf", ".h5"), "Convert HDF layers to GeoTIFF with gdal_translate."),
    **dict.fromkeys((".zip", ".tar", ".gz"), "Unpack archives first."),
}


def index_folder(
    folder: str | os.PathLike[str],
    output: str | os.PathLike[str] | None = None,
    *,
    pattern: str | None = None,
    dates: str | os.PathLike[str] | None = None,
    exclude: Sequence[str] = (),
    bands: Mapping[str, str] | None = None,
    stated: Stated | None = None,
    overwrite: bool = False,
) -> Location:
    """Describe the rasters in and below `folder` as a STAC ItemCollection, and give its path.

    `bands` renames bands. What is decided, and what is left out, is logged.
    """
    root = _folder(folder)
    target = _target(output or root)
    if not overwrite:
        check_replaceable(target, root)
    timeline = None if dates is None else read_timeline(dates)
    matcher = Pattern(pattern) if pattern else None
    files, advice = _find_files(root, exclude, matcher)
    downloads, others = _downloads({} if matcher else files)
    rasters = [read_header(files[name], name) for name in (files if matcher else others)]
    if timeline and all(raster.count == 1 for raster in rasters):
        raise InputError(f"--dates is for files with one band per date, and {root} has none.")
    own, static = layers_of(rasters, matcher, timeline)
    if static:
        advice.append(
            f"No time series by their names: {listing(static, 3)}. A recipe takes labels, masks "
            "and elevation directly, as {path: FILE}; for dated imagery give --pattern or --dates."
        )
    if not (downloads or own):
        raise InputError(" ".join([f"{root} holds no dated rasters to index.", *advice]))
    for sentence in advice:
        log.warning("%s", sentence)
    scenes = _scenes(with_encodings(downloads + _renamed(own, bands or {}), stated or Stated()))
    _write(target, catalog_of(scenes, root, target))
    _summarise(scenes)
    return target


def _folder(folder: str | os.PathLike[str]) -> Path:
    location = locate(folder)
    if not (location.is_local and existing(location, "folder").is_folder()):
        raise InputError(f"{location} is not a folder on this machine. Name the rasters' folder.")
    return Path(location.url)


def _target(output: str | os.PathLike[str]) -> Location:
    target = locate(output)
    if not target.is_local:
        raise InputError(f"The catalog points at local files, so --output cannot be {target}.")
    if target.suffix == ".json" and not target.is_folder():
        return target
    if target.exists() and not target.is_folder():
        raise InputError(f"--output {target} must be a folder or end in .json.")
    return target / "items.json"


def _find_files(
    root: Path, exclude: Sequence[str], pattern: Pattern | None
) -> tuple[dict[str, Path], list[str]]:
    """The rasters by their path below `root`, and what to say of the files passed over."""
    files, passed, seen = {}, defaultdict(list), set()
    for folder, folders, names in os.walk(root, onerror=_unlistable, followlinks=True):
        here = Path(folder)
        # The maps of an earlier run are not imagery, and links may lead in a circle.
        if here.resolve() in seen or ("map.zarr" in folders and here != root):
            folders.clear()
            continue
        seen.add(here.resolve())
        stores = [name for name in folders if name.endswith(".zarr")]
        folders[:] = sorted(n for n in folders if n not in stores and not n.startswith("."))
        for path in (here / name for name in sorted(names + stores) if not name.startswith(".")):
            name, suffix = path.relative_to(root).as_posix(), path.suffix.lower()
            if any(fnmatch(f"/{name}/", f"*/{glob.strip('/')}/*") for glob in exclude):
                continue
            if suffix in _OTHER_FORMATS:
                passed[_OTHER_FORMATS[suffix]].append(name)
            elif suffix in _RASTERS and pattern and not pattern.regex.search(name):
                passed["Such names do not match --pattern."].append(name)
            elif suffix in _RASTERS:
                files[name] = path
    return files, [f"Left out: {listing(names, 3)}. {why}" for why, names in passed.items()]


def _unlistable(error: OSError) -> None:
    raise InputError(f"Cannot list {error.filename} ({error.strerror}). Check its permissions.")


def _downloads(files: Mapping[str, Path]) -> tuple[list[Layer], list[str]]:
    """The layers of known products, each at its finest resolution, and the other files' names."""
    offers, others, unused = defaultdict(list), [], []
    for name, path in files.items():
        if (found := recognise_download(path)) is None:
            others.append(name)
        elif found.key is None:
            unused.append(path.name)
        else:
            layer = Layer(read_header(path, name), found.key, found.span)
            layer = replace(layer, scene=found.scene, sensor=found.sensor)
            offers[found.scene, found.key].append(layer)
    if unused:
        log.info("Layers that no cube uses are left out: %s.", listing(unused, 2))
    layers = []
    for group in offers.values():
        sizes = [abs(layer.raster.grid.transform[0]) for layer in group]
        layers += [layer for layer, size in zip(group, sizes, strict=True) if size == min(sizes)]
    return layers, others


def _renamed(layers: list[Layer], bands: Mapping[str, str]) -> list[Layer]:
    known = {layer.band for layer in layers}
    new = {band_name(old): band_name(name) for old, name in bands.items()}
    for old in new.keys() - known:
        hint = suggest(old, known) if known else "Bands of known products keep their names."
        raise InputError(f"--band names no band {old!r}. {hint}")
    return [replace(layer, band=new.get(layer.band, layer.band)) for layer in layers]


def _scenes(layers: Sequence[Layer]) -> dict[str, list[Layer]]:
    scenes: dict[str, list[Layer]] = defaultdict(list)
    for layer in (layer for layer in layers if layer.scene):
        scenes[layer.scene].append(layer)
    tiles: Counter[str] = Counter()
    for group in scenes_of(layer for layer in layers if not layer.scene):
        moment = f"{group[0].span.start:%Y%m%dT%H%M%S}".removesuffix("T000000")
        tiles[moment] += 1
        scenes[f"local_{moment}_{tiles[moment]}"] = group
    for group in scenes.values():
        _check_distinct(group)
    if any(count > 1 for count in tiles.values()):
        log.info("Files of one date that cover different areas are mosaicked when loaded.")
    return dict(sorted(scenes.items(), key=lambda pair: (pair[1][0].span.start, pair[0])))


def _check_distinct(scene: Iterable[Layer]) -> None:
    first: dict[str, Layer] = {}
    for layer in scene:
        if (other := first.setdefault(layer.band, layer)) is not layer:
            raise InputError(
                f"{other.raster.name} and {layer.raster.name} both hold {layer.band} for "
                f"{layer.span.start:%Y-%m-%d}. Leave one out with --exclude, or say with "
                "--pattern where the band and date are."
            )


def _write(target: Location, catalog: dict[str, Any]) -> None:
    try:
        target.write_json(catalog)
    except StoreError as error:
        raise InputError(f"{error} To write the catalog elsewhere, give --output.") from None


def _summarise(scenes: Mapping[str, list[Layer]]) -> None:
    dates = defaultdict(set)
    for layer in (layer for group in scenes.values() for layer in group):
        dates[common_name(layer)].add(layer.span.start.date())
    for band, days in sorted(dates.items()):
        log.info("%s: %d dates, %s to %s.", band, len(days), min(days), max(days))
    if bare := [n for n, group in scenes.items() if not QUALITY_KEYS & {x.band for x in group}]:
        expected = len(bare) < len(scenes) or any(scenes[name][0].sensor for name in bare)
        log.log(
            logging.WARNING if expected else logging.INFO,
            "No quality layer masks the clouds of %s.",
            listing(bare, 3) if expected else "these files",
        )
