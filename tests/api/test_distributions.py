"""Distributions as people build them, in every entry point that takes one."""

import math
import pickle

import numpy as np
import pytest
from scipy import stats
from support import SURE, assert_holds

import distmc
from distmc.problem.distributions import Distributions

NORMAL = stats.Normal()
BUILT = {
    "truncate": (stats.truncate(NORMAL, lb=-1, ub=2), stats.truncnorm(-1, 2).mean()),
    "exp": (stats.exp(NORMAL), math.exp(0.5)),
    "log": (stats.log(stats.Uniform(a=1, b=2)), 2 * math.log(2) - 1),
    "abs": (stats.abs(NORMAL), (2 / math.pi) ** 0.5),
    "a power": (stats.Uniform(a=1, b=2) ** 3, 15 / 4),
    "a reciprocal": (1 / stats.Uniform(a=1, b=2), math.log(2)),
    "an order statistic": (stats.order_statistic(stats.Uniform(a=0, b=1), r=2, n=5), 1 / 3),
    "a mixture of such": (stats.Mixture([stats.exp(stats.Uniform(a=0, b=1)), NORMAL]), (math.e - 1) / 2),
    "poisson_binom": (stats.poisson_binom([0.1, 0.5, 0.7]), 1.3),
}


@pytest.mark.parametrize("name", BUILT)
def test_variables_that_scipy_builds_from_others(name):
    law, mean = BUILT[name]
    result = distmc.expect(lambda x: x[:, 0], law, method="qmc", rtol=0.05, rng=0, **SURE)
    assert result.status == "converged"
    assert_holds(result, mean)


def test_they_serve_as_priors_and_as_inputs_of_a_limit_state():
    evidence = distmc.evidence(lambda p: np.log(p["a"] + 2), {"a": BUILT["truncate"][0]}, rng=0, **SURE)
    assert_holds(evidence, math.log(BUILT["truncate"][1] + 2))
    assert_holds(distmc.probability(np.log, BUILT["exp"][0], above=4, rng=0, **SURE), stats.norm.sf(4))


def test_poisson_binom_is_still_one_variable_on_a_worker():
    domain, u = Distributions(BUILT["poisson_binom"][0]), np.array([[0.1], [0.5], [0.9], [0.99]])
    assert pickle.loads(pickle.dumps(domain)).map(u)[0].ravel().tolist() == [0, 1, 2, 3]


SCALES, CORRELATION = np.array([1e-3, 1e6, 1e-3]), 0.6 * np.eye(3) + 0.4
ROOT = SCALES[:, None] * np.linalg.cholesky(CORRELATION)
COVARIANCES = {
    "cholesky": stats.Covariance.from_cholesky(ROOT),
    "precision": stats.Covariance.from_precision(np.linalg.inv(CORRELATION) / np.outer(SCALES, SCALES)),
    "matrix": ROOT @ ROOT.T,
}


@pytest.mark.parametrize("form", COVARIANCES)
@pytest.mark.parametrize("is_drawn", [True, False])
def test_a_multivariate_normal_with_mixed_scales(form, is_drawn):
    normal = stats.multivariate_normal(np.zeros(3), COVARIANCES[form], allow_singular=True)
    proposal = None if is_drawn else [stats.norm(0, 1.5 * scale) for scale in SCALES]

    def products(x):
        return (x / SCALES)[:, :, None] * (x / SCALES)[:, None]

    result = distmc.expect(products, normal, proposal=proposal, method="qmc", rtol=0.05, rng=0, **SURE)
    assert result.status == "converged"
    assert_holds(result, CORRELATION)


def test_a_factor_keeps_the_digits_that_its_square_has_lost():
    normal = stats.multivariate_normal([0, 0], stats.Covariance.from_cholesky(np.array([[1, 0], [1, 1e-10]])))
    assert_holds(distmc.expect(lambda x: (np.diff(x) / 1e-10) ** 2, normal, rtol=0.01, rng=0, **SURE), 1)


def test_mixed_scales_in_a_prior_and_in_a_limit_state():
    normal = stats.multivariate_normal(np.zeros(3), COVARIANCES["cholesky"])
    evidence = distmc.evidence(lambda x: stats.norm.logpdf(x[:, 2] / 1e-3, 1), normal, rng=0, **SURE)
    assert_holds(evidence, stats.norm.logpdf(1, 0, 2**0.5))
    assert_holds(distmc.probability(lambda x: x[:, 2], normal, above=4e-3, rng=0, **SURE), stats.norm.sf(4))
