"""The builders, driven by hand: without `auto`, and in batches so small that every step has several."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import special

from distmc.adapt.store import Evaluations
from distmc.batches.agenda import Agenda
from distmc.batches.plan import Plan
from distmc.checkpoints import portable
from distmc.checkpoints.arrays import ArrayWriter
from distmc.methods.auto import building
from distmc.methods.auto.candidates import table
from distmc.methods.auto.candidates.base import Aim
from distmc.problem.domain import Box
from distmc.problem.integrand import Problem
from distmc.samplers.base import Uniform
from distmc.sequences.streams import Stream
from distmc.statistics.scaled import Scaled
from distmc.stopping.student import Goal

BATCH = 150
ALLOWANCE = 4000
SLOPES = np.cos(np.arange(10)) / 4


def plan_for(f, dim):
    goal = Goal(0, Scaled.of(np.zeros((1, 1)))[0], 0.95)
    return Plan(Agenda(), Problem(f, Box([0] * dim, [1] * dim)), Stream(0), goal, max_evals=10**5, min_round=0)


def aim_for(dim, f=None):
    u = np.random.default_rng(0).random((64, dim))
    known = f and Evaluations.of(u, np.zeros(len(u)), Scaled.of(f(u)[:, None]))
    return Aim(1e-11, u, Uniform(dim), useful=1, worth=10**5, known=known)


def tell_next(plan, builder):
    batch, rest = plan.agenda.batches.popleft().split(BATCH)
    if rest is not None:
        plan.agenda.batches.appendleft(rest)
    plan.agenda.n_evals += batch.size
    plan.agenda.settle(batch, batch.size)
    return builder.tell(plan, batch, batch.run(plan.problem).summary)


def handed_on(plan, builder):
    """A new plan and builder, which know only what a checkpoint's portable layer holds."""
    arrays = ArrayWriter()
    text = portable.encode(building.portable({builder.name: builder}), arrays)
    plan = replace(plan, agenda=Agenda(n_evals=plan.spent))
    candidates = table.suited(plan)
    building.restore(plan, candidates, portable.build(portable.parse(text, arrays.content())))
    return plan, candidates[builder.name]


def built(name, f, dim, hand_on=False):
    """The builder after one cycle, and the points that it paid for."""
    points = []
    plan = plan_for(lambda u: points.append(u.copy()) or f(u), dim)
    builder = table.suited(plan)[name]
    aim = aim_for(dim, f if name == "sparse grid" else None)
    builder.begin(plan, aim, ALLOWANCE)
    while not tell_next(plan, builder):
        if hand_on:
            plan, builder = handed_on(plan, builder)
            assert builder.is_unfinished and not plan.pending
            builder.begin(plan, aim, ALLOWANCE - builder.spent)
    assert not plan.pending
    return handed_on(plan, builder)[1] if hand_on else builder, np.concatenate(points)


def kinked_sum(u):
    return np.abs(u[:, 0] - 0.3) * np.exp(u[:, 1]) + np.sqrt(u[:, 2])


def peak(u):
    return 1 / (0.01 + (u - 0.3) ** 2).prod(axis=1)


def two_ridges(u):
    z = special.ndtri(u)
    return np.exp(z @ SLOPES) + (z.sum(axis=1) / 10) ** 2


CASES = {
    "tensor train": (kinked_sum, 3, 0.29 * (math.e - 1) + 2 / 3, 1e-6),
    "high-order rule": (peak, 2, (10 * (math.atan(7) + math.atan(3))) ** 2, 1e-6),
    "subdivision": (lambda u: (u @ [1, 2] < 1) * 1.0, 2, 1 / 4, 1e-2),
    "sparse grid": (lambda u: (1 + u.sum(axis=1)) ** -4.0, 3, 1 / 24, 1e-8),
    "active subspace": (two_ridges, 10, None, None),
}


@pytest.mark.parametrize("name", ["tensor train", "high-order rule", "subdivision", "sparse grid"])
def test_a_surrogate_has_the_integral_of_the_function(name):
    f, dim, exact, rtol = CASES[name]
    builder, points = built(name, f, dim)
    assert builder.design().surrogate.integral.plain() == pytest.approx(exact, rel=rtol)
    assert builder.spent == len(points) <= ALLOWANCE


def test_an_active_subspace_spans_the_directions_that_matter():
    directions = built("active subspace", two_ridges, 10)[0].design().sampler.directions[:2]
    for direction in (SLOPES / np.linalg.norm(SLOPES), np.ones(10) / math.sqrt(10)):
        assert np.linalg.norm(directions @ direction) == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("name", CASES)
def test_handed_on_after_every_batch_it_pays_for_the_same_points_and_builds_the_same(name):
    f, dim, _, _ = CASES[name]
    (whole, points), (resumed, resumed_points) = built(name, f, dim), built(name, f, dim, hand_on=True)
    assert np.array_equal(points, resumed_points) and resumed.spent == whole.spent
    assert not resumed.is_unfinished and resumed.exhausted == whole.exhausted
    if name == "active subspace":
        assert np.array_equal(resumed.design().sampler.directions, whole.design().sampler.directions)
    else:
        assert np.array_equal(resumed.design().surrogate.evaluate(points), whole.design().surrogate.evaluate(points))


def test_a_step_that_was_partly_paid_for_is_finished_with_no_allowance():
    plan = plan_for(kinked_sum, 3)
    builder = table.suited(plan)["tensor train"]
    builder.begin(plan, aim_for(3), ALLOWANCE)
    tell_next(plan, builder)
    n_lacking = plan.pending
    plan, builder = handed_on(plan, builder)
    cycles = building.Building()
    cycles.start(plan, [builder], {table.NO_MAP: 0.1}, 0, aim_for(3))
    assert plan.pending == n_lacking > 0 and cycles.active == [builder.name]


def test_a_train_that_takes_more_anchors_keeps_the_splices_that_it_has():
    plan, aim = plan_for(lambda u: 1 / (0.1 + u.sum(axis=1)), 2), aim_for(2)
    builder = table.suited(plan)["tensor train"]
    builder.begin(plan, aim, ALLOWANCE)
    n_first = len(builder.anchors)
    while builder.panels is None:
        tell_next(plan, builder)
    heads, tails = builder.anchors.T
    assert len(heads) > n_first and builder.spent == len(heads) ** 2
    assert builder.matrices.plain()[0, :, :, 0] == pytest.approx(1 / (0.1 + heads[:, None] + tails))


def test_a_value_that_is_not_finite_ends_the_builder_and_withdraws_its_nodes():
    builder, points = built("tensor train", lambda u: np.full(len(u), np.inf), 3)
    assert builder.exhausted and builder.design() is None and len(points) == BATCH


def test_values_that_leap_beside_a_singular_point_are_not_trusted():
    builder, _ = built("high-order rule", lambda u: np.maximum(1 - np.cos(u[:, 0]), 1e-300) ** -0.25, 1)
    assert builder.exhausted and builder.design() is None


@pytest.mark.parametrize(("errors", "goes_on"), [((1.0, 0.1), True), ((0.11, 0.1), False)])
def test_a_builder_that_lags_goes_on_only_if_its_error_falls_fast(errors, goes_on):
    plan = plan_for(kinked_sum, 3)
    builder = table.suited(plan)["tensor train"]
    cycles = building.Building()
    for spent, error in zip((3000, 9000), errors, strict=True):
        builder.spent = spent
        cycles.end(builder, error)
    cycles.start(plan, [builder], {table.NO_MAP: 0.02, builder.name: 0.1}, 30_000, aim_for(3))
    assert (plan.pending > 0, builder.exhausted) == (goes_on, not goes_on)
