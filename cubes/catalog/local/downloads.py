"""Sentinel-2, Landsat, HLS and MODIS files under the names that their providers give them."""

import re
from datetime import timedelta
from pathlib import Path
from typing import NamedTuple

from cubes.catalog.local.layers import Span
from cubes.catalog.local.names import days_in, whole_days
from cubes.catalog.sensors import QUALITY, SENSORS
from cubes.errors import InputError

_SAFE = re.compile(r"S2[A-D]_MSIL2A_\d{8}T\d{6}_(?:N\d{4}_)?R\d{3}_T\w{5}_\d{8}T\d{6}")
_ESA = re.compile(r"(T\d\d[A-Z]{3})_(\d{8}T\d{6})_([A-Z\d]{3})(_\d\dm)?$")
_EARTH_SEARCH = re.compile(r"S2[A-D]_T?\d\d?[A-Z]{3}_\d{8}(?:T\d{6}|_\d+)_L2A")
_LANDSAT = re.compile(r"(L[COTE]0(\d)_(L[12]\w\w)_\d{6}_(\d{8})_\d{8}_(\d\d)_\w\w)_(\w+)$")
_HLS = re.compile(r"(HLS\.([SL]30)\.T\w{5}\.(\d{7}T\d{6})\.v\d\.\d)\.(\w+)$")
_MODIS = re.compile(r"(M[OY]D(13Q1|09A1|11A2))\.(?:A\d{7}\.h\d\dv\d\d\.)?\d{3}(?:\.\d{13})?")

_TM = {"SR_B1": "blue", "SR_B2": "green", "SR_B3": "red", "SR_B4": "nir08", "SR_B5": "swir16"}
_OLI = {"SR_B2": "blue", "SR_B3": "green", "SR_B4": "red", "SR_B5": "nir08", "SR_B6": "swir16"}
_EVERY_LANDSAT = {"SR_B7": "swir22", "ST_B6": "lwir", "ST_B10": "lwir11", "QA_PIXEL": "qa_pixel"}


class Download(NamedTuple):
    """A file of a known product."""

    sensor: str
    scene: str
    span: Span
    key: str | None
    """Its asset key in the table of sensors; None for layers that no cube uses."""


def recognise_download(path: Path) -> Download | None:
    """What a file is, if it still has its provider's name."""
    return _sentinel2(path) or _landsat(path) or _hls(path) or _modis(path)


def asset_keys(sensor: str) -> dict[str, str]:
    """For each spelling of a sensor's bands and quality layers, its first one."""
    bands = SENSORS[sensor].bands.values()
    spellings = [band.keys for band in bands]
    spellings += [QUALITY[band.quality].keys for band in bands if band.quality]
    return {key: keys[0] for keys in spellings for key in keys}


def _moment(text: str, path: Path) -> Span:
    if not (days := days_in(text)):
        raise InputError(f"{path} has no valid date in its name. Rename it, or use --exclude.")
    return Span(days[0], days[0])


def _sentinel2(path: Path) -> Download | None:
    keys, esa = asset_keys("sentinel-2"), _ESA.search(path.stem)
    products = _SAFE.findall(str(path)) or _EARTH_SEARCH.findall(str(path))
    if esa and not esa[4] and not products:
        raise InputError(
            f"{path} is named like Sentinel-2 Level-1C, which has no atmospheric correction and "
            "no cloud mask. Download Level-2A, or describe the names with --pattern."
        )
    if esa:
        scene = products[-1] if products else f"S2_{esa[1]}_{esa[2]}_L2A"
        return Download("sentinel-2", scene, _moment(esa[2], path), keys.get(esa[3]))
    if not products:
        return None
    band = re.sub(r"_\d\dm$", "", path.stem.removeprefix(products[-1]).lstrip("_-."))
    return Download("sentinel-2", products[-1], _moment(products[-1], path), keys.get(band))


def _landsat(path: Path) -> Download | None:
    if not (match := _LANDSAT.search(path.stem)):
        return None
    scene, mission, level, day, collection, band = match.groups()
    if not level.startswith("L2") or collection != "02":
        raise InputError(
            f"{path} is not Landsat Collection 2 Level-2, the only one whose scale is known here. "
            "Download that, or describe the names with --pattern and give --scale."
        )
    keys = (_OLI if int(mission) >= 8 else _TM) | _EVERY_LANDSAT
    return Download("landsat", scene, _moment(day, path), keys.get(band.upper()))


def _hls(path: Path) -> Download | None:
    if not (match := _HLS.search(path.stem)):
        return None
    sensor = f"hls-{match[2].lower()}"
    return Download(sensor, match[1], _moment(match[3], path), asset_keys(sensor).get(match[4]))


def _modis(path: Path) -> Download | None:
    if not (match := _MODIS.match(path.stem)):
        return None
    sensor, start = f"modis-{match[2]}", _moment(path.stem, path).start
    span = whole_days(start, start + timedelta(15 if match[2] == "13Q1" else 7))
    words = f"{path.stem.replace(' ', '_')}_"
    key = next((first for key, first in asset_keys(sensor).items() if f"{key}_" in words), None)
    scene = match[0]
    if ".A" not in scene:  # AppEEARS cuts out an area, and numbers it.
        area = re.search(r"aid\d+", path.stem)
        scene = f"{match[1]}.A{start:%Y%j}.{area[0] if area else 'area'}"
    return Download(sensor, scene, span, key)
