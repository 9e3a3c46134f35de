import subprocess
import sys
from pathlib import Path

import pytest

import pipelines
from cubes.errors import InputError
from cubes.stages.large_models import Size
from tests.support.clusters import ROOT
from tests.support.namespaces import only_loopback
from tests.support.reference import assert_same_map, tiled


def test_forcing_distributed_training_needs_a_cluster(farm, tmp_path):
    with pytest.raises(InputError, match=r"needs a cluster. Give `cluster: \{workers: 2\}`"):
        pipelines.run(farm.recipe(tmp_path, model={"distributed": True}))


def test_a_model_too_large_is_refused_and_the_remedy_resumes(
    farm, reference, tmp_path, monkeypatch
):
    monkeypatch.setattr(Size, "alone", 5 * 10**9)
    with pytest.raises(InputError, match=r"pooled has \d+ samples of 15 features and needs 5 GB"):
        pipelines.run(tiled(farm, tmp_path))
    pipelines.run(tiled(farm, tmp_path, cluster={"workers": 0, "memory": "5GB"}))
    assert_same_map(tmp_path, reference)


@pytest.mark.slow
def test_distributed_training_on_real_workers():
    """XGBoost listens on every interface, so these tests run where there is only loopback."""
    tests = Path(__file__).with_name("contained_training.py")
    command = [*only_loopback(), sys.executable, "-m", "pytest", "-p", "no:cacheprovider", tests]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=1200)
    assert done.returncode == 0, done.stdout + done.stderr
