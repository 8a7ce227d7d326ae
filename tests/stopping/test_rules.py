import math

import numpy as np
import pytest
from scipy import stats
from support import FALSE_ALARM, assert_rate_at_most, example

import distmc
from distmc.stopping.dklr import Dklr
from distmc.stopping.gbas import Gbas, hits_needed, miss_probability
from distmc.stopping.rule import Target

SEEDS = 2000


@pytest.mark.parametrize(("epsilon", "delta", "k"), [(0.1, 0.05, 385), (0.1, 0.01, 672), (0.01, 0.05, 38_415)])
def test_gbas_takes_the_smallest_k(epsilon, delta, k):
    assert hits_needed(epsilon, delta) == k


def misses(rule, draw, mean):
    count = 0
    for seed in range(SEEDS):
        rng, state = np.random.default_rng(seed), rule(Target(0.1, 0.0, 0.1))
        while not state.done:
            state.feed(draw(rng, 4096), rng)
        count += abs(state.estimate / mean - 1) > 0.1
    return count


@pytest.mark.parametrize("p", [0.01, 0.9])
def test_gbas_misses_at_exactly_its_rate(p):
    rate = miss_probability(hits_needed(0.1, 0.1), 0.1)
    assert 0.099 < rate <= 0.1
    assert stats.binomtest(misses(Gbas, lambda rng, n: rng.random(n) < p, p), SEEDS, rate).pvalue > FALSE_ALARM


@pytest.mark.parametrize("p", [0.05, 0.9])
def test_dklr_misses_at_most_delta(p):
    assert_rate_at_most(misses(Dklr, lambda rng, n: 1.0 * (rng.random(n) < p), p), SEEDS, 0.1)


def test_gbas_stops_at_the_kth_hit(rng):
    rule = Gbas(Target(0.1, 0.0, 0.05))
    for _ in range(20):
        rule.feed(np.tile([0.0, 0.0, 1.0], 33), rng)
    assert rule.n_draws == 3 * 385


@pytest.mark.parametrize("batch", [1, 7, 10_000])
def test_dklr_gives_each_stage_its_own_draws(rng, batch):
    draws = 1.0 * (rng.random(10_000) < 0.6)
    rule = Dklr(Target(0.2, 0.0, 0.1))
    for start in range(0, len(draws), batch):
        rule.feed(draws[start : start + batch], rng)
    root, mean = math.sqrt(0.2), rule.rough.estimate
    psi = 8 * (math.e - 2) * (1 + root) * (1 + 2 * root) * math.log(30) / 0.04
    first = np.flatnonzero(draws)[hits_needed(root, 0.1 / 3) - 1] + 1
    second = first + 2 * math.ceil(psi * 0.2 / mean)
    pairs = draws[first:second].reshape(-1, 2)
    third = second + math.ceil(psi * max(np.mean(np.diff(pairs) ** 2) / 2, 0.2 * mean) / mean**2)
    assert rule.n_draws == third
    assert rule.estimate == pytest.approx(draws[second:third].mean(), rel=1e-12)


@pytest.mark.parametrize("stop", ["gbas", "dklr"])
def test_the_interval_is_relative_to_the_true_value(stop):
    r = distmc.integrate(lambda x: x[:, 0], 0, 2, method="plain", value_range=(0, 2), stop=stop, rtol=0.1, rng=0)
    assert r.guaranteed and r.status == "converged"
    assert r.interval == pytest.approx((r.estimate / 1.1, r.estimate / 0.9))
    assert r.error == pytest.approx(r.interval[1] - r.estimate)


@pytest.mark.parametrize("stop", ["gbas", "dklr", "hoeffding"])
def test_a_budget_that_runs_out_proves_nothing(stop):
    with pytest.warns(distmc.IntegrationWarning, match="had not finished"):
        r = distmc.integrate(lambda x: x[:, 0], 0, 1, value_range=(0, 1), stop=stop, max_evals=50_000, rng=0)
    assert (r.guaranteed, r.status) == (False, "max_evals")
    assert abs(r.estimate - 0.5) < 3 * r.error


def test_dklr_gains_from_a_learned_partition():
    f, a, b, exact = example("shapes").CASES["disc"]
    options = {"value_range": (0, 1), "stop": "dklr", "rtol": 5e-3, "rng": 0}
    plain, learned = (distmc.integrate(f, a, b, method=method, **options) for method in ("plain", "subdivision"))
    assert learned.guaranteed and learned.interval[0] < exact < learned.interval[1]
    assert learned.n_evals < plain.n_evals / 2


@pytest.mark.slow
@pytest.mark.parametrize(("stop", "p"), [("gbas", 0.02), ("gbas", 0.9), ("dklr", 0.02), ("dklr", 0.9)])
def test_miss_rates_through_the_whole_library(stop, p):
    options = {"method": "plain", "value_range": (0, 1), "stop": stop, "rtol": 0.1, "confidence": 0.9}
    runs = (distmc.integrate(lambda x: x[:, 0] < p, 0, 1, rng=seed, **options) for seed in range(SEEDS))
    count = sum(abs(r.estimate / p - 1) > 0.1 for r in runs)
    print(f"{stop}, p = {p}: {count} misses in {SEEDS}")
    assert (
        stats.binomtest(count, SEEDS, 0.1, alternative="two-sided" if stop == "gbas" else "greater").pvalue
        > FALSE_ALARM
    )
