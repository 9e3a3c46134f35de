import sys

import pytest
import shapely

import cubes
from cubes.seasons import parse_time
from cubes.stages.granules import GranuleSource
from tests.support.earthdata import Earthdata

QUERY = (["GEDI02_A"], "002", shapely.box(4, 50, 5, 51), parse_time("2020-07/2020-08"))


@pytest.fixture
def nasa(tmp_path, monkeypatch):
    (tmp_path / "GEDI02_A_1.h5").write_bytes(b"granule")
    return Earthdata(tmp_path, monkeypatch)


def test_the_search_names_product_version_area_and_time(nasa):
    found = GranuleSource.parse({"catalog": "earthdata", "version": 3}).search(*QUERY)
    assert found == ["https://earthdata.invalid/GEDI02_A_1.h5"]
    (query,) = nasa.searches
    assert (query["short_name"], query["version"]) == ("GEDI02_A", "003")
    assert query["bounding_box"] == "4.0,50.0,5.0,51.0"
    assert query["temporal"] == ["2020-07-01T00:00:00Z,2020-08-31T23:59:59Z"]
    with pytest.raises(cubes.InputError, match="no ATL08 granule"):
        GranuleSource.parse("earthdata").search(["ATL08"], *QUERY[1:])


@pytest.mark.parametrize("keep", [False, True])
def test_a_granule_is_deleted_after_use_or_else_fetched_once(nasa, tmp_path, keep):
    source = GranuleSource.parse(
        {"catalog": "earthdata", "keep_in": tmp_path / "kept"} if keep else "earthdata"
    )
    for url in source.search(*QUERY) * 2:
        with source.open(url) as file:
            assert file.read_bytes() == b"granule"
    assert (file.exists(), len(nasa.downloads)) == ((True, 1) if keep else (False, 2))


def test_failures_say_what_to_do(nasa, monkeypatch):
    source = GranuleSource.parse("earthdata")
    with pytest.raises(cubes.ReadError, match="Cannot fetch"), source.open("https://x.invalid/a"):
        pass
    nasa.has_login = False
    with pytest.raises(cubes.InputError, match="EARTHDATA_TOKEN"), source.open("https://x.invalid"):
        pass
    monkeypatch.setitem(sys.modules, "earthaccess", None)
    with pytest.raises(cubes.InputError, match=r'pip install "cropcubes\[earthaccess\]"'):
        source.search(*QUERY)
