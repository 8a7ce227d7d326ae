"""Rounds of pilots, which score each design and give the maps their next training points."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from distmc.batches.plan import Plan, floor_pow2
from distmc.batches.replicates import Design, ReplicateBatch, Replicates, Samples
from distmc.batches.solver import Proposal
from distmc.samplers.base import Blend, PointSet, RegionSampler, Sampler, Uniform
from distmc.statistics.moments import Moments
from distmc.statistics.scaled import Scaled
from distmc.statistics.tail import Tail
from distmc.statistics.weights import log_sum
from distmc.stopping.estimate import Estimate
from distmc.stored import Array, Stored

PILOT_REPLICATES = 8
RATE = 0.7  # The power of n at which a pilot's error is taken to fall: between Monte Carlo's and the best of Sobol's.


def scale(estimate: Estimate) -> Array:
    """What errors are relative to: each output's value, unless that is lost in its noise."""
    return np.maximum(np.abs(estimate.value), 2 * estimate.standard_error)


def relative_spread(estimate: Estimate) -> float:
    known = scale(estimate) > 0
    return float(np.max(estimate.standard_error[known] / scale(estimate)[known])) if known.any() else np.inf


@dataclass
class Pilot(Stored):
    replicates: Replicates
    samples: list[Samples] = field(default_factory=list)
    unseen: float = 0.0  # The relative error from places that other pilots reached and this one did not.
    favour: float = 1.0
    luck: float = 1.0  # A correction of the score by that of the round before.

    @staticmethod
    def start(
        plan: Plan, name: str, design: Design, size: int, number: int, keep: int, log_scale: Array | None
    ) -> "Pilot":
        """Ask for about `size` points, of which about `keep` come back to train on."""
        replicates = Replicates.of(design, plan.stream.child("pilot", name, number), PILOT_REPLICATES, plan.outputs)
        n = floor_pow2(size / PILOT_REPLICATES)
        replicates.extend(plan, n, tag=name, keep=-(-keep // n), log_scale=log_scale)
        return Pilot.of(replicates)

    @staticmethod
    def of(replicates: Replicates, **fields: Any) -> "Pilot":
        # The best of several noisy scores is too good. No map is the safe choice, so it wins near ties.
        safe = replicates.design.surrogate is None and isinstance(replicates.design.sampler, Uniform)
        return Pilot(replicates, favour=0.75 if safe else 1.0, **fields)

    @property
    def size(self) -> int:
        return self.replicates.n * self.replicates.count

    @property
    def finished(self) -> bool:
        return self.replicates.last is not None

    @property
    def estimate(self) -> Estimate:
        assert self.replicates.last is not None
        return self.replicates.last

    def tell(self, batch: ReplicateBatch, moments: Moments, tail: Tail, samples: Samples) -> None:
        self.replicates.tell(batch, moments, tail)
        if batch.first < batch.keep:
            self.samples.append(samples)

    def recall(self, earlier: "Pilot", reference: Estimate) -> None:
        """Eight replicates give a noisy score. Unless training has clearly changed it, average it with the last."""
        ratio = earlier.error(reference, self.size) / max(self.error(reference, self.size), 1e-300)
        if 0.3 < ratio < 2:
            self.luck = ratio**0.4

    def error(self, reference: Estimate, n: float) -> float:
        """The standard error to expect from n points, relative to the reference, for the worst output."""
        estimate = self.estimate
        shift = np.exp2(np.clip(estimate.exponent - reference.exponent, -500, 500))
        unit = np.where(scale(reference) > 0, scale(reference), np.inf)
        spread, bias = (float(np.max(part * shift / unit)) for part in (estimate.standard_error, estimate.bias))
        if isinstance(self.replicates.design.sampler, RegionSampler):
            # Boxes that have missed a peak hardly sample it either, so they come out precise, and too small.
            noise = 6 * (reference.standard_error + estimate.standard_error * shift)
            short = float(np.max((np.abs(reference.value) - np.abs(estimate.value) * shift - noise) / unit))
            bias += 2 * short * (short > 0.01)
        rate = RATE if self.replicates.design.surrogate is None else 0.55  # What a surrogate leaves is rough.
        return (
            self.luck * self.favour * float(np.hypot(spread, self.unseen)) * min(self.size / n, 1e3) ** rate + bias / 2
        )


def pool(pilots: list[Pilot]) -> tuple[PointSet, Array, Array]:
    """All the points of a round, with their logarithmic weights under all its samplers together, and their sizes.

    Also finds what each pilot missed: a sampler that never meets a peak would otherwise seem the most precise.
    """
    parts = [Samples.concatenate(pilot.samples) for pilot in pilots]
    samples, counts = Samples.concatenate(parts), np.array([len(part.u) for part in parts])
    cloud = PointSet(samples.u)
    densities = np.array([pilot.replicates.design.sampler.log_density(cloud) for pilot in pilots])
    together = log_sum(densities + np.log(counts / counts.sum())[:, None])
    log_w = samples.log_size - together
    mean = log_sum(log_w) - np.log(len(log_w))
    for pilot, density in zip(pilots, densities, strict=True):
        pilot.samples = []
        if np.isfinite(mean):
            # Where one value would outweigh a twentieth of the pilot, its spread says nothing.
            ratio = samples.log_size - density - mean
            beyond = ratio > np.log(pilot.size / 20)
            variance = np.exp(np.minimum(ratio + log_w - mean, 200))[beyond].sum() / len(log_w)
            pilot.unseen = float(np.sqrt(variance / pilot.size))
    return cloud, log_w, samples.log_size


def proposals(samplers: list[Sampler], u: Array, log_w: Array, log_size: Array, log_scale: float) -> list[Proposal]:
    """Each sampler mixed with a share α of uniform points. The density is then at least α, and weights at most 1/α."""
    cloud, uniform, found = PointSet(u), Uniform(u.shape[1]), []
    for sampler in samplers:
        density = sampler.log_density(cloud)
        for share in [1.0] if isinstance(sampler, Uniform) else 0.5 ** np.arange(1, 9):
            mixed = np.logaddexp(density + np.log1p(-share), np.log(share)) if share < 1 else density
            rms = Scaled.exp(np.array([[(log_sum(log_w + log_size - mixed) - np.log(len(u))) / 2 + log_scale]]))
            blend = Blend((sampler, uniform), np.array([1 - share, share])) if share < 1 else uniform
            found.append(Proposal(blend, float(1 / share), Scaled(rms.data[0], rms.exponent)))
    return found
