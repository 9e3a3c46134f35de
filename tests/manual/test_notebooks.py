"""Every notebook is executed, and what the products' own leave behind is their demo's output."""

import json
import os
from pathlib import Path

import nbformat
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from nbclient import NotebookClient

import cubes
from pipelines.cli import commands
from pipelines.demo.landscape import square_grid
from pipelines.demo.vegetation_height import YEARS
from pipelines.demo.woodland import Woodland
from pipelines.products import PRODUCTS
from tests.support.clusters import ROOT, gateway_server

NOTEBOOKS = ROOT / "notebooks"


@pytest.fixture(scope="module")
def execute(tmp_path_factory):
    """Runs a notebook, once, in a folder that all share. Gives what its cells showed."""
    folder, shown = tmp_path_factory.mktemp("notebooks"), {}

    def run(name, **variables):
        if name not in shown:
            notebook = nbformat.read(NOTEBOOKS / f"{name}.ipynb", 4)
            client = NotebookClient(notebook, timeout=600, resources={"metadata": {"path": folder}})
            client.execute(env=os.environ | variables)
            outputs = (output for cell in notebook.cells for output in cell.get("outputs", ()))
            shown[name] = [output.get("data", {}) for output in outputs]
        return shown[name]

    run.demos = folder / "demo"
    return run


def html_of(shown):
    return "\n".join(data.get("text/html", "") for data in shown)


def demo(execute, product):
    """The metrics of a product's notebook, whose run the demo command takes for its own."""
    assert f"{product} is finished" in html_of(shown := execute(product))
    assert any("image/png" in data for data in shown)
    done = CliRunner().invoke(commands, ["demo", product, "--output", str(execute.demos / product)])
    assert done.exit_code == 0, done.exception
    page = (execute.demos / product / "report.html").read_text()
    for part in (
        "<h1>Simulated",
        "Clear observations per month",
        "Profiles by",
        "Feature importance",
    ):
        assert part in page
    return json.loads((execute.demos / product / "metrics.json").read_text()), page


def test_each_notebook_is_stored_without_outputs_and_has_a_test_here():
    files = {file.stem: nbformat.read(file, 4) for file in NOTEBOOKS.glob("*.ipynb")}
    assert set(files) == {*PRODUCTS, "cube", "gateway", "plain-xarray"}
    assert not any(cell.get("outputs") for notebook in files.values() for cell in notebook.cells)
    code = "".join(cell.source for cell in files["plain-xarray"].cells if cell.cell_type == "code")
    assert "cubes" not in code
    assert "pipelines" not in code


@pytest.mark.slow
class TestNotebooks:
    def test_the_tour(self, execute):
        assert sum("image/png" in data for data in execute("cube")) == 5
        assert "only held-out" in (execute.demos / "tour/report.html").read_text()

    def test_crop_type(self, execute):
        demo(execute, "crop-type")
        assert '<progress value="1" max="1"></progress> predict' in html_of(execute("crop-type"))
        fields = pd.read_csv(execute.demos / "crop-type/tables/fields.csv")
        assert (fields["crop"] == fields["mapped_crop"]).mean() > 0.95

    def test_crop_height(self, execute):
        metrics, page = demo(execute, "crop-height")
        assert metrics["reference"]["seasons"]["2021"]["map"]["overall_accuracy"] > 0.9
        assert "Tall share by month" in page

    def test_vegetation_height_with_every_group_of_features(self, execute):
        metrics, page = demo(execute, "vegetation-height")
        scores, truth = metrics["validation"], Woodland(square_grid(96, 30), YEARS)
        assert len(scores["importance"]) == 84 + 36 + 14 + 24
        assert [len(member["features"]) for member in scores["members"]] == [40] * 10
        assert 0.84 < scores["coverage"] < 0.96
        trend = cubes.open_map(execute.demos / "vegetation-height")["trend"].values
        slopes = [np.median(trend[stand]) for stand in (truth.cleared, truth.regrowing)]
        assert slopes == pytest.approx([-3, 2], abs=0.3)
        assert "Interval coverage" in page

    def test_crop_area(self, execute):
        metrics, page = demo(execute, "crop-area")
        assert [area["matched"] for area in metrics["areas"].values()] == [True, True]
        manifest = json.loads(Path(execute.demos, "crop-area/models/model.json").read_text())
        assert len(manifest["features"]) == 143  # As in the paper: 7 months of 20 series, terrain.
        curves, maize = metrics["area_by_threshold"], metrics["areas"]["maize"]
        read_off = np.interp(maize["threshold"], curves["thresholds"], curves["km2"]["maize"])
        assert read_off == pytest.approx(maize["mapped"], rel=0.005)
        assert "These figures are design-based" in page

    def test_in_season(self, execute):
        metrics, page = demo(execute, "in-season")
        assert len(metrics["map"]["dates"]) == 4
        assert "accuracy through the season" in page

    def test_refine_labels(self, execute):
        metrics, page = demo(execute, "refine-labels")
        assert metrics["model"]["kind"] == "statt"
        assert metrics["validation"]["overall_accuracy"] > 0.9
        assert "input labels" in page

    def test_plain_xarray(self, execute):
        pixels = demo(execute, "crop-type")[0]["map"]["pixels"]["2023"]
        execute("vegetation-height")
        texts = "".join(data.get("text/plain", "") for data in execute("plain-xarray"))
        assert f"'maize': {pixels['maize']}," in texts

    def test_the_gateway(self, execute, tmp_path):
        with gateway_server(tmp_path) as gateway:
            shown = html_of(execute("gateway", **gateway.variables))
            assert len(gateway.clusters("stopping", "stopped")) == 1
        assert f'Dask dashboard: <a href="{gateway.url}/clusters/' in shown
        assert "crop-type is finished" in shown
