import contextlib
import os
import pty
import re
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest
import yaml

import cubes
import pipelines
from pipelines.products import PRODUCTS
from pipelines.recipes import read_recipe
from tests.support.farm import cropcubes, open_map, save_recipe

ROOT = Path(__file__).parents[2]


def test_version_and_help_need_no_scientific_library():
    assert cubes.__version__ in cropcubes("--version").stdout
    check = "import sys, pipelines.cli; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", check]).returncode == 0


@pytest.mark.parametrize("product", PRODUCTS)
def test_init_gives_a_valid_recipe_whose_commented_keys_exist(product, tmp_path):
    text = cropcubes("init", product).stdout
    for name in re.findall(r"[\w/-]+\.(?:gpkg|csv|tif|h5|parquet)", text):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    uncommented = re.sub(r"(?m)^( *)# (\w+: )", r"\1\2", text)
    assert len(yaml.safe_load(uncommented)) > len(yaml.safe_load(text))
    for version in (text, uncommented):
        (tmp_path / "recipe.yaml").write_text(version)
        assert read_recipe(tmp_path / "recipe.yaml").product == product


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"tilesize": 5}, "Unknown key 'tilesize'. Did you mean 'tile_size'"),
        ({"model": {"tress": 5}}, "'model.tress'. Did you mean 'trees'"),
        ({"features": {"harmonics": {"ordre": 2}}}, "Did you mean 'order'"),
        ({"product": "croptype"}, "Did you mean 'crop-type'"),
        ({"time": None}, "'time' is missing"),
        ({"model": {"depth": "deep"}}, "'model.depth' should be a valid integer"),
        ({"labels": None}, "either `labels`"),
        ({"labels": "absent.gpkg"}, "absent.gpkg does not exist"),
        ({"area": [1, 2, 3]}, "four numbers"),
        ({"time": 1999}, "No scenes"),
        ({"features": {"harmonics": {"bands": ["rep"]}}}, "'rep' needs the band"),
    ],
)
def test_a_bad_recipe_is_refused_before_anything_is_written(farm, tmp_path, changes, message):
    with pytest.raises(cubes.InputError, match=message):
        pipelines.run(farm.recipe(tmp_path / "out", **changes))
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda fields: fields.assign(crop="maize"), "single class 'maize'"),
        (lambda fields: fields.set_geometry(fields.translate(9000)), "outside the area"),
    ],
)
def test_useless_labels_get_one_line_and_no_traceback(farm, tmp_path, change, message):
    change(farm.landscape.fields()).to_file(tmp_path / "labels.gpkg")
    recipe = save_recipe(tmp_path / "r.yaml", farm.recipe("out", labels={"path": "labels.gpkg"}))
    result = cropcubes("run", recipe)
    (line,) = result.stderr.splitlines()
    assert (result.returncode, line[:7]) == (2, "Error: ")
    assert message in line


def test_another_recipes_output_is_replaced_only_on_request(farm, tmp_path):
    before = open_map(pipelines.run(farm.recipe(tmp_path)).output)
    other = farm.recipe(tmp_path, grid={"resolution": 20})
    with pytest.raises(cubes.InputError, match=r"grid.resolution changed.*--overwrite"):
        pipelines.run(other)
    with pytest.raises(cubes.InputError, match="No scenes"):
        pipelines.run(other | {"time": 1999}, overwrite=True)
    assert open_map(tmp_path).identical(before)
    assert open_map(pipelines.run(other, overwrite=True).output).sizes["x"] == 32


@pytest.mark.slow
def test_progress_is_a_bar_on_a_terminal_and_plain_lines_elsewhere(farm, tmp_path):
    recipe = save_recipe(tmp_path / "r.yaml", farm.recipe("out"))
    plain = cropcubes("run", recipe)
    assert "predict: 1 of 1 done" in plain.stderr
    assert "\x1b" not in plain.stderr

    screen, terminal = pty.openpty()
    command = [sys.executable, "-m", "pipelines", "run", recipe, "--overwrite"]
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "80"}
    shown = b""
    with subprocess.Popen(command, stderr=terminal, env=environment) as process:
        os.close(terminal)
        with contextlib.suppress(OSError):  # Raised when the other end closes.
            while chunk := os.read(screen, 4096):
                shown += chunk
    os.close(screen)
    assert process.returncode == 0
    assert "━" in shown.decode()


@pytest.mark.slow
def test_an_installed_wheel_runs_the_demo_outside_the_checkout(tmp_path):
    alone = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}

    def call(*command):
        return subprocess.run(
            command, cwd=tmp_path, check=True, capture_output=True, text=True, env=alone
        )

    call(sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", "dist", ROOT)
    call(sys.executable, "-m", "venv", "--without-pip", "env")
    python = tmp_path / "env/bin/python"
    (wheel,) = (tmp_path / "dist").iterdir()
    call(
        sys.executable, "-m", "pip", "--python", python, "install", "--no-deps", "--no-index", wheel
    )
    # Dependencies are lent by path, which leaves out the link to the checkout that lies among them.
    (packages,) = (tmp_path / "env/lib").glob("*/site-packages")
    (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))

    assert str(packages) in call(python, "-c", "import cubes; print(cubes.__file__)").stdout
    assert "simulated" in call(tmp_path / "env/bin/cropcubes", "demo", "--output", "map").stdout
    assert len(open_map(tmp_path / "map").crop.attrs["class_names"]) == 5
