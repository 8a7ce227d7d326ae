"""Names that ArviZ refuses or reserves. These tests hold for ArviZ 0 and 1."""

from dataclasses import replace

import numpy as np
import pytest

import distmc

# On its first import of a day ArviZ writes a file, which fails if another process does so too.
pytestmark = pytest.mark.xdist_group("arviz")


@pytest.fixture(scope="module")
def result():
    return distmc.integrate(lambda x: 1 + x[:, 0], [0] * 4, 1, method="plain", rtol=0.05, samples=50, rng=0)


def posterior_means(result, names):
    """Each variable's mean in ArviZ, when the samples of the k-th name are all k."""
    samples = np.ones_like(result.samples) * np.arange(4)
    posterior = replace(result, samples=samples, options=result.options | {"names": names}).to_arviz(20, 0).posterior
    return {name: posterior[name].mean(("chain", "draw")).values.tolist() for name in posterior.data_vars}


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        (["draw", "chain", "draw_", "a"], {"draw__": 0, "chain_": 1, "draw_": 2, "a": 3}),
        (["draw[0]", "draw[1]", "a", "b"], {"draw_": [0, 1], "a": 2, "b": 3}),
        (["a_dim_0", "a[0]", "a[1]", "b"], {"a_dim_0_": 0, "a": [1, 2], "b": 3}),
        (["a", "a[0]", "a[1]", "b"], {"a": 0, "a_": [1, 2], "b": 3}),
    ],
)
def test_no_parameter_is_lost_to_its_name(names, expected, result):
    with pytest.warns(UserWarning, match="ArviZ cannot take the name"):
        assert posterior_means(result, names) == expected


@pytest.mark.filterwarnings("ignore:ArviZ cannot take the name")
def test_a_slash_is_replaced_where_arviz_refuses_it(result):
    import arviz

    names = ["Rp/Rs", "a/b", "a_b", "c"]
    expected = names if arviz.__version__.startswith("0.") else ["Rp_Rs", "a_b_", "a_b", "c"]
    assert posterior_means(result, names) == dict(zip(expected, range(4), strict=True))
