"""A narrow peak beside a broad one has no high point among uniform ones, and yet may hold as much of the integral."""

import numpy as np
import pytest
from scipy import stats
from support import assert_rate_at_most

import distmc


def normals(*peaks):
    """ln of a sum of normal densities, each given by its centre and its width."""
    return lambda x: np.logaddexp.reduce([stats.norm.logpdf(x, *peak).sum(axis=1) for peak in peaks])


def two_students(x):
    dim = x.shape[1]
    peaks = [
        stats.multivariate_t(np.full(dim, centre), width**2, df=30) for centre, width in [(0.35, 0.05), (0.7, 0.008)]
    ]
    return np.logaddexp(*(np.atleast_1d(peak.logpdf(x)) for peak in peaks))


PEAKS = {
    "two in 6-D": (normals((0.3, 0.05), (0.7, 0.01)), 6, 2),
    "two in 8-D": (normals((0.3, 0.05), (0.7, 0.02)), 8, 2),
    "three in 4-D": (normals((0.3, 0.05), (0.7, 0.01), ([0.8, 0.2, 0.8, 0.2], 0.006)), 4, 3),
    "two with heavy tails": (two_students, 5, 2),
}


@pytest.mark.parametrize("n_seeds", [5, pytest.param(100, marks=pytest.mark.slow)])
def test_the_narrow_peak_is_found(n_seeds):
    n_missed = 0
    for log_f, dim, mass in PEAKS.values():
        for seed in range(n_seeds):
            result = distmc.integrate(log_f, [0] * dim, 1, log=True, rtol=0.01, rng=seed)
            assert result.status == "converged"
            n_missed += abs(result.estimate - np.log(mass)) > result.error
    assert_rate_at_most(n_missed, n_seeds * len(PEAKS), 0.05)
