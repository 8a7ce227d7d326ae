"""Faults on a real Ray. Only processes that these tests started are ever signalled, by id."""

import os
import random
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from cases import CASES
from processes import assert_gone, descendants, kill, title
from support import bits

import distmc


def once(path):
    """True for the first caller in any process."""
    try:
        path.touch(exist_ok=False)
    except FileExistsError:
        return False
    return True


def slowed(seconds, before=lambda x: None):
    def wrap(f):
        def slow(x, *n):
            before(x)
            time.sleep(seconds * (n[0] if n else len(x)))
            return f(x, *n)

        return slow

    return wrap


pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="finds its own processes in /proc")


@pytest.mark.usefixtures("ray_running")
class TestWithinOneRay:
    @pytest.mark.parametrize(("fault", "workers"), [("crash", 2), ("hang", 2)])
    def test_a_crashed_or_hung_task_runs_again(self, fault, workers, tmp_path):
        def misbehave(x):
            if len(x) > 100 and once(tmp_path / "done"):
                os._exit(1) if fault == "crash" else time.sleep(3600)

        assert bits(CASES["subdivision"](slowed(0, misbehave), workers=workers)) == bits(CASES["subdivision"]())
        assert (tmp_path / "done").exists()

    def test_a_samplers_batch_that_always_kills_its_worker_is_named(self):
        def deadly(rng, n):
            return rng.random(n) if n < 1000 else os._exit(1)

        with pytest.raises(distmc.RunError, match=r"of batch \d+ killed or lost its worker 8 times") as caught:
            distmc.mean(deadly, workers=1, max_evals=5200)
        assert caught.value.result.status == "failed" and caught.value.result.n_evals > 1000

    def test_a_killed_coordinator_starts_again(self):
        killed = []

        def assassin(progress):
            if progress.n_evals > 8000 and not killed:
                killed.extend(pid for pid in descendants(os.getpid()) if "CoordinatorActor" in title(pid) and kill(pid))

        assert bits(CASES["auto"](slowed(2e-4), workers=2, progress=assassin)) == bits(CASES["auto"]())
        assert killed

    def test_a_request_that_no_node_meets_is_said_aloud(self):
        with pytest.warns(UserWarning, match="no node has .*'licence'"):
            assert CASES["plain"](workers=1, resources={"licence": 1}, max_time=1).status == "max_time"


DRIVER = """
import os, signal, sys
sys.path[:0] = sys.argv[1], os.path.dirname(sys.argv[1])
from cases import CASES
from test_faults import slowed
name, folder, workers, fatal_write = sys.argv[2], sys.argv[3], int(sys.argv[4]) or None, int(sys.argv[5])
sync, syncs = os.fsync, []
def fsync(descriptor):
    syncs.append(descriptor)
    if len(syncs) == 2 * fatal_write - 1:
        os.ftruncate(descriptor, 100)
        os.kill(os.getpid(), signal.SIGKILL)
    sync(descriptor)
os.fsync = fsync
def say(progress):
    print(progress.n_evals, flush=True)
pace = slowed(float(sys.argv[6]))
CASES[name](pace, workers=workers, checkpoint=f"{folder}/run.ckpt", checkpoint_every=0.05, progress=say)
"""


def start(name, folder, workers, pace, fatal_write=0):
    words = [sys.executable, "-Wignore", "-c", DRIVER, Path(__file__).parent, name, folder, workers, fatal_write, pace]
    return subprocess.Popen(list(map(str, words)), stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_leaves_a_checkpoint_and_no_process(number, tmp_path):
    with start("plain", tmp_path, 2, 1e-3) as driver:
        next(n for n in counts(driver) if n > 1000)
        pids = descendants(driver.pid)
        driver.send_signal(number)
        assert driver.wait(60) in (-number, 128 + number)
    assert_gone(pids)
    assert distmc.load(tmp_path / "run.ckpt").n_evals > 500


def counts(driver):
    """The evaluations that a driver reports. Ray writes to the same stream."""
    return (int(line) for line in driver.stdout if line.strip().isdecimal())


def test_a_driver_killed_on_ray_is_continued(tmp_path):
    with start("subdivision", tmp_path, 2, 2e-4) as driver:
        next(n for n in counts(driver) if n > 8000)
        pids = descendants(driver.pid)
        driver.kill()
    assert distmc.load(tmp_path / "run.ckpt").n_evals > 2000
    assert bits(CASES["subdivision"](checkpoint=tmp_path / "run.ckpt")) == bits(CASES["subdivision"]())
    for pid in pids:  # Two of Ray's agents take a minute to notice.
        if title(pid).startswith("ray::"):
            kill(pid)
    assert_gone(pids)


@pytest.mark.parametrize(
    "seed", [seed if seed < 3 else pytest.param(seed, marks=pytest.mark.slow) for seed in range(100)]
)
def test_kills_at_random_moments_leave_the_bits_alone(seed, tmp_path, ray_running):
    """Kill the driver, half the time inside a write. Continue on Ray, and kill a worker and the coordinator."""
    rng, name = random.Random(seed), list(CASES)[seed % len(CASES)]
    expected = CASES[name]()
    pace, victims = 2 / expected.n_evals, rng.sample(["ray::execute", "CoordinatorActor"], 2)
    first, *moments = sorted(rng.uniform(0, 0.6) * expected.n_evals for _ in range(3))
    with start(name, tmp_path, 0, pace, fatal_write=rng.randint(1, 3) * (seed % 2)) as driver:
        if next((n for n in counts(driver) if n > first and seed % 2 == 0), None):
            time.sleep(rng.uniform(0, 0.1))
            driver.kill()
    assert driver.returncode == -signal.SIGKILL

    def assassin(progress):
        if victims and progress.n_evals > moments[-len(victims)]:
            targets = [pid for pid in descendants(os.getpid()) if victims[0] in title(pid)]
            if targets and kill(rng.choice(targets)):
                del victims[0]

    result = CASES[name](slowed(pace), workers=2, checkpoint=tmp_path / "run.ckpt", progress=assassin)
    print(f"{name}: spared {victims}")
    assert bits(result) == bits(expected)
