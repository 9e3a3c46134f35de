"""An S3 server on loopback."""

import sys
import uuid
from contextlib import contextmanager

import requests
import s3fs

from tests.support.servers import free_port, serving


@contextmanager
def moto_server():
    port = free_port()
    with serving([sys.executable, "-m", "moto.server", "-H", "127.0.0.1", "-p", port], port):
        yield f"http://127.0.0.1:{port}"


@contextmanager
def pointed_at(url, monkeypatch):
    """Make `url` the S3 endpoint. Clients remember theirs, so old ones are dropped."""
    monkeypatch.setenv("AWS_ENDPOINT_URL", url)
    s3fs.S3FileSystem.clear_instance_cache()
    yield
    s3fs.S3FileSystem.clear_instance_cache()


def new_bucket(url):
    name = f"bucket-{uuid.uuid4().hex[:12]}"
    requests.put(f"{url}/{name}", timeout=30).raise_for_status()
    return f"s3://{name}"
