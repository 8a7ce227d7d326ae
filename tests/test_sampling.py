"""Sequences, samplers and rules against exact values."""

import itertools

import numpy as np
import pytest
from scipy import special, stats
from support import SIGMAS

from distmc.regions import cubature_rules
from distmc.samplers.axis_map import AxisMap
from distmc.samplers.base import Blend, Periodic, PointSet, Uniform
from distmc.samplers.mixture import Gaussians, Mixture
from distmc.samplers.radial import Radial
from distmc.samplers.rotated import Rotated
from distmc.samplers.triangular import Triangular
from distmc.sequences import quasirandom, sobol
from distmc.sequences.streams import Stream
from distmc.statistics.weights import dyadic


def test_unscrambled_sobol_points_are_scipys():
    ours = sobol.points(np.zeros((300, 1, sobol.INDEX_BITS + 1), np.uint64), 0, 2**12)[:, 0].T
    gray = np.arange(2**12) ^ np.arange(2**12) >> 1
    assert np.abs(ours[gray] - stats.qmc.Sobol(300, scramble=False).random(2**12)).max() < 1e-15


@pytest.mark.parametrize("name", quasirandom.SEQUENCES)
def test_any_range_of_any_replicate_can_be_drawn_alone(name):
    whole = quasirandom.draw(name, Stream(1), range(4), 50, 0, 256).reshape(4, 256, 50)
    assert np.array_equal(quasirandom.draw(name, Stream(1), range(2, 3), 50, 192, 64), whole[2, 192:])
    assert whole.min() > 0 and whole.max() < 1 and not np.array_equal(whole[0], whole[1])


@pytest.mark.parametrize("name", ["sobol", "halton", "lattice"])
def test_the_first_axis_has_one_point_in_each_cell(name):
    u = quasirandom.draw(name, Stream(2), range(1), 3, 0, 512)
    assert sorted((u[:, 0] * 512).astype(int)) == list(range(512))


def trained():
    rng = np.random.default_rng(3)
    u = special.ndtr(rng.normal(size=(4000, 3)) @ np.array([[0.6, 0.3, 0], [0, 0.5, 0.2], [0, 0, 0.7]]) + 0.3)
    w = np.full(4000, 1 / 4000)
    axes = AxisMap.flat(3).refit(u, w)
    return {
        "axes": axes,
        "rotated": Rotated(np.array([0.6, 0, -0.8]), AxisMap.flat(1).refit(u[:, :1], w)),
        "mixture": Mixture.of(Gaussians.round(np.array([[0.5, 0, 0], [-1, 0.2, 0]]), np.array([0.5, 0.8]))),
        "radial": Blend((Radial.over_cube(3).refit(u, w), Uniform(3)), np.array([0.9, 0.1])),
        "triangular": Triangular.fit(u, w),
        "smooth": Periodic(3, smooth=True),
    }


@pytest.mark.parametrize(("name", "sampler"), trained().items())
def test_a_sampler_weighs_by_its_true_density(name, sampler, rng):
    u, log_weight = sampler.draw(rng.random((200_000, sampler.inputs)))
    if name != "smooth":
        assert sampler.log_density(PointSet(u[:500])) == pytest.approx(-log_weight[:500], abs=1e-6)
    values = np.exp(log_weight) * (6 * u * (1 - u)).prod(axis=1) * (2 * u[:, 0])
    assert abs(values.mean() - 1) < SIGMAS * stats.sem(values) < 0.05


def test_dyadic_probabilities(rng):
    shares = rng.lognormal(size=100)
    result = dyadic(shares)
    assert result.sum() == pytest.approx(1, abs=1e-15) and (result > shares / shares.sum() / 2).all()
    assert (np.log2(result) % 1 != 0).sum() <= 1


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


def test_a_radial_map_fitted_to_one_point_still_draws(rng):
    radial = Radial.over_cube(3).refit(np.array([[0.25, 0.5, 0.75]]), np.ones(1))
    assert np.isfinite(radial.draw(rng.random((100, 4))).log_weight).all()
