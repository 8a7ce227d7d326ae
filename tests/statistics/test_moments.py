import numpy as np
import pytest

from distmc.statistics.moments import Moments, summarise
from distmc.statistics.scaled import Scaled
from distmc.statistics.tail import Tail


@pytest.mark.parametrize("phase", [1, 1 + 2j])
def test_merged_moments_equal_those_of_the_whole(rng, phase):
    values = phase * rng.lognormal(0, 3, (1000, 2))
    merged = Moments.empty(1, 2)
    for part in np.split(values, [1, 10, 400]):
        merged.absorb(summarise(Scaled.of(part))[0])
    assert Scaled(merged.mean, merged.exponent).plain()[0] == pytest.approx(values.mean(axis=0), rel=1e-13)
    assert Scaled(merged.variance, 2 * merged.exponent).plain()[0] == pytest.approx(
        values.var(axis=0, ddof=1), rel=1e-13
    )


def test_logarithms_far_outside_the_range_of_floats():
    merged = Moments.empty(1, 1)
    for logs in ([-np.inf, -1e305], [-5000.0, -5000 + np.log(7)]):
        merged.absorb(summarise(Scaled.exp(np.array(logs)[:, None]))[0])
    assert Scaled(merged.mean, merged.exponent).log()[0, 0] == pytest.approx(-5000 + np.log(2), abs=1e-11)


@pytest.mark.parametrize("index", [0.25, 1.0])
def test_the_tail_index_of_a_power_law(rng, index):
    tail = Tail.empty(1)
    for _ in range(20):
        tail = tail.merge(Tail.of(Scaled.of(rng.random((4096, 1)) ** -index)))
    assert tail.index()[0] == pytest.approx(index, rel=4 / 128**0.5)
