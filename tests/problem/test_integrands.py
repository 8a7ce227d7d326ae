"""Factories, resources and external programs."""

import os
import sys
import threading
import time

import numpy as np
import pytest
from support import assert_holds, bits
from threadpoolctl import threadpool_info

import distmc
from distmc.problem.program_output import parse


def test_a_factory_builds_once_in_each_worker(ray_running, tmp_path):
    def make(power):
        with (tmp_path / "builds").open("a") as file:
            print(os.getpid(), file=file)
        lock = threading.Lock()
        return lambda x: x[:, 0] ** power * bool(lock)

    assert_holds(distmc.integrate(distmc.Factory(make, 3), 0, 1, workers=2, method="plain", rng=0), 0.25)
    builds = (tmp_path / "builds").read_text().split()
    assert len(builds) == len(set(builds)) and str(os.getpid()) not in builds


def test_data_is_unpacked_once_in_each_worker(ray_running, tmp_path):
    class Model:
        def __init__(self):
            self.table = np.ones(10**7)

        def __setstate__(self, state):
            vars(self).update(state)
            with (tmp_path / "loads").open("a") as file:
                print(os.getpid(), file=file)

        def __call__(self, x):
            return x[:, 0] * self.table[-1]

    assert_holds(distmc.integrate(Model(), 0, 1, workers=2, method="plain", rng=0), 0.5)
    loads = (tmp_path / "loads").read_text().split()
    assert len(loads) == len(set(loads))


@pytest.mark.parametrize("workers", [None, 1])
@pytest.mark.parametrize("cpus", [1, 2])
def test_f_gets_a_thread_for_each_cpu(ray_running, workers, cpus):
    def threads(x):
        return np.full(len(x), max(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"))

    assert distmc.integrate(threads, 0, 1, workers=workers, resources={"CPU": cpus}, max_evals=100).estimate == cpus


def test_a_program_travels_with_its_script(ray_running, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "sim.awk").write_text('{ printf "%.17g %.17g\\n", $1 * $2, $2 }')
    program, options = distmc.Program("awk -f sim.awk"), {"method": "qmc", "rng": 0}
    result = distmc.integrate(program, [0, 0], 1, **options)
    assert_holds(result, np.array([0.25, 0.5]))
    assert bits(distmc.integrate(program, [0, 0], 1, workers=2, **options)) == bits(result)
    state, copy = program.__getstate__(), object.__new__(distmc.Program)
    (tmp_path / "sim.awk").unlink()
    copy.__setstate__(state)
    assert copy(np.array([[2.0, 3.0]])).tolist() == [[6, 3]]


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("import sys; sys.exit('mesh failed')", "(?s)status 1.*mesh failed"),
        ("print(1)", "wrote 1 lines of values for 4 points"),
        ("print('value')", "'value' on line 1"),
        ("print('0,5')", "decimal mark"),
    ],
)
def test_a_failing_program_is_explained(code, message):
    with pytest.raises(distmc.RunError, match=message):
        distmc.integrate(distmc.Program([sys.executable, "-c", code]), 0, 1)


def test_a_timeout_ends_the_program_and_its_children(tmp_path):
    program = distmc.Program(["sh", "-c", f"(sleep 1; touch {tmp_path}/alive) & echo stuck >&2; wait"], timeout=0.3)
    with pytest.raises(distmc.RunError, match="(?s)timeout.*stuck"):
        distmc.integrate(program, 0, 1)
    time.sleep(1.2)
    assert not (tmp_path / "alive").exists()


def test_no_shell_reads_the_command(tmp_path):
    with pytest.raises(distmc.InputError, match="cannot run true;"):
        distmc.integrate(distmc.Program(f"true; touch {tmp_path}/x"), 0, 1)


@pytest.mark.parametrize(
    "content",
    [
        b"0.5 1e-100\n-2 3\n",
        "0.5\t1E-100\r\n\r\n-2\t3".encode("utf-16"),
        "# f, g\n0.5, 1.0D-100\n−2.0,3.0\n".encode("utf-8-sig"),
        b"  0.50  1.0-100 \n -2. ;+3\n",
    ],
)
def test_output_as_programs_write_it(content):
    assert parse(content, 2).tolist() == [[0.5, 1e-100], [-2, 3]]
