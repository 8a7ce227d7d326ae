"""Plain sampling with variance reduction. A pilot fixes every choice, and stays out of the estimate.

A draw is w f - b · (w c - μ): w is the weight of its bin, c the controls with their known means μ, and b their
least-squares slopes. Antithetic sampling averages that over the points v and 1 - v.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from distmc import checks
from distmc.batches.batch import Batch
from distmc.batches.draws import Draws, Ends, RunningMean
from distmc.batches.plan import Plan
from distmc.batches.solver import Solver, Work
from distmc.batches.summaries import DrawSums, PointValues, Summary
from distmc.methods.base import Method
from distmc.problem import techniques
from distmc.problem.combined import Combined
from distmc.problem.integrand import Problem
from distmc.samplers.base import Bins, Points, Sampler, Uniform
from distmc.statistics.moments import Moments, summarise
from distmc.statistics.scaled import EMPTY, Scaled, factor
from distmc.statistics.values import Values
from distmc.stopping.estimate import Estimate
from distmc.stored import Array

PILOT = 4096
PROOF_PILOT = 256  # And an eighth more for each control. A proof loses little by rough slopes.


@dataclass(frozen=True, kw_only=True)
class Reduction(Method):
    name: ClassVar[str] = "plain"
    proves: ClassVar[bool] = True
    antithetic: bool
    means: tuple[float, ...]
    ranges: tuple[tuple[float, float], ...]  # Of the controls, if all have one.
    bins: tuple[int, int] | None  # The axis, and how many.
    rewrites: tuple[str, ...]  # The techniques that change the function itself.
    batch_size: int | None

    @staticmethod
    def of(combined: Combined, dim: int, batch_size: int | None = None) -> "Reduction":
        chosen, bins = combined.chosen, None
        if binned := chosen.get(techniques.Binned):
            bins = checks.whole("axis", binned.axis, 0, dim - 1), checks.whole("bins", binned.bins, 2, 1024)
        rewrites = ("conditioning",) * (techniques.Conditioning in chosen)
        rewrites += ("common random numbers",) * (techniques.Difference in chosen or techniques.Sensitivity in chosen)
        antithetic = techniques.Antithetic in chosen
        ranges = tuple((low, high) for each in combined.ranges for low, high in each.T.tolist())
        return Reduction(
            antithetic=antithetic,
            ranges=ranges if np.isfinite(ranges).all() else (),
            means=tuple(combined.means),
            bins=bins,
            rewrites=rewrites,
            batch_size=batch_size,
        )

    def check(self, problem: Problem, max_evals: int) -> None:
        self.require(max_evals, 160 + 20 * len(self.means))

    def start(self, plan: Plan) -> Solver:
        plan.add(self.pilot(plan))
        return ReductionSolver(self, RunningMean.empty(plan.outputs), Moments.empty(1, 2 * plan.outputs))

    def pilot(self, plan: Plan) -> "PilotColumns":
        wanted = PROOF_PILOT + PROOF_PILOT // 8 * len(self.means) if plan.rules else PILOT
        size = min(plan.remaining // 10, max(wanted, 64 * self.bins[1] if self.bins else 0)) // 2 * 2
        every = self.batch_size and self.batch_size + self.batch_size % 2
        stream, sampler = plan.stream.child("pilot"), Uniform(plan.dim)
        return PilotColumns(start=0, stop=size, stream=stream, sampler=sampler, paired=self.antithetic, every=every)


@dataclass(frozen=True)
class ReducedSums(DrawSums):
    stages: Moments  # Of the single and the paired values, side by side.


@dataclass(frozen=True, kw_only=True)
class Columns(Draws):
    """Draws of the values and the controls. If paired, the second half of a batch mirrors the first."""

    is_pilot: ClassVar[bool] = False
    paired: bool
    slopes: Array | None = None
    means: Array | None = None
    ranges: Array | None = None  # Of the controls, as (2, k).
    exponent: Array | None = None  # The units of those three.

    @property
    def per_draw(self) -> int:
        return 1 + self.paired

    def ends(self, own: Ends) -> Ends:
        if self.ranges is None or self.slopes is None or self.exponent is None:
            return own
        shifts = (self.ranges - self.means)[:, :, None] * self.slopes
        shifts = shifts * factor(self.exponent[: len(own.low)], own.exponent)
        return Ends(own.low - shifts.max(axis=0).sum(axis=0), own.high - shifts.min(axis=0).sum(axis=0), own.exponent)

    @classmethod
    def evaluate(cls, problem: Problem, u: Array) -> Values:
        assert isinstance(problem.f, Combined)
        width = problem.signature.outputs * (3 if cls.is_pilot else 1) + len(problem.f.means)
        f, signature = partial(problem.f.columns, cls.is_pilot, problem.vectorized), problem.signature
        widened = replace(signature, shape=(width,), by_column=False, constant=None)
        wide = replace(problem, f=f, signature=widened, value_range=None)
        values = wide.evaluate(u)
        if problem.value_range is not None:
            own = values.raw[:, : signature.outputs]
            own[slice(0) if values.failed is None else values.failed] = problem.neutral
            problem.check(own, partial(problem.where, u))
        known = values.known_values  # A sampler's call gives other draws when it is paired or has controls.
        return replace(
            values,
            known_values=replace(known, raw=known.raw[:, : signature.outputs]) if known and not known.call else None,
        )

    def points(self) -> Points:
        v = self.stream.uniform(self.size // (1 + self.paired), self.sampler.inputs, self.start)
        return self.sampler.draw(np.asfortranarray(np.concatenate([v, 1 - v])) if self.paired else v)

    def corrected(self, columns: Scaled) -> tuple[Scaled, Array]:
        """The draws; and the single and the paired values, side by side."""
        assert self.slopes is not None and self.exponent is not None
        width, m = len(self.exponent), self.slopes.shape[1]
        single = Scaled(columns.data[:, :width], columns.exponent[:width]).at(self.exponent)
        draws = _pair(single) if self.paired else single
        corrected = Scaled.of(draws[:, :m] - (draws[:, m:] - self.means) @ self.slopes)
        stages = np.hstack([single[: len(draws), :m], draws[:, :m]])
        return corrected.shifted(self.exponent[:m]), stages

    def reduce(self, points: Points, values: Values) -> Summary:
        draws, stages = self.corrected(values.scaled(points.log_weight))
        return ReducedSums(*summarise(draws), draws if self.keep else None, summarise(Scaled.of(stages))[0])


@dataclass(frozen=True, kw_only=True)
class PilotColumns(Columns):
    is_pilot: ClassVar[bool] = True

    def reduce(self, points: Points, values: Values) -> PointValues:
        return PointValues(points.u, values.scaled())


def _pair(rows: Array) -> Array:
    return (rows[: len(rows) // 2] + rows[len(rows) // 2 :]) / 2


@dataclass
class ReductionSolver(Solver):
    """Each technique's ratio is the variance for one evaluation after it over that before it, in order."""

    method: Reduction
    mean: RunningMean
    stages: Moments
    pilot: list[tuple[Array, Scaled]] = field(default_factory=list)
    draws: Columns | None = None
    variances: Array | None = None  # The pilot's: of the values, of f's difference, and of its two sides apart.
    doubts: tuple[str, ...] = ()
    n_pilot: int = 0
    asked: int = 0

    def ask(self, plan: Plan) -> None:
        if self.draws is not None and (n := plan.remaining // 2 * 2):
            plan.add(replace(self.draws, start=self.asked, stop=self.asked + n))
            self.asked += n

    def tell(self, plan: Plan, batch: Batch, summary: PointValues | ReducedSums) -> Estimate | None:
        if isinstance(summary, PointValues):
            assert isinstance(batch, PilotColumns)
            self.pilot.append((summary.u, summary.values))
            if not plan.pending:
                self.learn(plan, batch, self.pilot)
            return None
        self.stages.absorb(summary.stages)
        estimate = self.mean.add(summary.moments, summary.tail, last=not plan.pending)
        if estimate is None:
            return None
        limit = 1.02 + 8 / math.sqrt(min(self.n_pilot, self.mean.tail.count))
        worse = [
            f"{name} made the variance {r:.2f} times larger: leave it out"
            for name, r in self.ratios().items()
            if r > limit
        ]
        return replace(estimate, cautions=(*self.doubts, *worse))

    def learn(self, plan: Plan, batch: PilotColumns, pilot: Sequence[tuple[Array, Scaled]]) -> None:
        method, m, k = self.method, plan.outputs, len(self.method.means)
        exponent = np.max([values.exponent for _, values in pilot], axis=0)
        exponent[m + k :] = np.tile(exponent[:m], 2)
        exponent[exponent == EMPTY] = 0
        parts = [values.at(exponent) for _, values in pilot]
        u, data = np.concatenate([u for u, _ in pilot]), np.concatenate(parts)
        up, down = np.split(data[:, m + k :], 2, axis=1)
        self.variances = np.array([data[:, :m].var(axis=0), (up - down).var(axis=0), up.var(axis=0) + down.var(axis=0)])
        claims = [("the conditional mean does not average to what f does", data[:, :m] - (up - down))]
        singles = data[:, m : m + k]
        sampler: Sampler = batch.sampler
        weight = np.ones((len(u), 1))
        if method.bins is not None:
            sampler = Bins.fit(plan.dim, *method.bins, u, np.abs(data[:, :m]).sum(axis=1))
            weight = sampler.weights(u)[:, None]
        elif method.antithetic:  # Pairing removes what is linear, so the slopes that suit pairs are others.
            data, weight = np.concatenate([_pair(part) for part in parts]), weight[::2]
        # Least squares under the sampler to come, in which a pilot point counts for 1 / weight.
        centred = (data[:, : m + k] * weight - data[:, : m + k].mean(axis=0)) / np.sqrt(weight)
        useful = np.linalg.norm(centred[:, m:], axis=0) > 1e-9 * np.linalg.norm(data[:, m : m + k], axis=0)
        slopes = np.linalg.lstsq(centred[:, m:] * useful, centred[:, :m], rcond=1e-10)[0]
        volume, exponent = plan.problem.domain.volume, exponent[: m + k]
        means = Scaled(np.array(method.means) / volume.data, -volume.exponent).at(exponent[m:])
        claims.append(
            ("a control does not have its given mean, which must be its integral over the domain", singles - means)
        )
        # Only a gross mismatch: a skewed control's small pilot can be many standard errors off.
        self.doubts = tuple(
            text
            for text, gaps in claims
            if (np.abs(gaps.mean(axis=0)) > 10 * gaps.std(axis=0) / len(u) ** 0.5 + 1e-9 * np.abs(data).mean()).any()
        )
        self.freeze(plan, sampler=sampler, slopes=slopes, means=means, exponent=exponent)
        self.n_pilot, self.pilot = len(u), []

    def freeze(self, plan: Plan, **choices: Any) -> None:
        choices["stream"] = plan.stream.child("reduced")
        if self.method.ranges:
            ranges = np.array(self.method.ranges).T
            choices["ranges"] = Scaled(ranges, np.zeros(1)).at(choices["exponent"][plan.outputs :])
        self.draws = Columns(**vars(self.method.pilot(plan)) | choices)

    def ratios(self) -> dict[str, float]:
        if self.variances is None or self.draws is None or self.draws.exponent is None or not self.mean.tail.count:
            return {}
        method, (values, difference, apart) = self.method, self.variances
        single, paired = np.split(
            Scaled(self.stages.variance[0], 2 * np.maximum(self.stages.exponent, -2000)).plain(), 2
        )
        moments = self.mean.moments
        final = Scaled(
            moments.variance[0], 2 * np.maximum(moments.exponent - self.draws.exponent[: len(values)], -2000)
        ).plain()
        steps = {
            "common random numbers": ("common random numbers" in method.rewrites, difference, apart),
            "conditioning": ("conditioning" in method.rewrites, values, difference),
            "binned": (method.bins, single, values),
            "antithetic": (method.antithetic, 2 * paired, single),
            "controls": (method.means, final, paired),
        }
        with np.errstate(over="ignore"):
            return {
                name: float(np.max(after / np.maximum(before, 1e-300)))
                for name, (used, after, before) in steps.items()
                if used
            }

    def n_needed(self, plan: Plan) -> int:
        return plan.pending if self.draws is None else 0

    def portable(self, plan: Plan) -> Work:
        if self.draws is None:
            return {"pilot": self.pilot}
        draws = self.draws
        bins = draws.sampler.probability if isinstance(draws.sampler, Bins) else None
        choices = {"bins": bins, "slopes": draws.slopes, "means": draws.means, "exponent": draws.exponent}
        measured = {"n_pilot": self.n_pilot, "variances": self.variances, "stages": self.stages, "doubts": self.doubts}
        return {"draws": self.mean} | choices | measured

    def restore(self, plan: Plan, work: Work) -> None:
        if "pilot" in work:
            self.pilot, rest = work["pilot"], self.method.pilot(plan)
            plan.add(replace(rest, stop=max(rest.stop - sum(len(u) for u, _ in self.pilot), 2)))
            return
        bins = self.method.bins
        sampler = Uniform(plan.dim) if bins is None else Bins(plan.dim, bins[0], work["bins"])
        self.freeze(plan, sampler=sampler, slopes=work["slopes"], means=work["means"], exponent=work["exponent"])
        self.mean, self.stages, self.doubts = work["draws"], work["stages"], tuple(work["doubts"])
        self.n_pilot, self.variances = work["n_pilot"], work["variances"]
        self.asked = self.mean.tail.count * (1 + self.method.antithetic)

    def details(self) -> dict[str, Any]:
        return {"variance_ratios": self.ratios()}
