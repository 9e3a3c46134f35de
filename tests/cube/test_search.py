import json
import shutil

import pystac
import pytest

import cubes
from tests.support.items import make_item, utm_grid


@pytest.fixture
def catalog(tmp_path):
    """A static catalog with relative links, as pystac saves it."""
    scenes = {
        "april": {"time": "2021-04-30T23:59:59", "properties": {"eo:cloud_cover": 80}},
        "may": {"time": "2021-05-01T00:00:00", "properties": {"eo:cloud_cover": 80.5}},
        "far": {"grid": utm_grid(left=600_000), "properties": {}},
    }
    root = pystac.Catalog("root", "test")
    collection = pystac.Collection("own", "test", pystac.Extent.from_dict(EVERYTHING))
    root.add_child(collection)
    for name, options in scenes.items():
        item = make_item(tmp_path / "made", name, {"red": 700}, collection="own", **options)
        collection.add_item(pystac.Item.from_dict(item))
    root.normalize_hrefs(str(tmp_path / "made"))
    root.make_all_asset_hrefs_relative()
    root.save(pystac.CatalogType.SELF_CONTAINED)
    return shutil.move(tmp_path / "made", tmp_path / "moved")


EVERYTHING = {"spatial": {"bbox": [[-180, -90, 180, 90]]}, "temporal": {"interval": [[None, None]]}}


@pytest.mark.parametrize(
    ("filters", "expected"),
    [
        ({}, ["april", "far"]),
        ({"max_cloud": None}, ["april", "may", "far"]),
        ({"time": "2021-04"}, ["april"]),
        ({"time": "2021-05-01/..", "max_cloud": 100}, ["may", "far"]),
        ({"time": 2021, "area": [2.9, 50, 3.1, 51], "collection": "own"}, ["april"]),
    ],
)
def test_filters(catalog, filters, expected):
    assert [item.id for item in cubes.search(catalog / "catalog.json", **filters)] == expected


def test_a_moved_catalog_is_found_by_its_folder_and_loads(catalog):
    assert (cubes.load(cubes.search(catalog, time="2021-04")).red == 700).all()


@pytest.mark.parametrize(
    ("filters", "message"),
    [
        ({"time": 2019}, "3 outside `time`"),
        ({"area": [10, 10, 11, 11]}, "3 outside `area`"),
        ({"time": "2021-05"}, "1 over `max_cloud`"),
        ({"collection": "onw"}, "Did you mean 'own'"),
        ({"time": "2021-02-30"}, "Cannot read the time"),
        ({"time": "2021/2020"}, "ends before it starts"),
        ({"area": [500_000, 5_599_000, 501_000, 5_600_000]}, "not in degrees"),
    ],
)
def test_an_empty_or_senseless_search_says_why(catalog, filters, message):
    with pytest.raises(cubes.InputError, match=message):
        cubes.search(catalog, **filters)


def test_a_misspelt_preset_gets_a_suggestion():
    with pytest.raises(cubes.InputError, match="Did you mean 'earth-search'"):
        cubes.search("earthsearch")


def test_a_saved_search_remembers_its_area(farm, tmp_path):
    west, south, east, north = farm.landscape.grid.geographic_extent.boundingbox
    items = cubes.search(farm.catalog, area=[west, south, (west + east) / 2, north])
    (tmp_path / "saved.json").write_text(json.dumps(items.to_dict()))
    again = pystac.ItemCollection.from_file(str(tmp_path / "saved.json"))
    assert 30 <= cubes.load(again).sizes["x"] == cubes.load(items).sizes["x"] <= 35
