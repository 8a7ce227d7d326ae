"""Fits as tasks: they go to the workers, and outlast faults and stops."""

import os
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from cases import CASES, undisturbed
from processes import descendants, kill, title
from support import Unruly, bits

import distmc
from distmc.adapt import regressions
from distmc.runtime import driver
from distmc.runtime.tasks import FitTask, Lost, Outcome

WITH_FITS = {"auto-controls": {}, "evidence-auto": {"rtol": 0.05}, "probability": {}}


class Watching(Unruly):
    """`fate` gives what comes back of the nth fit, in place of its result."""

    def __init__(self, fate=lambda n: None):
        super().__init__()
        self.fate, self.n_fits, self.most_at_once, self.runs = fate, 0, 0, set()

    def wait(self, timeout):
        fits = {ticket: task for ticket, (_, task) in self.waiting.items() if isinstance(task, FitTask)}
        self.most_at_once = max(self.most_at_once, len(fits))
        self.runs.add(frozenset(task.run for task in fits.values()))
        if not fits:
            return super().wait(timeout)
        ticket = self.random.choice(list(fits))
        del self.waiting[ticket]
        self.n_fits += 1
        return [(ticket, self.fate(self.n_fits) or fits[ticket].execute())]


@pytest.mark.lengthy
@pytest.mark.parametrize("name", WITH_FITS)
@pytest.mark.parametrize(
    "fate",
    [lambda n: None, lambda n: Lost("gone", True), lambda n: Outcome([], [], 0.0) if n % 2 else None],
    ids=["none lost", "all lost", "half failed"],
)
def test_fits_go_to_the_workers_and_the_bits_stay(name, fate, monkeypatch):
    expected, executor = CASES[name](eval_cost=4e-3, **WITH_FITS[name]), Watching(fate)
    monkeypatch.setattr(driver, "InProcess", lambda: executor)
    assert bits(CASES[name](eval_cost=4e-3, **WITH_FITS[name])) == bits(expected)
    assert executor.n_fits > 0 and (name != "auto-controls" or executor.most_at_once > 1)


def test_short_fits_stay_with_the_coordinator(monkeypatch):
    expected, executor = undisturbed("auto"), Watching()
    monkeypatch.setattr(driver, "InProcess", lambda: executor)
    assert bits(CASES["auto"]()) == bits(expected) and executor.n_fits == 0


def test_the_cases_of_a_sweep_are_fitted_side_by_side(monkeypatch):
    def run():
        shared = {"a": [0] * 2, "b": 1, "rtol": 0, "max_evals": 64, "eval_cost": 0.01, "rng": 0}
        cases = [{"args": (p,)} for p in (1, 2, 3)]
        return distmc.sweep(distmc.integrate, cases, f=lambda x, p: np.exp(-p * x.sum(axis=1)), **shared)

    class Patient(Watching):
        """It holds fits back while any points are out."""

        def capacity(self):
            return 64

        def wait(self, timeout):
            time.sleep(0.02)
            for ticket, (worker, task) in self.waiting.items():
                if not isinstance(task, FitTask):
                    del self.waiting[ticket]
                    return [(ticket, worker.execute(task))]
            return super().wait(timeout)

    expected, executor = run(), Patient()
    monkeypatch.setattr(driver, "InProcess", lambda: executor)
    assert list(map(bits, run())) == list(map(bits, expected))
    assert max(map(len, executor.runs)) > 1


@pytest.mark.parametrize("has_pool", [False, True])
def test_a_stop_during_a_fit_leaves_a_checkpoint_with_every_value(has_pool, path, monkeypatch):
    expected, points = undisturbed("auto-controls"), []

    def noted(f):
        return lambda x: points.extend(point.tobytes() for point in x) or f(x)

    def stop(*_):
        raise KeyboardInterrupt

    with ThreadPoolExecutor(2) as pool, monkeypatch.context() as patch:
        patch.setattr(regressions.Regressions, "errors", stop)
        with pytest.raises(KeyboardInterrupt) as caught:
            CASES["auto-controls"](noted, checkpoint=path, executor=pool if has_pool else None)
    assert caught.value.result.status == "interrupted"
    assert bits(CASES["auto-controls"](noted, checkpoint=path, force_resume=True)) == bits(expected)
    assert len(points) == expected.n_evals


def test_a_run_does_not_wait_at_its_time_limit_for_a_fit_that_hangs(path, monkeypatch):
    expected, errors = undisturbed("auto-controls"), regressions.Regressions.errors
    released = []

    def hanging(*arguments):
        while not released:
            time.sleep(0.01)
        return errors(*arguments)

    with ThreadPoolExecutor(2) as pool, monkeypatch.context() as patch:
        patch.setattr(regressions.Regressions, "errors", hanging)
        try:
            assert CASES["auto-controls"](checkpoint=path, executor=pool, max_time=0.5).status == "max_time"
        finally:
            released.append(True)
    assert bits(CASES["auto-controls"](checkpoint=path)) == bits(expected)


@pytest.mark.skipif(sys.platform != "linux", reason="finds its own processes in /proc")
@pytest.mark.parametrize("victim", ["worker", "coordinator"])
def test_a_process_killed_during_a_fit_on_ray(victim, ray_running, tmp_path):
    def arming(f):
        """Its worker will pause in the first fit that it takes, so that the test can strike just then."""

        def g(x):
            if not hasattr(FitTask, "unarmed"):
                FitTask.unarmed = FitTask.execute
                FitTask.execute = pausing
            return f(x)

        def pausing(task):
            FitTask.execute = FitTask.unarmed
            del FitTask.unarmed
            if tmp_path.exists() and not (tmp_path / "fitting").exists():
                (tmp_path / "new").write_text(str(os.getpid()))
                (tmp_path / "new").rename(tmp_path / "fitting")
                time.sleep(3)
            return task.execute()

        return g

    killed = []

    def strike(progress):
        if (tmp_path / "fitting").exists() and not killed:
            ours, fitting = descendants(os.getpid()), int((tmp_path / "fitting").read_text())
            chosen = [
                pid for pid in ours if (pid == fitting if victim == "worker" else "CoordinatorActor" in title(pid))
            ]
            killed.extend(pid for pid in chosen if kill(pid))

    assert bits(CASES["auto-controls"](arming, workers=2, progress=strike)) == bits(undisturbed("auto-controls"))
    assert killed
