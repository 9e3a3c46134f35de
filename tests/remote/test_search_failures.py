"""Searching an API that throttles, chokes, stalls and ignores what it is asked."""

import base64
import logging
import time
import traceback

import pytest

import cubes
from cubes.catalog import api as client
from cubes.errors import InputError, SearchError
from tests.support.recorded import recorded
from tests.support.servers import free_port
from tests.support.web import SECRET, Api, Reply

ASKED = {"collection": "sentinel-2-l2a", "area": [4, 50, 5, 51], "time": 2021}


def entry(name, *, west=4.0, day="2021-06-01", cloud=10, collection="sentinel-2-l2a"):
    return {
        "type": "Feature",
        "stac_version": "1.0.0",
        "id": name,
        "collection": collection,
        "bbox": [west, 50, west + 1, 51],
        "geometry": None,
        "properties": {"datetime": f"{day}T10:00:00Z", "eo:cloud_cover": cloud},
        "assets": {"red": {"href": "red.tif"}},
    }


NAMES = [f"scene-{number:03}" for number in range(230)]


@pytest.fixture
def api():
    with Api([entry(name) for name in NAMES]) as server:
        yield server


def found(url, **changes):
    return [item.id for item in cubes.search(url, **ASKED | changes)]


def in_turn(*replies):
    waiting = list(replies)
    return lambda request: waiting.pop(0) if waiting else None


def test_pages_are_modest_and_all_followed(api):
    assert found(api.url) == NAMES
    assert [(r.method, r.body["limit"]) for r in api.searches] == [("POST", 100)] * 3


@pytest.mark.parametrize(("header", "waits"), [("7", [7]), ("86400", [120]), ("0.5", [])])
def test_retry_after_is_honoured_on_post_within_reason(api, monkeypatch, header, waits):
    slept = []
    monkeypatch.setattr(time, "sleep", slept.append)
    api.interfere = in_turn(None, Reply(429, headers={"Retry-After": header}))
    assert found(api.url) == NAMES
    assert slept == waits


def test_pages_shrink_until_the_server_copes_and_no_item_comes_twice(api):
    def choke(request):
        return Reply(500) if request.body["limit"] > 30 and "next" in request.body else None

    api.interfere = choke
    assert found(api.url) == NAMES
    assert api.searches[-1].body["limit"] == 25


def test_a_page_that_is_cut_off_is_fetched_again(api):
    api.interfere = in_turn(None, Reply(body={"features": [entry("lost")]}, cut=True))
    assert found(api.url) == NAMES


def test_a_server_that_takes_only_get(api):
    api.interfere = lambda request: Reply(405) if request.method == "POST" else None
    assert found(api.url) == NAMES


def test_every_filter_is_checked_again(api):
    api.items = [
        entry("kept"),
        entry("cloudy", cloud=56.8),
        entry("elsewhere", west=20),
        entry("late", day="2022-01-01"),
        entry("other", collection="landsat-c2-l2"),
    ]
    assert found(api.url, max_cloud=40) == ["kept"]
    assert api.searches[0].body["query"] == {"eo:cloud_cover": {"lte": 40}}
    assert "filter" not in api.searches[0].body, "Earth Search would ignore CQL2"


@pytest.mark.parametrize("page", [0, 1], ids=["first page", "later page"])
@pytest.mark.parametrize(
    "reply",
    [
        Reply(429, headers={"Retry-After": 0}),
        Reply(500),
        Reply(403),
        Reply(body=b"<html>Please log in</html>"),
        Reply(body={"code": "TooManyRequests"}),
        Reply(body=[]),
        Reply(body={"features": [entry("lost")]}, cut=True),
    ],
    ids=["429", "500", "403", "html", "error as 200", "list", "cut"],
)
def test_a_failed_search_is_neither_empty_nor_partial(api, reply, page):
    api.interfere = lambda request: reply if "next" in request.body or not page else None
    with pytest.raises(SearchError, match="what it holds is unknown"):
        found(api.url)
    assert len(api.searches) <= 18


def test_an_empty_search_is_no_failure_of_the_server(api):
    api.items = []
    with pytest.raises(InputError, match="No scenes of sentinel-2-l2a"):
        found(api.url)


def test_items_that_are_counted_and_not_sent_are_missed(api, caplog):
    api.interfere = in_turn(Reply(body={"features": [], "numberMatched": 9}))
    with pytest.raises(SearchError, match="counts 9 items and sends none"):
        found(api.url)
    api.interfere = in_turn(None, Reply(body={"features": []}))
    assert found(api.url) == NAMES[:100]
    assert "counted 230 items and sent 100" in caplog.text


def test_pages_that_go_round_in_a_circle(api):
    def circle(request):
        request.body["next"] = request.body.get("next", 0) % 200

    api.interfere = circle
    with pytest.raises(SearchError, match="same page"):
        found(api.url)


def test_a_server_that_stalls(api, monkeypatch):
    monkeypatch.setattr(client, "TIMEOUT", (5, 0.3))
    monkeypatch.setattr(client, "RETRIES", 1)
    api.interfere = lambda request: api.closing.wait() and None
    with pytest.raises(SearchError, match="what it holds is unknown"):
        found(api.url)


def test_a_server_that_is_down_or_cannot_search(api):
    with pytest.raises(SearchError):
        found(f"http://127.0.0.1:{free_port()}")
    api.conforms = ["core"]
    with pytest.raises(SearchError, match="no item search"):
        found(api.url)


@pytest.mark.parametrize("kind", ["key", "password"])
def test_a_secret_in_the_url_goes_with_every_request_and_nowhere_else(api, kind, caplog):
    basic = "Basic " + base64.b64encode(f"me:{SECRET}".encode()).decode()
    api.admits = lambda r: r.query.get("key") == SECRET or r.headers.get("authorization") == basic
    url = f"{api.url}?key={SECRET}" if kind == "key" else api.url.replace("//", f"//me:{SECRET}@")
    with caplog.at_level(logging.DEBUG):
        assert found(url) == NAMES
        api.admits = lambda request: False
        with pytest.raises(SearchError, match="HTTP 401") as failure:
            found(url)
    said = caplog.text + "".join(traceback.format_exception(failure.value))
    assert SECRET not in said
    assert basic not in said


def test_a_secret_is_not_sent_on_to_another_host(api):
    with Api([entry("far")]) as other:
        link = {"rel": "next", "href": f"{other.url}/search?limit=5"}
        api.interfere = in_turn(Reply(body={"features": [entry("near")], "links": [link]}))
        assert found(api.url.replace("//", f"//me:{SECRET}@") + f"?key={SECRET}") == ["far", "near"]
        assert "key" not in other.requests[0].query
        assert "authorization" not in other.requests[0].headers


@pytest.mark.parametrize("provider", ["earth-search", "planetary-computer", "cdse", "usgs*"])
def test_each_recorded_landing_page_leads_to_a_filtered_search(api, shared, provider):
    landing = recorded(shared, f"{provider}/_api/landing")
    links = [link for link in landing["links"] if link["rel"] == "search"]
    landing["links"] = [link | {"href": f"{api.url}/search"} for link in links]
    api.landing = lambda: landing
    assert found(api.url) == NAMES
    assert api.searches[0].body["query"] == {"eo:cloud_cover": {"lte": 80}}


def test_the_recorded_page_that_ignored_its_cloud_filter(api, shared):
    api.items = recorded(shared, "earth-search/_api/search_page_cql2")["features"]
    ours = [item for item in api.items if item["collection"] == "sentinel-2-l2a"]
    clear = {item["id"] for item in ours if item["properties"]["eo:cloud_cover"] <= 40}
    assert set() < clear < {item["id"] for item in ours}
    assert set(found(api.url, area=[-180, -90, 180, 90], time=2025, max_cloud=40)) == clear
