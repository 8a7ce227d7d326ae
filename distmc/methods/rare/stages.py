"""The stages of `levels`. Each says whether it has a step to take, and takes that step's replies into the state."""

import math
from typing import Any

import numpy as np

from distmc.adapt.importance import SMALLEST_ROUND, is_outlier
from distmc.batches.at_points import AtSearchPoints
from distmc.batches.batch import Batch
from distmc.batches.margins import HitSums, MarginPoints, MixtureDraws, to_cube
from distmc.batches.plan import Plan
from distmc.methods.rare import cross_entropy, exploration, regions
from distmc.methods.rare.cross_entropy import CrossEntropyComponent
from distmc.methods.rare.draws import MOST_KEPT
from distmc.methods.rare.state import EventState
from distmc.samplers.base import DEFENSIVE_SHARE, normal
from distmc.samplers.gaussians import Gaussians
from distmc.samplers.mixture import Mixture
from distmc.statistics.values import Values
from distmc.statistics.weights import normalised
from distmc.stored import Array

MOST_DIM = 2000  # The stencil of a gradient has d² coordinates.
MOST_NUMBERS = 2 * MOST_DIM**2  # The coordinates that one step of the search holds in memory.
FIRST_ROUND = 256  # Points, of the search and of the estimate. Fewer say too little about their own spread.
LARGEST_ROUND = 2**22  # Points. Even a very long run then reports its estimate often.
LEAST_SHARE = 0.1  # Of an equal share of a round's points, for any component.
NEGLIGIBLE = 0.03  # Of the relative error that is wanted. A region with a smaller share needs no component.


class Stage:
    """A stage has no fields: all that it knows is in the state."""

    name: str  # Of its activity.

    def ask(self, plan: Plan, state: EventState) -> Batch | None:
        """Its next step, or None if it has none to take, or cannot afford it."""
        raise NotImplementedError

    def tell(self, plan: Plan, state: EventState, batch: Any, summary: Any) -> None:
        """Take the reply to a part of its step. The step has ended when the plan has nothing pending."""
        raise NotImplementedError


class AtChosenPoints(Stage):
    """A stage that chooses its points. They may lie so far out that g fails: those count as far from the event."""

    def points(self, plan: Plan, state: EventState) -> Array | None:
        """The points (n, d) of its next step, as normal quantiles."""
        raise NotImplementedError

    def finish(self, state: EventState, z: Array, margins: Array) -> None:
        """Take the margins at all the points of a step."""
        raise NotImplementedError

    def ask(self, plan: Plan, state: EventState) -> Batch | None:
        z = self.points(plan, state)
        if z is None or not 0 < len(z) <= plan.remaining:
            return None
        return AtSearchPoints(u=to_cube(z))

    def tell(self, plan: Plan, state: EventState, batch: AtSearchPoints, values: Values) -> None:
        state.parts.append(MarginPoints(batch.u, values.raw[:, 0]))
        state.note_hits(state.parts[-1])
        if not plan.pending:
            u = np.concatenate([part.u for part in state.parts])
            margins = np.concatenate([part.margins for part in state.parts])
            state.parts = []
            self.finish(state, normal(np.ascontiguousarray(u)), margins)


class FromMixture(Stage):
    """A stage that draws a round from a mixture of the components, and then refits them."""

    def finish(self, plan: Plan, state: EventState) -> None:
        """Refit the components, once the whole round is in the store."""
        raise NotImplementedError

    def draws(self, plan: Plan, gaussians: Gaussians, size: int, n_kept: int) -> MixtureDraws:
        stream = plan.stream.child(self.name, plan.spent)
        return MixtureDraws(start=0, stop=size, mixture=Mixture(gaussians), stream=stream, n_kept=n_kept)

    def tell(self, plan: Plan, state: EventState, batch: MixtureDraws, sums: HitSums) -> None:
        state.draws.add(plan.problem, batch, sums)
        state.note_hits(sums.kept)
        if not plan.pending:
            self.finish(plan, state)


class CrossEntropy(FromMixture):
    """Moves each component towards the event, until it has settled in a region or stalled."""

    name = "cross-entropy"

    def ask(self, plan: Plan, state: EventState) -> Batch | None:
        if not any(component.is_moving for component in state.components):
            return None
        # Those at rest get a few points too, so that the store goes on covering them.
        at_rest = LEAST_SHARE * cross_entropy.POINTS_A_COMPONENT
        sizes = np.array([each.round_size if each.is_moving else at_rest for each in state.components])
        least = SMALLEST_ROUND if len(state.draws.recent) else max(FIRST_ROUND, plan.state_points)
        most = MOST_NUMBERS // plan.dim
        size = min(max(int(sizes.sum()), least), most)
        size = min(max(size, plan.min_round), plan.remaining)
        return self.draws(plan, cross_entropy.proposal(state.components, sizes), size, most)

    def finish(self, plan: Plan, state: EventState) -> None:
        stepped = _stepped(plan, state, [each.is_moving for each in state.components])
        state.components = _pruned(plan, stepped)
        state.candidates.drop_explained(state.means, state.beta)
        if _n_at_rest(state) > state.n_regions:
            state.n_regions = _n_at_rest(state)
            state.candidates.n_fruitless = 0
            state.ray_hits = None
            if state.rounds.size:  # Those draws knew nothing of the new region.
                state.rounds.restart()


class Exploration(AtChosenPoints):
    """Looks for other regions once one is known. Until then it looks for any, with twice the points each time."""

    name = "exploration"

    def points(self, plan: Plan, state: EventState) -> Array | None:
        beta = state.beta
        if beta is not None and state.is_explored:
            return None
        size = max(exploration.N_OVERDISPERSED, plan.min_round)
        if beta is None:
            size = max(size, plan.spent - state.draws.recent.n_drawn)
        size = min(size, MOST_NUMBERS // plan.dim, plan.remaining)
        stream = plan.stream.child(self.name, plan.spent)
        z = exploration.overdispersed(stream.child("wide"), plan.dim, size, beta)
        if beta is not None:
            z = np.vstack([z, exploration.pocket_probes(stream.child("near"), plan.dim)])
        return z[: plan.remaining]

    def finish(self, state: EventState, z: Array, margins: Array) -> None:
        rows = np.flatnonzero(margins < 0)
        if (beta := state.beta) is not None:
            state.n_explored += len(z)
            rows = np.append(rows, exploration.trend_outliers(z, margins))
            for place in z[exploration.local_minima(z, margins, beta)]:
                if min(np.linalg.norm(place - each.mean) for each in state.components) > exploration.NEARBY:
                    state.components.append(CrossEntropyComponent.at(place))
        state.candidates.add(z[rows], margins[rows])
        state.candidates.drop_explained(state.means, beta)


class Gradients(AtChosenPoints):
    """Takes g's gradient at the nearest candidates for a new region."""

    name = "gradients"

    def points(self, plan: Plan, state: EventState) -> Array | None:
        if not state.candidates.is_open(state.beta) or state.is_crowded or len(state.candidates.directions):
            return None
        return state.candidates.stencils(min(plan.remaining // 2, MOST_NUMBERS // plan.dim))

    def finish(self, state: EventState, z: Array, margins: Array) -> None:
        state.candidates.aim(margins)


class LineSearches(AtChosenPoints):
    """Looks along the directions that those gradients give, and starts a component where a line meets a new region."""

    name = "line searches"

    def points(self, plan: Plan, state: EventState) -> Array | None:
        return state.candidates.lines(state.beta).reshape(-1, plan.dim)

    def finish(self, state: EventState, z: Array, margins: Array) -> None:
        state.components += state.candidates.follow(margins, state.means, state.beta)


class Rays(AtChosenPoints):
    """Finds where the way from the origin to each region enters it, for the design points in the result."""

    name = "rays"

    def points(self, plan: Plan, state: EventState) -> Array | None:
        if state.ray_hits is not None:
            return None
        z = regions.rays(state.in_event)
        return z if len(z) + FIRST_ROUND <= plan.remaining else None

    def finish(self, state: EventState, z: Array, margins: Array) -> None:
        state.ray_hits = z[margins < 0]


class ImportanceSampling(FromMixture):
    """Estimates the probability from fresh draws. A hit that weighs far too much is a candidate for a new region."""

    name = "importance sampling"

    def ask(self, plan: Plan, state: EventState) -> Batch | None:
        components = state.in_event
        rounds = state.rounds
        shares = normalised(np.array([component.log_mass for component in components]))
        gaussians = cross_entropy.proposal(components, shares + LEAST_SHARE / len(components))
        if plan.dim <= exploration.FEW_DIMENSIONS:
            wide = Gaussians.shifted(np.zeros((1, plan.dim)), exploration.widest_spread(state.beta))
            gaussians += wide.with_share(DEFENSIVE_SHARE)
        usual = max(FIRST_ROUND, cross_entropy.POINTS_A_COMPONENT * len(components))
        needed = rounds.draws_needed(plan.goal, state.estimate(plan.goal)) if rounds.size >= FIRST_ROUND else math.inf
        return self.draws(plan, gaussians, min(rounds.round_size(plan, usual, needed), LARGEST_ROUND), MOST_KEPT)

    def tell(self, plan: Plan, state: EventState, batch: MixtureDraws, sums: HitSums) -> None:
        rounds = state.rounds
        rounds.add(sums)
        log_heaviest = sums.tail.top.log()[0, 0]
        if is_outlier(log_heaviest, state.log_found):
            # A long run meets outliers by chance. Only one that moves the estimate by half its standard error counts.
            share = math.exp(log_heaviest - rounds.log_mean) / rounds.size
            if share > rounds.relative_error / 2:
                state.candidates.add(normal(sums.heaviest.u), sums.heaviest.margins)
        super().tell(plan, state, batch, sums)

    def finish(self, plan: Plan, state: EventState) -> None:
        stepped = _stepped(plan, state, [each.in_event for each in state.components])
        # A round that is short of hits must not undo the search.
        if all(each.in_event for each in stepped if each.is_moving or each.is_settled):
            state.components = _pruned(plan, stepped)
        state.n_regions = max(state.n_regions, _n_at_rest(state))


def _stepped(plan: Plan, state: EventState, chosen: list[bool]) -> list[CrossEntropyComponent]:
    """The components, after those that are `chosen` have been fitted to the recent points."""
    return plan.map(cross_entropy.step, [(state.components, state.draws.sample(plan.problem.domain), chosen)])[0]


def _n_at_rest(state: EventState) -> int:
    return sum(not component.is_moving for component in state.components)


def _pruned(plan: Plan, components: list[CrossEntropyComponent]) -> list[CrossEntropyComponent]:
    """The components, less those that have stalled outside the event and those whose probability is negligible."""
    # No run ends with a relative error above its first round's, or far below what its whole budget gives.
    relative_error = min(max(plan.goal.rtol, plan.max_evals**-0.5), FIRST_ROUND**-0.5)
    log_least = cross_entropy.log_found(components) + math.log(NEGLIGIBLE * relative_error)

    def is_kept(component: CrossEntropyComponent) -> bool:
        if component.in_event and component.is_moving:  # From a remote hit, its probability is still rising.
            return True
        return (component.in_event or component.is_moving) and component.log_mass > log_least

    return [component for component in components if is_kept(component)]
