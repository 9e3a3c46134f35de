"""Deciding each layer's scale, offset and nodata, and saying why."""

import logging
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Any

import numpy as np

from cubes.catalog import sentinel2
from cubes.catalog.local.layers import Layer
from cubes.catalog.sensors import QUALITY, SENSORS
from cubes.errors import InputError, listing, suggest

log = logging.getLogger(__name__)

EVERY_BAND = "*"
QUALITY_KEYS = {key for layer in QUALITY.values() for key in layer.keys}

_FIRST_OFFSET = datetime(2022, 1, 25)
_USUAL_FILLS = (-32768, -9999, -3000)
_SAMPLED_FILES = 12


@dataclass(frozen=True)
class Stated:
    """What the user says of the numbers, by band or for `EVERY_BAND`."""

    scale: Mapping[str, float] = field(default_factory=dict)
    offset: Mapping[str, float] = field(default_factory=dict)
    nodata: Mapping[str, float] = field(default_factory=dict)

    def of(self, band: str) -> dict[str, float]:
        found = {k: v.get(band, v.get(EVERY_BAND)) for k, v in vars(self).items()}
        return {name: value for name, value in found.items() if value is not None}

    def check(self, bands: set[str]) -> None:
        for option, values in vars(self).items():
            for band in values.keys() - bands - {EVERY_BAND}:
                raise InputError(f"--{option} names no band {band!r}. {suggest(band, bands)}")
        if 0 in self.scale.values():
            raise InputError("--scale multiplies the stored numbers, so it cannot be 0.")


def common_name(layer: Layer) -> str:
    """The name that a layer's band has in a cube."""
    bands = SENSORS[layer.sensor].bands if layer.sensor else {}
    return next((name for name, band in bands.items() if layer.band in band.keys), layer.band)


def with_encodings(layers: Sequence[Layer], stated: Stated) -> list[Layer]:
    """The layers with their encodings. Every decision is logged."""
    encoded = [layer for layer in layers if layer.band in QUALITY_KEYS]
    measured = [layer for layer in layers if layer.band not in QUALITY_KEYS]
    stated.check(set(map(common_name, measured)))
    series, scenes = defaultdict(list), defaultdict(list)
    for layer in measured:
        raster, index = layer.raster, layer.index - 1
        if layer.sensor:
            scenes[layer.scene].append(layer)
        else:
            tags = raster.scales[index], raster.offsets[index]
            series[layer.band, raster.dtype, tags].append(layer)
    for (band, _, tags), group in series.items():
        encoded += _of_series(group, tags, stated.of(band))
    reasons = defaultdict(list)
    for scene, group in scenes.items():
        described, reason = _of_scene(group, stated)
        encoded += described
        reasons[group[0].sensor, reason].append(scene)
    for (sensor, reason), names in reasons.items():
        log.info("%s (%s): %s.", sensor, listing(names, 1), reason)
    return encoded


def _of_series(
    layers: list[Layer], tags: tuple[float, float], stated: dict[str, float]
) -> list[Layer]:
    band, dtype = layers[0].band, layers[0].raster.dtype
    is_index = band.split("_")[0] in ("ndvi", "evi") and dtype in ("int16", "uint16")
    found = _index_encoding(layers, stated) if is_index else {}
    scale, offset, reason = 1.0, 0.0, ""
    if "scale" in stated:
        reason = "as given"
    elif tags[0] >= 100 and is_index:
        raise InputError(
            f"{layers[0].raster.name} is tagged with a scale of {tags[0]:g}, which looks like a "
            f"divisor. Give the multiplier: --scale {band}={1 / tags[0]:g}."
        )
    elif tags != (1, 0):
        (scale, offset), reason = tags, "from the files' tags"
    elif found:
        scale, reason = 1e-4, "ASSUMED, since the numbers fit an index times 10,000 (see --scale)"
    elif "float" in dtype:
        reason = "floats are taken as they are"
    encoding = {"scale": scale, "offset": offset} | stated
    wrapped = bool(found) and dtype == "uint16" and encoding["offset"] == 0
    if reason:
        log.info(
            "%s: scale %g, offset %g: %s.", band, encoding["scale"], encoding["offset"], reason
        )
    else:
        log.warning(
            "%s: the files state no scale, so it keeps its stored %s numbers. For physical units "
            "give --scale %s=NUMBER.",
            *(band, dtype, band),
        )
    if wrapped:
        log.info("%s: uint16 numbers above 32767 are read as negative.", band)
    fill = found.get("nodata") if wrapped or dtype == "int16" else None
    if "nodata" not in stated and any(layer.raster.nodata is None for layer in layers):
        taken = "every number counts" if fill is None else f"{fill:g} is taken as missing"
        log.info("%s: no nodata tag, so %s (see --nodata).", band, taken)
    return [_encoded(layer, encoding, fill, wrapped) for layer in layers]


def _encoded(layer: Layer, encoding: dict[str, Any], fill: float | None, wrapped: bool) -> Layer:
    dtype = "int16" if wrapped else layer.raster.dtype
    nodata = encoding.get("nodata", fill if layer.raster.nodata is None else layer.raster.nodata)
    if nodata is not None and "int" in dtype:
        nodata -= 2**16 if wrapped and nodata >= 2**15 else 0
        if nodata % 1 or not np.iinfo(dtype).min <= nodata <= np.iinfo(dtype).max:
            raise InputError(
                f"{layer.raster.name} holds {dtype}, in which a nodata of {nodata:g} cannot "
                f"occur. Give --nodata {layer.band}=NUMBER, as it is stored."
            )
    fields = encoding | {"data_type": dtype} | ({} if nodata is None else {"nodata": nodata})
    return replace(layer, encoding=fields, wrapped=wrapped)


def _index_encoding(layers: list[Layer], stated: dict[str, float]) -> dict[str, float]:
    """The fill of a vegetation index that is stored times 10,000; nothing if it is not."""
    chosen = layers[:: -(-len(layers) // _SAMPLED_FILES)]
    stored = np.concatenate([layer.sample(256) for layer in chosen])
    fills = [stated.get("nodata"), *(layer.raster.nodata for layer in chosen)]
    values = stored[~np.isin(stored, [fill for fill in fills if fill is not None])].view("int16")
    spikes = [n for n in (*_USUAL_FILLS, -1, 32767) if _stands_out(values, n)]
    values = values[~np.isin(values, spikes)].astype("int32")
    if not values.size or values.max() < 2000 or np.abs(values).max() > 12_000:
        return {}
    is_modis = re.search("modis|m[oy]d13", layers[0].raster.name, re.IGNORECASE)
    return {"nodata": spikes[0] if spikes else -3000 if is_modis else -32768}


def _stands_out(values: np.ndarray, number: int) -> bool:
    """Whether a number is far more frequent than its neighbours, as a fill is."""
    count = np.count_nonzero(values == number)
    if number == -1:  # Lossy JPEG 2000 clips wrapped numbers to 65535, among other negatives.
        return bool(count > max(10, 0.9 * np.count_nonzero(values < 0)))
    return bool(count > np.count_nonzero(np.abs(values.astype("int32") - number) <= 50) / 2)


def _of_scene(layers: list[Layer], stated: Stated) -> tuple[list[Layer], str]:
    sensor, described, reasons = SENSORS[layers[0].sensor], [], {}
    if sensor.name == "sentinel-2" and stated.offset.keys() - {EVERY_BAND}:
        raise InputError("All bands of Sentinel-2 share one offset: give --offset without a band.")
    decided = None
    for layer in layers:
        name = common_name(layer)
        band, given = sensor.bands[name], stated.of(name)
        if layer.raster.dtype != band.dtype and "scale" not in given:
            raise InputError(
                f"{layer.raster.name} holds {layer.raster.dtype} where {sensor.name} has "
                f"{band.dtype}, so it has been converted. Give --scale (1 for physical units)."
            )
        scale = given.get("scale", band.scale)
        offset = given.get("offset", band.offset if scale == band.scale else 0.0)
        reason = "as given" if given else "the product's own scale, offset and nodata"
        if sensor.name == "sentinel-2" and scale == band.scale:
            offset, why = decided = decided or _sentinel2_offset(layers, given.get("offset"))
            reason = f"scale {scale:g}, offset {offset:g}: {why}"
        fill = band.nodata if layer.raster.dtype == band.dtype else None
        encoding = given | {"scale": scale, "offset": offset}
        described.append(_encoded(layer, encoding, fill, wrapped=False))
        reasons[reason] = True
    return described, "; ".join(reasons)


def _sentinel2_offset(layers: list[Layer], given: float | None) -> tuple[float, str]:
    first = layers[0]
    if (baseline := _baseline(first)) is not None:
        ignored = "" if given is None else ", which overrules --offset"
        return sentinel2.OFFSET * (baseline >= 4) + 0.0, f"baseline {baseline:05.2f}{ignored}"
    if given is not None:
        if abs(given) >= 1:
            raise InputError(f"--offset is added after scaling: write -0.1 or 0, not {given:g}.")
        return given, "as given"
    if re.fullmatch(r"S2[A-D]_T\w{5}_\d{8}T\d{6}_L2A", first.scene):
        return sentinel2.OFFSET, "Earth Search's Collection 1 always has it"
    from_esa = not re.search(r"_\d+_L2A$", first.scene)
    if from_esa and first.span.start >= _FIRST_OFFSET:
        return sentinel2.OFFSET, "ESA's files have it from 25 January 2022"
    # Dark pixels prove that there is no offset. Their absence proves nothing: it may be desert.
    dark = [layer.sample() for layer in layers if layer.band in ("blue", "red", "swir22")]
    if dark and sentinel2.offset_from_pixels(dark, None)[0] == 0:
        return 0.0, "no baseline is recorded, but the darkest pixels lie far below 1000"
    raise InputError(
        f"Cannot tell whether {first.raster.name} carries Sentinel-2's offset of 1000. Keep the "
        "product's folder name or its MTD_MSIL2A.xml, or give --offset -0.1 (baseline 04.00 or "
        "later, as ESA ships it) or --offset 0 (earlier, or already removed)."
    )


def _baseline(layer: Layer) -> float | None:
    if match := re.search(r"_N(\d{4})_", layer.scene):
        return int(match[1]) / 100
    for folder in layer.raster.path.parents[:5]:
        if (metadata := folder / "MTD_MSIL2A.xml").is_file():
            text = metadata.read_text(errors="replace")
            match = re.search(r"<PROCESSING_BASELINE>\s*(\d\d\.\d\d)", text)
            # In a flat folder it may be another scene's.
            if match and f"MSIL2A_{layer.span.start:%Y%m%dT%H%M%S}" in text:
                return float(match[1])
    return None
