import importlib
import os
import sys
import threading
import time

import numpy as np
import pytest
from processes import assert_gone, descendants, title
from support import assert_holds, bits

import distmc

pytestmark = pytest.mark.usefixtures("ray_running")


def test_a_running_ray_is_used_and_left_running():
    driver = os.getpid()
    result = distmc.integrate(lambda x: x[:, 0] * (os.getpid() != driver), 0, 1, workers=-1, rng=0)
    assert_holds(result, 0.5)
    assert sys.modules["ray"].is_initialized()


def test_runs_share_one_coordinator_which_ends_when_no_more_come(monkeypatch):
    from distmc.runtime.ray import spares

    def during_a_run():
        seen = set()

        def look(_):
            seen.update(pid for pid in descendants(os.getpid()) if "CoordinatorActor" in title(pid))

        distmc.integrate(np.exp, 0, 1, workers=2, progress=look)
        return seen

    first = during_a_run()
    held = list(spares.spares.actors)  # As the traceback of an earlier run may, until Python collects garbage.
    monkeypatch.setattr(spares.spares, "n_blocks", 0)  # As on a Ray that the caller started.
    assert during_a_run() == first != set()
    monkeypatch.setattr(spares, "LINGER", 0)
    assert_gone(during_a_run())
    assert held and not spares.spares.actors


def test_a_run_that_converges_leaves_its_workers_warm():
    def f(x):
        time.sleep(0.5)
        return x[:, 0]

    def workers():
        return {pid for pid in descendants(os.getpid()) if title(pid).startswith("ray::execute")}

    seen = set()
    distmc.integrate(f, 0, 1, method="plain", rtol=0.05, workers=2, rng=0, progress=lambda _: seen.update(workers()))
    time.sleep(0.5)
    assert seen and all(map(title, seen))


def test_a_workers_exception_keeps_its_type_and_traceback():
    class Mine(Exception):
        pass

    def fragile(x):
        if (x[:, 0] > 0.9999).any():
            raise Mine("too far")
        return x[:, 0]

    results = []
    for workers in (None, 2):
        with pytest.raises(Mine, match="too far") as caught:
            distmc.integrate(fragile, 0, 1, method="plain", rtol=1e-5, workers=workers, rng=0)
        results.append(bits(caught.value.result))
    assert "in fragile" in str(caught.value.__cause__)
    assert results[0] == results[1] and caught.value.result.status == "failed"


def test_what_cannot_be_pickled_is_named():
    lock = threading.Lock()
    with pytest.raises(distmc.InputError, match="'lock'.*workers=None"):
        distmc.integrate(lambda x: x[:, 0] * bool(lock), 0, 1, workers=1)


def test_workers_see_a_module_as_it_is_now(tmp_path, monkeypatch):
    (tmp_path / "tuned.py").write_text("SCALE = 1\ndef f(x):\n    import late\n    return SCALE * late.ONE * x[:, 0]\n")
    (tmp_path / "late.py").write_text("ONE = 1")
    monkeypatch.syspath_prepend(tmp_path)
    tuned = importlib.import_module("tuned")
    for tuned.SCALE in (2, 6):
        assert_holds(distmc.integrate(tuned.f, 0, 1, workers=2, rng=0), tuned.SCALE / 2)


def test_a_closure_may_write_to_its_arrays():
    scratch = np.zeros(10**6)

    def f(x):
        scratch[: len(x)] = x[:, 0]
        return scratch[: len(x)]

    assert_holds(distmc.integrate(f, 0, 1, workers=2, rng=0), 0.5)
