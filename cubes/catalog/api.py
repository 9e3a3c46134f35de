"""Items from a STAC API, with bounded patience."""

import logging
import warnings
from collections.abc import Iterator
from datetime import timedelta
from typing import Any

import pystac
import pystac_client
from pystac_client.exceptions import APIError
from pystac_client.stac_api_io import StacApiIO
from pystac_client.warnings import PystacClientWarning
from urllib3 import Retry

from cubes.catalog.providers import Provider
from cubes.catalog.sensors import sensor_of_collection
from cubes.catalog.static import static_items, with_absolute_assets
from cubes.errors import SearchError
from cubes.files.secrets import redact, redact_logs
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
        wait = super().get_retry_after(response)
        return None if wait is None else min(wait, LONGEST_WAIT)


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
    page_size, seen = provider.page_size, set()
    while True:
        try:
            client = _open(provider.url)
            if not client.conforms_to("ITEM_SEARCH"):
                yield from static_items(Location(provider.url))
                return
            request = _request(client, collection, bounds, period, max_cloud)
            for item in _paged(client.search(limit=page_size, **request)):
                if (key := (item.get("collection"), item.get("id"))) not in seen:
                    seen.add(key)
                    yield with_absolute_assets(item, Location(provider.url) / "search")
            return
        except (APIError, pystac.STACError, pystac.STACTypeError, KeyError, ValueError) as error:
            status = getattr(error, "status_code", None)
            # Servers fail without explanation on pages that are too heavy for them.
            if status not in (413, 500, 502, 504) or page_size <= _SMALLEST_PAGE:
                raise SearchError(_failure(provider.url, status, error)) from None
            page_size = max(_SMALLEST_PAGE, page_size // 4)
            log.info("HTTP %s from the catalog; trying pages of %d items", status, page_size)


def _open(url: str) -> pystac_client.Client:
    io = StacApiIO(timeout=TIMEOUT, max_retries=retry_policy())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PystacClientWarning)  # A static catalog is welcome too.
        return pystac_client.Client.open(url, stac_io=io, timeout=TIMEOUT)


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
    previous = None
    for page in search.pages_as_dicts():
        ids = [item.get("id") for item in page["features"]]
        if ids == previous:
            raise APIError("the server sends the same page again and again")
        previous = ids
        yield from page["features"]


def _failure(url: str, status: int | None, error: Exception) -> str:
    reason = " ".join(redact(error).split())[:200]
    remedy = "Check the address, collection and time." if status in (400, 404, 422) else ""
    return (
        f"The search of {redact(url)} failed ({f'HTTP {status}: ' if status else ''}{reason}), "
        f"so what it holds is unknown. {remedy or 'Check the address and network, and try again.'}"
    )
