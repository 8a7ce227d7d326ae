import itertools

import numpy as np
import pytest

from distmc.regions import cubature_rules


@pytest.mark.parametrize(("dim", "degree", "embedded"), [(1, 22, 13), (2, 7, 5), (4, 7, 5)])
def test_cubature_rules_have_their_degrees(dim, degree, embedded):
    rule = cubature_rules.rule(dim)
    assert rule.nodes.shape == (dim, cubature_rules.size(dim))
    for powers in itertools.product(range(degree + 1), repeat=dim):
        values = (rule.nodes.T ** np.array(powers)).prod(axis=1)
        if sum(powers) <= degree:
            assert values @ rule.weights == pytest.approx(1 / np.prod(np.add(powers, 1)), abs=1e-14)
        if sum(powers) <= embedded:
            assert abs(values @ rule.error_weights) < 1e-14
