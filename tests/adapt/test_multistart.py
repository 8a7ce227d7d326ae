import numpy as np
import pytest
from scipy import special

from distmc.adapt.multistart import nearest_better, trend_residuals


def test_each_point_finds_its_nearest_better_one():
    nearest, squares = nearest_better(np.array([[0.0, 10, 1, 8, 0], [0, 0, 0, 0, 3]]))
    assert nearest[1:].tolist() == [0, 0, 1, 0]
    assert squares.tolist() == [np.inf, 100, 1, 4, 9]


@pytest.mark.parametrize("to_variables", [special.ndtr, np.asarray], ids=["in a box", "under a normal prior"])
def test_the_trend_follows_a_normal_peak_and_leaves_an_outlier(to_variables, rng):
    z = rng.standard_normal((4, 4000))
    log_density = -((rng.standard_normal((4, 4)) @ (to_variables(z) - 0.3)) ** 2).sum(axis=0)
    smooth, spiked = trend_residuals(z, np.array([log_density, log_density + 5 * (np.arange(4000) == 17)]))
    assert np.abs(smooth).max() < 1e-4
    assert spiked.argmax() == 17 and spiked[17] == pytest.approx(5, rel=0.05)


def test_too_few_points_have_no_trend(rng):
    assert trend_residuals(rng.standard_normal((4, 100)), np.zeros((1, 100))) is None
