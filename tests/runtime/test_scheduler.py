"""The scheduler's patience, on a clock of its own."""

import numpy as np
import pytest
from cases import CASES, undisturbed
from support import bits

import distmc
from distmc.runtime import coordinator, driver
from distmc.runtime.entry_point import JOBS
from distmc.runtime.executor import InProcess
from distmc.runtime.lane import Lane
from distmc.runtime.run import Run
from distmc.runtime.scheduler import Scheduler
from distmc.runtime.tasks import Lost, Outcome, Worker


class OneWorker(InProcess):
    """Each task takes a second, except as `fate` says: that gives its seconds, or a loss."""

    runs_ahead = True

    def __init__(self, fate):
        super().__init__()
        self.fate, self.now, self.ends, self.n_killed = fate, 0.0, {}, 0

    def submit(self, ticket, task):
        super().submit(ticket, task)
        fate = self.fate(ticket, task)
        self.ends[ticket] = (self.now, fate) if isinstance(fate, Lost) else (self.now + fate, None)

    def wait(self, timeout):
        ((ticket, (end, lost)),) = self.ends.items()
        self.now = min(self.now + 5, end)
        if self.now < end:
            return []
        del self.ends[ticket]
        worker, task = self.waiting.pop(ticket)
        return [(ticket, lost or worker.execute(task)._replace(seconds=1.0))]

    def cancel(self, ticket):
        super().cancel(ticket)
        del self.ends[ticket]
        self.n_killed += 1


def run(monkeypatch, fate, case="auto-controls", **options):
    executor = OneWorker(fate)
    monkeypatch.setattr(driver, "InProcess", lambda: executor)
    monkeypatch.setattr(coordinator, "Scheduler", lambda each: Scheduler(each, lambda: executor.now))
    return CASES[case](**options), executor.n_killed


@pytest.mark.parametrize(
    ("seconds", "n_killed"),
    [({0: 10_000}, 0), ({3: 250}, 0), ({3: 1e9}, 1), ({3: 10_000, 4: 10_000}, 1)],
    ids=["long first point", "long later point", "hung once", "very long point"],
)
def test_work_is_killed_only_far_beyond_experience_and_only_once(seconds, n_killed, monkeypatch):
    expected = bits(undisturbed("auto-controls"))
    result, killed = run(monkeypatch, lambda ticket, task: seconds.get(ticket, 1))
    assert bits(result) == expected and killed == n_killed


@pytest.mark.lengthy
@pytest.mark.parametrize(("is_crash", "times"), [(True, 2), (False, 7)])
def test_bad_luck_blames_no_point(is_crash, times, monkeypatch):
    expected = CASES["auto-controls"](on_failure="skip")
    result, _ = run(monkeypatch, lambda k, _: Lost("gone", is_crash) if 2 <= k < 2 + times else 1, on_failure="skip")
    assert bits(result) == bits(expected)


def test_a_crash_among_the_trial_points_is_skipped(monkeypatch):
    result, _ = run(monkeypatch, lambda k, _: Lost("gone", True) if k < 8 else 1, on_failure="skip")
    assert result.estimate == pytest.approx(undisturbed("auto-controls").estimate, abs=10 * result.error)


def test_a_samplers_batch_that_always_crashes_is_named(monkeypatch):
    with pytest.raises(distmc.RunError, match=r"of batch \d+ killed or lost its worker 8 times") as caught:
        run(monkeypatch, lambda ticket, _: Lost("gone", True) if ticket >= 3 else 1, "mean-betting")
    assert caught.value.result.status == "failed" and caught.value.result.n_evals > 0


def test_an_error_does_not_strand_the_earlier_batches_of_its_task():
    job = JOBS[distmc.integrate](np.exp, 0, 1, method=distmc.Plain(batch_size=8), rtol=0, rng=0)
    lane = Lane(0, Run(job, None, ()), None, runs_ahead=True)
    probing = lane.next_task(1, 1)
    lane.collect(probing, Worker(job.problem).execute(probing), is_first=True)
    lane.consume()
    lane.window.stock(2, 0)
    earlier, later = lane.window.pop(8), lane.window.pop(8)
    lane.collect(probing._replace(pieces=(later, earlier)), Outcome([ValueError()], [[]], 1.0), is_first=True)
    assert lane.next_task(1, 1).pieces[0][:2] == earlier[:2]
