"""Tokens and keys are fetched where the file is read, sent where they belong, and kept secret."""

import logging
import traceback
from datetime import timedelta

import cloudpickle
import numpy as np
import pytest
import s3fs

import cubes
from cubes.errors import InputError, ReadError
from cubes.files.secrets import redact
from tests.support.items import make_item
from tests.support.recorded import recorded
from tests.support.web import SECRET, Reply, Server, served


@pytest.fixture
def item(tmp_path):
    return make_item(tmp_path, "scene", {"red": 1200, "scl": 4})


def assert_reads(cube):
    np.testing.assert_allclose(cube["red"].values, np.full((1, 8, 8), 0.12), rtol=1e-6)


def graph_of(cube):
    return cloudpickle.dumps(dict(cube.__dask_graph__()))


def test_report_4_a_graph_outlives_its_tokens(item, blobs, loader):
    stale = served(item, lambda path: f"{blobs.href(path)}?sig=old{SECRET}")
    cube = cubes.load([stale], loader=loader, chunks=4)
    assert not blobs.tokens
    assert_reads(cube)
    assert len(blobs.tokens) == 1, "all threads and files share a token"
    assert SECRET.encode() not in graph_of(cube)


def test_a_token_that_is_rejected_before_its_time_is_replaced(item, tmp_path, blobs, loader):
    assert_reads(cubes.load([served(item, blobs.href)], loader=loader))
    blobs.valid.clear()
    other = make_item(tmp_path, "other", {"red": 1200, "scl": 4})
    assert_reads(cubes.load([served(other, blobs.href)], loader=loader))
    assert len(blobs.tokens) == 2


def test_a_token_near_its_end_is_renewed_before_it_is_used(item, blobs):
    blobs.lifetime = timedelta(seconds=30)
    assert_reads(cubes.load([served(item, blobs.href)]))
    used = {request.query["sig"] for request in blobs.requests if "sig" in request.query}
    assert len(used) == len(blobs.tokens) == 2


def test_a_throttling_token_service_is_waited_for_and_gets_the_key(item, blobs, monkeypatch):
    monkeypatch.setenv("PC_SDK_SUBSCRIPTION_KEY", SECRET)
    blobs.faults["/token"] = [429, 429]
    assert_reads(cubes.load([served(item, blobs.href)]))
    keyed = [r.path for r in blobs.requests if r.headers.get("ocp-apim-subscription-key") == SECRET]
    assert keyed == [f"/token/127/{blobs.container}"] * 3


@pytest.fixture(params=["token", "earthdata", "copernicus", "own signature", "own password"])
def secret_href(request, files, treat_as, monkeypatch):
    """Gives addresses on a server that admits only requests with the right kind of secret."""
    if request.param == "token":
        return request.getfixturevalue("blobs").href
    if request.param == "own signature":
        files.admits = lambda asked: asked.query.get("sig") == SECRET
        return lambda path: f"{files.href(path)}?se=2030&sig={SECRET}"
    if request.param == "own password":
        files.admits = lambda asked: asked.headers.get("authorization", "").startswith("Basic")
        return lambda path: files.href(path).replace("://", f"://me:{SECRET}@")
    if request.param == "earthdata":
        monkeypatch.setenv("EARTHDATA_TOKEN", SECRET)
        treat_as(files.url, "earthdata")
        files.admits = lambda asked: asked.headers.get("authorization") == f"Bearer {SECRET}"
        return files.href
    monkeypatch.setenv("CDSE_S3_ENDPOINT", files.url)
    monkeypatch.setenv("CDSE_S3_ACCESS_KEY", f"id{SECRET}")
    monkeypatch.setenv("CDSE_S3_SECRET_KEY", SECRET)
    treat_as("s3://", "copernicus")
    files.admits = lambda asked: f"Credential=id{SECRET}/" in asked.headers.get("authorization", "")
    return lambda path: files.href(path).replace(files.url, "s3:/")


def test_each_kind_of_secret_opens_its_files(tmp_path, files, secret_href, loader):
    red = np.random.default_rng(0).integers(1, 9999, (200, 200)).astype("uint16")  # Many ranges.
    item = served(make_item(tmp_path, "scene", {"red": red, "scl": 4}), secret_href)
    np.testing.assert_allclose(cubes.load([item], loader=loader)["red"][0], red / 1e4, rtol=1e-6)
    assert all(files.admits(r) for r in files.requests if not r.path.startswith("/token"))


@pytest.mark.parametrize("query", ["", "?Expires=4102444800&Signature=abc&Key-Pair-Id=abc"])
def test_an_earthdata_token_does_not_follow_the_redirect_to_storage(
    tmp_path, files, treat_as, loader, monkeypatch, query
):
    red = np.random.default_rng(0).integers(1, 9999, (200, 200)).astype("uint16")
    item = make_item(tmp_path, "scene", {"red": red, "scl": 4})
    monkeypatch.setenv("EARTHDATA_TOKEN", SECRET)
    with Server() as gate:
        gate.reply = lambda request: (
            Reply(303, headers={"Location": files.url + request.path + query})
            if request.headers.get("authorization") == f"Bearer {SECRET}"
            else Reply(401)
        )
        treat_as(gate.url, "earthdata")
        item = served(item, lambda path: files.href(path).replace(files.url, gate.url))
        cube = cubes.load([item], loader=loader).compute()
    np.testing.assert_allclose(cube["red"][0], red / 1e4, rtol=1e-6)
    assert not [request for request in files.requests if "authorization" in request.headers]


@pytest.mark.parametrize("kept", [0, 0.75], ids=["empty", "truncated"])
def test_no_secret_reaches_a_log_or_an_error(tmp_path, secret_href, loader, kept, caplog, capfd):
    red = np.random.default_rng(0).integers(1, 9999, (64, 64)).astype("uint16")
    item = make_item(tmp_path, "scene", {"red": red, "scl": 4})
    file = tmp_path / "scene" / "red.tif"
    file.write_bytes(file.read_bytes()[: int(kept * file.stat().st_size)])
    cube = cubes.load([served(item, secret_href)], loader=loader)
    with caplog.at_level(logging.DEBUG), pytest.raises(ReadError, match=r"red\.tif") as failure:
        cube.compute()
    assert not [(r.name, r.getMessage()) for r in caplog.records if SECRET in r.getMessage()]
    said = [*traceback.format_exception(failure.value), *capfd.readouterr()]
    assert SECRET not in "".join([*said, repr(cube), repr(dict(cube.__dask_graph__()))])


@pytest.mark.parametrize("secret_href", ["token", "earthdata", "copernicus"], indirect=True)
def test_no_provider_credential_is_in_a_graph(item, secret_href):
    del item["properties"]["proj:code"]  # So that files are opened while the graph is built.
    cube = cubes.load([served(item, secret_href)])
    assert_reads(cube)
    assert SECRET.encode() not in graph_of(cube)


@pytest.mark.parametrize(
    ("way", "variable"), [("earthdata", "EARTHDATA_TOKEN"), ("copernicus", "CDSE_S3_ACCESS_KEY")]
)
def test_a_missing_account_is_named_and_never_skipped(item, files, treat_as, way, variable):
    start = files.url if way == "earthdata" else "s3:/"
    treat_as(start, way)
    remote = served(item, lambda path: files.href(path).replace(files.url, start))
    with pytest.raises(InputError, match=variable):
        cubes.load([remote], skip_unreadable=True).compute()


@pytest.mark.parametrize("pattern", ["earth-search/landsat*/item*", "usgs*/*sr/item_LC08*"])
def test_real_requester_pays_items_are_refused_without_consent(shared, pattern):
    with pytest.raises(InputError, match=r"s3://usgs-landsat/.*requester_pays: true"):
        cubes.load([recorded(shared, pattern)])


def test_consent_is_passed_on_to_the_bucket(item, files, loader, monkeypatch):
    monkeypatch.setenv("AWS_ENDPOINT_URL", files.url)
    files.admits = lambda request: request.headers.get("x-amz-request-payer") == "requester"
    item = served(item, lambda path: files.href(path).replace(files.url, "s3:/"))
    item["properties"]["storage:requester_pays"] = True
    with pytest.raises(InputError, match="billed"):
        cubes.load([item], loader=loader)
    assert not files.requests
    assert_reads(cubes.load([item], loader=loader, requester_pays=True))


def test_open_buckets_are_read_without_the_users_keys(item, files, treat_as, loader, monkeypatch):
    monkeypatch.setenv("AWS_ENDPOINT_URL", files.url)
    treat_as("s3://", "anonymous")
    files.admits = lambda request: "authorization" not in request.headers
    item = served(item, lambda path: files.href(path).replace(files.url, "s3:/"))
    assert_reads(cubes.load([item], loader=loader))


@pytest.mark.slow
def test_assets_in_an_s3_bucket(item, tmp_path, bucket, loader):
    s3fs.S3FileSystem().put(str(tmp_path / "scene"), f"{bucket}/scene", recursive=True)
    item = served(item, lambda path: f"{bucket}/scene/{path.name}")
    assert_reads(cubes.load([item], loader=loader))
    item["assets"]["red"]["href"] = f"{bucket}/gone.tif"
    with pytest.raises(ReadError, match=r"red of scene scene: s3://.*gone\.tif"):
        cubes.load([item], loader=loader).compute()


@pytest.mark.parametrize(
    ("text", "clean"),
    [
        ("https://me:p@ss@host/a.tif", "https://host/a.tif"),
        ("'https://host/a.tif?X-Amz-Signature=a/b&c=d' is gone", "'https://host/a.tif' is gone"),
        ("https://host/@scope/a.tif", "https://host/@scope/a.tif"),
        ("Is it 5? Write to me@example.org", "Is it 5? Write to me@example.org"),
    ],
)
def test_redaction_removes_secrets_and_nothing_else(text, clean):
    assert redact(text) == clean
