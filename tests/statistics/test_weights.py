import numpy as np
import pytest

from distmc.statistics.weights import dyadic


def test_dyadic_probabilities(rng):
    shares = rng.lognormal(size=100)
    result = dyadic(shares)
    assert result.sum() == pytest.approx(1, abs=1e-15) and (result > shares / shares.sum() / 2).all()
    assert (np.log2(result) % 1 != 0).sum() <= 1
