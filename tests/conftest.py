import os
from pathlib import Path

import pytest

from tests.support import s3
from tests.support.farm import Farm

_SHARED = Path(os.environ.get("CROPCUBES_DATA", Path(__file__).parents[2] / "shared" / "data"))


@pytest.fixture(scope="session")
def shared():
    """The folder of real data, which is kept beside the repository."""
    if not _SHARED.is_dir():
        reason = "the real data is not in ../shared/data (or in $CROPCUBES_DATA)"
        if os.environ.get("CI") == "true":
            pytest.fail(reason)
        pytest.skip(reason)
    return _SHARED


@pytest.fixture(scope="session")
def farm(tmp_path_factory):
    """A small simulated landscape with imagery and labels. Do not change its files."""
    return Farm.simulate(tmp_path_factory.mktemp("farm"))


@pytest.fixture(scope="session")
def s3_server():
    """The URL of a moto server on loopback."""
    with s3.moto_server() as url:
        yield url


@pytest.fixture
def bucket(s3_server, monkeypatch):
    """`s3://<an empty bucket>`, which this process and those that it starts can reach."""
    with s3.pointed_at(s3_server, monkeypatch):
        yield s3.new_bucket(s3_server)
