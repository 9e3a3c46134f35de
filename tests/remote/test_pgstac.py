"""Searches of a real STAC API."""

import json
import os

import pytest

import cubes
import pipelines
from cubes.catalog import providers
from cubes.errors import InputError
from tests.support import pgstac
from tests.support.farm import open_map
from tests.support.web import served

pytestmark = pytest.mark.slow

ALPS = [8.9, 47.0, 9.05, 47.9]


@pytest.fixture(scope="module")
def url(shared, farm):
    """An API with the recorded items, whose files are never opened, and the simulated farm."""
    if pgstac.postgres_programs() is None:
        reason = "PostgreSQL with PostGIS is not installed; .ci/run installs it"
        if os.environ.get("CI") == "true":
            pytest.fail(reason)
        pytest.skip(reason)
    patterns = ["earth-search/[sl]*/item*", "planetary*/[mu]*/[ie]*_*", "planetary*/io*/item*"]
    files = [file for pattern in patterns for file in (shared / "stac").glob(pattern)]
    items = [{"collection": f.parent.name} | json.loads(f.read_text()) for f in files]
    for item in json.loads(farm.catalog.read_text())["features"]:
        on_disk = served(item, lambda path: (farm.catalog.parent / path).as_uri())
        items.append(on_disk | {"collection": "farm"})
    with pgstac.stac_api([item | {"links": []} for item in items]) as address:
        yield address


def ids(*arguments, **asked):
    return [item.id for item in cubes.search(*arguments, **asked)]


def test_area_time_and_paging(url, monkeypatch):
    monkeypatch.setitem(providers.PROVIDERS, "small-pages", providers.Provider(url, page_size=2))
    asked = {"collection": "sentinel-2-l2a", "area": ALPS, "max_cloud": None}
    tiles = ("32TMT", "32TNT", "32UMU")
    expected = {f"S2A_{tile}_20200305_{version}_L2A" for tile in tiles for version in (0, 1)}
    assert set(ids("small-pages", time="2020-03-03/2020-03-05", **asked)) == expected
    assert len(ids("small-pages", time="2020-03-02", **asked)) == 2


def test_the_cloud_filter_agrees_with_the_items(url):
    asked = {"collection": "sentinel-2-l2a", "area": [-120, -80, 120, 80], "time": "2020/2025"}
    covers = {
        i.id: i.properties["eo:cloud_cover"] for i in cubes.search(url, max_cloud=None, **asked)
    }
    limit = sorted(covers.values())[len(covers) // 2]
    expected = {name for name, cover in covers.items() if cover <= limit}
    assert set(ids(url, max_cloud=limit, **asked)) == expected != set(covers)


def test_several_collections(url):
    asked = {"area": [-105.2, 40, -105.1, 40.1], "time": "2023-10"}
    found = ids(url, collection=["sentinel-2-l2a", "landsat-c2-l2"], **asked)
    assert found == ["LC08_L2SP_033032_20231008_02_T1", "S2A_13TDE_20231008_0_L2A"]


def test_items_without_a_datetime_or_cloud_cover(url):
    modis = ids(url, collection="modis-13Q1-061", area=[-60, -25, -59, -24], time="2022-01-25")
    assert modis == ["MOD13Q1.A2022017.h12v11.061"]
    cdl = ids(url, collection="usda-cdl", area=[-97.2, 39.2, -97.1, 39.25], time=2021)
    assert cdl == ["cropland_2021_-106095_1807575_15000"]


@pytest.mark.parametrize(
    ("collection", "time"), [("io-lulc-annual-v02", 2024), ("renamed-since", 2023)]
)
def test_nothing_found_is_an_error(url, collection, time):
    with pytest.raises(InputError, match=f"No scenes of {collection}"):
        ids(url, collection=collection, area=[176, 66, 177, 67], time=time)


def test_a_run_from_the_api_equals_one_from_the_files(url, farm, tmp_path):
    area = list(farm.landscape.grid.geographic_extent.boundingbox)
    imagery = {"catalog": url, "collection": "farm"}
    pipelines.run(farm.recipe(tmp_path / "api", imagery=imagery, area=area))
    pipelines.run(farm.recipe(tmp_path / "files", area=area))
    assert open_map(tmp_path / "api").equals(open_map(tmp_path / "files"))
