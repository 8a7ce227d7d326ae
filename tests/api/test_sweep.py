import os
import time
from collections import Counter
from functools import partial

import numpy as np
import pandas
import pytest
from pyarrow.dataset import dataset
from scipy import stats
from support import assert_holds, bits, unruly

import distmc
from distmc.results.schema import RESULT
from distmc.runtime import driver


def decay(x, rate, label=""):
    return np.exp(-rate * x.sum(axis=1))


def exact(rate):
    return (-np.expm1(-rate) / rate) ** 2


SHARED = {"f": decay, "a": [0, 0], "b": 1, "rtol": 1e-4, "eval_cost": 0, "rng": 3}
RATES = [1.0, 2.0, 3.0, 4.0, 5.0]
CASES = [{"args": (rate,)} for rate in RATES]


def sweep(cases=CASES, **options):
    return distmc.sweep(distmc.integrate, cases, **SHARED | options)


def all_bits(results):
    return [bits(result) for result in results]


@pytest.mark.parametrize("where", ["here", "unruly", "on_ray"])
def test_each_case_has_the_bits_of_its_own_call(where, ray_running, monkeypatch):
    cases = [*CASES, {"args": (2,), "method": "vegas", "rtol": 1e-3}, {"f": lambda x: x, "b": [1, 2], "rng": 9}]
    expected = [distmc.integrate(**SHARED | case) for case in cases]
    if where == "unruly":
        unruly(monkeypatch)
    assert all_bits(sweep(cases, workers=2 if where == "on_ray" else None)) == all_bits(expected)


@pytest.mark.parametrize(
    ("entry_point", "shared", "case"),
    [
        (distmc.mean, {"sampler": lambda rng, n, scale: scale * rng.random(n), "rtol": 0.02}, {"args": (2,)}),
        (distmc.probability, {"g": lambda x: x[:, 0], "distribution": stats.norm()}, {"below": -3}),
        (distmc.expect, {"h": np.exp}, {"distribution": stats.norm(2)}),
        (
            distmc.evidence,
            {"log_likelihood": lambda x: -(x[:, 0] ** 2), "max_evals": 2000},
            {"prior_transform": [stats.norm()]},
        ),
        (distmc.discrete_sum, {"w": lambda k: k[:, 0]}, {"shape": 9}),
    ],
)
def test_every_entry_point(entry_point, shared, case):
    (result,) = distmc.sweep(partial(entry_point, **shared), iter([case]), rng=1)
    assert bits(result) == bits(entry_point(**shared, **case, rng=1))


def test_seeds_are_shared_only_if_one_is_given(rng):
    assert len({result.seed for result in sweep(rng=rng)}) == 1
    assert len({result.seed for result in sweep(rng=None)}) == len(CASES)


def test_the_table_has_the_cases_own_columns(tmp_path):
    cases = [{"args": (1, "slow"), "rtol": 0.1}, {"args": (np.float32(2.5), "fast"), "b": [1, 2], "method": "qmc"}]
    results = sweep(cases)
    table = results.to_arrow()
    assert table.select(["rate", "label", "rtol", "b_1", "case_method"]).to_pydict() == {
        "rate": [1, 2.5], "label": ["slow", "fast"], "rtol": [0.1, None], "b_1": [None, 2], "case_method": [None, "qmc"]
    }  # fmt: skip
    assert table.select(RESULT.names).slice(1).equals(results[1].to_arrow()) and len(results[1:]) == 1
    for name in ("scan.parquet", "scan.arrow"):
        results.save(tmp_path / name)
        assert distmc.Sweep.load(tmp_path / name).to_arrow().equals(table)
        with pytest.raises(distmc.InputError, match="Sweep.load"):
            distmc.load(tmp_path / name)
    results.save(tmp_path / "scan.csv")
    assert pandas.read_csv(tmp_path / "scan.csv")["estimate"].tolist() == pytest.approx(table["estimate"].to_pylist())
    assert "slow" in repr(results) and not len(sweep([]).to_arrow())


def test_the_plot_has_a_line_for_each_other_value():
    results = sweep([{"args": (rate,), "b": b} for b in (1, 2) for rate in (2, 1)], rtol=0.1)
    (panel,) = results.plot().axes
    assert panel.get_xlabel() == "rate" and [text.get_text() for text in panel.get_legend().texts] == ["b = 1", "b = 2"]
    assert panel.lines[0].get_xydata().tolist() == [[1, results[1].estimate], [2, results[0].estimate]]
    with pytest.raises(distmc.InputError, match="did you mean 'rate'"):
        results.plot("rat")


@pytest.mark.parametrize("workers", [None, 2])
def test_a_failure_ends_no_other_case(workers, ray_running):
    cases = [CASES[0], {"f": lambda x: 1 / 0}, {"b": np.nan}, CASES[1]]
    with pytest.warns(distmc.IntegrationWarning, match="2 of 4 cases failed.*ZeroDivisionError"):
        results = sweep(cases, workers=workers)
    assert [result.status for result in results] == ["converged", "failed", "failed", "converged"]
    assert "b must not hold NaN" in results[2].warnings[0] and len(results.to_arrow()) == 4
    assert_holds(results[3], exact(2))


@pytest.mark.parametrize(
    ("cases", "options", "message"),
    [
        ([{"mass": 1}], {}, "case 0.*go in args"),
        ([(1.0,)], {}, "case 0 must be a dict"),
        ({"args": (1,)}, {}, "list of dicts"),
        ([{"workers": 2}], {}, "all cases share"),
        (CASES, {"rtoll": 1}, "did you mean 'rtol'"),
        (CASES, {"method": "best"}, "method must be"),
    ],
)
def test_misuse_is_refused(cases, options, message):
    with pytest.raises(distmc.InputError, match=message):
        sweep(cases, **options)


def test_one_factory_serves_all_cases(ray_running, tmp_path):
    def make():
        with (tmp_path / "builds").open("a") as file:
            print(os.getpid(), file=file)
        return lambda x, rate: np.exp(-rate * x.sum(axis=1))

    assert_holds(sweep(CASES * 4, f=distmc.Factory(make), workers=2)[-1], exact(RATES[-1]))
    assert max(Counter((tmp_path / "builds").read_text().split()).values()) == 1


def test_max_time_is_each_cases_own():
    def slow(x, rate):
        time.sleep(1e-4 * len(x))
        return decay(x, rate)

    results = sweep(CASES[:3], f=slow, method="plain", rtol=1e-9, max_time=0.3)
    assert all(result.status == "max_time" and result.n_evals > 100 for result in results)


@pytest.mark.parametrize("kept", ["checkpoint", "evaluations"])
def test_a_stopped_sweep_continues_and_skips_what_is_done(kept, tmp_path, monkeypatch):
    calls, options = Counter(), {kept: tmp_path / "scan", "rng": None}

    def counted(x, rate):
        calls[rate] += len(x)
        return decay(x, rate)

    def interrupt(progress):
        if progress.cases == (3, 5):
            raise KeyboardInterrupt

    monkeypatch.setattr(driver, "TICK", 0)
    with pytest.raises(KeyboardInterrupt) as caught:
        sweep(progress=interrupt, **options)
    stopped = caught.value.result
    assert [result.status for result in stopped] == ["converged"] * 3 + ["interrupted"] * 2
    results = sweep([{"args": (9.0,)}, *CASES], f=counted, **options)[1:]
    assert all_bits(results[:3]) == all_bits(stopped[:3]) and results[4].status == "converged"
    assert 0 < calls[1.0] <= 16 and calls[2.0] + calls[3.0] <= 2 * 16 * (kept == "evaluations")
    if kept == "evaluations":
        counts = Counter(dataset(tmp_path / "scan").to_table()["case"].to_pylist())
        assert [counts[name] for name in results.to_arrow()["case"].to_pylist()] == [r.n_evals for r in results]
    with pytest.raises(distmc.InputError, match="another function"):
        sweep(f=lambda x, rate: 2 * decay(x, rate), **options)


def test_cases_that_differ_only_inside_objects_never_get_each_others_results(tmp_path):
    class Rate:
        def __init__(self, value):
            self.value = value

    def run(f, things):
        options = {"f": f, "a": 0, "b": 1, "method": "qmc", "rng": 0, "checkpoint": tmp_path / f.__name__}
        return distmc.sweep(distmc.integrate, [{"args": (thing,)} for thing in things], **options)

    def opaque(x, rate):
        return rate.value * x[:, 0]

    def density(x, law):
        return law.pdf(x[:, 0])

    run(opaque, map(Rate, (1, 2, 3)))
    assert [result.status for result in run(opaque, map(Rate, (1, 3, 2)))] == ["converged", "failed", "failed"]
    laws = [stats.norm(0, width) for width in (1, 2, 3)]
    assert all_bits(run(density, laws)) == all_bits(run(density, laws[::-1]))[::-1]
