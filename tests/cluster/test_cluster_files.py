"""What can be checked of the recipes in cluster/ without a cluster."""

import json
import os
import runpy
import shlex
import subprocess
import sys
import time
from importlib.resources import files

import jsonschema
import pytest
import yaml
from support import ROOT

import distmc
from distmc.cli import main

CLUSTER = ROOT / "cluster"
CLAIM, JOB = yaml.safe_load_all((CLUSTER / "rayjob.yaml").read_text())
RAY = JOB["spec"]["rayClusterSpec"]
LAUNCHER = yaml.safe_load((CLUSTER / "launcher.yaml").read_text())


def test_the_launcher_file_fits_rays_schema():
    jsonschema.validate(LAUNCHER, json.loads((files("ray") / "autoscaler" / "ray-schema.json").read_text()))
    assert LAUNCHER["auth_mode"] == "token"
    # A list that is left out gets Ray's default, which ends processes by name.
    for key in ("setup_commands", "head_start_ray_commands", "worker_start_ray_commands"):
        subprocess.run(["bash", "-n"], input="\n".join(LAUNCHER[key]), text=True, check=True)


def test_the_claim_and_the_pods_fit_kubernetes_schemas():
    schemas = pytest.importorskip("kubernetes_validate.utils")
    pods = [
        {"apiVersion": "v1", "kind": "PodTemplate", "metadata": {"name": "pod"}, "template": group["template"]}
        for group in (RAY["headGroupSpec"], *RAY["workerGroupSpecs"])
    ]
    for resource in (CLAIM, *pods):
        schemas.validate(resource, schemas.latest_version(), strict=True)
    with pytest.raises(schemas.ValidationError):
        schemas.validate(pods[0] | {"template": {"spek": {}}}, schemas.latest_version(), strict=True)


def test_the_rayjob_has_a_token_cleans_up_and_keeps_its_checkpoint():
    assert RAY["authOptions"] == {"mode": "token"} and JOB["spec"]["shutdownAfterJobFinishes"] is True
    assert f"ray[default]=={RAY['rayVersion']}" in (CLUSTER / "Dockerfile").read_text()
    _, name, *words = shlex.split(JOB["spec"]["entrypoint"])
    flags = main.commands[name].make_context(name, words).params
    pod = RAY["headGroupSpec"]["template"]["spec"]
    (mount,), (volume,) = pod["containers"][0]["volumeMounts"], pod["volumes"]
    assert flags["checkpoint"].is_relative_to(mount["mountPath"]) and mount["name"] == volume["name"]
    assert volume["persistentVolumeClaim"]["claimName"] == CLAIM["metadata"]["name"]


def test_the_rayjob_can_grow():
    (group,) = RAY["workerGroupSpecs"]
    assert RAY["enableInTreeAutoscaling"] is True
    assert group["minReplicas"] <= group["replicas"] < group["maxReplicas"]


@pytest.mark.parametrize("name", ["node.sh", "slurm.sbatch", "launcher.yaml", "rayjob.yaml", "Dockerfile"])
def test_no_recipe_kills_by_name_or_drops_the_token(name):
    text = (CLUSTER / name).read_text()
    assert not [word for word in ("ray stop", "symmetric-run", "pkill", "killall", "disabled") if word in text]


def test_the_example_model_integrates_to_one(monkeypatch):
    monkeypatch.setattr(time, "sleep", lambda seconds: None)
    f = runpy.run_path(str(CLUSTER / "model.py"))["f"]
    assert distmc.integrate(f, [0, 0], 1, method="cubature").estimate == pytest.approx(1, rel=1e-3)


@pytest.mark.skipif(sys.platform != "linux", reason="node.sh is for Linux")
class TestNodeScript:
    """With a stand-in for `ray`, which says how it was started and then fails."""

    @pytest.fixture
    def start(self, tmp_path):
        (tmp_path / "ray").write_text('#!/bin/sh\necho "$@"; env; cat "$HOME/ray_bootstrap_config.yaml"; exit 1\n')
        (tmp_path / "ray").chmod(0o700)
        (tmp_path / "token").touch(0o600)
        (tmp_path / "token").write_text("hush")
        usual = {"PATH": f"{tmp_path}:{os.defpath}", "HOME": str(tmp_path), "NODE_IP": "127.0.0.1"}
        usual |= {"RAY_AUTH_TOKEN_PATH": "token", "RAY_TMPDIR": "."}

        def start(target="head", **env):
            command = ["bash", CLUSTER / "node.sh", target]
            return subprocess.run(command, env=usual | env, cwd=tmp_path, capture_output=True, text=True, timeout=30)

        return start

    def test_ray_gets_the_token_and_cannot_call_out(self, start):
        done = start(NODE_CPUS="3", RAY_AUTH_MODE="disabled", RAY_AUTH_TOKEN="hush")
        arguments, *lines = done.stdout.splitlines()
        assert "--block" in arguments and "--node-ip-address 127.0.0.1 --num-cpus 3" in arguments
        assert {"RAY_AUTH_MODE=token", "RAY_USAGE_STATS_REPORT_URL=http://127.0.0.1:9", "{}"} <= set(lines)
        assert "hush" not in done.stdout
        assert done.returncode == 1 and "Its logs are in" in done.stderr

    def test_programs_run_under_tmpdir_however_long_that_is(self, start, tmp_path):
        (large := tmp_path / "a large disk with a long name").mkdir()
        assert f"\nDISTMC_SCRATCH={large}/distmc." in start(TMPDIR=str(large)).stdout
        assert not list(large.iterdir())
        assert "programs run in" in start(TMPDIR=str(tmp_path / "absent")).stderr

    def test_under_slurm_mpi_finds_a_slot_for_each_cpu_of_this_node(self, start):
        job = {"SLURM_JOB_ID": "7", "SLURMD_NODENAME": "n2", "SLURM_NODELIST": "n[1-2]", "PMIX_RANK": "0"}
        lines = set(start(NODE_CPUS="8", SLURM_TASKS_PER_NODE="1(x2)", **job).stdout.splitlines())
        assert {"SLURM_NODELIST=n2", "SLURM_TASKS_PER_NODE=8"} <= lines and "PMIX_RANK=0" not in lines

    @pytest.mark.parametrize(
        ("given", "message"),
        [
            ({"target": "worker"}, "usage"),
            ({"RAY_AUTH_TOKEN_PATH": "absent"}, "no token"),
            ({"RAY_TMPDIR": "/a/folder/that/is/too/long"}, "too long"),
        ],
    )
    def test_wrong_input_is_named(self, start, given, message):
        done = start(**given)
        assert (done.returncode, done.stdout) == (2, "") and message in done.stderr

    def test_a_token_that_others_can_read_is_refused(self, start, tmp_path):
        (tmp_path / "token").chmod(0o644)
        done = start()
        assert (done.returncode, done.stdout) == (2, "") and "chmod 600" in done.stderr
