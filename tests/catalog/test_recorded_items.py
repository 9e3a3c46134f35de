"""Every recorded item of every provider, against values taken from the providers' own records."""

import json
import re
from datetime import datetime
from functools import cache

import pyproj
import pystac
import pytest

import cubes
from cubes.catalog.duplicates import keep_newest
from cubes.catalog.items import parse_item
from tests.support.recorded import recorded

S2 = "blue green red rededge1 rededge2 rededge3 nir nir08 swir16 swir22"
S2_FILES = "B02 B03 B04 B05 B06 B07 B08 B8A B11 B12"
S2_METRES = (10, 10, 10, 20, 20, 20, 10, 20, 20, 20)
SIX = "blue green red nir08 swir16 swir22"
SINUSOIDAL = "+proj=sinu +R=6371007.181"

WITH_OFFSET = {  # Raw numbers of baseline 04.00 and later. All other scenes need none.
    *("S2A_MSIL2A_20200301T090901", "S2A_MSIL2A_20241107T113311", "S2C_MSIL2A_20260527T014651"),
    *("S2A_T13TDE_20240422T174753", "S2B_T20EPT_20250731T131905", "S2A_MSIL2A_20230216T235751"),
    *("S2B_MSIL2A_20220612T182919", "S2B_MSIL2A_20240516T144749", "S2B_MSIL2A_20240516T162829"),
    *("S2B_MSIL2A_20240825T173909", "S2B_MSIL2A_20250312T014549"),
}


def table(names, files, *encoding):
    return {n: (f, *encoding) for n, f in zip(names.split(), files.split(), strict=True)}


def expected_assets(folder, name):
    """By band or layer: part of its file's name, then type, nodata, scale and offset."""
    if folder.startswith("sentinel-2"):
        offset = -0.1 if name[:26] in WITH_OFFSET else 0
        return table(S2, S2_FILES, "uint16", 0, 1e-4, offset) | {"scl": ("SCL", "uint8", 0, 1, 0)}
    if folder.startswith("landsat"):
        is_oli = name.startswith("LC")
        files = "SR_B2 SR_B3 SR_B4 SR_B5 SR_B6" if is_oli else "SR_B1 SR_B2 SR_B3 SR_B4 SR_B5"
        bands = {"qa_pixel": ("QA_PIXEL", "uint16", 1, 1, 0)}
        if not name.endswith("_ST"):
            bands |= table(SIX, f"{files} SR_B7", "uint16", 0, 0.0000275, -0.2)
        if "L2SP" in name and not name.endswith("_SR"):
            bands["thermal"] = ("ST_B10" if is_oli else "ST_B6", "uint16", 0, 0.00341802, 149)
        return bands
    return OTHERS[next(key for key in OTHERS if folder.startswith(key))]


OTHERS = {
    "HLSL30": table(SIX, "B02 B03 B04 B05 B06 B07", "int16", -9999, 1e-4, 0)
    | {"fmask": ("Fmask", "uint8", 255, 1, 0)},
    "modis-13Q1": table("blue red nir08 swir22", "blue red NIR MIR", "int16", -1000, 1e-4, 0)
    | table("ndvi evi", "NDVI EVI", "int16", -3000, 1e-4, 0)
    | table("day_of_year reliability", "day_of_the_year reliability", "int16", -1, 1, 0),
    "modis-09A1": table(SIX, "b03 b04 b01 b02 b06 b07", "int16", -28672, 1e-4, 0)
    | {"state": ("state_500m", "uint16", 65535, 1, 0)},
    # Every byte is a real QC code, so these layers are read in a type with room for a fill.
    "modis-11A2": table("lst_day lst_night", "LST_Day LST_Night", "uint16", 0, 0.02, 0)
    | table("qc_day qc_night", "QC_Day QC_Night", "uint16", 65535, 1, 0),
    "cop-dem": {"elevation": ("_DEM.tif", "float32", -32767, 1, 0)},
    "nasadem": {"elevation": ("NASADEM_HGT", "int16", -32768, 1, 0)},
    "esa-worldcover": {"class": ("Map.tif", "uint8", 0, 1, 0)},
    "io-lulc": {"class": (".tif", "uint8", 0, 1, 0)},
    "usda-cdl": {"class": ("cdls", "uint8", 0, 1, 0)},
}


def expected_date(name):
    """The first day of the observation, as the product's name gives it."""
    if match := re.search(r"\.A(\d{7})\.", name):
        return datetime.strptime(match[1], "%Y%j").date()
    if match := re.search(r"_((?:19|20)\d{6})[T_]", name):
        return datetime.strptime(match[1], "%Y%m%d").date()
    stated = {"Copernicus": "2021-04-22", "NASADEM": "2000-02-20", "60W-2020": "2020-06-01"}
    stated["G1994"] = "2021-01-01"
    day = next((day for start, day in stated.items() if name.startswith(start)), None)
    return datetime.fromisoformat(day or re.search(r"20[12]\d", name)[0] + "-01-01").date()


@pytest.fixture(scope="module")
def everything(shared):
    """The folder and JSON of each item, but for CDL's layers that are no crop maps."""
    files = sorted((shared / "stac").glob("*/[!_]*/[ie]*_*.json"))
    assert len(files) == 57
    wanted = (file for file in files if not re.search("cultivated|frequency", file.name))
    return [(file.parent.name, json.loads(file.read_text())) for file in wanted]


def as_served(item, folder):
    return item


def without_collection(item, folder):
    return {key: value for key, value in item.items() if key not in ("collection", "links")}


def through_pystac(item, folder):
    rewritten = pystac.Item.from_dict(item | {"links": []}, migrate=True)
    return rewritten.to_dict(include_self_link=False, transform_hrefs=False)


def saved_search(item, folder):
    (folder / "item.json").write_text(json.dumps(item))
    cubes.search(folder / "item.json", max_cloud=None).save_object(str(folder / "saved.json"))
    (found,) = cubes.search(folder / "saved.json", max_cloud=None)
    return found.to_dict(transform_hrefs=False)


@pytest.mark.parametrize("way", [as_served, without_collection, through_pystac, saved_search])
def test_assets_encoding_time_and_grid(everything, way, tmp_path):
    for folder, item in everything:
        name, scene = item["id"], parse_item(way(item, tmp_path))
        assets, expected = {**scene.bands, **scene.quality}, expected_assets(folder, item["id"])
        if "nir08" in expected:
            expected = {"nir": expected["nir08"]} | expected
        assert assets.keys() == expected.keys(), name
        for band, (file, *encoding) in expected.items():
            asset = assets[band]
            assert file in asset.href.rpartition("/")[2], (name, band)
            assert [asset.dtype, asset.nodata, asset.scale, asset.offset] == encoding, (name, band)
            check_grid(folder, item, band, asset.grid)
        assert scene.start.date() == expected_date(name), name


@cache
def is_sinusoidal(crs):
    there = pyproj.Transformer.from_crs(SINUSOIDAL, crs).transform(1e6, 2e6)
    return there == pytest.approx((1e6, 2e6))


def check_grid(folder, item, band, grid):
    name = item["id"]
    if folder.startswith("HLS"):
        assert grid is None, "CMR states none, so the file's header is read"
        return
    size, _, left, _, height, top = grid.transform
    if folder.startswith("sentinel-2"):
        zone, row = re.search(r"_T?(\d\d)([C-X])[A-Z]{2}_", name).groups()
        metres = dict(zip(S2.split(), S2_METRES, strict=True)).get(band, 20)
        assert grid.crs == f"EPSG:{326 if row >= 'N' else 327}{zone}", name
        assert (size, height, grid.shape) == (metres, -metres, (109_800 // metres,) * 2), name
    elif folder.startswith(("landsat", "usda")):
        assert re.fullmatch(r"EPSG:326\d\d" if name[0] == "L" else "EPSG:5070", grid.crs), name
        assert (size, height, left % 30, top % 30) == (30, -30, 15, 15), name
    elif folder.startswith("modis"):
        across, down = map(int, re.search(r"h(\d\d)v(\d\d)", name).groups())
        pixels, tile = {"13Q1": 4800, "09A1": 2400, "11A2": 1200}[name[3:7]], 1_111_950.52
        corner = ((across - 18) * tile, (9 - down) * tile, tile / pixels)
        assert (left, top, size) == pytest.approx(corner, rel=1e-6), name
        assert is_sinusoidal(grid.crs), name
    elif folder.startswith("io-lulc"):
        assert (grid.crs, size, height) == ("EPSG:32660", 10, -10), name
    else:
        per_degree = 12_000 if folder == "esa-worldcover" else 3600
        assert (grid.crs, height) == ("EPSG:4326", pytest.approx(-1 / per_degree)), name
        assert grid.bounds[2] == pytest.approx(item["bbox"][2], abs=0.001), name


@pytest.mark.parametrize(
    ("pattern", "start", "access"),
    [
        ("earth-search/sentinel*/item*", "https://", ""),
        ("earth-search/cop-dem*/item*", "s3://", "anonymous"),
        ("earth-search/landsat*/item*", "s3://", "requester-pays"),
        ("usgs*/landsat*/item*", "s3://usgs-landsat/", "requester-pays"),
        ("cdse/sentinel*/item*", "s3://eodata/", "copernicus"),
        ("planetary-computer/*/item*", "https://", "planetary-computer"),
        ("nasa*/*/item*", "https://", "earthdata"),
    ],
)
def test_how_each_provider_is_reached(shared, pattern, start, access):
    items = (json.loads(file.read_text()) for file in (shared / "stac").glob(pattern))
    assets = [a for item in items for a in parse_item(without_collection(item, None)).assets]
    assert {(asset.href[: len(start)], asset.access) for asset in assets} == {(start, access)}


@pytest.mark.parametrize(
    ("kind", "names", "files"),
    [("S30", S2, S2_FILES), ("L30", f"{SIX} nir", "B02 B03 B04 B05 B06 B07 B05")],
)
@pytest.mark.parametrize("collection", ["hls2-{lower}", "HLS{kind}_2.0", ""])
def test_hls_from_the_assets_that_its_collections_list(shared, kind, names, files, collection):
    listed = recorded(shared, f"planetary-computer/hls2-{kind.lower()}/collection")["item_assets"]
    item = {
        "id": f"HLS.{kind}.T15TVG.2023180T170000.v2.0",
        "collection": collection.format(kind=kind, lower=kind.lower()),
        "properties": {"datetime": "2023-06-29T17:00:00Z"},
        "assets": {key: asset | {"href": key} for key, asset in listed.items()},
    }
    scene = parse_item(item)
    found = {name: (a.href, a.nodata, a.scale, a.offset) for name, a in scene.bands.items()}
    assert found == table(names, files, -9999, 1e-4, 0)
    assert scene.quality["fmask"].nodata == 255


def test_report_3_one_version_of_each_acquisition_and_every_orbit(everything):
    kept, dropped = keep_newest(parse_item(item) for _, item in everything)
    tiles = ("32TMT_20200302", "32TMT_20200305", "32TNT_20200305", "32UMU_20200305")
    reprocessed = {f"S2A_{tile}_0_L2A": f"S2A_{tile}_1_L2A" for tile in tiles}
    twins = {"S2B_20EPT_20250731_0_L2A": "S2B_T20EPT_20250731T131905_L2A"}
    assert {old: new for old, new in dropped.items() if old[:2] == "S2"} == reprocessed | twins
    assert sum("T31XDL_20240516" in scene.id for scene in kept) == 2


def test_the_halves_of_a_split_datastrip_are_both_kept(shared):
    first = recorded(shared, "planetary-computer/sentinel*/item*T13TDE*")
    strip = first["properties"]["s2:datastrip_id"]

    def version(stamp, start):
        changes = {"s2:datastrip_id": strip.replace("_S20240825T174804", f"_S20240825T{start}")}
        changes["s2:generation_time"] = f"{stamp}T00:00:00Z"
        properties = first["properties"] | changes
        return first | {"id": f"{first['id'][:-15]}{stamp}", "properties": properties}

    half, again = version("2024-08-26", "175310"), version("2024-09-01", "174806")
    kept, dropped = keep_newest(map(parse_item, [first, half, again]))
    assert {scene.id for scene in kept} == {half["id"], again["id"]}
    assert dropped == {first["id"]: again["id"]}


def test_terra_and_aqua_are_not_duplicates_and_a_later_production_wins(shared):
    aqua = recorded(shared, "planetary-computer/modis-09A1*/item*")
    terra = aqua | {"id": aqua["id"].replace("MYD", "MOD")}
    later = aqua | {"id": aqua["id"].replace("2025066", "2025099")}
    kept, dropped = keep_newest(map(parse_item, [later, aqua, terra]))
    assert (len(kept), dropped) == (2, {aqua["id"]: later["id"]})


def search_among(items, folder, **asked):
    (folder / "items.json").write_text(json.dumps({"features": items}))
    return {item.id for item in cubes.search(folder / "items.json", max_cloud=None, **asked)}


def test_saved_items_without_a_collection_are_told_apart(shared, everything, tmp_path):
    items = [item for _, item in everything] + [recorded(shared, "*/usda-cdl/*cultivated*")]
    items = [without_collection(item, None) for item in items]
    found = search_among(items, tmp_path, collection="usda-cdl")
    assert found == {"cropland_2021_-106095_1807575_15000"}


def test_an_annual_map_that_ends_at_new_year_is_not_next_years(everything, tmp_path):
    items = [item for folder, item in everything if folder.startswith("io-lulc")]
    assert search_among(items, tmp_path, time=2023) == {"60N-2023", "60W-2023"}


@pytest.mark.parametrize(
    ("area", "start"),
    [
        ([179.95, 61, 180, 61.1], "LT05_L2SR_087017"),
        ([-179.6, 61, -179.5, 61.1], "LT05_L2SR_087017"),
        ([179, -15, 179.1, -14.9], "MOD13Q1.A2025049"),
    ],
)
def test_scenes_on_the_antimeridian_are_found_there_alone(everything, tmp_path, area, start):
    items = [item for _, item in everything if item["id"].startswith(start)]
    assert len(search_among(items, tmp_path, area=area)) == 1
    with pytest.raises(cubes.InputError, match="outside `area`"):
        search_among(items, tmp_path, area=[10, area[1], 11, area[3]])


def test_an_outline_that_was_not_cut_at_the_antimeridian_still_matches(shared, tmp_path):
    item = recorded(shared, "usgs*/*/*087017*") | {"bbox": [-179.1, 60.4, 179.9, 62.5]}
    ring = [[179.9, 60.4], [-179.1, 60.4], [-179.1, 62.5], [179.9, 62.5], [179.9, 60.4]]
    item["geometry"] = {"type": "Polygon", "coordinates": [ring]}
    assert search_among([item], tmp_path, area=[-179.6, 61, -179.5, 61.1]) == {item["id"]}
