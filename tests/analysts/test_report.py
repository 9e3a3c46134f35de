import base64
import io
import re
import shutil
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
import rasterio
from PIL import Image

import cubes
import pipelines
from cubes.assess.accuracy import accuracy_report
from cubes.compute.tiles import Tiling
from cubes.labels.legend import Legend
from cubes.pages import pictures
from cubes.pages.accuracy import held_out
from cubes.pages.charts import Line, line_chart
from cubes.pages.report import Story, View, report
from cubes.stages.observations import Observed, Sightings
from tests.analysts.conftest import HOSTILE


def first_picture(output):
    encoded = re.search(r"base64,([^\"]+)", Path(output, "report.html").read_text())[1]
    return np.array(Image.open(io.BytesIO(base64.b64decode(encoded))).convert("RGBA"))


def test_the_report_the_cog_and_the_qgis_style_have_the_same_colours(hostile):
    output = Path(hostile[1].output)
    with rasterio.open(output / "cog/crop.tif") as file:
        codes, palette = file.read(1), file.colormap(1)
    assert np.array_equal(first_picture(output), np.array([palette[n] for n in range(256)])[codes])
    entries = [
        entry.attrib for entry in ElementTree.parse(output / "cog/crop.qml").iter("paletteEntry")
    ]
    names = cubes.open_map(output)["crop"].attrs["class_names"]
    assert [(int(e["value"]), e["label"]) for e in entries] == list(enumerate(names))
    assert [(*bytes.fromhex(e["color"][1:]), 255) for e in entries] == [
        palette[n] for n in range(3)
    ]
    assert entries[names.index("winter wheat")]["color"] == "#a57000"  # As in the CDL.


def test_a_large_map_is_thinned_alike_in_any_tiling(farm, tmp_path, monkeypatch):
    monkeypatch.setattr(pictures, "LONGEST_SIDE", 22)
    monkeypatch.setattr("cubes.stages.reporting._TILES_PER_TASK", 2)
    pages = []
    for size in (64, 22):
        output = pipelines.run(farm.recipe(tmp_path / str(size), tile_size=size)).output
        pages.append(Path(output, "report.html").read_text().partition('id="provenance"')[0])
    assert pages[0] == pages[1]
    crop = cubes.open_map(output)["crop"]
    colours = np.array([[*bytes.fromhex(c[1:]), 255] for c in crop.attrs["flag_colors"].split()])
    assert np.array_equal(first_picture(output), colours[crop.values[::3, ::3]])


def test_the_observations_are_the_cubes_own(farm, steps):
    cube, tiling, observed = steps[0], Tiling(farm.landscape.grid, 27), Observed()
    for tile in map(tiling.tile, tiling.keys(tiling.meeting(None))):
        part = cube.isel(y=tile.core[0], x=tile.core[1]).assign_attrs(unreadable={})
        (sightings := Sightings()).of(part, tile)
        observed.add(sightings.summary["observed"] * 2)
    table = observed.table().set_index(["month", "row", "col"]).to_xarray()
    ndvi = ((cube.nir - cube.red) / (cube.nir + cube.red))[:, ::2, ::2].groupby("time.month")
    assert np.array_equal(table["clear"], ndvi.count())
    np.testing.assert_allclose(table["mean"], ndvi.mean(), atol=6e-4)


def test_the_size_is_bounded_however_much_there_is_to_say():
    rng, names = np.random.default_rng(0), [f"{n} {'long ' * 500}" for n in range(255)]
    scores = accuracy_report(rng.integers(99, size=(255, 255)), names)
    scores["cells"] = {f"cell {n}": scores for n in range(3000)}
    noise = rng.integers(255, size=(pictures.LONGEST_SIDE,) * 2, dtype="uint8")
    views = [View(str(n), "crop", noise, Legend(tuple(names)).attrs) for n in range(9)]
    chart = line_chart("", [Line(name, range(9000), rng.random(9000)) for name in names])
    story = Story(names, held_out(scores), chart)
    assert len(report("", story, views, 1, warnings=names * 40)) < 7e6


def test_a_saved_models_report_claims_no_accuracy(farm, hostile, tmp_path):
    model = {"path": hostile[1].output}
    pipelines.run(farm.recipe(tmp_path, labels=None, features=None, model=model))
    page = (tmp_path / "report.html").read_text()
    assert "accuracy of this map is unknown" in page
    assert "Kappa" not in page


@pytest.mark.slow
def test_in_a_browser_it_is_whole_offline_and_users_text_stays_text(hostile):
    from playwright.sync_api import sync_playwright

    recipe, result = hostile
    quiet = ["--disable-background-networking", "--disable-component-update", "--no-first-run"]
    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=shutil.which("chromium"), args=quiet)
        page, seen = (
            browser.new_context(offline=True, viewport={"width": 420, "height": 800}).new_page(),
            [],
        )
        page.on("request", lambda request: seen.append(request.url.partition(":")[0]))
        page.on("console", lambda message: seen.append(message.text))
        page.goto(Path(result.output, "report.html").as_uri())
        assert set(seen) <= {"file", "data"}
        assert page.title() == page.inner_text("h1") == recipe["title"]
        assert page.locator("script, [onerror]").count() == 0
        assert page.locator("#map .key").first.locator("> span").all_inner_texts() == sorted(
            HOSTILE.values()
        )
        assert page.evaluate("[...document.images].map(image => image.naturalWidth)") == [64] * 4
        assert page.evaluate("document.documentElement.scrollWidth") <= 420
        assert "only held-out, not design-based" in page.inner_text("#accuracy")
        assert f"{result.metrics['validation']['overall_accuracy']:.3f}" in page.inner_text(
            "#accuracy"
        )
        assert (
            page.locator("#imagery svg path[stroke='#a57000']").first.bounding_box()["width"] > 200
        )
        page.click("#provenance summary")
        assert "min_pixels: 6" in page.inner_text("#provenance pre")
