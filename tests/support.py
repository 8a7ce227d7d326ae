"""What several test files share. Each statistical check raises a false alarm with probability FALSE_ALARM at most."""

import importlib.util
import itertools
import random
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from distmc.checkpoints import codec
from distmc.runtime import driver
from distmc.runtime.executor import InProcess
from distmc.runtime.tasks import Task

ROOT = Path(__file__).parent.parent
FALSE_ALARM = 1e-4
SIGMAS = stats.t.isf(FALSE_ALARM / 2, 30)


def example(name):
    if name not in sys.modules:
        spec = importlib.util.spec_from_file_location(name, ROOT / "examples" / f"{name}.py")
        sys.modules[name] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(sys.modules[name])
    return sys.modules[name]


def slow_except(rows, *chosen):
    """Return the rows of a `parametrize`, with all but the chosen ones left to `make test-slow`.

    A row is one value, or a tuple of arguments. Choose it by the whole row, or a tuple by its first item.
    """
    params = []
    found = []
    for row in rows:
        values = row if isinstance(row, tuple) else (row,)
        matches = [choice for choice in chosen if choice in (row, values[0])]
        found += matches
        params.append(pytest.param(*values, marks=() if matches else pytest.mark.slow))
    # Otherwise renaming a case would drop it from the default suite unseen.
    assert all(choice in found for choice in chosen), f"of {chosen}, only {found} are among the rows"
    return params


SURE = {"confidence": 1 - FALSE_ALARM}


def assert_holds(result, exact, false_alarm=FALSE_ALARM):
    """The error bar, widened from its own confidence to the false-alarm rate, holds the exact value.

    One run can show only a gross fault. A bias or an error bar that is a little too narrow takes many: see
    `assert_unbiased` and `assert_covers`.
    """
    widen = stats.t.isf(false_alarm / 2, 30) / stats.norm.isf((1 - result.confidence) / 2)
    widen = 1 if result.confidence >= 1 - false_alarm else widen
    assert np.all(np.abs(result.estimate - exact) <= widen * result.error + 1e-13 * np.abs(exact)), result


def assert_rate_at_most(count, trials, rate, false_alarm=FALSE_ALARM):
    assert stats.binomtest(int(count), trials, rate, alternative="greater").pvalue > false_alarm, (count, trials)


def assert_covers(results, exact):
    """No run is grossly wrong, and few miss their 95% error bars. They are independent; each may have its own value."""
    exacts = np.broadcast_to(exact, len(results))
    for result, value in zip(results, exacts, strict=True):
        assert_holds(result, value, FALSE_ALARM / 2 / len(results))
    misses = sum(abs(result.estimate - value) > result.error for result, value in zip(results, exacts, strict=True))
    assert_rate_at_most(misses, len(results), 0.05, FALSE_ALARM / 2)


def assert_unbiased(estimates, exact):
    assert stats.ttest_1samp(estimates, exact).pvalue > FALSE_ALARM


def bits(result):
    """Everything that must not depend on where and when the work ran."""
    return result.to_arrow().drop_columns(["elapsed", "n_extra_evals"]).to_pylist()


class Counted:
    def __init__(self, f):
        self.f, self.n = f, 0

    def around(self, f):
        self.f = f
        return self

    def __call__(self, x, *rest):
        self.n += rest[0] if isinstance(x, np.random.Generator) else len(x)
        return self.f(x, *rest)


class Unruly(InProcess):
    """Replies late, out of order and twice, and reports costs that make batches travel now packed, now sliced."""

    runs_ahead = True
    log_costs = (-8, -3)

    def __init__(self):
        super().__init__()
        self.random = random.Random(1)
        self.sent = []

    def capacity(self):
        return 7

    def wait(self, timeout):
        ticket = self.random.choice(list(self.waiting))
        worker, task = self.waiting.pop(ticket)
        outcome = worker.execute(task)
        if isinstance(task, Task):
            outcome = outcome._replace(seconds=10 ** self.random.uniform(*self.log_costs) * task.size)
        self.sent.append((ticket, outcome))
        return [self.sent[-1], self.random.choice(self.sent[-20:])]


def as_other_code(monkeypatch):
    """From now on, no checkpoint has this code's state version."""
    versions = itertools.count()
    monkeypatch.setattr(codec, "state_version", lambda: f"another {next(versions)}")


def stop_after(steps):
    count = itertools.count(1)

    def interrupt(progress):
        if next(count) == steps and progress.fraction < 1:
            raise KeyboardInterrupt

    return interrupt


def unruly(monkeypatch):
    monkeypatch.setattr(driver, "InProcess", Unruly)
