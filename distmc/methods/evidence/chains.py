"""Markov chains on the posterior, which go where the proposal does not.

They hop to the proposal's draws by Metropolis's rule, and take local steps in the latent space of its flows. A chain
that reaches mass which the proposal neglects has a huge weight there, so no hop takes it away again. As in umbrella
sampling, their target is raised where weights are large: that keeps many of them at the edge of what is known.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from distmc.methods.evidence.requests import Evaluated
from distmc.samplers.base import pick
from distmc.samplers.flows.flow import Flow, log_latent_density
from distmc.samplers.flows.mixture import FURTHEST, FlowMixture
from distmc.stored import Array, Ints, Stored

# A random walk; one along a single axis, which goes furthest down a tail; a Crank-Nicolson step, which suits many
# dimensions; and one variable drawn anew from the prior, which reaches other peaks.
WALK, ONE_AXIS, CRANK_NICOLSON, JUMP = range(4)
SHARES, FIRST_STEPS, LONGEST_STEPS = np.array([[0.25, 0.4, 0.25, 0.1], [0.4, 1.5, 0.5, 1], [2, 2, 0.8, 1]])
ACCEPTANCE, TUNING = 0.3, 1.5
JITTER = 0.9  # In ln of each chain's step: some places are far narrower than their flow thinks.
STRETCH = 0.8  # Over √d, of the other axes during a step along one: a flow misjudges their scale beyond its points.
DRIVERS_FAVOUR = 2  # For the axis of a step: the chance of those that bend the others, over that of any.
UMBRELLA_FROM, UMBRELLA = math.log(3), math.log(20)  # The weight over Z at which it begins; and its height.
MOST_HOPS = 32


@dataclass(frozen=True)
class Trial(Stored):
    """What it takes to judge a step, besides ln L at its end."""

    moves: Ints
    log_odds: Array
    log_ratios: Array  # Of the proposal, at the start and at the end.
    lengths: Array  # From 0, to 1 for a step that forgets its start.


@dataclass
class Chains(Stored):
    z: Array  # (d, n)
    log_l: Array
    steps: Array = field(default_factory=FIRST_STEPS.copy)
    log_z: float = 0.0  # What the umbrella takes Z to be.
    movement: float = 0.0  # The mean length of the steps taken since the last hops.
    trial: Trial | None = None

    def __len__(self) -> int:
        return len(self.log_l)

    def log_umbrella(self, log_w: Array) -> Array:
        return np.clip(log_w - self.log_z - UMBRELLA_FROM, 0, UMBRELLA)

    def hop(self, proposal: FlowMixture, draws: Evaluated, log_w: Array, rng: np.random.Generator) -> None:
        n, own = len(self), self.log_l - proposal.log_ratio(self.z)
        own, log_w = own + self.log_umbrella(own), log_w + self.log_umbrella(log_w)
        z, log_l, rows = self.z.copy(), self.log_l.copy(), rng.permutation(len(log_w))
        for offers in rows[: min(len(rows) // n, MOST_HOPS) * n].reshape(-1, n):
            moved = log_w[offers] + rng.exponential(size=n) > own
            taken = offers[moved]
            z[:, moved], log_l[moved], own[moved] = draws.z[:, taken], draws.log_l[taken], log_w[taken]
        self.z, self.log_l, self.movement = z, log_l, 0.0

    def propose(self, proposal: FlowMixture, rng: np.random.Generator) -> Array:
        """Each chain steps in a flow that is picked by its share of the density there, which keeps detailed balance."""
        (dim, n), parts = self.z.shape, proposal.log_parts(self.z)
        which, moves = (parts + rng.gumbel(size=parts.shape)).argmax(axis=0), pick(SHARES, rng.random((n,)))
        z, log_odds, lengths, jumps = self.z.copy(), np.zeros(n), np.zeros(n), np.flatnonzero(moves == JUMP)
        for k in np.unique(which[moves != JUMP]):
            rows, flow = np.flatnonzero((which == k) & (moves != JUMP)), proposal.flows[k]
            before = flow.latent(self.z[:, rows]).s
            after, log_odds[rows] = self._moved(flow, before, moves[rows], rng)
            z[:, rows], lengths[rows] = flow.place(after), np.minimum(((after - before) ** 2).mean(axis=0) / 2, 1)
        z[rng.integers(dim, size=len(jumps)), jumps] = rng.standard_normal(len(jumps))
        void = ~(np.abs(z).max(axis=0) < FURTHEST)
        z[:, void] = self.z[:, void]
        log_ratios = np.array([proposal.log_ratio(self.z, parts), proposal.log_ratio(z)])
        log_odds[jumps] = log_ratios[1, jumps] - log_ratios[0, jumps]
        self.trial = Trial(moves, np.where(void, -np.inf, log_odds), log_ratios, lengths)
        return z

    def _moved(self, flow: Flow, s: Array, moves: Ints, rng: np.random.Generator) -> tuple[Array, Array]:
        """Latent points after their moves, and ln of the odds that those add to the ratio of weights."""
        (dim, n), noise = s.shape, rng.standard_normal(s.shape)
        steps = self.steps[moves] * np.exp(JITTER * rng.standard_normal(n))
        chances = np.full(dim, 1 / dim) + (0 if flow.bend is None else DRIVERS_FAVOUR * flow.bend.influence)
        axis, turn = np.arange(dim)[:, None] == pick(chances / chances.sum(), rng.random((n,))), np.minimum(steps, 1)
        log_stretch = STRETCH / dim**0.5 * rng.standard_normal(n)
        along = np.where(axis, s + steps * noise, s * np.exp(log_stretch))
        after = np.choose(moves, [s + steps * noise, along, np.sqrt(1 - turn**2) * s + turn * noise])
        asymmetry = np.choose(moves, [0, (dim - 1) * log_stretch, (after * after - s * s).sum(axis=0) / 2])
        return after, log_latent_density(after) - log_latent_density(s) + asymmetry

    def settle(self, tried: Evaluated, rng: np.random.Generator) -> None:
        trial, self.trial = self.trial, None
        assert trial is not None
        log_w = np.array([self.log_l, tried.log_l]) - trial.log_ratios
        before, after = log_w + self.log_umbrella(log_w)
        moved = after + trial.log_odds + rng.exponential(size=len(self)) > before
        self.z, self.log_l = np.where(moved, tried.z, self.z), np.where(moved, tried.log_l, self.log_l)
        self.movement += float(np.mean(moved * trial.lengths))
        excess, counts = (np.bincount(trial.moves, each, len(SHARES)) for each in (moved - ACCEPTANCE, None))
        self.steps = np.minimum(self.steps * np.exp(TUNING * excess / (counts + 4)), LONGEST_STEPS)
