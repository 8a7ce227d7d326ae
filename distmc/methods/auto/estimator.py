"""One design's estimate: a few extensible Sobol' replicates, with a control variate if one helps."""

from dataclasses import dataclass, field, replace
from itertools import groupby, zip_longest

import numpy as np

from distmc.adapt.store import MOST_STORED_OUTPUTS, STORE_NUMBERS, Evaluations
from distmc.batches.batch import PointBatch
from distmc.batches.plan import Plan, ceil_pow2, floor_pow2
from distmc.batches.replicates import Design, ReplicateBatch, Samples
from distmc.batches.summaries import Sums
from distmc.methods.auto import controls, settings
from distmc.methods.auto.blocks import BINS, Blocks, Spread, summarise_bins
from distmc.methods.auto.candidates.table import NO_MAP
from distmc.methods.auto.controls import Control
from distmc.samplers.base import Points, PointSet
from distmc.sequences import quasirandom
from distmc.sequences.streams import Stream
from distmc.statistics.scaled import Scaled, factor
from distmc.statistics.values import Values
from distmc.stopping.estimate import Estimate
from distmc.stopping.heavy_tails import HEAVY, terms_beyond, unseen_terms
from distmc.stored import Array, Stored
from distmc.surrogates.polynomials import CheckedRule
from distmc.surrogates.regression import Allowance

LEAST_FIT_SECONDS = 0.03  # No regression can be tried in less.
LONGEST_TRAINED = 2**13  # The points of a replicate that controls are fitted to, at most.
WORTH_REFITTING = 1.4  # The growth of the replicates after which controls are fitted again.
CORRELATION = 0.2  # What cross-fitting adds to the variance, if every point has trained.
ROUNDING = 2.0**-50  # Of a value's deviation: an error that cannot be averaged away.
REFUTED = 4  # Standard errors. Residuals whose mean is so far from zero speak against a rule.
HELD_OUT = settings.REPLICATES  # One point in so many is kept back from fits: one whole replicate of a usual round.


@dataclass(frozen=True)
class BlockSums(Sums):
    """The sums of a batch's weighted values, for each block of each replicate."""

    corrected: Sums | None  # The same after the control variates, if the batch had any.
    weighted: Scaled | None  # The weighted values themselves, if controls may be fitted to them.
    points: Evaluations  # All of them for the store, or only that of the largest term.


@dataclass(frozen=True, kw_only=True)
class BlockBatch(ReplicateBatch):
    """A range of some replicates, summed in blocks."""

    width: int  # Of a block.
    log_scale: Array | None = None
    controls: tuple[Control, ...] = ()  # One for each replicate. Further replicates take the first.
    trains: bool = False  # Whether to return the weighted values.
    stores: bool = False  # Whether to return all the points.
    held_from: int | None = None  # Where the held-out points of each replicate begin, unless whole replicates are.

    def reduce(self, points: Points, values: Values) -> BlockSums:
        weighted = self.design.residuals(points, values)
        size = min(self.width, self.n)
        counts = np.full(self.size // size, size)
        corrected = Sums(*summarise_bins(self._corrected(weighted), counts)) if self.controls else None
        moments, tail = summarise_bins(weighted, counts)
        tail = self.scored(tail, points, values, weighted)
        kept = self._kept(points, values, weighted)
        return BlockSums(moments, tail, corrected, weighted if self.trains else None, kept)

    def _corrected(self, weighted: Scaled) -> Scaled:
        uniform = self.uniform()
        parts = []
        for k in range(self.count):
            rows = slice(k * self.n, (k + 1) * self.n)
            parts.append(_control_of(self.controls, self.first + k).correct(PointSet(uniform[rows]), weighted[rows]))
        return Scaled.concatenate(parts)

    def held_out(self) -> Array:
        """Which points are kept back for judging: the same share of every round, so that they follow its density."""
        if self.held_from is None:
            replicates = np.arange(self.first, self.first + self.count)
            return np.repeat(replicates % HELD_OUT == HELD_OUT - 1, self.n)
        return np.tile(np.arange(self.start, self.start + self.n) >= self.held_from, self.count)

    def _kept(self, points: Points, values: Values, weighted: Scaled) -> Evaluations:
        u = points.u
        held_out = self.held_out()
        rows = None
        if not self.stores:
            rows = np.abs(weighted.data[:, 0]).argmax(axis=0, keepdims=True)
        elif points.log_weight is not None and (points.log_weight == -np.inf).any():
            rows = points.log_weight != -np.inf
        if rows is not None:
            u, held_out, values = u[rows], held_out[rows], values[rows]
        scaled = values.scaled() if values.raw.shape[1] <= MOST_STORED_OUTPUTS else None
        return Evaluations(u, Samples.of(u, values, self.log_scale).log_size, scaled, held_out)


def _control_of(fitted: tuple[Control, ...], replicate: int) -> Control:
    """A replicate that began after the fit has trained none of the controls, so it may take any."""
    return fitted[replicate if replicate < len(fitted) else 0]


@dataclass
class Estimator(Stored):
    """The replicates grow in rounds. A round's points may be asked for before the last round has ended."""

    key: int  # Its own among the run's estimators, and its points' source in the store.
    name: str  # Of its design.
    design: Design
    stream: Stream
    raw: Blocks
    n_before: int = 0  # The run's evaluations when it began.
    trainable: int = 0  # Up to this length of a replicate the weighted values are kept, and controls may change.
    planned: list[list[int]] = field(default_factory=list)  # The replicates' lengths after each pending round.
    recorded: Estimate | None = None  # At the end of its last round, checked against the store.
    values: list[list[Scaled]] = field(default_factory=list)  # Each replicate's weighted values, in parts.
    control_name: str | None = None
    controls: tuple[Control, ...] = ()
    corrected: Blocks | None = None
    n_fitted: int = 0  # Its size when controls were last tried.
    unstored: list[Evaluations] = field(default_factory=list)  # The round's points so far, if the store gets them all.
    extremes: list[Evaluations] = field(default_factory=list)  # Otherwise the heaviest of each batch.

    @staticmethod
    def of(plan: Plan, key: int, name: str, design: Design, is_smooth: bool) -> "Estimator":
        """New replicates. They get controls only if the design `is_smooth`, and the run has the time for a fit."""
        has_time = settings.overhead(plan) * plan.max_evals >= LEAST_FIT_SECONDS
        trainable = 0
        if is_smooth and has_time and plan.outputs <= controls.MOST_OUTPUTS:
            trainable = floor_pow2(min(LONGEST_TRAINED, STORE_NUMBERS / settings.REPLICATES / plan.dim))
        stream = plan.stream.child("auto", key)
        return Estimator(key, name, design, stream, Blocks.empty(plan.outputs), plan.spent, trainable)

    @property
    def size(self) -> int:
        """The points that have come."""
        return self.raw.tail.count

    @property
    def asked(self) -> list[int]:
        """The replicates' lengths once every pending round has ended."""
        return self.planned[-1] if self.planned else self.raw.lengths

    def extended(self, lengths: list[int], stores: bool, log_scale: Array | None) -> list[BlockBatch]:
        """Plan a round that brings the replicates to at least these lengths. Returns the batches to ask for."""
        ranges = [(start, max(start, stop)) for start, stop in zip_longest(self.asked, lengths, fillvalue=0)]
        self.planned.append([stop for _, stop in ranges])
        width = max(ceil_pow2(max(self.asked)) // BINS, 1)
        batches = []
        first = 0
        for (start, stop), equals in groupby(ranges):
            count = len(list(equals))
            while start < stop:
                n = min(start & -start or stop, floor_pow2(stop - start))  # It must begin at a multiple of its length.
                trains = start + n <= self.trainable
                batches.append(
                    BlockBatch(
                        tag=self.key,
                        design=self.design,
                        stream=self.stream,
                        first=first,
                        count=count,
                        start=start,
                        n=n,
                        width=width,
                        log_scale=log_scale,
                        controls=() if trains else self.controls,
                        trains=trains,
                        stores=stores,
                        held_from=start + n - n // HELD_OUT if count % HELD_OUT else None,
                    )
                )
                start += n
            first += count
        return batches

    def further(self, n_doublings: int) -> list[PointBatch]:
        """The points by which the replicates would double so many times, after the rounds that are pending."""
        same = replace(self, planned=list(self.planned))
        lengths = [[ceil_pow2(max(self.asked)) << k] * settings.REPLICATES for k in range(n_doublings + 1)]
        return [batch for each in lengths for batch in same.extended(each, stores=False, log_scale=None)]

    def tell(self, batch: BlockBatch, sums: BlockSums) -> bool:
        """Take a batch. Returns whether it ends a round."""
        if batch.stores:
            self.unstored.append(sums.points)
        else:
            self.extremes.append(sums.points)
        self.values += [[] for _ in range(batch.first + batch.count - len(self.values))]
        if sums.weighted is not None:
            for k in range(batch.count):
                self.values[batch.first + k].append(sums.weighted[k * batch.n : (k + 1) * batch.n])
        n_blocks = len(sums.moments.count) // batch.count
        replicates = np.repeat(np.arange(batch.first, batch.first + batch.count), n_blocks)
        starts = np.tile(batch.start + np.arange(n_blocks) * (batch.n // n_blocks), batch.count)
        self.raw.add(replicates, starts, sums.moments, sums.tail)
        if sums.corrected is not None and self.corrected is not None:
            self.corrected.add(replicates, starts, sums.corrected.moments, sums.corrected.tail)
        if self.size < sum(self.planned[0]):
            return False
        del self.planned[0]
        return True

    def update_controls(self, plan: Plan, seconds: float) -> None:
        """At the end of a round: fit controls again if the replicates have grown enough, and apply them."""
        if self.size < WORTH_REFITTING * self.n_fitted or not self.fit_controls(plan, seconds):
            self.apply_controls(plan)

    def fit_controls(self, plan: Plan, seconds: float) -> bool:
        """Fit and apply controls, if that much time allows and all the values were kept. Returns whether it tried."""
        if seconds < LEAST_FIT_SECONDS or max(self.raw.lengths) > self.trainable or len(self.values) < 2:
            return False
        self.n_fitted = self.size
        allowance = Allowance(seconds, settings.overhead(plan) / 2, self.stream.generator("controls", self.size))
        found = controls.cross_fit(*self._kept_values(), allowance, plan.map)
        self.control_name, self.controls = (found[0], tuple(found[1])) if found else (None, ())
        self.apply_controls(plan)
        return True

    def _kept_values(self) -> tuple[list[Array], list[Scaled]]:
        """Each replicate's uniform numbers, and its weighted values."""
        values = [Scaled.concatenate(parts) for parts in self.values]
        return [self._uniform(k, len(part.data)) for k, part in enumerate(values)], values

    def apply_controls(self, plan: Plan) -> None:
        """Correct the kept values. Beyond the trainable length, the batches correct their own."""
        if max(self.raw.lengths) > self.trainable:
            return
        if not self.controls:
            self.corrected = None
            return
        self.corrected = Blocks.empty(plan.outputs)
        for k, (uniform, part) in enumerate(zip(*self._kept_values(), strict=True)):
            corrected = _control_of(self.controls, k).correct(PointSet(uniform), part)
            starts = np.arange(0, len(uniform), self.raw.width)
            moments, tail = summarise_bins(corrected, np.diff(starts, append=len(uniform)))
            self.corrected.add(np.full(len(starts), k), starts, moments, tail)

    def _uniform(self, replicate: int, n: int) -> Array:
        """The first n uniform numbers behind a replicate's points."""
        which = range(replicate, replicate + 1)
        inputs = self.design.sampler.inputs
        return quasirandom.draw(self.design.sequence, self.stream, which, inputs, 0, ceil_pow2(n))[:n]

    @property
    def uses_control(self) -> bool:
        return self.size > 0 and self.best()[0] is not self.raw

    def best(self) -> tuple[Blocks, Spread]:
        """The blocks with or without the controls, whichever have the smaller error, and their mean and error."""
        plain = self.raw.spread
        if self.corrected is None or self.corrected.tail.count < self.size:
            return self.raw, plain
        spread = self.corrected.spread
        exponent = self.corrected.moments.exponent
        # Replicates that trained each other's controls are correlated, by an amount that their spread cannot show.
        error = spread.standard_error * np.sqrt(1 + CORRELATION * self.n_fitted / self.size)
        of_means = [control.regression.mean_error * control.scale.at(exponent) for control in self.controls]
        error = np.hypot(error, np.linalg.norm(of_means, axis=0) / len(of_means))
        shift = factor(exponent, self.raw.moments.exponent)
        if np.sum(np.log(np.maximum(error * shift, 1e-150) / np.maximum(plain.standard_error, 1e-150))) >= 0:
            return self.raw, plain
        return self.corrected, spread._replace(standard_error=error)

    def rule_error(self) -> Array | None:
        """The error that a rule's nodes suggest, in the units of the blocks, if its own integral is the answer.

        It is so if the residuals' mean is no more than noise, so that correcting by that would only add to the error.
        """
        rule = self.design.surrogate
        if not isinstance(rule, CheckedRule) or not self.size:
            return None
        spread = self.raw.spread
        with np.errstate(over="ignore"):
            error = Scaled(rule.error, rule.integral.exponent).at(self.raw.moments.exponent)
        is_borne_out = np.abs(spread.value) <= REFUTED * spread.standard_error + error
        is_finer = error < settings.ERRORS_A_DEVIATION * spread.standard_error
        return error if (is_borne_out & is_finer).all() else None

    def estimate(self, index_of_f: Array | None = None) -> Estimate:
        """The estimate from its own points. `index_of_f` is the tail index of f's own values, if that is known."""
        blocks, spread = self.best()
        exponent = blocks.moments.exponent
        value = spread.value
        error = np.maximum(spread.standard_error, ROUNDING * spread.deviation)
        # Replicates of a step agree exactly, though each may be off by a point.
        n_terms = np.maximum(unseen_terms(blocks.tail), error <= 2 * ROUNDING * spread.deviation)
        if index_of_f is not None and index_of_f.max() >= HEAVY:  # A fitted sampler's own tail does not show it yet.
            n_terms = np.maximum(n_terms, terms_beyond(index_of_f))
        bias = n_terms * blocks.largest() / self.size
        if blocks is not self.raw:  # A control may fit every point on the flank of a pole, and lack all beyond them.
            index = index_of_f if index_of_f is not None and self.name == NO_MAP else self.raw.tail.index()
            beyond = terms_beyond(index) * self.raw.largest() / self.size
            bias = np.maximum(bias, beyond * factor(self.raw.moments.exponent, exponent))
        if (of_rule := self.rule_error()) is not None:
            # The gaps between nodes miss a faint kink. So what the check has seen counts too, with half of its noise.
            bias = np.abs(value)
            value = np.zeros_like(value)
            error = of_rule / settings.ERRORS_A_DEVIATION + error / 2
        if (surrogate := self.design.surrogate) is not None:
            total = Scaled(value, exponent).plus(surrogate.integral)
            shrink = factor(exponent, total.exponent)
            value = total.data
            exponent = total.exponent
            error = error * shrink
            of_surrogate = Scaled(surrogate.bias, surrogate.integral.exponent).at(exponent) + 1e-13 * np.abs(value)
            bias = bias * shrink + of_surrogate
        # What a control leaves has a long tail even when the integrand has none. That is no cause for a warning.
        tail = min(self.raw.tail, blocks.tail, key=lambda tail: float(tail.index().max()))
        tail = replace(tail, filled=self.raw.tail.filled, reservoir=self.raw.tail.reservoir).times(1 / self.size)
        return Estimate(value, error, exponent, spread.dof, tail=tail, bias=bias, correlation=spread.correlation)
