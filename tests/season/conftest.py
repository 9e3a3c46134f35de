import json
from dataclasses import dataclass
from pathlib import Path

import pytest

import pipelines
from pipelines.demo.in_season import simulate


@dataclass(frozen=True)
class Area:
    """Simulated Terra composites of 2021 to 2023, with true crop maps."""

    folder: Path
    keys: dict

    def recipe(self, output, **changes):
        """Trains on 2021 and 2022. A change of None removes its key."""
        layers = [str(self.folder / name) for name in self.keys["cells"]["layers"]]
        recipe = self.keys | {
            "imagery": str(self.folder / "items.json"),
            "labels": self.keys["labels"] | {"catalog": str(self.folder / "crops/items.json")},
            "cells": {"layers": layers, "count": 2},
            "phenoregions": 30,
            "as_of": ["2023-03-01", "2023-07-20"],
            "regions": str(self.folder / "districts.gpkg"),
            "cluster": {"workers": 0},
            "output": str(output),
        }
        return {key: value for key, value in (recipe | changes).items() if value is not None}

    def reusing(self, model, output, **changes):
        """Maps 2023 with a saved model."""
        unused = dict.fromkeys(["labels", "cells", "phenoregions", "regions"])
        return self.recipe(output, **unused | {"time": 2023, "model": {"path": model}} | changes)

    def items(self):
        """The scenes, with addresses that hold wherever they are saved."""
        items = json.loads((self.folder / "items.json").read_text())["features"]
        for asset in (asset for item in items for asset in item["assets"].values()):
            asset["href"] = str(self.folder / asset["href"])
        return items


@pytest.fixture(scope="session")
def area(tmp_path_factory):
    folder = tmp_path_factory.mktemp("modis")
    return Area(folder, simulate(folder, 40, (2021, 2022, 2023), ("MOD",)))


@pytest.fixture(scope="session")
def trained(area, tmp_path_factory):
    """A finished run. Do not change its files."""
    return pipelines.run(area.recipe(tmp_path_factory.mktemp("trained")))
