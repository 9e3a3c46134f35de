"""The CronJob: rendered, validated, and its pod's command run against a bucket."""

import pytest
import xarray as xr
import yaml

from pipelines.in_season.settings import today
from pipelines.recipes import read_recipe
from tests.deploy.test_manifests import MANIFESTS, call, edited, of_kind, render, run_job
from tests.support.farm import open_map


def test_the_example_recipe_maps_the_day_on_which_it_runs(area):
    recipe = yaml.safe_load((MANIFESTS / "in-season/recipe.yaml").read_text())
    recipe["labels"]["path"] = str(area.folder / "districts.gpkg")
    assert read_recipe(recipe).as_of == [today().isoformat()]


@pytest.mark.slow
def test_the_manifest_is_valid(tmp_path):
    text = render(MANIFESTS / "in-season")
    assert [entry["kind"] for entry in yaml.safe_load_all(text)] == ["ConfigMap", "CronJob"]
    (tmp_path / "all.yaml").write_text(text)
    done = call("kubernetes-validate", "--strict", tmp_path / "all.yaml")
    assert (done.returncode, done.stdout.count(" passed ")) == (0, 2), done.stdout


@pytest.mark.slow
def test_each_run_appends_its_date_in_a_bucket(area, trained, bucket, tmp_path):
    for day in ("2023-03-01", "2023-07-20"):
        (folder := tmp_path / day).mkdir()
        text = edited(folder, "in-season", area.reusing(trained.output, f"{bucket}/out", as_of=day))
        (cron,) = of_kind("CronJob", text)
        assert run_job(cron["spec"]["jobTemplate"], text, folder) == [0]
    xr.testing.assert_equal(open_map(f"{bucket}/out"), open_map(trained.output))
