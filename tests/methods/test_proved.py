import math
import time

import numpy as np
import pytest
from scipy import special
from support import assert_rate_at_most, bits, example

import distmc
from distmc.stopping.rule import Target
from distmc.stopping.rules import PROVED

SEEDS = 2000
# Streams in [0, 1] that are hard for a rule, and their means.
STREAMS = {
    "a rare large value": (lambda rng, n: np.where(rng.random(n) < 0.002, 1.0, 0.01), 0.002 + 0.998 * 0.01),
    "two points": (lambda rng, n: 1.0 * (rng.random(n) < 0.5), 0.5),
    "almost constant": (
        lambda rng, n: np.where(rng.random(n) < 0.02, 0.0, 0.9 + 1e-6 * rng.random(n)),
        0.98 * 0.9000005,
    ),
}


@pytest.mark.parametrize("stream", STREAMS)
@pytest.mark.parametrize("name", PROVED)
@pytest.mark.parametrize("seeds", [200, pytest.param(SEEDS, marks=pytest.mark.slow)])
def test_miss_rates(name, stream, seeds):
    draw, mean = STREAMS[stream]
    rtol, misses = 0.1 if mean < 0.1 or name == "hoeffding" else 0.02, 0
    for seed in range(seeds):
        rng, rule = np.random.default_rng(seed), PROVED[name](Target(rtol * (3 if name == "hoeffding" else 1), 0, 0.1))
        while not rule.done:
            rule.feed(draw(rng, max(rule.n_draws, 1024)), rng)
        estimate, low, high = rule.answer()
        misses += not low <= mean <= high or abs(estimate / mean - 1) > rule.target.rtol
    print(f"{name}, {stream}: {misses} misses in {seeds}")
    assert_rate_at_most(misses, seeds, 0.1, false_alarm=1e-3)


def test_student_fails_where_the_proved_rules_hold():
    def draw(rng, n):
        return np.where(rng.random(n) < 3e-4, 1.0, 1e-3 * rng.random(n))

    def misses(**options):
        runs = [distmc.mean(draw, rtol=0.1, rng=seed, **options) for seed in range(60)]
        return sum(abs(r.estimate - (3e-4 + 0.9997 * 5e-4)) > r.error for r in runs)

    assert misses() > 20
    assert_rate_at_most(misses(value_range=(0, 1)), 60, 0.05)


def test_cost_that_depends_on_the_value_does_not_bias_a_run_on_ray(ray_running):
    def draw(rng, n):
        values = 1.0 * (rng.random(n) < 0.3)
        time.sleep(0.02 * (values.mean() > 0.3))  # Batches with many hits come back last.
        return values

    for stop in PROVED:
        options = {"value_range": (0, 1), "stop": stop, "rtol": 0.2, "batch_size": 32, "rng": 3}
        assert bits(distmc.mean(draw, workers=2, **options)) == bits(distmc.mean(draw, **options))


def test_the_default_rule_needs_a_third_of_dklrs_draws():
    huber = example("huber")
    for draw, high in (
        (lambda rng, n: rng.beta(2, 5, n), 1),
        (lambda rng, n: huber.ratio(rng.random((n, 1))), huber.BOUND),
    ):
        default, dklr = (distmc.mean(draw, value_range=(0, high), rtol=0.01, stop=s, rng=0) for s in (None, "dklr"))
        assert default.guaranteed and 3 * default.n_evals <= dklr.n_evals


def test_rare_hits_get_gbas_unless_the_budget_is_short():
    def run(**options):
        return distmc.mean(lambda rng, n: rng.random(n) < 0.02, value_range=(0, 1), rtol=0.05, rng=0, **options)

    assert run().stop == "gbas"
    short = run(max_evals=20_000)
    assert (short.stop, short.status, short.guaranteed) == ("bernstein", "max_evals", True)
    assert short.interval[0] < 0.02 < short.interval[1]


def test_hoeffding_takes_the_textbook_number_of_draws():
    r = distmc.mean(
        lambda rng, n: rng.uniform(-1, 2, n), value_range=(-1, 2), stop="hoeffding", rtol=0, atol=0.05, rng=0
    )
    assert r.details["rule_draws"] == math.ceil(9 * math.log(40) / (2 * 0.05**2)) and r.error <= 0.05


@pytest.mark.parametrize("stop", ["hoeffding", "bernstein"])
def test_signed_and_array_values_share_delta(stop):
    def run(outputs):
        draw = lambda rng, n: rng.uniform(-3, 1, (n, 1)) * np.ones(outputs)  # noqa: E731
        return distmc.mean(draw, value_range=(-3, 1), stop=stop, rtol=0.05, rng=0)

    two, many = run(2), run(50)
    assert (
        many.guaranteed
        and (many.error <= 0.05 * -many.estimate).all()
        and (np.abs(many.estimate + 1) < many.error).all()
    )
    assert many.details["rule_draws"] > 1.2 * two.details["rule_draws"]


@pytest.mark.parametrize("rtol", [3e-3, pytest.param(1e-3, marks=pytest.mark.slow)])
def test_auto_proves_with_a_fifth_of_plains_evaluations(rtol):
    exact = (math.sqrt(math.pi / 32) * (special.erf(0.45 * 8**0.5) + special.erf(0.55 * 8**0.5))) ** 4
    auto, plain = (
        distmc.integrate(
            lambda x: np.exp(-8 * ((x - 0.45) ** 2).sum(axis=1)),
            [0] * 4,
            1,
            method=m,
            value_range=(0, 1),
            rtol=rtol,
            rng=0,
        )
        for m in ("auto", "plain")
    )
    print(f"auto {auto.n_evals:,}, plain {plain.n_evals:,}")
    assert auto.guaranteed and auto.interval[0] < exact < auto.interval[1] and 5 * auto.n_evals <= plain.n_evals


def test_proofs_in_logarithms():
    r = distmc.integrate(lambda x: x[:, 0] - 900, 0, 1, log=True, value_range=(-np.inf, -899), rtol=0.01, rng=0)
    assert r.guaranteed and r.interval[0] < math.log(math.e - 1) - 900 < r.interval[1] and r.error < 0.011
