"""Which lost tasks are held against a point, on an executor that loses them to order."""

import time
from types import SimpleNamespace

import numpy as np
import pytest
from support import bits

import distmc
from distmc.runtime import driver, losses
from distmc.runtime.executor import InProcess
from distmc.runtime.tasks import Lost

OPTIONS = {"method": "qmc", "rtol": 0, "max_evals": 8 * 64 + 6, "on_failure": "skip", "rng": 0}
NODE_LOST = Lost("its node died", is_crash=False)
LARGEST_KILLED = Lost("out of memory", is_crash=True, is_memory=True)
NEWEST_KILLED = Lost("out of memory", is_crash=False, is_memory=True)


class Killed(BaseException):
    """Raised by an integrand, it stands for the end of its worker."""


class Cluster(InProcess):
    """Four workers. An integrand can see how many tasks are in flight, and lose its own."""

    runs_ahead = True

    def capacity(self):
        return 4

    def wait(self, timeout):
        ticket, self.n_flying = next(iter(self.waiting)), len(self.waiting)
        worker, task = self.waiting.pop(ticket)
        try:
            return [(ticket, worker.execute(task)._replace(seconds=0.01 * task.size))]
        except Killed as killed:
            return [(ticket, killed.args[0])]


@pytest.fixture
def cluster(monkeypatch):
    cluster = Cluster()
    monkeypatch.setattr(driver, "InProcess", lambda: cluster)
    monkeypatch.setattr(losses, "LONGEST_PAUSE", 0)
    return cluster


def run(before=lambda x: None, **options):
    def f(x):
        before(x)
        return x[:, 0]

    return distmc.integrate(f, 0, 1, **OPTIONS | options)


def losing(loss, when):
    def before(x):
        if when(x):
            raise Killed(loss)

    return before


def test_points_that_run_out_of_memory_only_together_are_all_kept(cluster):
    assert bits(run(losing(LARGEST_KILLED, lambda x: cluster.n_flying > 1))) == bits(run())


def test_a_point_that_runs_out_of_memory_alone_is_the_only_one_skipped(cluster):
    seen = []
    run(lambda x: seen.append(x.max()))

    def diverge(x):
        if x.max() == max(seen):
            raise ValueError

    result = run(losing(LARGEST_KILLED, lambda x: x.max() == max(seen) or cluster.n_flying > 2))
    assert result.estimate == run(diverge).estimate and result.details["failures"]["count"] == 1
    assert "running out of memory" in result.warnings[-1]


@pytest.mark.parametrize("where", [lambda x: True, lambda x: x.max() > 0.99], ids=["trial points", "later"])
@pytest.mark.parametrize(("loss", "cause"), [(NODE_LOST, "cluster failed"), (NEWEST_KILLED, "other processes filled")])
def test_a_fault_that_lasts_ends_the_run_and_blames_no_point(loss, cause, where, cluster):
    with pytest.raises(distmc.RunError, match=f"lost {losses.MOST_FAULTS} times, because.*{cause}") as caught:
        run(losing(loss, where))
    assert "failures" not in caught.value.result.details


def test_the_pauses_between_tries_double_up_to_a_bound(cluster, monkeypatch):
    now, tried = [0.0], []

    def tick(seconds):
        now[0] += 0.25

    monkeypatch.setattr(losses, "LONGEST_PAUSE", 2)
    monkeypatch.setattr(losses, "time", SimpleNamespace(monotonic=lambda: now[0]))
    monkeypatch.setattr(time, "sleep", tick)
    result = run(losing(NODE_LOST, lambda x: tried.append(now[0]) or len(tried) < 8))
    assert np.diff(tried[:8]).tolist() == [0, 0.25, 0.5, 1, 2, 2, 2] and bits(result) == bits(run())
