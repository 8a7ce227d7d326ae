"""`auto` on costly points: short steps to a tolerance, fits all along, and a sparse grid for a fixed budget."""

import math

import numpy as np
import pytest
from scipy import special
from support import assert_covers, assert_holds, assert_rate_at_most

import distmc
from distmc.adapt.store import Evaluations, Store
from distmc.methods.auto.blocks import lengths_reaching
from distmc.samplers.base import Uniform


def analytic(x):
    return (1 + x.sum(axis=1) / 4) ** -4.0


ANALYTIC = 4**3 / 6 * (1 - 3 / 1.25 + 3 / 1.5 - 1 / 1.75)  # In three dimensions.


def peak(x):
    return np.exp(-60 * ((x - 0.4) ** 2).sum(axis=1))


PEAK = (math.sqrt(math.pi / 240) * (special.erf(0.4 * 60**0.5) + special.erf(0.6 * 60**0.5))) ** 2  # In two.


def on_a_budget(f, seed=0, **options):
    return distmc.integrate(f, [0] * 3, 1, rtol=0, max_evals=512, rng=seed, **options)


@pytest.mark.parametrize("evenly", [False, True])
@pytest.mark.parametrize("begun", [[8] * 4, [64, 64, 32, 32], [40] * 4, [64, 64, 22, 0]])
def test_a_step_overshoots_by_a_quarter_at_most(begun, evenly):
    for total in range(sum(begun), 4 * sum(begun), 7):
        lengths = lengths_reaching(total, begun, evenly)
        assert total <= sum(lengths) <= 1.25 * total and lengths != begun
        assert all(new >= old for new, old in zip(lengths, begun, strict=True))


class TestSparseGrid:
    def test_its_own_integral_is_the_answer_and_half_the_points_are_random(self):
        result = on_a_budget(analytic)
        assert result.details["chosen"] == "sparse grid" and result.details["learning_evals"] < 0.75 * result.n_evals
        assert abs(result.estimate - ANALYTIC) < result.error / 100  # A correction by random points would not be.
        assert result.error < on_a_budget(analytic, method="qmc").error / 100

    def test_complex_outputs_of_unlike_sizes(self):
        result = on_a_budget(lambda x: np.column_stack([1e-30 * analytic(x), np.exp(1j * x.sum(axis=1))]))
        assert result.details["chosen"] == "sparse grid"
        assert_holds(result, np.array([1e-30 * ANALYTIC, (1j - 1j * np.exp(1j)) ** 3]))

    def test_no_node_lies_in_the_middle_or_on_a_diagonal(self):
        def f(x):
            assert (x != 0.5).all() and (x[:, 0] != x[:, 1]).all()
            return analytic(x)

        assert on_a_budget(f).details["chosen"] == "sparse grid"

    @pytest.mark.lengthy
    def test_a_step_that_every_node_misses_is_caught_by_the_check(self):
        """It fills a slab between two nodes of the finest rule, so only random points can meet it."""

        def stepped(x):
            return analytic(x) + 1e-3 * (np.abs(x[:, 0] - 0.545) < 0.02)

        assert_covers([on_a_budget(stepped, seed) for seed in range(8)], ANALYTIC + 4e-5)

    @pytest.mark.lengthy
    @pytest.mark.parametrize(
        ("extra", "exact"),
        [
            (lambda x: 1e-3 * np.maximum(x[:, 0] + x[:, 1] - 1.5, 0), 1e-3 / 48),
            (lambda x: x[:, 0] ** 1.5, 0.4),
            (lambda x: 1e-3 * (x - 0.5).prod(axis=1) ** 2, 1e-3 / 12**3),
        ],
        ids=["a faint kink", "beyond the finest rule", "zero on the axes"],
    )
    def test_a_part_that_the_gaps_do_not_show_is_allowed_for(self, extra, exact):
        runs = [on_a_budget(lambda x: analytic(x) + extra(x), seed) for seed in range(6)]
        assert_covers(runs, ANALYTIC + exact)

    @pytest.mark.lengthy
    def test_a_run_that_it_has_answered_goes_on_to_a_tolerance(self, path):
        first = on_a_budget(analytic, checkpoint=path)
        result = distmc.integrate(analytic, [0] * 3, 1, rtol=first.error, max_evals=10**5, rng=0, checkpoint=path)
        assert first.details["chosen"] == "sparse grid" and result.status == "converged"
        assert_holds(result, ANALYTIC)


@pytest.mark.lengthy
def test_a_peak_is_learned_in_short_rounds_that_are_pooled():
    runs = [distmc.integrate(peak, [0, 0], 1, rtol=0.02, eval_cost=1e-3, rng=seed) for seed in range(12)]
    assert all(run.status == "converged" for run in runs)
    assert_covers(runs, PEAK)
    assert_rate_at_most(sum(run.n_evals > 1500 for run in runs), len(runs), 0.1)


@pytest.mark.lengthy
def test_a_regression_finds_a_peak_that_few_points_have_met():
    def log_f(x):
        return -((special.ndtri(x) - 1) ** 2).sum(axis=1) * 4

    result = distmc.integrate(log_f, [0] * 5, 1, log=True, rtol=0, max_evals=600, eval_cost=0.01, rng=0)
    assert_holds(result, 5 * (-4 / 9 - math.log(3)))
    assert result.error < 0.2 and "emulated" in result.details["forecasts"]


@pytest.mark.parametrize(("log_f", "index"), [(lambda r: -0.75 * np.log(r), 0.75), (lambda r: -100 * r, 0)])
def test_the_stores_tail_tells_a_pole_from_the_top_of_a_peak(log_f, index, rng):
    u = rng.random((40_000, 1))
    store = Store()
    store.insert(0, Uniform(1), Evaluations.of(u, log_f(u[:, 0])), len(u))
    assert store.tail_index() == pytest.approx(1.13 * index, abs=0.3)  # With its margin, and four standard errors.
