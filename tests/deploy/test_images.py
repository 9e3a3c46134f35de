"""What can be checked of the image and the hub without a container engine or a cluster."""

import re
import runpy

import yaml
from dask_gateway_server.backends.kubernetes import KubeClusterConfig
from traitlets.config import Config

from tests.support.clusters import ROOT

DEPLOY = ROOT / "deploy"


def pins(file):
    lines = [line for line in file.read_text().splitlines() if not line.startswith("#")]
    return {name.lower().replace("_", "-"): pin for name, pin in (x.split("==") for x in lines)}


def test_the_build_context_holds_just_what_the_image_copies():
    lines = re.findall(r"^COPY (?!--from)(.*)", (DEPLOY / "Dockerfile").read_text(), re.MULTILINE)
    copied = {source for line in lines for source in line.split()[:-1]}
    assert copied == set(re.findall(r"^!(.*)", (ROOT / ".dockerignore").read_text(), re.MULTILINE))
    assert all((ROOT / source).exists() for source in copied)


def test_the_image_and_the_pods_run_as_one_user_who_is_not_root():
    (user,) = re.findall(r"^USER (\d+)", (DEPLOY / "Dockerfile").read_text(), re.MULTILINE)
    job = yaml.safe_load((DEPLOY / "kubernetes" / "pod" / "pod.yaml").read_text())
    assert job["spec"]["template"]["spec"]["securityContext"]["runAsUser"] == int(user) != 0


def test_the_notebooks_pins_agree_with_the_constraints():
    added, constraints = pins(DEPLOY / "notebook-requirements.txt"), pins(ROOT / "constraints.txt")
    assert "jupyterhub" in added
    assert all(constraints.get(name, pin) == pin for name, pin in added.items())


def test_the_hubs_gateway_accepts_the_driver_jobs_options(tmp_path):
    values = yaml.safe_load((DEPLOY / "daskhub" / "values.yaml").read_text())
    config, file = Config(), tmp_path / "extra.py"
    file.write_text(values["dask-gateway"]["gateway"]["extraConfig"]["cropcubes"])
    runpy.run_path(file, {"c": config})
    recipe = yaml.safe_load((DEPLOY / "kubernetes" / "driver" / "recipe.yaml").read_text())
    offered = config.Backend.cluster_options
    chosen = offered.parse_options(recipe["cluster"]["options"] | {"image": "mine:2"})
    settings = offered.get_configuration(chosen, None)
    assert {*settings, *config.ClusterConfig} <= set(KubeClusterConfig.class_trait_names())
    cluster = KubeClusterConfig(config=config, **settings)
    assert (cluster.image, cluster.worker_memory_limit) == ("mine:2", 4 * 2**30)
    assert cluster.worker_cmd == ["dask", "worker"]
    assert cluster.cluster_max_workers >= recipe["cluster"]["max_workers"]
