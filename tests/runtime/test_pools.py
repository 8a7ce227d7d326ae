"""`executor=`: runs on threads, processes, MPI ranks and Dask."""

import multiprocessing
import os
import shutil
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from cases import CASES, bump, undisturbed
from support import bits, slow_except

import distmc

pytestmark = pytest.mark.xdist_group("pools")


def processes(method="spawn"):
    return ProcessPoolExecutor(2, multiprocessing.get_context(method))


@pytest.fixture(scope="module", params=["threads", "processes"])
def pool(request):
    with ThreadPoolExecutor(3) if request.param == "threads" else processes() as executor:
        yield executor


@pytest.mark.lengthy
@pytest.mark.parametrize("name", slow_except(CASES, "auto-costly", "evidence-auto", "subdivision", "mean-betting"))
def test_same_bits(name, pool):
    assert bits(CASES[name](executor=pool)) == bits(undisturbed(name))


def test_a_run_that_was_stopped_goes_on_from_its_checkpoint(pool, path):
    def slowed(f):
        return lambda x: time.sleep(1e-4 * len(x)) or f(x)

    def interrupt(progress):
        if progress.n_evals > 100:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        CASES["vegas"](slowed, executor=pool, checkpoint=path, progress=interrupt)
    assert distmc.load(path).status == "interrupted"
    assert bits(CASES["vegas"](slowed, executor=pool, checkpoint=path)) == bits(undisturbed("vegas"))


def test_failing_points_are_skipped_or_raised_as_in_process(pool):
    def f(x):
        if (x[:, 0] * 1e6 % 1 < 0.002).any():
            raise ArithmeticError("no convergence")
        return bump(x)

    def run(**options):
        return distmc.integrate(f, [0] * 3, 1, method="qmc", rtol=0, max_evals=3000, rng=0, **options)

    with pytest.warns(distmc.IntegrationWarning, match="no convergence"):
        assert bits(run(on_failure="skip", executor=pool)) == bits(run(on_failure="skip"))
    with pytest.raises(ArithmeticError, match="no convergence") as caught:
        run(executor=pool)
    assert caught.value.result.status == "failed"


def test_a_sweep_with_a_large_table_in_its_function(pool):
    table = np.linspace(0, 1, 10**5)

    def run(**options):
        cases = [{"args": (k,)} for k in range(5)]
        shared = {"a": [0] * 3, "b": 1, "rtol": 0, "max_evals": 500, "rng": 0, "eval_cost": 0}
        return distmc.sweep(distmc.integrate, cases, f=lambda x, k: bump(x) * table[-1 - k], **shared, **options)

    assert list(map(bits, run(executor=pool))) == list(map(bits, run()))


@pytest.mark.parametrize(("workers", "most"), [(None, 4), (2, 2)])
def test_calls_run_side_by_side_up_to_workers(workers, most):
    meeting, slots, counts = threading.Barrier(most), threading.BoundedSemaphore(most), []

    def f(x):
        assert slots.acquire(blocking=False)
        counts.append(len(x))
        if 8 < len(counts) <= 8 + most:
            meeting.wait(60)
        time.sleep(0.02)
        slots.release()
        return x[:, 0]

    with ThreadPoolExecutor(4) as pool:
        distmc.integrate(f, 0, 1, method="plain", rtol=0, max_evals=64, eval_cost=1, executor=pool, workers=workers)
    assert counts == [1] * 64


@pytest.mark.lengthy
def test_a_worker_that_dies_ends_the_run_and_a_new_pool_goes_on(path, tmp_path):
    def deadly(f):
        def g(x):
            if len(x) > 1000 and not (tmp_path / "mended").exists():
                os._exit(1)
            return f(x)

        return g

    with processes() as pool, pytest.raises(distmc.RunError, match="run again on a new pool") as caught:
        CASES["subdivision"](deadly, executor=pool, checkpoint=path)
    assert caught.value.result.status == "failed"
    (tmp_path / "mended").touch()
    with ThreadPoolExecutor(2) as pool:
        assert bits(CASES["subdivision"](deadly, executor=pool, checkpoint=path)) == bits(undisturbed("subdivision"))


def test_what_does_not_go_with_a_pool_is_refused():
    with ThreadPoolExecutor(1) as pool, pytest.raises(distmc.InputError, match="address"):
        CASES["plain"](executor=pool, address="auto")
    with pytest.raises(distmc.InputError, match="executor takes no tasks"):
        CASES["plain"](executor=pool)
    with pytest.raises(distmc.InputError, match="executor must be"):
        CASES["plain"](executor=4)


SCRIPT = """
import sys
sys.path.insert(0, {tests!r})
from cases import CASES
from support import bits

if __name__ == "__main__":
    {imports}
    with {pool} as pool:
        for name in ("auto-controls", "evidence-auto", "subdivision"):
            assert bits(CASES[name](executor=pool)) == bits(CASES[name]()), name
    assert "ray" not in sys.modules
"""


def run_script(tmp_path, imports, pool, launcher=(sys.executable,)):
    script = tmp_path / "script.py"
    script.write_text(SCRIPT.format(tests=str(Path(__file__).parent.parent), imports=imports, pool=pool))
    subprocess.run([*launcher, script], check=True, timeout=300)


@pytest.mark.lengthy
def test_a_script_with_the_systems_default_pool_needs_no_ray(tmp_path):
    run_script(tmp_path, "from concurrent.futures import ProcessPoolExecutor", "ProcessPoolExecutor(2)")


@pytest.mark.slow
def test_mpi(tmp_path):
    pytest.importorskip("mpi4py")
    launcher = [shutil.which("mpiexec") or pytest.skip("no mpiexec"), "-n", "3", sys.executable, "-m", "mpi4py.futures"]
    run_script(tmp_path, "from mpi4py.futures import MPIPoolExecutor", "MPIPoolExecutor()", launcher)


@pytest.mark.slow
def test_dask(tmp_path):
    pytest.importorskip("distributed")
    client = "Client(n_workers=2, threads_per_worker=1, host='127.0.0.1', dashboard_address=None)"
    run_script(tmp_path, "from distributed import Client", f"{client} as client, client.get_executor()")
