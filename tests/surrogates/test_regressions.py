import numpy as np
import pytest
from scipy import stats
from support import SIGMAS

from distmc.methods.auto.controls import REGRESSIONS
from distmc.samplers.base import PointSet
from distmc.surrogates import exponential
from distmc.surrogates.regression import Allowance


def wave(u):
    return np.exp(np.sin(2 * u[:, :1] + u[:, 1:2]) + u[:, 2:] ** 2)


@pytest.mark.parametrize("name", [*REGRESSIONS, "of logarithms"])
def test_a_regression_follows_the_values_and_knows_its_own_mean(name, rng):
    points, allowance = PointSet(rng.random((400, 3))), Allowance(0.2, 1e-3, rng)
    y = wave(points.u)
    if name in REGRESSIONS:
        fit = REGRESSIONS[name](points, (y - y.mean()) / y.std(), allowance)
    else:
        fit = exponential.fit(points, y / y.std(), allowance, REGRESSIONS["polynomial"])
        fit = exponential.integrated(fit, None, points.u.shape, allowance)
    fresh = PointSet(rng.random((100_000, 3)))
    guess = fit.centred(fresh)[:, 0]
    assert abs(guess.mean()) < SIGMAS * np.hypot(stats.sem(guess), fit.mean_error)
    assert stats.iqr(wave(fresh.u)[:, 0] / y.std() - guess) < 0.3
