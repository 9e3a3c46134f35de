"""What each sensor's assets hold, as a table. Adding a sensor means adding a row."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

REFLECTANCES = (
    *("blue", "green", "red", "rededge1", "rededge2", "rededge3"),
    *("nir", "nir08", "swir16", "swir22"),
)
COMMON_BANDS = (*REFLECTANCES, "thermal", "ndvi", "evi")
SYNONYMS = {"swir1": "swir16", "swir2": "swir22", "lwir": "thermal", "lwir11": "thermal"}
UNITS = {"thermal": "K", "lst_day": "K", "lst_night": "K", "elevation": "m"}
"""Of the bands that are not plain ratios."""


@dataclass(frozen=True)
class Band:
    """A band's asset keys at every provider, and its encoding where an item declares none."""

    keys: tuple[str, ...]
    dtype: str
    nodata: float | None
    scale: float = 1.0
    offset: float = 0.0
    valid: tuple[float, float] | None = None
    """Stored numbers outside this range are missing, whichever fill the provider used."""
    quality: str | None = None
    """The quality layer that masks this band."""
    default: bool = True
    """Whether the band is loaded when none are named."""


@dataclass(frozen=True)
class Quality:
    """A quality layer. A value is clear if, cut down to `bits`, it is one of `clear`."""

    keys: tuple[str, ...]
    dtype: str
    nodata: int
    clear: tuple[int, ...]
    bits: int = 0xFFFF
    required: bool = True
    """False where the provider has already composited the clearest observations."""


QUALITY = {
    # Dark ground, vegetation, bare soil and water: what Li et al. (2023, 2.4.1) leave unmasked.
    "scl": Quality(("scl", "SCL", "SCL_20m"), "uint8", 0, clear=(2, 4, 5, 6)),
    # Fill, dilated cloud, cirrus, cloud, shadow and snow.
    "qa_pixel": Quality(("qa_pixel", "QA_PIXEL"), "uint16", 1, clear=(0,), bits=0b111111),
    # Cloud, next to cloud, shadow and snow.
    "fmask": Quality(("Fmask", "fmask"), "uint8", 255, clear=(0,), bits=0b11110),
    # Good and marginal.
    "reliability": Quality(
        ("250m_16_days_pixel_reliability", "reliability"), "int16", -1, (0, 1), required=False
    ),
    # Clear or assumed clear, and without shadow.
    "state": Quality(("sur_refl_state_500m",), "uint16", 65535, (0, 3), 0b111, required=False),
    # Produced, at good or other quality.
    "qc_day": Quality(("QC_Day",), "uint16", 65535, (0, 1), bits=0b11, required=False),
    "qc_night": Quality(("QC_Night",), "uint16", 65535, (0, 1), bits=0b11, required=False),
}


@dataclass(frozen=True)
class Sensor:
    """A product family. Items are recognised by `collections` or `ids`, both patterns."""

    name: str
    collections: str
    ids: str
    bands: Mapping[str, Band]
    cloud_cover: bool = False
    """Whether items state `eo:cloud_cover`, so that a server may filter on it."""
    place: str | None = None
    """Groups of the id that name a platform's tile; processings of an acquisition share them."""
    version: str | None = None
    """The group of the id, or else of an asset's address, that orders processings."""
    only: Mapping[str, Any] = field(default_factory=dict)
    """Properties that set the wanted items apart from others in the collection."""


def _bands(template: Band, **keys: str) -> dict[str, Band]:
    return {name: replace(template, keys=tuple(names.split())) for name, names in keys.items()}


def _classes(*keys: str) -> dict[str, Band]:
    return {"class": Band(keys, "uint8", 0)}


_SENTINEL2 = _bands(
    Band((), "uint16", 0, 1e-4, quality="scl"),
    blue="blue B02 B02_10m",
    green="green B03 B03_10m",
    red="red B04 B04_10m",
    rededge1="rededge1 B05 B05_20m",
    rededge2="rededge2 B06 B06_20m",
    rededge3="rededge3 B07 B07_20m",
    nir="nir B08 B08_10m",
    nir08="nir08 B8A B8A_20m",
    swir16="swir16 B11 B11_20m",
    swir22="swir22 B12 B12_20m",
)
_LANDSAT = _bands(
    Band((), "uint16", 0, 2.75e-5, -0.2, quality="qa_pixel"),
    **{name: name for name in ("blue", "green", "red", "nir08", "swir16", "swir22")},
) | {"thermal": Band(("lwir11", "lwir"), "uint16", 0, 0.00341802, 149.0, quality="qa_pixel")}
_HLS = Band((), "int16", -9999, 1e-4, quality="fmask")
_HLS_VISIBLE = _bands(_HLS, blue="B02", green="B03", red="B04")
_HLS_S30 = _HLS_VISIBLE | _bands(
    _HLS,
    **{"rededge1": "B05", "rededge2": "B06", "rededge3": "B07"},
    **{"nir": "B08", "nir08": "B8A", "swir16": "B11", "swir22": "B12"},
)
_HLS_L30 = _HLS_VISIBLE | _bands(_HLS, nir08="B05", swir16="B06", swir22="B07")
_MOD13 = {
    **_bands(
        Band((), "int16", -1000, 1e-4, valid=(0, 10000), quality="reliability"),
        blue="250m_16_days_blue_reflectance",
        red="250m_16_days_red_reflectance",
        nir08="250m_16_days_NIR_reflectance",
        swir22="250m_16_days_MIR_reflectance",
    ),
    **_bands(
        Band((), "int16", -3000, 1e-4, valid=(-2000, 10000), quality="reliability"),
        ndvi="250m_16_days_NDVI",
        evi="250m_16_days_EVI",
    ),
    **_bands(
        Band((), "int16", -1, valid=(1, 366), quality="reliability", default=False),
        day_of_year="250m_16_days_composite_day_of_the_year",
    ),
}
_MOD09 = _bands(
    Band((), "int16", -28672, 1e-4, valid=(-100, 16000), quality="state"),
    blue="sur_refl_b03",
    green="sur_refl_b04",
    red="sur_refl_b01",
    nir08="sur_refl_b02",
    swir16="sur_refl_b06",
    swir22="sur_refl_b07",
)
_MOD11 = {
    "lst_day": Band(("LST_Day_1km",), "uint16", 0, 0.02, valid=(7500, 65535), quality="qc_day"),
    "lst_night": Band(
        ("LST_Night_1km",), "uint16", 0, 0.02, valid=(7500, 65535), quality="qc_night"
    ),
}


def _hls(kind: str, bands: dict[str, Band]) -> Sensor:
    return Sensor(
        f"hls-{kind}",
        collections=rf"hls2?-?{kind}.*",
        ids=rf"HLS\.{kind}\.",
        bands=bands,
        cloud_cover=True,
        place=r"HLS\.(\w30)\.T(\w{5})",
        version=r"\.v(\d\.\d)",
    )


def _modis(product: str, bands: dict[str, Band]) -> Sensor:
    return Sensor(
        f"modis-{product}",
        collections=rf"modis-{product}-\d+",
        ids=rf"M[OY]D{product}\.A\d",
        bands=bands,
        place=r"(M[OY]D\w+)\.A\d{7}\.(h\d\dv\d\d)",
        version=r"v\d\d\.(\d{3}(?:\.\d+)?)",
    )


SENTINEL2 = Sensor(
    "sentinel-2",
    collections=r"sentinel-2-(?:(?:pre-)?c1-)?l2a",
    ids=r"S2[A-D]?_(?:MSIL2A_|\w+_L2A$)",
    bands=_SENTINEL2,
    cloud_cover=True,
    place=r"(S2[A-D]?)_(?:\w+_)?T?0?(\d\d?[A-Z]{3})_",
)

SENSORS = {
    sensor.name: sensor
    for sensor in (
        SENTINEL2,
        Sensor(
            "landsat",
            collections=r"landsat-c2-?l2(?:-s[rt])?",
            ids=r"L[CET]0[45789]_L2S[PR]_",
            bands=_LANDSAT,
            cloud_cover=True,
            place=r"(L[CET]0\d)_L2S[PR]_(\d{6})",
            version=r"_\d{8}_(\d{8})_02",
        ),
        _hls("s30", _HLS_S30),
        _hls("l30", _HLS_L30),
        _modis("13Q1", _MOD13),
        _modis("09A1", _MOD09),
        _modis("11A2", _MOD11),
        Sensor(
            "copernicus-dem",
            collections=r"cop-dem-glo-[39]0",
            ids=r"Copernicus_DSM_",
            bands={"elevation": Band(("data",), "float32", -32767)},
        ),
        Sensor(
            "nasadem",
            collections=r"nasadem",
            ids=r"NASADEM_HGT_",
            bands={"elevation": Band(("elevation",), "int16", -32768)},
        ),
        Sensor("worldcover", r"esa-worldcover", r"ESA_WorldCover_", _classes("map")),
        Sensor("esri-land-cover", r"io-lulc.*", r"\d\d[A-Z]-\d{4}$", _classes("data")),
        Sensor(
            "cdl",
            collections=r"usda-cdl",
            ids=r"(?:cropland|cultivated|frequency)_\d{4}",
            bands=_classes("cropland"),
            only={"usda_cdl:type": "cropland"},
        ),
    )
}


def sensor_of_collection(collection: str) -> Sensor | None:
    """The sensor whose items a collection holds, if the table knows it."""
    return next(
        (s for s in SENSORS.values() if re.fullmatch(s.collections, collection, re.IGNORECASE)),
        None,
    )


def product_name(item: Mapping[str, Any]) -> str:
    """An item's id, or its files' name where the id is only one of NASA CMR's serial numbers."""
    if re.fullmatch(r"G\d+-[A-Z_]+", item["id"]) and "Fmask" in item["assets"]:
        return item["assets"]["Fmask"]["href"].rpartition("/")[2]
    return item["id"]


def recognise(item: Mapping[str, Any]) -> Sensor | None:
    """An item's sensor, from its collection or else from its id together with its assets."""
    if sensor := sensor_of_collection(item.get("collection") or ""):
        return sensor
    name = product_name(item)
    for sensor in SENSORS.values():
        if re.match(sensor.ids, name, re.IGNORECASE) and (
            any(key in item["properties"] for key in sensor.only)
            or any(key in item["assets"] for band in sensor.bands.values() for key in band.keys)
        ):
            return sensor
    return None
