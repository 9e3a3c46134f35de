import pytest

import pipelines
from tests.support.tall_crops import QUICK, Patchwork


@pytest.fixture(scope="session")
def summer(tmp_path_factory):
    """Two northern cells whose maize peaks in August, seen by GEDI from April to October."""
    peaks = [[["2020-08"], ["2020-08"]]]
    return Patchwork(tmp_path_factory.mktemp("summer"), 45, peaks, ("2020-04", "2020-10"))


@pytest.fixture(scope="session")
def training(summer):
    return {"labels": summer.labels("2020-08"), "tall": "maize", **QUICK}


@pytest.fixture(scope="session")
def first_run(summer, training, tmp_path_factory):
    output, reference = tmp_path_factory.mktemp("first"), summer.labels("2020-08")
    return pipelines.run(summer.recipe(output, 2020, training, reference=reference))
