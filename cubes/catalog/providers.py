"""Where the known catalogs are and how their files are reached, as a table."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Provider:
    """A STAC API, with the number of items to ask for at a time."""

    url: str
    page_size: int = 100


PROVIDERS = {
    "earth-search": Provider("https://earth-search.aws.element84.com/v1"),
    "planetary-computer": Provider("https://planetarycomputer.microsoft.com/api/stac/v1", 250),
    "copernicus": Provider("https://stac.dataspace.copernicus.eu/v1", 50),
    "usgs": Provider("https://landsatlook.usgs.gov/stac-server"),
    "nasa-cmr": Provider("https://cmr.earthdata.nasa.gov/stac/LPCLOUD"),
}

ALIASES = {
    "cdse": "copernicus",
    "copernicus-data-space": "copernicus",
    "cmr": "nasa-cmr",
    "nasa-cmr-stac": "nasa-cmr",
    "usgs-landsatlook": "usgs",
}

ACCESS = {
    r"s3://usgs-landsat/": "requester-pays",
    r"s3://eodata/": "copernicus",
    r"s3://(?:copernicus-dem-[39]0m|sentinel-cogs|e84-earth-search-sentinel-data)/": "anonymous",
    r"https://[\w.-]+\.earthdata(?:cloud)?\.nasa\.gov/": "earthdata",
    r"https://(?:sentinel2l2a01|landsateuwest|modiseuwest|ai4edataeuwest|elevationeuwest|hls2euwest"
    r"|nasademeuwest|landcoverdata)\.blob\.core\.windows\.net/": "planetary-computer",
}
"""How to read an address, by its start. `cubes.catalog.access` acts on these names."""

_ACCESS = re.compile("|".join(f"({pattern})" for pattern in ACCESS))
_ACCESS_NAMES = tuple(ACCESS.values())
_AZURE = re.compile(r"https://\w+\.blob\.core\.windows\.net/")


def provider_named(name: str) -> Provider | None:
    """The preset of this name, if there is one."""
    return PROVIDERS.get(ALIASES.get(name, name))


def access_to(href: str) -> str:
    """The name of the way to read `href`; empty where it needs nothing special."""
    match = _ACCESS.match(href)
    return _ACCESS_NAMES[match.lastindex - 1] if match and match.lastindex else ""


def address(asset: Mapping[str, Any], item: Mapping[str, Any]) -> tuple[str, str]:
    """The address from which to read an asset, without a token that we can renew, and how."""
    href = asset["href"]
    if href.startswith("https://landsatlook.usgs.gov/"):  # It redirects to a login page.
        href = asset.get("alternate", {}).get("s3", {}).get("href", href)
    access = access_to(href)
    if access == "planetary-computer" or (_AZURE.match(href) and _is_planetary(item)):
        return href.partition("?")[0], "planetary-computer"
    pays = asset.get("storage:requester_pays", item["properties"].get("storage:requester_pays"))
    return href, "requester-pays" if pays and href.startswith("s3://") else access


def _is_planetary(item: Mapping[str, Any]) -> bool:
    links = (link.get("href", "") for link in item.get("links", ()))
    return any(link.startswith(PROVIDERS["planetary-computer"].url) for link in links)
