"""Points that idle workers evaluate before the run asks for them, and the calls that a costly function gets."""

import logging

import numpy as np
import pytest
from cases import CASES, bump
from pyarrow.dataset import dataset
from support import Unruly, bits, slow_except

import distmc
from distmc.methods.auto.candidates.tensor_train import TensorTrainBuilder
from distmc.runtime import advice, driver
from distmc.runtime.tasks import Lost, Task

pytestmark = pytest.mark.filterwarnings("ignore::distmc.IntegrationWarning")
COSTLY = {"a": [0] * 3, "b": 1, "eval_cost": 0.1, "rng": 3}


class Roomy(Unruly):
    """Far more workers than a round needs, and points that cost enough to be evaluated ahead."""

    log_costs = (-1, 0)

    def __init__(self):
        super().__init__()
        self.flying = []  # At each wait, the points of the tasks that are out.
        self.n_early = 0

    def capacity(self):
        return 300

    def submit(self, ticket, task):
        self.n_early += task.size if isinstance(task, Task) and task.runs_ahead else 0
        super().submit(ticket, task)

    def wait(self, timeout):
        self.flying.append(sum(task.size for _, task in self.waiting.values() if isinstance(task, Task)))
        return super().wait(timeout)


class Noted:
    def __init__(self, f):
        self.f, self.calls = f, []

    def __call__(self, x):
        self.calls.append(x.copy())
        return self.f(x)

    @property
    def points(self):
        return [point.tobytes() for x in self.calls for point in x]


def on(monkeypatch, executor):
    monkeypatch.setattr(driver, "InProcess", lambda: executor)
    return executor


@pytest.mark.lengthy
@pytest.mark.parametrize("name", slow_except(CASES, "auto-costly", "auto-kinks", "qmc", "layer", "evidence-auto"))
def test_the_bits_stay_and_all_calls_are_within_the_budget(name, monkeypatch):
    options = {"max_evals": min(CASES[name].arguments["max_evals"], 16_000 if name == "auto-kinks" else 4000)}
    expected, n_calls = CASES[name](**options), []

    def counted(f):
        return lambda x, *n: n_calls.append(n[0] if n else len(x)) or f(x, *n)

    on(monkeypatch, Roomy())
    result = CASES[name](counted, **options)
    assert bits(result) == bits(expected)
    assert result.n_evals + result.n_extra_evals == sum(n_calls) <= options["max_evals"]


@pytest.mark.parametrize("method", ["auto", "qmc", "vegas"])
def test_the_first_sample_goes_out_with_the_trial_points_one_point_a_call(method, monkeypatch):
    executor, f = on(monkeypatch, Roomy()), Noted(bump)
    distmc.integrate(f, **COSTLY, method=method, rtol=0, max_evals=256)
    assert executor.flying[0] >= 32
    assert {len(x) for x in f.calls} == {1}
    assert len(set(f.points)) == len(f.points)


@pytest.mark.lengthy
@pytest.mark.parametrize("fails", [False, True])
def test_the_points_that_will_check_a_surrogate_are_used_even_if_it_fails(fails, monkeypatch):
    if fails:
        monkeypatch.setattr(TensorTrainBuilder, "find_cores", lambda *_: None)
    expected, executor = CASES["auto-kinks"](), Roomy()
    on(monkeypatch, executor)
    result = CASES["auto-kinks"]()
    assert bits(result) == bits(expected) and result.n_extra_evals == 0
    assert (result.details["chosen"] == "tensor train") != fails
    assert executor.n_early >= 1024 + 256  # That check, and the first sample.


def test_min_round_makes_a_surrogates_steps_wide_and_rules_out_those_that_would_take_too_long():
    def run(min_round):
        options = {"a": [0] * 4, "b": 1, "rtol": 1e-9, "max_evals": 2**17, "min_round": min_round, "rng": 0}
        session, n_rounds = distmc.Session(distmc.integrate, **options), 0
        while len(x := session.ask()):
            session.tell(CASES["auto-kinks"].f(x))
            n_rounds += 1
        return n_rounds, session.result.details["chosen"]

    (narrow, _), (wide, chosen), (_, widest) = map(run, (0, 1024, 2**15))
    assert wide < narrow and chosen == "tensor train" != widest


@pytest.mark.lengthy
def test_a_point_that_the_run_does_not_ask_for_may_fail_or_be_lost(monkeypatch):
    options, wanted = COSTLY | {"rtol": 0.01, "method": "qmc"}, Noted(bump)
    expected = distmc.integrate(wanted, **options)
    needed, failed = set(wanted.points), []

    def fails_elsewhere(x):
        if any(point.tobytes() not in needed for point in x):
            failed.append(x)
            return 1 / 0 if len(failed) % 2 else np.full(len(x), np.nan)
        return bump(x)

    class Lossy(Roomy):
        def wait(self, timeout):
            ticket, (_, task) = next(reversed(self.waiting.items()))
            if ticket % 5 or not task.runs_ahead:
                return super().wait(timeout)
            del self.waiting[ticket]
            return [(ticket, Lost("gone", is_crash=True))]

    on(monkeypatch, Lossy())
    assert bits(distmc.integrate(fails_elsewhere, **options)) == bits(expected)
    assert len(failed) > 2


def test_values_that_ran_ahead_are_kept_for_a_later_run(tmp_path, monkeypatch):
    options, first, second = COSTLY | {"evaluations": tmp_path / "kept"}, Noted(bump), Noted(bump)
    expected = distmc.integrate(bump, **COSTLY, rtol=2e-5)
    with monkeypatch.context() as patch:
        on(patch, Roomy())
        result = distmc.integrate(first, **options, rtol=0.01)
    assert result.n_extra_evals > 0 and dataset(tmp_path / "kept").count_rows() == len(first.points)
    assert bits(distmc.integrate(second, **options, rtol=2e-5, force_resume=True)) == bits(expected)
    assert len(set(first.points) & set(second.points)) <= 1  # The trial point.


@pytest.mark.parametrize(
    ("options", "remedy"),
    [({}, "With eval_cost=0.5 and min_round=300,"), ({"eval_cost": 0.1}, "With min_round=300,")],
)
def test_a_run_with_idle_workers_says_what_would_have_helped(options, remedy, monkeypatch, caplog):
    executor = on(monkeypatch, Roomy())
    executor.log_costs = (np.log10(0.5),) * 2
    give = advice.give
    monkeypatch.setattr(advice, "give", lambda job, result, last: give(job, result, last._replace(elapsed=100.0)))
    with caplog.at_level(logging.WARNING, "distmc"):
        result = distmc.integrate(bump, [0] * 3, 1, rtol=0.01, rng=0, **options)
    assert f"busy {result.n_evals * 0.5 / 300 / 100:.0%} of the time" in caplog.text and remedy in caplog.text
    assert not result.warnings
