"""The recipes in cluster/, run on real hosts."""

import json
import os
import re
import signal
import time
from contextlib import closing

import pytest
import yaml
from hosts import Network, child, needs, wait_for
from support import ROOT, bits

import distmc

pytestmark = pytest.mark.slow
NODE = ROOT / "cluster" / "node.sh"
PROBLEM = ["integrate", "model.py:f", "--lower", "0", "--upper", "1", "--dim", "3", "--method", "subdivision"]
PROBLEM += ["--rtol", "0", "--max-evals", "100000", "--seed", "1"]
MODEL = """
import os, pathlib, time

def f(x):
    import sibling  # Imported this late, it cannot travel inside the pickle.

    shared = pathlib.Path({shared!r})
    with open(shared / "calls", "a") as calls:
        calls.write(os.uname().nodename + "\\n")
    for _ in x:
        if (shared / "slow").exists():
            time.sleep(0.04)
    return sibling.peak(x)
"""
SIBLING = """
import numpy as np

def peak(x):
    return np.exp(-20 * ((x - 0.3) ** 2).sum(axis=1))
"""


class Model:
    """An integrand that says where it is called, and is too slow to end until it is told to hurry."""

    def __init__(self, host, folder):
        self.shared = shared = host.network.folder
        host.path(folder).mkdir(exist_ok=True)
        host.path(f"{folder}/model.py").write_text(MODEL.format(shared=str(shared)))
        host.path(f"{folder}/sibling.py").write_text(SIBLING)
        out = shared / "in-process.parquet"
        host.run("distmc", *PROBLEM, "--out", out, cwd=folder)
        self.in_process = distmc.load(out)
        (shared / "slow").touch()

    def wait_until_called_on(self, *hosts):
        calls, names = self.shared / "calls", [host.name for host in hosts]
        calls.write_text("")
        wait_for(lambda: all(calls.read_text().split().count(name) >= 3 for name in names), f"calls on {names}")

    def hurry(self):
        (self.shared / "slow").unlink()


@pytest.fixture
def network(tmp_path):
    with closing(Network(tmp_path)) as network:
        yield network


def make_token(path):
    path.parent.mkdir(exist_ok=True)
    path.touch(0o600)
    path.write_text(os.urandom(32).hex())
    return path


def start_node(host, target, token, **env):
    """Returns the cluster's address once the node is up."""
    file = token.with_name(f"{token.name}-{host.name}.address")
    node = host.start(NODE, target, RAY_AUTH_TOKEN_PATH=token, NODE_CPUS=1, ADDRESS_FILE=file, **env)
    wait_for(lambda: (file.exists() and file.read_text()) or node.poll() is not None, f"Ray on {host.name}")
    return file.read_text().strip()


def ray_processes(host):
    return [line for line in host.processes() if re.search(r"/ray/|ray::|ray start|bin/distmc", line)]


@needs()
def test_the_bits_survive_a_killed_node_a_new_one_and_a_cut(network, tmp_path):
    head, doomed, remote, late = map(network.add, ("head", "doomed", "remote", "late"))
    model, token = Model(head, "/run/code"), make_token(tmp_path / "token")
    assert not any(host.path("/run/code").exists() for host in (doomed, remote, late))
    address = start_node(head, "head", token)
    for host in (doomed, remote):
        start_node(host, address, token)
    out = tmp_path / "result.parquet"
    run = head.start("distmc", *PROBLEM, "--address", address, "--out", out, cwd="/run/code", RAY_AUTH_TOKEN_PATH=token)
    model.wait_until_called_on(head, doomed, remote)

    doomed.kill()
    start_node(late, address, token)
    model.wait_until_called_on(head, remote, late)

    network.unplug(remote)  # Too briefly for Ray to give it up.
    time.sleep(8)
    network.plug(remote)
    model.wait_until_called_on(head, remote, late)

    network.unplug(remote)
    log = tmp_path / "head.log"
    wait_for(lambda: re.search(rf"{remote.ip}\b.* marked dead", log.read_text()), "Ray to give the node up")
    network.plug(remote)
    model.wait_until_called_on(head, late)

    model.hurry()
    assert run.wait(180) == 0
    assert bits(distmc.load(out)) == bits(model.in_process)


@needs()
def test_two_clusters_share_a_host_and_each_refuses_a_client_without_its_token(network, tmp_path):
    host = network.add("head")
    tokens = [make_token(tmp_path / name) for name in ("ours", "theirs")]
    addresses = [start_node(host, "head", token) for token in tokens]
    assert len(set(addresses)) == 2
    command = ["distmc", "integrate", ROOT / "cluster/model.py:f", "--lower", "0", "--upper", "1", "--rtol", "0.1"]
    for credentials in ({}, {"RAY_AUTH_TOKEN_PATH": tokens[1]}, {"RAY_AUTH_MODE": "disabled"}):
        began = time.monotonic()
        done = host.run(*command, "--address", addresses[0], check=False, **credentials)
        assert done.returncode == 1 and time.monotonic() - began < 30
        assert re.search("Error: could not join.*token", done.stderr, re.DOTALL)
    for address, token, node in zip(addresses, tokens, host.started, strict=True):
        done = host.run(*command, "--address", address, "--json", RAY_AUTH_TOKEN_PATH=token)
        assert json.loads(done.stdout)["estimate"] == pytest.approx(1, rel=0.3)
        os.kill(child(node), signal.SIGTERM)  # The second cluster must outlive the first.
        assert node.wait(30) == 0
    wait_for(lambda: not ray_processes(host), "Ray's processes to end", 10)
    assert not list(host.path("/run").glob("ray.*"))


@needs()
def test_the_launchers_worker_commands_replace_an_earlier_node(network):
    head, worker = map(network.add, ("head", "worker"))
    token = make_token(network.folder / "token")
    start_node(head, "head", token, HEAD_PORT=6379)
    worker.path("/run/home/ray_bootstrap_config.yaml").write_text("{}")
    settings = {"RAY_HEAD_IP": head.ip, "RAY_AUTH_TOKEN_PATH": token}
    for _ in range(2):
        for line in yaml.safe_load((ROOT / "cluster" / "launcher.yaml").read_text())["worker_start_ray_commands"]:
            worker.run("bash", "-c", line, **settings)
        assert sum("/raylet/raylet " in line.partition("--")[0] for line in worker.processes()) == 1


SLURM_CONF = """
ClusterName=test
SlurmctldHost=control
SlurmUser=root
AuthInfo=cred_expire=10  # A requeued job waits this long.
StateSaveLocation=/run/slurmctld
SlurmdSpoolDir=/run/slurmd
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=2,batch_sched_delay=0
SlurmdParameters=config_overrides
ReturnToService=2
NodeName=node[1-2] CPUs=2
PartitionName=all Nodes=ALL Default=YES State=UP
"""


def start_slurm(network):
    control, *nodes = map(network.add, ("control", "node1", "node2"))
    (network.folder / "slurm.conf").write_text(SLURM_CONF)
    network.environment["SLURM_CONF"] = network.folder / "slurm.conf"
    key = make_token(network.folder / "munge.key")
    for host in network.hosts:
        host.path("/run/munge").mkdir()
        host.start("munged", "--foreground", "--force", f"--key-file={key}", "--seed-file=/run/munge/seed")
        wait_for(host.path("/run/munge/munge.socket.2").exists, "munge")
        host.start("slurmctld" if host is control else "slurmd", "-D")
    wait_for(lambda: control.run("sinfo", "-h", "-o", "%D %t", check=False).stdout == "2 idle\n", "Slurm's nodes", 40)
    return control, nodes


def submit(control, *options, flags=()):
    command = [
        "sbatch",
        "--parsable",
        "--cpus-per-task=1",
        *flags,
        ROOT / "cluster" / "slurm.sbatch",
        *PROBLEM,
        *options,
    ]
    return control.run(*command, NODE_SCRIPT=NODE).stdout.strip()


def shows(control, job, *facts):
    return set(facts) <= set(control.run("scontrol", "show", "job", job).stdout.split())


def assert_no_token_or_process_is_left(nodes, folder):
    assert not list(folder.glob(".distmc-*/token"))
    # A worker that was just starting takes a while to find that its node is gone.
    wait_for(lambda: not any(map(ray_processes, nodes)), "Ray's processes to end")


@needs("munged", "slurmctld", "slurmd", "sbatch")
def test_a_slurm_job_is_requeued_before_its_limit_and_ends_with_the_same_bits(network, tmp_path):
    control, nodes = start_slurm(network)
    model = Model(control, tmp_path)
    job = submit(control)
    checkpoint, out = tmp_path / f"distmc-{job}.ckpt", tmp_path / f"distmc-{job}.parquet"

    model.wait_until_called_on(*nodes)
    (token,) = tmp_path.glob(".distmc-*/token")
    assert token.stat().st_mode & 0o777 == 0o600
    assert not any(token.read_text() in line for host in network.hosts for line in host.processes())

    # This brings the limit near, and Slurm sends the script's signal by itself.
    control.run("scontrol", "update", f"JobId={job}", "TimeLimit=3")
    wait_for(lambda: shows(control, job, "Restarts=1"), "the requeue")
    control.run("scontrol", "update", f"JobId={job}", "TimeLimit=60")
    paused = distmc.load(checkpoint)
    assert paused.status == distmc.load(out).status == "interrupted"
    assert 0 < paused.n_evals == distmc.load(out).n_evals < model.in_process.n_evals

    # The first checkpoint of a run that started afresh would hold less.
    written = checkpoint.stat().st_mtime_ns
    wait_for(lambda: checkpoint.stat().st_mtime_ns != written, "the next checkpoint", 200)
    assert distmc.load(checkpoint).n_evals >= paused.n_evals
    model.wait_until_called_on(*nodes)
    model.hurry()
    wait_for(lambda: shows(control, job, "JobState=COMPLETED"), "the job's end")
    assert shows(control, job, "Restarts=1", "ExitCode=0:0")
    assert bits(distmc.load(out)) == bits(model.in_process)
    assert_no_token_or_process_is_left(nodes, tmp_path)
    for node in nodes:
        assert not list(node.path("/run").glob("ray.*")) and not list(node.path("/run/home").iterdir())


@needs("munged", "slurmctld", "slurmd", "sbatch")
def test_a_slurm_job_that_fails_or_is_cancelled_is_not_requeued(network, tmp_path):
    control, nodes = start_slurm(network)
    model = Model(control, tmp_path)
    # With one CPU each, the two jobs share both nodes.
    cancelled, wrong = submit(control), submit(control, "--rtol", "-1")
    wait_for(lambda: shows(control, wrong, "JobState=FAILED"), "the wrong job's end")
    assert shows(control, wrong, "ExitCode=2:0", "Restarts=0")

    model.wait_until_called_on(*nodes)
    control.run("scancel", cancelled)
    wait_for(lambda: shows(control, cancelled, "JobState=CANCELLED", "Restarts=0"), "the cancelled job's end")
    assert distmc.load(tmp_path / f"distmc-{cancelled}.ckpt").status == "interrupted"
    assert_no_token_or_process_is_left(nodes, tmp_path)


@needs("munged", "slurmctld", "slurmd", "sbatch")
def test_the_elements_of_a_slurm_array_end_and_requeue_alone(network, tmp_path):
    """The last element has the array's own id, so it is the one whose end could hit the others."""
    control, nodes = start_slurm(network)
    model = Model(control, tmp_path)
    array = submit(control, flags=["--array=0-2", "--nodes=1"])
    steady, early, requeued = elements = [f"{array}_{index}" for index in range(3)]
    wait_for(lambda: all((tmp_path / f"distmc-{job}.ckpt").exists() for job in elements), "three checkpoints", 200)

    control.run("scancel", early)
    wait_for(lambda: shows(control, early, "JobState=CANCELLED"), "the early element's end")
    control.run("scontrol", "update", f"JobId={requeued}", "TimeLimit=2")
    wait_for(lambda: shows(control, requeued, "Restarts=1"), "the requeue")
    control.run("scontrol", "update", f"JobId={requeued}", "TimeLimit=60")
    assert shows(control, steady, "JobState=RUNNING", "Restarts=0")

    model.hurry()
    for job, restarts in (steady, 0), (requeued, 1):
        wait_for(lambda job=job: shows(control, job, "JobState=COMPLETED"), "an element's end", 200)
        assert shows(control, job, f"Restarts={restarts}", "ExitCode=0:0")
        assert bits(distmc.load(tmp_path / f"distmc-{job}.parquet")) == bits(model.in_process)
    assert shows(control, early, "JobState=CANCELLED", "Restarts=0")
    assert_no_token_or_process_is_left(nodes, tmp_path)


@needs("munged", "slurmctld", "slurmd", "sbatch", "mpirun.openmpi")
@pytest.mark.parametrize(
    ("launcher", "flags"),
    [
        ("mpirun.openmpi --allow-run-as-root -np 2", ["--cpus-per-task=2"]),
        ("mpirun.openmpi --allow-run-as-root -np 2", ["--cpus-per-task=1", "--ntasks-per-node=2"]),
        ("srun -n 2", ["--cpus-per-task=2"]),
    ],
)
def test_an_mpi_program_runs_its_ranks_on_the_node_of_its_task(launcher, flags, network, tmp_path):
    control, _ = start_slurm(network)
    (tmp_path / "rank.sh").write_text(f'echo "$1 $(uname -n) $OMP_NUM_THREADS" >>{tmp_path}/ranks; echo 1')
    (tmp_path / "sim.sh").write_text(f"{launcher} sh {tmp_path}/rank.sh $(uname -n)")
    command = ["integrate", "sh sim.sh {x}", "--program", "--names", "x", "--lower", "0", "--upper", "1"]
    command += ["--resources", "CPU=2", "--rtol", "0", "--max-evals", "40", "--method", "plain"]
    script = ROOT / "cluster" / "slurm.sbatch"
    job = control.run("sbatch", "--parsable", *flags, script, *command, NODE_SCRIPT=NODE).stdout.strip()
    wait_for(lambda: any(shows(control, job, f"JobState={end}") for end in ("COMPLETED", "FAILED")), "its end", 300)
    assert distmc.load(tmp_path / f"distmc-{job}.parquet").estimate == pytest.approx(1)
    ranks = (tmp_path / "ranks").read_text().splitlines()
    assert len(ranks) >= 2 * 40 and set(ranks) <= {"node1 node1 1", "node2 node2 1"}
