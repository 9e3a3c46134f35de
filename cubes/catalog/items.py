"""Reading a STAC item's metadata into a scene, across STAC versions and providers."""

import math
import re
from collections.abc import Iterator, Mapping
from datetime import datetime
from typing import Any

import shapely

from cubes.catalog import sentinel2
from cubes.catalog.providers import address
from cubes.catalog.scenes import Asset, PixelGrid, Scene, pixel_grid
from cubes.catalog.sensors import (
    COMMON_BANDS,
    QUALITY,
    SENTINEL2,
    SYNONYMS,
    Band,
    Sensor,
    product_name,
    recognise,
)
from cubes.errors import InputError
from cubes.geometry import Bounds, crs_name
from cubes.seasons import parse_moment

Item = Mapping[str, Any]

_RASTER = re.compile(r"\.(?:tiff?|jp2|vrt|img)$", re.IGNORECASE)


def parse_item(item: Item) -> Scene:
    """Resolve an item's assets, encoding, time and grid. Opens no file."""
    sensor = recognise(item)
    quality = _quality_assets(item, sensor)
    bands = _known_bands(item, sensor) if sensor else dict(_named_bands(item, quality))
    start, end = item_times(item)
    place, moment, version, rule = _place(item, sensor), start, _version(item, sensor, bands), ""
    if sensor is SENTINEL2 and bands:
        key = next(k for b in sensor.bands.values() for k in b.keys if k in item["assets"])
        asset = item["assets"][key]
        offset, rule = sentinel2.decide_offset(item, _declared(asset), asset["href"])
        bands = {name: asset._replace(offset=offset) for name, asset in bands.items()}
        moment = sentinel2.datastrip_start(item["properties"]) or start
        version = sentinel2.processing(item, rule)
    for name, twin in (("nir", "nir08"), ("nir08", "nir")):
        if name not in bands and twin in bands:
            bands[name] = bands[twin]
    return Scene(
        id=item["id"],
        collection=item.get("collection") or "",
        sensor=sensor.name if sensor else "",
        start=start,
        end=end,
        bounds=_bounds(item),
        cloud_cover=cloud_cover(item),
        bands=bands,
        quality=quality,
        offset_rule=rule,
        place=place,
        moment=moment,
        version=version,
    )


def item_times(item: Item) -> tuple[datetime, datetime]:
    """When an item was observed, or when its compositing period began, and when that ended."""
    properties = item["properties"]
    start = properties.get("datetime") or properties.get("start_datetime")
    try:
        return parse_moment(start), parse_moment(properties.get("end_datetime") or start)
    except (AttributeError, ValueError):
        raise InputError(
            f"Item {item['id']} has the time {start!r}. Give it a `datetime` such as "
            "2019-04-01T10:30:00Z."
        ) from None


def cloud_cover(item: Item) -> float | None:
    """An item's cloud cover in percent, if it states one."""
    cover = item["properties"].get("eo:cloud_cover")
    return float(cover) if isinstance(cover, int | float) and cover >= 0 else None


def footprint(item: Item) -> shapely.Geometry | None:
    """Where an item has data, in longitude and latitude. Generous at the antimeridian."""
    bounds = _bounds(item)
    if bounds is None:
        return None
    west, south, east, north = bounds
    if west > east or east > 180 or west < -180:
        east += 360 if west > east else 0
        return shapely.union_all(
            [shapely.box(west + turn, south, east + turn, north) for turn in (-360, 0, 360)]
        )
    if not item.get("geometry"):
        return shapely.box(*bounds)
    shape = shapely.geometry.shape(item["geometry"])
    left, _, right, _ = shapely.bounds(shapely.get_parts(shape)).T
    # An outline that was not cut at the antimeridian runs the wrong way round the Earth.
    is_uncut = (right - left > 180).any()
    return shapely.box(-180, south, 180, north) if is_uncut else shapely.make_valid(shape)


def _bounds(item: Item) -> Bounds | None:
    if box := item.get("bbox"):
        half = len(box) // 2  # A box may have heights too.
        return (box[0], box[1], box[half], box[half + 1])
    return shapely.geometry.shape(item["geometry"]).bounds if item.get("geometry") else None


def _known_bands(item: Item, sensor: Sensor) -> dict[str, Asset]:
    assets = item["assets"]
    keys = {
        name: next((key for key in (*band.keys, name) if key in assets), None)
        for name, band in sensor.bands.items()
    }
    return {name: _asset(item, key, sensor.bands[name]) for name, key in keys.items() if key}


def _named_bands(item: Item, quality: Mapping[str, Asset]) -> Iterator[tuple[str, Asset]]:
    """The bands of a collection that no row of the table knows, by common name or asset key."""
    layer = next(iter(quality), None)
    reserved = {key for known in QUALITY.values() for key in known.keys}
    found = set()
    for key, asset in item["assets"].items():
        if key in reserved or not _is_data(asset):
            continue
        described = asset.get("eo:bands") or asset.get("bands") or [{}]
        for index, band in enumerate(described):
            own = key if len(described) == 1 else band.get("name") or f"{key}{index + 1}"
            common = band.get("common_name") or band.get("eo:common_name") or ""
            names = [SYNONYMS.get(name.lower(), name.lower()) for name in (own, common)]
            name = next((n for n in names if n in COMMON_BANDS and n not in found), names[0])
            found.add(name)
            yield name, _asset(item, key, Band((), "", None, quality=layer), index)


def _is_data(asset: Mapping[str, Any]) -> bool:
    if {"thumbnail", "overview", "visual", "metadata"} & set(asset.get("roles") or ()):
        return False
    media = asset.get("type") or ""
    return "tiff" in media or "jp2" in media or bool(_RASTER.search(asset["href"].split("?")[0]))


def _quality_assets(item: Item, sensor: Sensor | None) -> dict[str, Asset]:
    wanted = {band.quality for band in sensor.bands.values()} if sensor else QUALITY.keys()
    found = {}
    for name, layer in QUALITY.items():
        key = next((key for key in layer.keys if key in item["assets"]), None)
        if key and name in wanted:
            asset = _asset(item, key, Band((), layer.dtype, layer.nodata))
            found[name] = asset._replace(dtype=layer.dtype, nodata=layer.nodata, is_quality=True)
    return found


def _asset(item: Item, key: str, band: Band, index: int = 0) -> Asset:
    asset, properties = item["assets"][key], item["properties"]
    declared = _declared(asset, index)
    href, access = address(asset, item)
    nodata = float(declared["nodata"]) if "nodata" in declared else band.nodata
    rescaled = not math.isclose(declared.get("scale", band.scale), band.scale)
    return Asset(
        href=href,
        access=access,
        band=asset.get("cropcubes:band", index + 1),
        grid=_grid(asset, properties),
        dtype=declared.get("data_type") or band.dtype or None,
        nodata=nodata if nodata is not None and math.isfinite(nodata) else None,
        scale=float(declared.get("scale", band.scale)),
        offset=float(declared.get("offset", 0 if rescaled else band.offset)),
        valid=None if rescaled else band.valid,
        quality=band.quality,
        wrapped=bool(asset.get("cropcubes:wrapped")),
    )


def _declared(asset: Mapping[str, Any], index: int = 0) -> dict[str, Any]:
    """What an asset says of a band's encoding, in the fields of STAC 1.0 or 1.1."""
    declared = {}
    lists = (asset.get(name) or () for name in ("bands", "raster:bands"))
    for source in (asset, *(bands[index] for bands in lists if len(bands) > index)):
        for name in ("scale", "offset", "nodata", "data_type"):
            value = source.get(name, source.get(f"raster:{name}"))
            if value is not None:
                declared[name] = value
    return declared


def _grid(asset: Mapping[str, Any], properties: Mapping[str, Any]) -> PixelGrid | None:
    crs = _crs(asset) or _crs(properties)
    transform = asset.get("proj:transform") or properties.get("proj:transform")
    shape = asset.get("proj:shape") or properties.get("proj:shape")
    if not (crs and transform and shape):
        return None
    return pixel_grid(crs_name(crs), tuple(transform), tuple(shape))


def _crs(fields: Mapping[str, Any]) -> str | None:
    epsg = fields.get("proj:epsg")
    code = fields.get("proj:code") or (epsg and f"EPSG:{epsg}")
    return code if code and code != "EPSG:None" else fields.get("proj:wkt2")


def _place(item: Item, sensor: Sensor | None) -> str:
    match = sensor and sensor.place and re.match(sensor.place, product_name(item))
    return " ".join(match.groups()) if match else f"{item.get('collection')} {item['id']}"


def _version(item: Item, sensor: Sensor | None, bands: Mapping[str, Asset]) -> str:
    names = " ".join([item["id"], *(asset.href for asset in bands.values())])
    match = sensor and sensor.version and re.search(sensor.version, names)
    return match[1] if match else ""
