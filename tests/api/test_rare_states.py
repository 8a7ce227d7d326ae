"""Discrete variables with a state so rare that no plain sample would meet it."""

import math

import numpy as np
import pytest
from scipy import sparse, stats
from support import SURE, Counted, assert_holds, bits, unruly

import distmc
from distmc.methods.table import EVIDENCE_METHODS, METHODS

NORMAL = stats.norm()
MASSES, COSTS = np.array([0.7, 1e-5, 0.3 - 1e-5]), np.array([1, 1e5, 2])


def table(masses):
    return stats.rv_discrete(values=(np.arange(len(masses)), masses))


def cost(x):
    return COSTS[x[:, 0].astype(int)]


@pytest.mark.parametrize("method", METHODS)
def test_every_method_meets_it(method):
    result = distmc.expect(cost, table(MASSES), method=method, rtol=0.05, rng=0, **SURE)
    assert result.status == "converged" and not result.warnings
    assert_holds(result, 2.29998)


class Gap(stats.rv_discrete):
    def _pmf(self, k):
        return np.where(k == 5, 1e-7, (1 - 1e-7) / 10) * (k <= 10)


LONG = np.where(np.arange(300) == 123, 1e-30, 1 / 299)
LAWS = {
    "first": (table([1e-5, 0.5, 0.5 - 1e-5]), 0, 1e-5),
    "below rounding, in a long table": (table(LONG), 123, 1e-30),
    "shifted": (stats.rv_discrete(values=([0.5, 1.5, 4], MASSES))(loc=2), 3.5, 1e-5),
    "a switch": (stats.bernoulli(1e-9), 1, 1e-9),
    "in a family of the user's": (Gap(a=0, b=10), 5, 1e-7),
    "in one with no last state": (Gap(a=0), 5, 1e-7),
    "among array parameters": (stats.bernoulli([0.5, 1e-6]), 1, 1e-6),
}


@pytest.mark.parametrize("name", LAWS)
def test_wherever_it_stands(name):
    law, state, mass = LAWS[name]
    result = distmc.expect(lambda x: 1 + (x[:, -1] == state) / mass, [NORMAL, law], rtol=0.05, rng=0, **SURE)
    assert result.status == "converged"
    assert_holds(result, 2)


def test_a_short_run_meets_it_or_says_so():
    options = {"rtol": 0.5, "eval_cost": 1e-3, "rng": 0} | SURE
    assert_holds(distmc.expect(cost, table(MASSES), max_evals=200, **options), 2.29998)
    short = distmc.expect(lambda x: 1 + x[:, 0], table(LONG), max_evals=200, **options)
    assert short.status == "max_evals" and "rare states" in short.warnings[-1]


@pytest.mark.parametrize("matrix", [np.array, sparse.csr_array])
def test_under_a_copula(matrix):
    """Given the rare state, the other two have the means of their correlations times its normal quantile."""
    correlation = matrix([[1, 0.6, 0.2], [0.6, 1, 0.5], [0.2, 0.5, 1]])

    def h(x):
        return 1 + 1e5 * (x[:, 1:2] == 1) * x[:, ::2]

    result = distmc.expect(h, [NORMAL, table(MASSES), NORMAL], correlation=correlation, rtol=0.05, rng=0, **SURE)
    assert_holds(result, 1 + np.array([0.6, 0.5]) * NORMAL.ppf(0.7 + 5e-6))


@pytest.mark.parametrize(
    "options", [{"proposal": [table(MASSES), stats.norm(0, 1.5)]}, {"value_range": (0, 1e5), "stop": "student"}]
)
def test_with_a_proposal_or_a_stated_range(options):
    assert_holds(distmc.expect(cost, [table(MASSES), NORMAL], rtol=0.05, rng=0, **options, **SURE), 2.29998)


def test_its_weights_do_not_make_equal_values_look_varied():
    def run(**options):
        def h(x):
            return 1 + 1e3 * (abs(x[:, 1] - 0.4) < 0.01) * (abs(x[:, 2] - 0.6) < 0.005)

        return distmc.expect(h, [stats.bernoulli(0.03), stats.uniform(), stats.uniform()], rng=0, **options, **SURE)

    assert_holds(run(rtol=0.05, max_evals=10**5), 1.2)
    assert "every value was the same" in run(rtol=0, max_evals=128).warnings[0]


def test_a_rare_state_that_fails_is_given_its_true_share():
    options = {"method": "qmc", "vectorized": False, "on_failure": "skip", "rtol": 0, "max_evals": 2000, "rng": 0}
    result = distmc.expect(lambda x: 1 / int(x[0] - 1), [table(MASSES), NORMAL], **options)
    assert result.details["failures"]["share"] == pytest.approx(1e-5, rel=0.05)


def test_a_proof_keeps_its_bounds():
    result = distmc.expect(lambda x: x[:, 0], table(MASSES), value_range=(0, 2), rtol=0.1, rng=0, **SURE)
    assert result.guaranteed and not result.warnings and result.interval[0] < 0.6 < result.interval[1]


def test_the_tails_of_a_family_are_left_as_they_are():
    assert "state_floor" not in distmc.expect(lambda x: x[:, 0], [stats.binom(100, 0.3), stats.poisson(2)]).details


def log_likelihood(x):
    return np.log(cost(x)) + NORMAL.logpdf(x[:, 1])


@pytest.mark.parametrize("method", EVIDENCE_METHODS)
def test_in_a_prior(method):
    result = distmc.evidence(log_likelihood, [table(MASSES), NORMAL], method=method, rtol=0.2, rng=0, **SURE)
    assert_holds(result, math.log(2.29998) + stats.norm.logpdf(0, 0, 2**0.5))
    assert set(result.samples[:, 0]) == {0, 1, 2}
    np.testing.assert_allclose(result.log_likelihoods, log_likelihood(result.samples))


def test_a_point_may_name_it():
    def needle(x):
        return np.where(x[:, 0] == 1, np.log1p(1e5 * stats.norm.pdf(x[:, 1], 1, 1e-6) / NORMAL.pdf(1)), 0)

    result = distmc.evidence(needle, [table(MASSES), NORMAL], points=[[1, 1]], rng=0, **SURE)
    assert_holds(result, math.log(2))


MARGINS = {
    "it is the event": (lambda x: 0.5 - (x[:, 0] == 1), 1e-5),
    "it weakens": (lambda x: 4.5 - x[:, 1] - 4 * (x[:, 0] == 1), NORMAL.sf(4.5) + 1e-5 * NORMAL.sf(0.5)),
    "it fails another way": (
        lambda x: np.where(x[:, 0] == 1, 3.5 - x[:, 2], 6 - x[:, 1]),
        NORMAL.sf(6) + 1e-5 * NORMAL.sf(3.5),
    ),
    "it hardly counts": (lambda x: 3 - x[:, 1] - 9 * (x[:, 0] == 1), NORMAL.sf(3) + 1e-5),
}


@pytest.mark.parametrize("name", MARGINS)
def test_in_a_limit_state(name):
    g, exact = MARGINS[name]
    result = distmc.probability(g, [table(MASSES), NORMAL, NORMAL], rtol=0.2, rng=0, **SURE)
    assert result.status == "converged"
    assert_holds(result, exact)
    for region in result.details["regions"]:
        assert g(np.array([region["point"]])) < 0
        assert table(MASSES).ppf(NORMAL.cdf(region["normal_point"][0])) == region["point"][0]


def test_the_bits_hold_on_workers_and_from_stored_values(monkeypatch, tmp_path):
    def run(f=cost, **options):
        return distmc.expect(f, [table(MASSES), NORMAL], rtol=0.01, rng=0, samples=100, **options)

    expected, counted = run(evaluations=tmp_path / "kept"), Counted(cost)
    assert bits(run(counted, evaluations=tmp_path / "kept", force_resume=True)) == bits(expected) and counted.n <= 24
    unruly(monkeypatch)
    assert bits(run()) == bits(expected)
