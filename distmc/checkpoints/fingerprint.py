"""A few values of the user's function, by which a checkpoint knows it."""

from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np

from distmc.batches.batch import PointBatch, Reply
from distmc.errors import InputError
from distmc.problem.answers import show
from distmc.problem.integrand import Problem
from distmc.problem.sampler import SamplerProblem
from distmc.samplers.base import Points
from distmc.statistics.values import KnownValues, Values
from distmc.stored import Array, Stored

MOST_POINTS = 16
DISCRETE_DRAWS = 256  # Eight hits or misses would often be the same under another probability.
MOST_NOISE = 6  # Times the difference of two calls. On eight points, even noise exceeds it about once in 10,000.


@dataclass
class Fingerprint(Stored):
    """Points are evenly spread over the run, so that some were drawn to the integrand's features."""

    points: list[KnownValues] = field(default_factory=list)
    calls: dict[str, KnownValues] = field(default_factory=dict)  # One whole call of each sampler.
    n_offered: int = 0
    stride: int = 1

    @property
    def known(self) -> list[KnownValues]:
        return [*self.points, *self.calls.values()]

    def offer(self, new: KnownValues | None) -> None:
        if new is not None and new.call:
            old = self.calls.setdefault(new.call, new)
            if len(old.raw) < min(len(new.raw), DISCRETE_DRAWS) and len(np.unique(old.raw)) < old.raw.size:
                self.calls[new.call] = new
        elif new is not None:
            if self.n_offered % self.stride == 0:
                self.points.append(new)
            self.n_offered += 1
            if sum(len(known.u) for known in self.points) > MOST_POINTS:
                self.points, self.stride = self.points[::2], 2 * self.stride


@dataclass(frozen=True, kw_only=True)
class Recheck(PointBatch):
    """Evaluates the known points again. Its summary is their values now, and NaN for any that failed."""

    known: list[KnownValues]
    source: str  # The file or folder that holds them.
    has_helpers: bool = False  # Whether the columns of controls follow the function's own.
    earlier: Array | None = None  # The summary of a first try, which differed.

    @property
    def size(self) -> int:
        return sum(len(part.u) for part in self.known)

    def points(self) -> Points:
        return Points(np.concatenate([part.u for part in self.known]))

    def reduce(self, points: Points, values: Values) -> Array:
        return values.raw if values.failed is None else np.where(values.failed[:, None], np.nan, values.raw)

    def run(self, problem: Problem) -> Reply:
        if not isinstance(problem, SamplerProblem):
            return super().run(problem)
        calls = [(problem.core() if part.call == "core" else problem).evaluate(part.u) for part in self.known]
        return Reply(np.concatenate([values.raw for values in calls]), self.size)

    def verify(self, now: Array, name: str) -> "Recheck | None":
        """Rounding may differ with the machine and the length of the call, and a noisy function by its noise.

        Anything more is another function. Returns a second try if the noise has yet to be measured.
        """
        then = np.concatenate([part.raw for part in self.known])
        then = then[:, : now.shape[1]] if self.has_helpers else then
        if then.shape != now.shape:
            raise self.refusal(f"{name} had {then.shape[1]} outputs and now has {now.shape[1]}")
        with np.errstate(invalid="ignore"):
            size, spread = np.abs(then), np.abs(then - then[0]).max(axis=0)
            same = (now == then) | (np.abs(now - then) <= 1e-6 * np.fmin(size, spread) + 1e-12 * size)
        same = (same & (np.isinf(now) == np.isinf(then))) | (np.isnan(now) & ~np.isnan(now).all())
        if same.all() or (self.earlier is not None and _is_noise(then, self.earlier, now)):
            return None
        if self.earlier is None and not self.known[0].call:  # A sampler's noise comes from its generator.
            return replace(self, earlier=now)
        row, column = np.argwhere(~same)[0]
        call, u = [(part.call, u) for part in self.known for u in part.u][row]
        what = f"a draw of {call} from the same generator" if call else f"at {show(u)} of the unit cube, {name}"
        raise self.refusal(f"{what} was {then[row, column]} and is now {now[row, column]}")

    def refusal(self, finding: str) -> InputError:
        return InputError(
            f"{self.source} belongs to another function: {finding}. Name another, or pass force_resume=True"
        )


@dataclass(frozen=True, kw_only=True)
class OwnRecheck(Recheck):
    """For values as the function itself gave them."""

    adaptive: ClassVar[bool] = False

    @classmethod
    def evaluate(cls, problem: Problem, u: Array) -> Values:
        answers, _ = problem.answers(u)
        return Values(np.full((len(u), problem.signature.outputs), np.nan) if answers.all_failed else answers.values)


def _is_noise(then: Array, first: Array, second: Array) -> bool:
    """Whether two new values differ from each other about as much as from the stored one."""
    with np.errstate(invalid="ignore", over="ignore"):
        change, noise = np.abs(then - (first + second) / 2), np.abs(first - second)
        rows = np.isfinite(change) & np.isfinite(noise)
        change, noise = (np.where(rows, part, 0).sum(axis=0) for part in (change, noise))
    return bool(
        noise.any() and (change <= MOST_NOISE * noise + 1e-6 * np.abs(np.where(rows, then, 0)).sum(axis=0)).all()
    )
