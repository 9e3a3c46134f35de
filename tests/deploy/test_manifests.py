"""The Kubernetes manifests: rendered, validated, and their commands run as pods would run them."""

import re
import shutil
import subprocess
from pathlib import Path

import pytest
import yaml

from cubes.files.storage import locate
from pipelines import crop_type
from pipelines.recipes import read_recipe
from tests.support.clusters import ROOT, environment, gateway_server
from tests.support.farm import save_recipe
from tests.support.reference import assert_same_map, tiled

MANIFESTS = ROOT / "deploy" / "kubernetes"
STYLES = ("driver", "indexed")


def call(*command, **options):
    options = {"env": environment(), "capture_output": True, "text": True} | options
    return subprocess.run(list(map(str, command)), timeout=300, check=False, **options)


def render(folder):
    done = call("kubectl", "kustomize", folder)
    assert done.returncode == 0, done.stderr
    return done.stdout


def of_kind(kind, text):
    return [entry for entry in yaml.safe_load_all(text) if entry["kind"] == kind]


def container(job):
    (only,) = job["spec"]["template"]["spec"]["containers"]
    return only


def edited(folder, style, recipe):
    """The manifests of a user who has put in their recipe and asked for two shares."""
    copy = shutil.copytree(MANIFESTS, folder / "kubernetes")
    save_recipe(copy / style / "recipe.yaml", recipe)
    shares = copy / "indexed" / "shares.yaml"
    shares.write_text(re.sub(r"completions: \d+", "completions: 2", shares.read_text()))
    return render(copy / style)


def run_job(job, text, folder, variables=()):
    """Start a process for each of a Job's pods, all at once, and give their exit codes."""
    pod, main = job["spec"]["template"]["spec"], container(job)
    own = {e["name"]: e["value"] for e in main["env"] if "value" in e} | {"HOME": str(folder)}
    words = [re.sub(r"\$\((\w+)\)", lambda m: own[m[1]], w) for w in main.get("args", [])]
    command = [*main["command"], *words]
    maps = {entry["metadata"]["name"]: entry["data"] for entry in of_kind("ConfigMap", text)}
    mounts = {mount["name"]: mount["mountPath"] for mount in main["volumeMounts"]}
    for volume in (volume for volume in pod["volumes"] if "configMap" in volume):
        for name, content in maps[volume["configMap"]["name"]].items():
            (folder / name).write_text(content)
            mounted = f"{mounts[volume['name']]}/{name}"
            command = [folder / name if word == mounted else word for word in command]
    indexes = [{}]
    if job["spec"].get("completionMode") == "Indexed":
        indexes = [{"JOB_COMPLETION_INDEX": str(n)} for n in range(job["spec"]["completions"])]
    pods = [
        subprocess.Popen(command, cwd=folder, env=environment(**own | dict(variables) | index))
        for index in indexes
    ]
    return [process.wait(300) for process in pods]


@pytest.fixture
def remote_recipe(farm, bucket):
    """A recipe whose labels and output are in the bucket."""
    recipe = tiled(farm, f"{bucket}/out")
    recipe["labels"]["path"] = f"{bucket}/fields.gpkg"
    locate(recipe["labels"]["path"]).upload(farm.fields)
    return recipe


@pytest.mark.slow
def test_the_manifests_are_valid_and_a_misspelt_field_is_not(tmp_path):
    file = tmp_path / "all.yaml"
    file.write_text("---\n".join(render(MANIFESTS / style) for style in STYLES))
    done = call("kubernetes-validate", "--strict", file)
    assert (done.returncode, done.stdout.count(" passed ")) == (0, 11), done.stdout
    file.write_text(render(MANIFESTS / "driver").replace("backoffLimit", "backofLimit"))
    assert call("kubernetes-validate", "--strict", file).returncode != 0


@pytest.mark.parametrize("style", STYLES)
def test_the_example_recipes_need_only_their_paths(style, farm):
    recipe = yaml.safe_load((MANIFESTS / style / "recipe.yaml").read_text())
    recipe["labels"]["path"] = str(farm.fields)
    assert bool(read_recipe(recipe).cluster.gateway) == (style == "driver")


def test_the_indexed_jobs_follow_the_products_stages():
    jobs = of_kind("Job", render(MANIFESTS / "indexed"))
    stages = [container(job).get("args", ["", "publish"])[1] for job in jobs]
    assert stages == list(crop_type.STAGES[1:])


@pytest.mark.slow
def test_indexed_jobs_give_the_same_map(remote_recipe, reference, tmp_path):
    text = edited(tmp_path, "indexed", remote_recipe)
    codes = []
    for job in of_kind("Job", text):
        assert not locate(f"{remote_recipe['output']}/item.json").exists()
        codes.append(run_job(job, text, tmp_path))
    assert codes == [[0], [0, 0], [0, 0], [0], [0, 0], [0, 0], [0, 0], [0]]
    assert_same_map(remote_recipe["output"], reference)


@pytest.mark.slow
def test_the_driver_job_gives_the_same_map(remote_recipe, reference, tmp_path):
    cluster = yaml.safe_load((MANIFESTS / "driver" / "recipe.yaml").read_text())["cluster"]
    recipe = remote_recipe | {"cluster": cluster | {"workers": 1, "max_workers": 2}}
    text = edited(tmp_path, "driver", recipe)
    (job,) = of_kind("Job", text)
    with gateway_server(tmp_path) as gateway:
        assert run_job(job, text, tmp_path, gateway.variables) == [0]
        assert len(gateway.clusters("stopping", "stopped")) == 1
        gateway.assert_idle()
    assert_same_map(recipe["output"], reference)


@pytest.mark.slow
def test_a_bad_recipe_fails_the_job_without_retries(farm, tmp_path):
    text = edited(tmp_path, "indexed", farm.recipe(tmp_path / "out", tile_sise=32))
    job = of_kind("Job", text)[0]
    (rule,) = (r for r in job["spec"]["podFailurePolicy"]["rules"] if r["action"] == "FailJob")
    assert run_job(job, text, tmp_path) == rule["onExitCodes"]["values"]


def test_the_script_starts_jobs_in_order_and_stops_at_a_failure(tmp_path):
    """Against a stand-in for kubectl, which renders for real and reports that step 4 failed."""
    real = shutil.which("kubectl", path=environment()["PATH"])
    stand_in = Path(tmp_path, "kubectl")
    stand_in.write_text(f"""#!/bin/sh
case "$*" in
    kustomize*) exec {real} "$@" ;;
    apply*) echo "$3" ;;
    get*4-assess*) echo FailureTarget Failed ;;
    get*) echo SuccessCriteriaMet Complete ;;
esac
""")
    stand_in.chmod(0o755)
    variables = environment(PATH=f"{tmp_path}:{environment()['PATH']}")
    done = call(MANIFESTS / "indexed" / "run.sh", env=variables)
    steps = [f"cropcubes/step={step}" for step in ("1-labels", "2-sample", "3-train", "4-assess")]
    assert (done.returncode, done.stdout.split()) == (1, ["!cropcubes/step", *steps])
