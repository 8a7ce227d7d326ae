"""Evaluated points from several samplers, weighted as one sample.

Each source q_k drew n_k of the points, so together they follow Σ n_k q_k, and a point's share of the integral is |f|
over that sum. That is the balance heuristic (Veach and Guibas, 1995, "Optimally combining sampling techniques for Monte
Carlo rendering"). The samplers were fitted to these points, so the store serves fits and checks, and not the estimate.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from distmc.batches.replicates import Design, Samples
from distmc.samplers.base import Blend, PointSet, Sampler
from distmc.statistics.scaled import Scaled
from distmc.statistics.tail import KEPT
from distmc.statistics.weights import effective_size, log_sum, normalised
from distmc.stored import Array, Stored

STORE_NUMBERS = 2**22  # The points times their coordinates and outputs. Every checkpoint writes them all.
FEWEST_STORED = 256  # Points, however wide they are.
MOST_POINTS = 3 * 2**14  # Each new sampler must be evaluated at them all.
MOST_STORED_OUTPUTS = 256  # With more, only each point's size is kept.
MOST_SOURCES = 6  # Each costs a density at every new point. Beyond them the oldest learned sampler's points go.
CHEAP_POINTS = 2**13  # At so few points, one more density takes little time.
DWARFED = 8  # At more, a blend that drew so many times fewer is not worth its density.
NOTICEABLE = 8  # Times the mean weight. So heavy a point outlives its source.
THINNED = 0.75  # Of a full store, what a thinning leaves, so that the next is not due at once.
EVEN_SHARE = 0.25  # Of the chance to outlast a thinning, beside the weight: light points show what a sampler wastes.
FEWEST_IN_TAIL = 8  # Points, for a tail index. It takes the root of their number if that is more.
INDEX_MARGIN = 1.5  # Standard errors of that index. To take a pole for a peak is the worse mistake.
MOST_OWN_SHARE = 0.9  # Of the density at a point. What the other sources make of less is noise.


@dataclass(frozen=True)
class Evaluations(Stored):
    """Points of the unit cube, with the integrand's values there."""

    u: Array  # (n, d)
    log_size: Array  # ln of the integrand's magnitude.
    values: Scaled | None  # Unless there are too many outputs for any surrogate.
    held_out: Array  # Whether each is kept back from fits, to judge them.

    @staticmethod
    def of(u: Array, log_size: Array, values: Scaled | None = None) -> "Evaluations":
        """Points of which none is kept back."""
        return Evaluations(np.asfortranarray(u), log_size, values, np.zeros(len(u), bool))

    def __len__(self) -> int:
        return len(self.u)

    def __getitem__(self, rows: Array | slice) -> "Evaluations":
        values = self.values and self.values[rows]
        return Evaluations(np.asfortranarray(self.u[rows]), self.log_size[rows], values, self.held_out[rows])

    @property
    def capacity(self) -> int:
        """How many points as wide as these a store holds."""
        width = self.u.shape[1] + (0 if self.values is None else self.values.data.shape[1])
        return max(min(STORE_NUMBERS // width, MOST_POINTS), FEWEST_STORED)

    @staticmethod
    def concatenate(parts: "list[Evaluations]") -> "Evaluations":
        # One layout, however the parts travelled, since it decides how later sums round.
        u = np.asfortranarray(np.concatenate([part.u.T for part in parts], axis=1).T)
        values = [part.values for part in parts if part.values is not None]
        return Evaluations(
            u,
            np.concatenate([part.log_size for part in parts]),
            Scaled.concatenate(values) if len(values) == len(parts) else None,
            np.concatenate([part.held_out for part in parts]),
        )


@dataclass(frozen=True)
class WeightedSample:
    """Some of the store's points. `log_volume` is ln of the part of the cube that each stands for."""

    points: PointSet
    log_size: Array
    log_volume: Array

    @property
    def log_w(self) -> Array:
        """ln of each point's part of the integral of |f|."""
        return self.log_size + self.log_volume

    @property
    def is_blank(self) -> bool:
        """Whether f is zero at every point."""
        return self.log_w.max(initial=-np.inf) == -np.inf

    def chi_square(self, log_q: Array) -> float:
        """The relative variance of |f| / q under a density q, given ln q at the points."""
        log_p = self.log_size - log_sum(self.log_w)
        ratio = np.exp(np.minimum(log_p - log_q, 300))
        # The first form sees what q wastes where no point lies. The second has no noise when q is nearly right.
        return float(max(normalised(self.log_w) @ ratio - 1, np.exp(log_q + self.log_volume) @ (ratio - 1) ** 2))


@dataclass
class Store(Stored):
    """Points with the key of each one's source, and the sources by key as (sampler, points drawn).

    Of a point whose key is negative, only the size is known.
    """

    points: Evaluations | None = None
    source: Array = field(default_factory=lambda: np.zeros(0, np.int64))
    log_density: Array = field(default_factory=lambda: np.zeros(0))  # ln Σ n_k q_k
    log_copies: Array = field(default_factory=lambda: np.zeros(0))  # ln of the points that each stands for, if thinned.
    sources: dict[int, tuple[Sampler, int]] = field(default_factory=dict)
    n_drawn: int = 0  # By all the sources that it has ever had.

    def __post_init__(self) -> None:
        # In a file the keys are strings, and the densities may be left out.
        self.sources = {int(key): (sampler, n) for key, (sampler, n) in self.sources.items()}
        if self.points is not None and len(self.log_density) < len(self.points):
            self.log_density = self.log_density_at(self.points.u)

    def __len__(self) -> int:
        return len(self.source)

    @property
    def sizes(self) -> Samples:
        """The points, with ln of the integrand's size at each."""
        assert self.points is not None
        return Samples(self.points.u, self.points.log_size)

    @property
    def log_volume(self) -> Array:
        """ln of the part of the cube that each point stands for."""
        return self.log_copies - self.log_density

    @property
    def log_w(self) -> Array:
        """ln of each point's part of the integral of |f|."""
        return self.log_volume if self.points is None else self.points.log_size + self.log_volume

    @property
    def effective_size(self) -> float:
        """The effective sample size of those weights, or 0 if they are all zero."""
        log_w = self.log_w
        return effective_size(normalised(log_w)) if len(self) and log_w.max() > -np.inf else 0.0

    def tail_index(self) -> float:
        """A high guess at that of |f| itself: Hill's estimate from the highest points, weighted by their volumes.

        It falls to 0 once the points have reached the top of a peak, and never does at a pole.
        """
        logs = self.sizes.log_size
        n_nonzero = int(np.count_nonzero(logs > -np.inf))
        if n_nonzero < 2 * FEWEST_IN_TAIL:
            return math.inf
        count = min(max(math.isqrt(n_nonzero), FEWEST_IN_TAIL), KEPT)
        rows = np.argsort(-logs, kind="stable")[: count + 1]
        index = normalised(self.log_volume[rows[:-1]]) @ (logs[rows[:-1]] - logs[rows[-1]])
        return float(index * (1 + INDEX_MARGIN / math.sqrt(count)))

    def log_density_at(self, u: Array) -> Array:
        """ln Σ n_k q_k over the sources, at points (n, d)."""
        points = PointSet(u)
        return log_sum(np.array([np.log(n) + sampler.log_density(points) for sampler, n in self.sources.values()]))

    def insert(self, key: int, sampler: Sampler, new: Evaluations, n_drawn: int) -> None:
        """Take points of a new or known source. If they are fewer than it drew, the rest count as zeros.

        Nothing is thinned or forgotten, so the caller must bound the store.
        """
        if self.points is not None and len(self):
            added = np.log(n_drawn) + sampler.log_density(PointSet(self.points.u))
            self.log_density = np.logaddexp(self.log_density, added)
        n_earlier = self.sources[key][1] if key in self.sources else 0
        self.sources[key] = sampler, n_earlier + n_drawn
        self.n_drawn += n_drawn
        if len(new):
            self.keep_extremes(key, new)

    def add(self, key: int, sampler: Sampler, new: Evaluations, n_drawn: int, rng: np.random.Generator) -> None:
        """`insert` the points, and bound the store: thin it, and forget old sources other than the first."""
        learned = [other for other in list(self.sources)[1:] if other != key]
        if len(self.sources) + (key not in self.sources) > MOST_SOURCES:
            self._forget(learned.pop(0))
        for other in learned[:-1]:
            old_sampler, n_old = self.sources[other]
            if isinstance(old_sampler, Blend) and n_drawn >= max(CHEAP_POINTS, DWARFED * n_old):
                self._forget(other)
        most = new.capacity
        left = int(THINNED * most)
        # Thinning the old points first saves the new sampler's density at those that go.
        self._thin(most - len(new), max(left - len(new), most - left), rng)
        self.insert(key, sampler, new, n_drawn)
        self._thin(most, left, rng)

    def keep_extremes(self, key: int, new: Evaluations, log_own: Array | float = -np.inf) -> None:
        """Take points without counting their sampler as a source. `log_own` is ln n q of that sampler at them."""
        self.log_density = np.append(self.log_density, np.logaddexp(self.log_density_at(new.u), log_own))
        self.points = new if self.points is None else Evaluations.concatenate([self.points, new])
        self.source = np.append(self.source, np.full(len(new), key))
        self.log_copies = np.append(self.log_copies, np.zeros(len(new)))

    def remove(self, key: int) -> None:
        """Drop a source and all of its points. The rest are weighted as if it had never drawn any."""
        del self.sources[key]
        if self.points is not None:
            self._keep(np.flatnonzero(self.source != key))
            self.log_density = self.log_density_at(self.points.u)

    def _forget(self, key: int) -> None:
        """Drop a source, but for those of its points that carry a noticeable part of the integral."""
        assert self.points is not None
        sampler, n = self.sources.pop(key)
        heavy = self.log_w > log_sum(self.log_w) - np.log(len(self) / NOTICEABLE)
        share = np.exp(np.log(n) + sampler.log_density(PointSet(self.points.u)) - self.log_density)
        self.log_density = self.log_density + np.where(heavy, 0, np.log1p(-np.minimum(share, 1 - 1e-9)))
        self._keep(np.flatnonzero((self.source != key) | heavy))

    def _keep(self, rows: Array) -> None:
        assert self.points is not None
        self.points = self.points[rows]
        self.source = self.source[rows]
        self.log_density = self.log_density[rows]
        self.log_copies = self.log_copies[rows]

    def _thin(self, most: int, count: int, rng: np.random.Generator) -> None:
        """Thin the store to about `count` points, if it has more than `most`."""
        if len(self) > max(most, count):
            rows, log_chance = self._thinned(np.arange(len(self)), count, rng)
            self._keep(rows)
            self.log_copies = self.log_copies - log_chance

    def _thinned(self, rows: Array, most: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """About `most` of the rows by systematic sampling, the heavy ones surely; and ln of each one's chance."""
        if len(rows) <= most:
            return rows, np.zeros(len(rows))
        log_w = self.log_w[rows]
        shares = (normalised(log_w) if log_w.max() > -np.inf else 0) + np.full(len(rows), EVEN_SHARE / len(rows))
        chance = most * shares / shares.sum()
        while chance.max() > 1:  # What a sure point cannot use goes to the others.
            is_sure = chance >= 1
            chance = np.where(is_sure, 1, shares * (most - is_sure.sum()) / shares[~is_sure].sum())
        kept = np.diff(np.floor(np.cumsum(chance) + rng.random()), prepend=0) > 0
        return rows[kept], np.log(chance[kept])

    def sample(self, held_out: bool | None, most: int, rng: np.random.Generator) -> WeightedSample:
        """About `most` of the points that are kept back, or of the others, or with None of all."""
        assert self.points is not None
        chosen = np.flatnonzero((self.points.held_out == held_out) | (held_out is None))
        rows, log_chance = self._thinned(chosen, most, rng)
        log_volume = self.log_volume[rows] - log_chance + np.log(len(self) / max(len(chosen), 1))
        return WeightedSample(PointSet(self.points.u.T[:, rows].T), self.points.log_size[rows], log_volume)

    def deviation_without(self, key: int, most: int, rng: np.random.Generator) -> float:
        """The relative standard deviation of a source's weighted values, as `most` of the other points show it."""
        assert self.points is not None
        sampler, n = self.sources[key]
        rows, log_chance = self._thinned(np.flatnonzero(self.source != key), most, rng)
        points = PointSet(self.points.u.T[:, rows].T)
        log_q = sampler.log_density(points)
        own = np.minimum(np.exp(np.log(n) + log_q - self.log_density[rows]), MOST_OWN_SHARE)
        sample = WeightedSample(points, self.points.log_size[rows], self.log_volume[rows] - log_chance - np.log1p(-own))
        return math.inf if sample.is_blank else math.sqrt(sample.chi_square(log_q))

    def unexplained(
        self, key: int, design: Design, n: int, largest: Scaled, rng: np.random.Generator
    ) -> tuple[Scaled, Scaled]:
        """The part of the integral that other sources found and n points of this design did not; and its largest term.

        It lies where a stored value, less the design's surrogate and over its density, is far above the `largest` that
        the design's own points gave.
        """
        rows = np.flatnonzero((self.source != key) & (self.source >= 0))
        nothing = replace(largest, data=np.zeros_like(largest.data))
        if self.points is None or self.points.values is None or not len(rows):
            return nothing, nothing
        rows, log_chance = self._thinned(rows, len(rows) if design.surrogate else CHEAP_POINTS, rng)
        u = self.points.u.T[:, rows].T
        residual = self.points.values[rows]
        if (surrogate := design.surrogate) is not None:
            residual = residual.plus(Scaled(-surrogate.evaluate(u), surrogate.integral.exponent))
        logs = residual.log()
        log_q = design.sampler.log_density(PointSet(u))
        beyond = logs - log_q[:, None] > largest.log() + np.log(2)
        log_density = np.logaddexp(self.log_density[rows], np.log(n) + log_q)
        terms = np.where(beyond, logs + (self.log_copies[rows] - log_chance - log_density)[:, None], -np.inf)
        return Scaled.exp(log_sum(terms)[None])[0], Scaled.exp(terms.max(axis=0)[None])[0]
