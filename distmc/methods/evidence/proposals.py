"""The proposals: a first one from the modes and the tempered sample, further flows for later modes, and refits."""

import math

import numpy as np

from distmc.adapt.bfgs import WIDEST
from distmc.adapt.importance import OUTLYING
from distmc.adapt.modes import Mode, heights_at
from distmc.batches.plan import Plan
from distmc.methods.evidence.chains import LARGE_WEIGHT
from distmc.methods.evidence.search_rules import Findings
from distmc.samplers.flows import mixture_fit
from distmc.samplers.flows.flow import Flow
from distmc.samplers.flows.mixture import UNCUT, FlowMixture, from_cube, to_cube
from distmc.statistics.evaluated import EvaluatedPoints
from distmc.statistics.posterior import Posterior
from distmc.statistics.weights import effective_size, normalised
from distmc.stored import Array

LEAST_MASS = 3e-4  # Of the heaviest mode's, or of Z. A lighter mode gets no flow.
MOST_UNCONVERGED = 4  # Modes that get a flow. Many such mark one ridge or funnel, which a few flows follow better.
FROM_A_CROWD = 8  # Modes that get a flow if there are too many to follow. Refits then spread those over the rest.
SPLITTINGS = 2  # Of the tempered sample's flow, unless several peaks have parted the posterior already.
CUTS = 64  # The places at which a periodic axis may be cut,
CONCENTRATION = 8  # and that of the von Mises kernel which rates them.
LEANING = 0.2  # The power of the importance weights in a refit's, which leans it towards what the last one neglected.


def candidates(findings: Findings) -> dict[int, Mode]:
    """The modes that may deserve a flow, from the heaviest down, by their index in the catalogue."""
    ranked = sorted(enumerate(findings.catalogue.modes), key=lambda pair: -pair[1].log_mass)
    return dict(ranked[: FROM_A_CROWD if findings.is_crowded else mixture_fit.MOST_FLOWS - 1])


def first(plan: Plan, modes: dict[int, Mode], tempered: Posterior | None) -> tuple[FlowMixture, list[int]]:
    """A proposal with flows for these `candidates` and for the tempered sample; and the modes that got one."""
    log_least = max((mode.log_mass for mode in modes.values()), default=0) + math.log(LEAST_MASS)
    heavy = [index for index, mode in modes.items() if mode.log_mass > log_least]
    unconverged = [index for index in heavy if not modes[index].converged][:MOST_UNCONVERGED]
    chosen = [index for index in heavy if modes[index].converged] + (unconverged if tempered is None else [])
    shares = np.zeros(0)
    samples = [] if tempered is None else [tempered]
    if chosen:
        # Roots of the masses, since Laplace's approximation may be far off.
        shares = normalised(np.array([modes[index].log_mass / 2 for index in chosen]))
        samples.append(Posterior(to_cube(np.array([modes[index].z for index in chosen]), UNCUT), shares))
    cut = _cut(plan, samples)
    flows = [_flow(modes[index], cut) for index in chosen]
    if tempered is not None:
        splittings = 0 if len(chosen) > 1 else SPLITTINGS
        rng = plan.stream.generator("first proposal")
        ((broad, masses),) = plan.map(mixture_fit.afresh, [(from_cube(tempered.u, cut), tempered.w, splittings, rng)])
        flows += broad
        shares = np.append(shares, masses)
    return FlowMixture.of(flows, shares, plan.dim, cut), chosen


def _cut(plan: Plan, samples: list[Posterior]) -> Array:
    """Where each periodic axis has the least mass."""
    if not plan.problem.periodic or not samples:
        return UNCUT
    cut = np.zeros(plan.dim)
    places = (np.arange(CUTS) + 0.5) / CUTS
    for axis in plan.problem.periodic:
        near = (np.exp(CONCENTRATION * np.cos(2 * np.pi * (places[:, None] - s.u[:, axis]))) @ s.w for s in samples)
        cut[axis] = places[np.argmin(sum(near))]
    return cut


def _centre(mode: Mode, cut: Array) -> Array:
    """A mode's place in the quantiles of a proposal whose periodic axes are cut there."""
    if not len(cut):
        return mode.z
    return np.where(cut > 0, from_cube(to_cube(mode.z[None], UNCUT), cut)[0], mode.z)


def _flow(mode: Mode, cut: Array) -> Flow:
    """Laplace's approximation as a flow."""
    if not len(cut):
        return Flow.gaussian(mode.z, mode.frame)
    centre = _centre(mode, cut)
    stretch = np.minimum(np.exp((centre**2 - mode.z**2) / 2), WIDEST / np.linalg.norm(mode.frame, axis=1))
    return Flow.gaussian(centre, stretch[:, None] * mode.frame)


def neglected(proposal: FlowMixture, log_z: float, modes: list[Mode]) -> list[Mode]:
    """Those of the modes that hold mass, and at which the proposal's weight is too large."""
    modes = [mode for mode in modes if mode.log_mass > log_z + math.log(LEAST_MASS)]
    if not modes:
        return []
    log_l = np.array([mode.height + mode.z @ mode.z / 2 for mode in modes])
    log_w = log_l - proposal.log_ratio(np.array([_centre(mode, proposal.cut) for mode in modes])) - log_z
    peaks = [mode for mode, log in zip(modes, log_w, strict=True) if mode.converged and log > math.log(LARGE_WEIGHT)]
    others = [mode for mode, log in zip(modes, log_w, strict=True) if not mode.converged and log > math.log(OUTLYING)]
    return peaks + others[:MOST_UNCONVERGED]


def with_modes(proposal: FlowMixture, log_z: float, modes: list[Mode]) -> FlowMixture:
    """The proposal with a further flow for each mode. Their shares go as the roots of their masses."""
    flows = [_flow(mode, proposal.cut) for mode in modes]
    log_masses = np.array([mode.log_mass for mode in modes])
    shares = np.sqrt(np.exp(np.minimum(log_masses - log_z, 0)) / len(flows))
    all_shares = np.append(proposal.shares[:-1], shares)
    return FlowMixture.of([*proposal.flows[:-1], *flows], all_shares, proposal.dim, proposal.cut)


def refitted(
    proposal: FlowMixture, training: list[EvaluatedPoints], log_z: float, rng: np.random.Generator
) -> FlowMixture:
    """The proposal, fitted again to several rounds' weighted points. A later round counts for more."""
    samples = [Posterior.restored(points) for points in training]
    weights = [rank * effective_size(sample.w) for rank, sample in enumerate(samples, 1)]
    pooled = Posterior.pooled(samples, weights)
    assert pooled is not None and pooled.log_l is not None
    z = from_cube(pooled.u, proposal.cut)
    w = pooled.w * np.exp(np.clip(LEANING * (pooled.log_l - proposal.log_ratio(z) - log_z), -LEANING, 1))
    return mixture_fit.refit(proposal, z, w / w.sum(), heights_at(z, pooled.log_l) - log_z, rng)
