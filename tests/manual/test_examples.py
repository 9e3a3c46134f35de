"""The manual's examples, with simulated imagery in place of the live catalogs."""

import re
import shlex
import shutil
import sys
from datetime import datetime
from types import ModuleType

import click
import geopandas as gpd
import numpy as np
import pytest
import xarray as xr
import yaml

import cubes
import pipelines
from cubes.catalog import sensors
from pipelines import products
from pipelines.cli import commands
from pipelines.demo.atl08 import write_granule
from pipelines.demo.gedi import canopy, overpass, write_granules
from pipelines.recipes import read_recipe
from pipelines.reference import reference
from tests.support.clusters import ROOT
from tests.support.farm import names_in
from tests.support.items import make_item

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```", page.read_text())


def having(language):
    pages = [page for page in PAGES if blocks(page, language) and page.stem != "extending"]
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


def offline(text, farm):
    box = gpd.read_file(farm.fields).to_crs(4326).total_bounds.tolist()
    text = re.sub(r"\b(earth-search|planetary-computer)\b", str(farm.catalog), text)
    text = re.sub(r"(area[=:] ?)\[[-\d., ]+\]", rf"\g<1>{box}", text)
    return re.sub(r'(time[=:] ?"?)2019(-01-01/2019)?', lambda m: m[0].replace("2019", "2023"), text)


def accuracy(output, farm):
    crop = cubes.open_map(output)["crop"].sel(
        {axis: c.values for axis, c in farm.landscape.grid.coordinates.items()}
    )
    return np.mean(names_in(crop) == farm.truth)


@pytest.fixture(scope="module")
def desk(farm, tmp_path_factory):
    """A folder with the files that the examples name, and the names that the README defines."""
    folder, land, rng = tmp_path_factory.mktemp("desk"), farm.landscape, np.random.default_rng(0)
    shutil.copy(farm.fields, folder)
    fields, moment = gpd.read_file(farm.fields).to_crs(4326), datetime(2023, 8, 1, 2)
    table = fields.assign(wkt=fields.geometry.to_wkt()).drop(columns="geometry")
    table.to_excel(folder / "survey.xlsx", sheet_name="2019", index=False)
    write_granules(folder / "gedi", overpass(land.grid, canopy(land, moment), moment, 16, rng), 1)
    write_granule(folder / "atl08", canopy(land, moment), land.grid, moment, rng)
    names = {}
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        (code,) = blocks(ROOT / "README.md", "python")
        exec(offline(code, farm), names)  # noqa: S102 (our own manual)
    names["cube"], names["features"] = names["cube"].compute(), names["features"].compute()
    years = xr.DataArray(np.arange(5.0), {"year": range(2019, 2024)})
    cubes.write(
        (years * names["features"][0].drop_vars(["feature", "definition"])).rename("height"),
        folder / "heights",
    )
    return folder, names


@having("python")
def test_python_examples_run(page, farm, desk, monkeypatch):
    folder, names = desk
    if page.name == "README.md":
        assert accuracy(folder / "out", farm) > 0.95
        return
    monkeypatch.chdir(folder)
    before, own = dict(cubes.INDICES), dict(names)
    for code in blocks(page, "python"):
        exec(offline(code, farm), own)  # noqa: S102
    for name in set(cubes.INDICES) - set(before):
        del cubes.INDICES[name]


@having("yaml")
def test_recipes_are_valid(page, tmp_path, monkeypatch):
    """A fragment is set into the page's own recipe, or the README's. Its files are stand-ins."""
    monkeypatch.chdir(tmp_path)
    whole = yaml.safe_load(blocks(ROOT / "README.md", "yaml")[0])
    for text in blocks(page, "yaml"):
        for name in re.findall(r"path: ([\w./-]+)|([\w/-]+\.(?:csv|gpkg|tif))", text):
            (folder := tmp_path / "".join(name)).mkdir(parents=True, exist_ok=True)
            (folder / "granule.h5").touch()
        keys = yaml.safe_load(text)
        whole = keys if "product" in keys else whole
        (tmp_path / "fields.gpkg").mkdir(exist_ok=True)
        assert read_recipe(keys if "product" in keys else whole | keys).product == whole["product"]


@pytest.mark.slow
def test_the_readmes_recipe_runs_with_the_finishing_keys(farm, tmp_path):
    texts = [blocks(ROOT / name, "yaml")[0] for name in ("README.md", "docs/finishing.md")]
    shutil.copy(farm.fields, tmp_path)
    (tmp_path / "recipe.yaml").write_text(offline("".join(texts), farm))
    result = pipelines.run(tmp_path / "recipe.yaml")
    assert accuracy(result.output, farm) > 0.95
    assert len(list((tmp_path / "out/tables").iterdir())) == 4


@having("sh")
def test_commands_and_flags_exist(page):
    for line in "".join(blocks(page, "sh")).splitlines():
        words = shlex.split(line, comments=True)
        if words[:1] == ["cropcubes"]:
            command = commands.commands[words[1]]
            assert not command.make_parser(click.Context(command)).parse_args(words[2:])[1]
        elif words[:1] == ["make"]:
            assert f"\n{words[1]}:" in (ROOT / "Makefile").read_text()


def test_the_example_sensor_and_product_work(farm, tmp_path, monkeypatch):
    sensor, product = blocks(ROOT / "docs/extending.md", "python")
    monkeypatch.setitem(sensors.SENSORS, "example", None)
    monkeypatch.setitem(sensors.QUALITY, "example_mask", None)
    exec(sensor, {})  # noqa: S102
    items = []
    for day, mask in (("01", 0), ("02", 1)):
        item = make_item(tmp_path, f"EX1_202001{day}", {"B3": 1200, "B4": 3000, "MASK": mask})
        item["properties"]["datetime"], item["collection"] = (
            f"2020-01-{day}T10:00:00Z",
            "example-l2",
        )
        for asset in item["assets"].values():
            del asset["raster:bands"]
        items.append(item)
    np.testing.assert_allclose(cubes.load(items)["red"][:, 0, 0], [0.12, np.nan], rtol=1e-6)

    module = ModuleType("pipelines.clear_days")
    monkeypatch.setitem(sys.modules, module.__name__, module)
    monkeypatch.setitem(products.PRODUCTS, "clear-days", "")
    exec(product, vars(module))  # noqa: S102
    recipe = {
        "product": "clear-days",
        "imagery": farm.catalog,
        "time": 2023,
        "output": tmp_path / "out",
    }
    clear = cubes.open_map(pipelines.run(recipe).output)["clear"]
    cube = cubes.load(cubes.search(farm.catalog, time="2023"), bands=["nir"])
    assert np.array_equal(clear, cube["nir"].count("time"))


def test_the_recipe_reference_is_current():
    assert (ROOT / "docs/recipes.md").read_text() == reference(), "run `make reference`"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        headings = re.findall(r"(?m)^#+ (.*)", target.read_text()) if anchor else ()
        anchors = [
            re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings
        ]
        assert not anchor or anchor in anchors, f"{path}#{anchor}"


def test_every_export_is_in_the_manual():
    listed = (ROOT / "docs/notebooks.md").read_text()
    names = {*cubes.__all__, *pipelines.__all__} - {"__version__"}
    assert not [name for name in names if not re.search(rf"[`.]{name}`", listed)]
