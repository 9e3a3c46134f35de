import shutil

import pytest

import pipelines
from tests.resume.outputs import contents, quick


@pytest.fixture(scope="session")
def undisturbed(farm, tmp_path_factory):
    output = tmp_path_factory.mktemp("undisturbed") / "out"
    pipelines.run(quick(farm, output))
    return output


@pytest.fixture(scope="session")
def expected(undisturbed):
    return contents(undisturbed)


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def recipe(farm, out):
    return quick(farm, out)


@pytest.fixture
def finished(undisturbed, out):
    """`out`, holding the finished run of `recipe`."""
    shutil.copytree(undisturbed, out)
    text = (out / "recipe.yaml").read_text()
    (out / "recipe.yaml").write_text(text.replace(str(undisturbed), str(out)))
    return out
