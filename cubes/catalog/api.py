"""Items from a STAC API, with bounded patience."""

import logging
import time
import warnings
from collections.abc import Iterator
from datetime import timedelta
from functools import partial
from typing import Any
from urllib.parse import parse_qsl, unquote, urlsplit

import pystac
import pystac_client
import requests
from pystac_client.exceptions import APIError
from pystac_client.stac_api_io import StacApiIO
from pystac_client.warnings import PystacClientWarning
from urllib3 import Retry
from urllib3.exceptions import InvalidHeader

from cubes.catalog.providers import Provider
from cubes.catalog.sensors import sensor_of_collection
from cubes.catalog.static import static_items, with_absolute_assets
from cubes.errors import SearchError
from cubes.files.secrets import redact, redact_logs, scrub
from cubes.files.storage import Location
from cubes.geometry import Bounds
from cubes.seasons import Period

log = logging.getLogger(__name__)
redact_logs("urllib3.connectionpool", "urllib3.util.retry", "pystac_client.stac_api_io")

TIMEOUT = (10.0, 60.0)
"""Seconds to wait for a connection, and for each part of an answer."""
RETRIES = 4
BACKOFF = 0.5
LONGEST_WAIT = 120.0
_SMALLEST_PAGE = 10


class _Retry(Retry):
    def get_retry_after(self, response: Any) -> float | None:
        try:
            wait = super().get_retry_after(response)
        except InvalidHeader:  # Such as a fraction of a second; the usual back-off serves.
            return None
        return None if wait is None else min(wait, LONGEST_WAIT)


class _StrictIO(StacApiIO):
    """pystac-client takes any answer without features for the end of the results."""

    def request(self, *args: Any, **kwargs: Any) -> str:
        for attempt in range(RETRIES):
            try:
                return super().request(*args, **kwargs)
            except APIError as error:  # urllib3's retries end once the headers have arrived.
                if not isinstance(error.__context__, requests.exceptions.ChunkedEncodingError):
                    raise
            time.sleep(BACKOFF * 2**attempt)
        return super().request(*args, **kwargs)

    def read_json(self, source: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        answer = super().read_json(source, *args, **kwargs)
        if not isinstance(answer, dict):
            raise APIError(f"the answer is not STAC: {answer}")
        if "parameters" in kwargs:  # A page of results.
            if not isinstance(answer.get("features"), list):
                raise APIError(f"the answer holds no list of items: {answer}")
            if not answer["features"] and isinstance(source, str) and _matched(answer):
                raise APIError(f"the server counts {_matched(answer)} items and sends none")
        return answer


def retry_policy() -> Retry:
    """Retries that honour Retry-After. They cover POST, since searches change nothing."""
    return _Retry(
        total=RETRIES,
        backoff_factor=BACKOFF,
        status_forcelist=(408, 429, 500, 502, 503, 504),
        allowed_methods=None,
        raise_on_status=False,
    )


def api_items(
    provider: Provider,
    collection: str | None,
    bounds: Bounds | None,
    period: Period | None,
    max_cloud: float | None,
) -> Iterator[dict[str, Any]]:
    """Every item that the server offers for a search. It may have ignored any filter."""
    page_size, method, seen = provider.page_size, "POST", set()
    base = Location(provider.url.partition("?")[0].rstrip("/")) / "search"
    while True:
        try:
            client = _open(provider.url)
            if not client.conforms_to("ITEM_SEARCH"):
                yield from _crawled(provider.url, client)
                return
            request = _request(client, collection, bounds, period, max_cloud)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", PystacClientWarning)  # USGS takes POST unannounced.
                search = client.search(method=method, limit=page_size, **request)
            for item in _paged(search):
                if (key := (item.get("collection"), item.get("id"))) not in seen:
                    seen.add(key)
                    yield with_absolute_assets(item, base)
            return
        except (APIError, pystac.STACError, pystac.STACTypeError, KeyError, ValueError) as error:
            status = getattr(error, "status_code", None)
            if status == 405 and method == "POST":  # A server need only offer GET.
                method = "GET"
                continue
            # Servers fail without explanation on pages that are too heavy for them.
            if status not in (413, 500, 502, 504) or page_size <= _SMALLEST_PAGE:
                raise SearchError(_failure(provider.url, status, error)) from None
            page_size = max(_SMALLEST_PAGE, page_size // 4)
            log.info("HTTP %s from the catalog; trying pages of %d items", status, page_size)


def _open(url: str) -> pystac_client.Client:
    io = _StrictIO(timeout=TIMEOUT, max_retries=retry_policy())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PystacClientWarning)  # A static catalog is welcome too.
        return pystac_client.Client.open(
            redact(url), stac_io=io, timeout=TIMEOUT, request_modifier=partial(_authorise, url)
        )


def _authorise(url: str, request: requests.Request) -> None:
    """Repeat the password and keys of a catalog's URL, which its links lack, to its host alone."""
    given, target = urlsplit(url), urlsplit(request.url)
    if (given.scheme, given.hostname, given.port) != (target.scheme, target.hostname, target.port):
        return
    if given.username:
        request.auth = (unquote(given.username), unquote(given.password or ""))
    present = dict(parse_qsl(target.query))
    keys = {name: value for name, value in parse_qsl(given.query) if name not in present}
    request.params = keys | dict(request.params)


def _crawled(url: str, client: pystac_client.Client) -> Iterator[dict[str, Any]]:
    """The items of a catalog that offers no search, by its links."""
    found = False
    for item in static_items(Location(url)):
        found = True
        yield item
    if client.has_conforms_to() and not found:
        raise APIError("it offers no item search and links to no items")


def _request(
    client: pystac_client.Client,
    collection: str | None,
    bounds: Bounds | None,
    period: Period | None,
    max_cloud: float | None,
) -> dict[str, Any]:
    request: dict[str, Any] = {"collections": collection and [collection], "bbox": bounds}
    if period:
        last = period.end - timedelta(microseconds=1)
        request["datetime"] = f"{period.start.isoformat()}Z/{last.isoformat()}Z"
    sensor = sensor_of_collection(collection or "")
    # A server drops items that lack the property, so ask only where all are known to have it.
    if max_cloud is not None and sensor and sensor.cloud_cover and client.conforms_to("QUERY"):
        request["query"] = {"eo:cloud_cover": {"lte": max_cloud}}
    return request


def _paged(search: pystac_client.ItemSearch) -> Iterator[dict[str, Any]]:
    pages, promised, sent = set(), 0, 0
    for page in search.pages_as_dicts():
        ids = tuple(item.get("id") for item in page["features"])
        if ids in pages:
            raise APIError("the server sends the same page again and again")
        pages.add(ids)
        promised, sent = promised or _matched(page), sent + len(ids)
        yield from page["features"]
    if sent < promised:  # No error, since some servers only estimate their count.
        log.warning("The catalog counted %d items and sent %d; some may be lost.", promised, sent)


def _matched(page: dict[str, Any]) -> int:
    return int(page.get("numberMatched") or (page.get("context") or {}).get("matched") or 0)


def _failure(url: str, status: int | None, error: Exception) -> str:
    reason = " ".join(scrub(error, url).split())[:200]
    remedy = "Check the address, collection and time." if status in (400, 404, 422) else ""
    return (
        f"The search of {redact(url)} failed ({f'HTTP {status}: ' if status else ''}{reason}), "
        f"so what it holds is unknown. {remedy or 'Check the address and network, and try again.'}"
    )
