import numpy as np
import pytest

from distmc.regions.partition import Partition
from distmc.statistics.scaled import Scaled
from distmc.surrogates import patches, polynomials
from distmc.surrogates.tensor_train import ORDER, TensorTrain


def test_a_patch_reproduces_a_polynomial_and_its_mean(rng):
    def f(u):
        return (u[:, 0] ** 4 * u[:, 1] - u[:, 1] ** 3)[:, None]

    coefficients = patches.fit(f(patches.grid(5, 2).T)[None], 5, 2)
    whole, integral = Partition.grid(np.ones(2, np.int64)), Scaled(coefficients[0, 0], np.zeros(1))
    surrogate, u = patches.Patches(whole, np.zeros(1, np.int64), coefficients, 5, integral, 0.0), rng.random((50, 2))
    assert surrogate.evaluate(u) == pytest.approx(f(u), abs=1e-13) and integral.data == pytest.approx(1 / 10 - 1 / 4)


def test_a_tensor_train_of_rank_one_is_a_product(rng):
    cores = [(polynomials.analysis(ORDER) @ polynomials.nodes(ORDER) ** p).reshape(1, ORDER, 1, 1) for p in (1, 2, 5)]
    train = TensorTrain.of(np.zeros(3, bool), [np.array([0.0, 1.0])] * 3, cores, np.zeros(1), 0.0)
    u = rng.random((50, 3))
    assert train.evaluate(u)[:, 0] == pytest.approx((u ** [1, 2, 5]).prod(axis=1), abs=1e-13)
    assert train.integral.data == pytest.approx(1 / 36)
