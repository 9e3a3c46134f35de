import re

import pytest

from cubes.catalog import access, api, providers
from cubes.cube import reading
from tests.support.web import Files


@pytest.fixture(autouse=True)
def _short_waits(monkeypatch):
    monkeypatch.setattr(api, "BACKOFF", 0)
    monkeypatch.setattr(reading, "FIRST_WAIT", 0)


@pytest.fixture
def files(tmp_path):
    """An HTTP server for the test's folder."""
    with Files(tmp_path) as server:
        yield server


@pytest.fixture
def treat_as(monkeypatch):
    """Have addresses that start with a URL on loopback read as a provider's are."""

    def treat(url, way):
        monkeypatch.setattr(providers, "_ACCESS", re.compile(f"({re.escape(url)})"))
        monkeypatch.setattr(providers, "_ACCESS_NAMES", (way,))

    return treat


@pytest.fixture
def blobs(files, treat_as, monkeypatch):
    """The server as Planetary Computer's storage and token service."""
    files.require_tokens()
    treat_as(files.url, "planetary-computer")
    monkeypatch.setenv("PC_SDK_SAS_URL", f"{files.url}/token")
    monkeypatch.setattr(access, "_tokens", {})
    return files


@pytest.fixture(params=["odc-stac", "stackstac"])
def loader(request):
    return request.param
