import signal
import threading

import dask
import dask_gateway  # noqa: F401 (its defaults must be set before a test changes them)
import pytest

from cubes.compute.clusters import Cluster
from cubes.compute.signals import uninterrupted, unwinding
from cubes.errors import CropcubesError, InputError
from tests.support.servers import free_port, wait_until


@pytest.mark.parametrize(
    ("short", "long"),
    [
        ("local", {}),
        ("in-process", {"workers": 0}),
        ("gateway", {"gateway": True}),
        ("tcp://127.0.0.1:8786", {"scheduler": "tcp://127.0.0.1:8786"}),
        ("http://127.0.0.1:8000", {"gateway": "http://127.0.0.1:8000"}),
    ],
)
def test_a_word_or_address_stands_for_its_keys(short, long):
    assert Cluster.parse(short) == Cluster.parse(long)


@pytest.mark.parametrize(
    ("given", "remedy"),
    [
        ("gatway", "Did you mean 'gateway'"),
        ({"gateway": "127.0.0.1:8000"}, "starts with http"),
        ({"scheduler": "http://127.0.0.1:8787"}, "not that of its dashboard"),
        ({"scheduler": "127.0.0.1:1", "gateway": True}, "not both"),
        ({"max_workers": 3}, "add `gateway: true`"),
        ({"gateway": True, "workers": 0}, "above 0"),
        ({"gateway": True, "workers": 3, "max_workers": 2}, "may not exceed"),
        ({"memory": 4}, "needs a unit"),
    ],
)
def test_settings_that_cannot_work_are_refused(given, remedy):
    with pytest.raises(InputError, match=remedy):
        Cluster.parse(given)


def connect(**settings):
    with Cluster.parse(settings).connect(0) as client:
        return client


def test_a_small_map_starts_no_cluster():
    assert connect() is None


def test_a_gateway_that_nothing_names_is_refused():
    with dask.config.set({"gateway.address": None}), pytest.raises(InputError, match="names no"):
        connect(gateway=True)


@pytest.mark.parametrize(
    ("key", "address"), [("gateway", "http://me:secret@127.0.0.1"), ("scheduler", "127.0.0.1")]
)
def test_a_server_that_is_down_is_worth_retrying(key, address):
    port = free_port()
    with pytest.raises(CropcubesError, match=f"Cannot reach .*{port}") as caught:
        connect(**{key: f"{address}:{port}"}, timeout=0.3)
    assert not isinstance(caught.value, InputError)
    assert "secret" not in str(caught.value)


def test_a_malformed_scheduler_address_is_bad_input():
    with pytest.raises(InputError, match="not an address"):
        connect(scheduler="tpc://127.0.0.1:1")


@pytest.fixture
def handler():
    """Sets SIGTERM's handler for one test."""
    before = signal.getsignal(signal.SIGTERM)
    yield lambda action: signal.signal(signal.SIGTERM, action)
    signal.signal(signal.SIGTERM, before)


def test_sigterm_unwinds_and_is_given_back(handler):
    handler(signal.SIG_DFL)
    with pytest.raises(SystemExit, match="143"), unwinding():
        signal.raise_signal(signal.SIGTERM)
    assert signal.getsignal(signal.SIGTERM) is signal.SIG_DFL


@pytest.mark.parametrize(
    ("number", "ending"), [(signal.SIGTERM, SystemExit), (signal.SIGINT, KeyboardInterrupt)]
)
def test_a_signal_that_lands_in_a_finaliser_is_not_lost(handler, number, ending):
    class Garbage:
        def __del__(self):
            signal.raise_signal(number)

    def work():
        Garbage()
        wait_until(lambda: False, "the signal", 30)

    handler(signal.SIG_DFL)
    with pytest.raises(ending), unwinding():
        work()


def test_a_programs_own_handler_runs_once_the_shutdown_is_over(handler):
    events = []
    handler(lambda *_: events.append("handled"))
    with unwinding(), uninterrupted():
        signal.raise_signal(signal.SIGTERM)
        events.append("shut down")
    assert events == ["shut down", "handled"]


def test_a_third_signal_ends_a_shutdown_that_hangs(handler):
    handler(lambda *_: None)
    with uninterrupted():
        signal.raise_signal(signal.SIGTERM)
        signal.raise_signal(signal.SIGTERM)
        with pytest.raises(KeyboardInterrupt):
            signal.raise_signal(signal.SIGTERM)


def test_other_threads_leave_signals_alone(handler):
    handler(signal.SIG_DFL)
    seen = []

    def work():
        with unwinding(), uninterrupted():
            seen.append(signal.getsignal(signal.SIGTERM))

    thread = threading.Thread(target=work)
    thread.start()
    thread.join()
    assert seen == [signal.SIG_DFL]
