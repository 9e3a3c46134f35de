import pytest

from tests.support.reference import run_in_process


@pytest.fixture(scope="session")
def reference(farm, tmp_path_factory):
    return run_in_process(farm, tmp_path_factory.mktemp("reference"))
