"""Distributed XGBoost. test_large_models.py runs this file in a network namespace of its own."""

import json
import logging
import os
import pkgutil
import signal
import socket
from dataclasses import dataclass
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import pytest
from distributed import Client

import pipelines
from cubes.compute.crew import in_lockstep
from cubes.errors import CropcubesError, InputError
from cubes.files.storage import locate
from cubes.models import distributed
from cubes.models.boosting import Boosting
from cubes.models.census import EVERYWHERE
from cubes.models.distributed import Partitioned
from cubes.models.training import PLACE_COLUMNS, fit_classifier, fit_member, inside_bounds
from cubes.stages.large_models import Size
from cubes.stages.plan import store_table
from tests.support.clusters import gateway_server, local_cluster
from tests.support.farm import names_in, open_map
from tests.support.reference import tiled

FEATURES = ["a", "b", "c"]
QUICK = Boosting(trees=10, depth=3, folds=2, learning_rate=0.3)


@pytest.fixture(scope="module", autouse=True)
def _contained():
    assert [name for _, name in socket.if_nameindex()] == ["lo"], "run test_large_models.py"


@pytest.fixture(scope="module")
def client():
    with local_cluster(2) as cluster, Client(cluster, set_as_default=False) as connected:
        yield connected


@dataclass
class Stored:
    table: pd.DataFrame
    files: list


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    """Simulated samples in three files of unequal size, the first of more than one batch."""
    random, count = np.random.default_rng(0), 40_000
    table = pd.DataFrame(random.normal(size=(count, 3)).astype("float32"), columns=FEATURES)
    label = np.where(table["a"] > 0.5, "maize", np.where(table["b"] > 0, "rye", "grass"))
    lon, lat = random.uniform(0, 1, (2, count))
    table = table.assign(lon=lon, lat=lat, year=2020, label=label, group=np.arange(count))
    table.loc[::7, "c"] = np.nan
    folder = locate(tmp_path_factory.mktemp("samples"))
    files = [folder / f"{number}.parquet" for number in range(3)]
    for file, rows in zip(files, np.split(np.arange(count), [35_000, 39_990]), strict=True):
        store_table(file, table.iloc[rows])
    return Stored(table, files)


def together(client, work, size=2, timeout=60):
    return in_lockstep(client, work, what="Training", size=size, least=size, timeout=timeout)


def classify(stored, bounds=EVERYWHERE):
    def work(crew):
        learner = Partitioned.open(crew, stored.files, bounds, FEATURES, QUICK)
        return fit_classifier(learner.places, learner, QUICK)

    return work


def test_one_worker_gives_exactly_what_one_task_does(client, stored):
    bounds = (0.2, 0.1, 0.9, 0.8)
    alone = fit_member(inside_bounds(stored.table, bounds), FEATURES, QUICK)
    fit = together(client, classify(stored, bounds), size=1)
    assert (fit.member, fit.split) == (alone.member, alone.split)
    pd.testing.assert_frame_equal(fit.held_out, alone.held_out)


def test_two_workers_hold_out_the_same_blocks_and_the_driver_reads_no_file(
    client, stored, monkeypatch
):
    alone = fit_member(stored.table, FEATURES, QUICK)
    monkeypatch.setattr(distributed, "_open", None)
    fit = together(client, classify(stored))
    assert fit.split == alone.split
    pd.testing.assert_frame_equal(fit.held_out[PLACE_COLUMNS], alone.held_out[PLACE_COLUMNS])
    assert fit.member.accuracy == pytest.approx(alone.member.accuracy, abs=0.01)
    assert fit.member.accuracy > 0.97
    assert fit.member.trees != alone.member.trees


def test_a_regression_learns_from_the_rows_of_both_workers(client, stored):
    def work(crew):
        boosting = Boosting(trees=30, depth=2, learning_rate=0.5)
        learner = Partitioned.open(crew, stored.files, EVERYWHERE, FEATURES, boosting)
        rows = np.ones(len(learner.places), bool)
        # Workers get the south and the north, and no feature tells these apart.
        target = 10.0 * (np.arange(len(rows)) >= len(rows) / 2)
        booster = learner.fit(rows, target, {"objective": "reg:squarederror"})
        return learner.predict(booster, rows, np.asarray)

    assert together(client, work).mean() == pytest.approx(5, abs=0.1)


def signalling(monkeypatch, victim, number, marker):
    """Have a worker send itself a signal in its third round of boosting, once."""
    from xgboost import callback
    from xgboost import dask as xgboost_dask

    class Accident(callback.TrainingCallback):
        def after_iteration(self, model, epoch, evals_log):
            if epoch == 2 and os.getpid() == victim and not Path(marker).exists():
                Path(marker).touch()
                os.kill(victim, number)

    train = xgboost_dask.train
    monkeypatch.setattr(
        xgboost_dask, "train", lambda *args, **more: train(*args, **more, callbacks=[Accident()])
    )


def test_a_worker_killed_while_boosting_changes_nothing(client, stored, monkeypatch, tmp_path):
    undisturbed = together(client, classify(stored))
    victim = min(client.run(os.getpid).values())
    signalling(monkeypatch, victim, signal.SIGKILL, tmp_path / "killed")
    fit = together(client, classify(stored))
    assert (tmp_path / "killed").exists()
    assert fit.member == undisturbed.member
    pd.testing.assert_frame_equal(fit.held_out, undisturbed.held_out)


def test_a_model_too_large_for_one_worker_is_shared(farm, client, tmp_path, monkeypatch, caplog):
    caplog.set_level(logging.INFO, "cubes")
    recipe = tiled(farm, tmp_path, cluster=client.scheduler.address)
    recipe["cells"] = {"size": 0.004, "min_samples": 40}
    # Only the pooled model has more samples than this.
    monkeypatch.setattr(Size, "alone", property(lambda size: 10**15 * (size.samples > 500)))
    with monkeypatch.context() as patch:
        patch.setattr(Size, "together", lambda size, workers: 10**15)
        with pytest.raises(InputError, match="Spread over 2 workers it needs 1 PB"):
            pipelines.run(recipe)
    metrics = pipelines.run(recipe).metrics
    assert [m for m in caplog.messages if "together" in m and "Training" in m] == [
        "Training pooled on 2 workers together"
    ]
    assert len(json.loads((tmp_path / "models" / "model.json").read_text())["members"]) > 1
    assert any("another number of workers" in warning for warning in metrics["warnings"])
    assert (names_in(open_map(tmp_path)["crop"]) == farm.truth).mean() > 0.9


def test_a_worker_that_falls_silent_cannot_hang_it(client, stored, monkeypatch, tmp_path):
    for name in ("xgboost.dask", distributed.__name__):  # A slow import could pass for silence.
        client.run(pkgutil.resolve_name, f"{name}:__name__")
    victim = min(client.run(os.getpid).values())
    signalling(monkeypatch, victim, signal.SIGSTOP, tmp_path / "stopped")
    try:
        with pytest.raises(CropcubesError, match="finished work is kept"):
            together(client, classify(stored), timeout=5)
    finally:
        os.kill(victim, signal.SIGKILL)
    assert (tmp_path / "stopped").exists()


def test_an_adaptive_gateway_cluster_is_held_at_full_size(farm, reference, tmp_path, caplog):
    caplog.set_level(logging.INFO, "cubes")
    with gateway_server(tmp_path) as gateway, dask.config.set(gateway.login):
        cluster = {"gateway": gateway.url, "workers": 0, "max_workers": 2}
        recipe = tiled(farm, tmp_path / "out", cluster=cluster)
        recipe["model"] |= {"distributed": True}
        pipelines.run(recipe)
        gateway.assert_idle()
    assert "Training pooled on 2 workers together" in caplog.messages
    assert (open_map(tmp_path / "out")["crop"] == open_map(reference)["crop"]).mean() > 0.95
