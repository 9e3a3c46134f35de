"""Turning an address into one that GDAL can read, in the process that reads it.

Scenes, graphs and plans hold unsigned addresses only. Credentials come from the reading
process's own environment and tokens are fetched there, at the moment of reading.
"""

import os
import threading
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from urllib.parse import urlsplit

from cubes.errors import InputError
from cubes.files.secrets import redact
from cubes.seasons import parse_moment

_TOKEN_SERVICE = "https://planetarycomputer.microsoft.com/api/sas/v1/token"
_COPERNICUS_S3 = "https://eodata.dataspace.copernicus.eu"
_RENEW_WITHIN = timedelta(minutes=2)
_GDAL_SCHEMES = {"s3": "/vsis3/", "gs": "/vsigs/", "gcs": "/vsigs/", "az": "/vsiaz/"}


@dataclass(frozen=True)
class Signed:
    """A GDAL path with the options that open it. Both may be secret."""

    path: str = field(repr=False)
    options: dict[str, str] = field(repr=False)


_tokens: dict[str, tuple[str, datetime]] = {}
_token_lock = threading.Lock()


def sign(href: str, access: str, *, rejected: Signed | None = None) -> Signed:
    """Prepare `href` for reading. A token that was just `rejected` is not used again."""
    scheme, remote, rest = href.partition("://")
    if not remote:
        return Signed(href, {})
    if scheme in _GDAL_SCHEMES:
        return Signed(_GDAL_SCHEMES[scheme] + rest, _s3_options(access) if scheme == "s3" else {})
    if scheme not in ("http", "https"):
        raise InputError(f"Cannot read rasters from {redact(href)}. Use http(s), s3, gs or az.")
    if access == "planetary-computer":
        href = f"{href.partition('?')[0]}?{_blob_token(href, rejected)}"
    return Signed(f"/vsicurl/{href}", _earthdata_options() if access == "earthdata" else {})


def check_consent(href: str, access: str, requester_pays: bool) -> None:
    """Refuse to run up a bill that the user has not agreed to."""
    if access == "requester-pays" and not requester_pays:
        raise InputError(
            f"{redact(href)} is in a requester-pays bucket, so your AWS account would be billed "
            "for reading it. Set `requester_pays: true` to agree, or use another catalog."
        )


def _blob_token(href: str, rejected: Signed | None) -> str:
    """A Planetary Computer token for the address's container, shared by all threads."""
    url = urlsplit(href)
    container = f"{url.netloc.partition('.')[0]}/{url.path.split('/')[1]}"
    with _token_lock:
        token, expiry = _tokens.get(container, ("", datetime.min))
        expiring = expiry < datetime.now(UTC).replace(tzinfo=None) + _RENEW_WITHIN
        if expiring or (rejected and rejected.path.endswith(token)):
            token, _ = _tokens[container] = _fetch_token(container)
        return token


def _fetch_token(container: str) -> tuple[str, datetime]:
    import requests

    from cubes.catalog.api import TIMEOUT, retry_policy

    # The provider's own SDK reads the same two variables.
    url = f"{os.environ.get('PC_SDK_SAS_URL', _TOKEN_SERVICE)}/{container}"
    key = os.environ.get("PC_SDK_SUBSCRIPTION_KEY")
    with requests.Session() as session:
        session.mount(url, requests.adapters.HTTPAdapter(max_retries=retry_policy()))
        headers = {"Ocp-Apim-Subscription-Key": key} if key else {}
        response = session.get(url, headers=headers, timeout=TIMEOUT)
    response.raise_for_status()
    answer = response.json()
    # GDAL's messages quote what follows a path's last slash, out of the reach of `redact`.
    return answer["token"].replace("/", "%2F"), parse_moment(answer["msft:expiry"])


def _s3_options(access: str) -> dict[str, str]:
    if access == "copernicus":
        return _endpoint(os.environ.get("CDSE_S3_ENDPOINT", _COPERNICUS_S3)) | {
            "AWS_ACCESS_KEY_ID": _secret("CDSE_S3_ACCESS_KEY", "Copernicus Data Space"),
            "AWS_SECRET_ACCESS_KEY": _secret("CDSE_S3_SECRET_KEY", "Copernicus Data Space"),
            "AWS_SESSION_TOKEN": "",
        }
    # GDAL does not read the variable that every other S3 client does.
    url = os.environ.get("AWS_ENDPOINT_URL_S3") or os.environ.get("AWS_ENDPOINT_URL")
    options = _endpoint(url) if url else {}
    if access == "anonymous":
        options["AWS_NO_SIGN_REQUEST"] = "YES"
    if access == "requester-pays":
        options["AWS_REQUEST_PAYER"] = "requester"
    return options


def _endpoint(url: str) -> dict[str, str]:
    parts = urlsplit(url)
    https = "NO" if parts.scheme == "http" else "YES"
    return {"AWS_S3_ENDPOINT": parts.netloc, "AWS_HTTPS": https, "AWS_VIRTUAL_HOSTING": "FALSE"}


def _earthdata_options() -> dict[str, str]:
    return {
        "GDAL_HTTP_AUTH": "BEARER",
        "GDAL_HTTP_BEARER": _secret("EARTHDATA_TOKEN", "NASA Earthdata"),
        "CPL_VSIL_CURL_USE_HEAD": "NO",  # The redirect is signed for GET alone.
    }


def _secret(name: str, provider: str) -> str:
    if value := os.environ.get(name):
        return value
    raise InputError(f"Reading from {provider} needs an account. Set {name} on every worker.")
