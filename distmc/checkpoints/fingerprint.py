"""A few values of the user's function, by which a checkpoint knows it."""

from dataclasses import dataclass, field

import numpy as np

from distmc.batches.batch import PointBatch, Reply
from distmc.errors import InputError
from distmc.problem.integrand import Problem, show
from distmc.problem.sampler import SamplerProblem
from distmc.samplers.base import Points
from distmc.statistics.values import KnownValues, Values
from distmc.stored import Array, Stored

MOST_POINTS = 16
DISCRETE_DRAWS = 256  # Eight hits or misses would often be the same under another probability.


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
    """Evaluates the known points again. Its summary is their values now."""

    known: list[KnownValues]

    @property
    def size(self) -> int:
        return sum(len(part.u) for part in self.known)

    def points(self) -> Points:
        return Points(np.concatenate([part.u for part in self.known]))

    def reduce(self, points: Points, values: Values) -> Array:
        return values.raw

    def run(self, problem: Problem) -> Reply:
        if not isinstance(problem, SamplerProblem):
            return super().run(problem)
        calls = [(problem.core() if part.call == "core" else problem).evaluate(part.u) for part in self.known]
        return Reply(np.concatenate([values.raw for values in calls]), self.size)

    def verify(self, now: Array, name: str, path: object) -> None:
        """Rounding may differ with the machine and the length of the call. Anything more is another function."""
        then = np.concatenate([part.raw for part in self.known])
        with np.errstate(invalid="ignore"):
            size, spread = np.abs(then), np.abs(then - then[0]).max(axis=0)
            same = (now == then) | (np.abs(now - then) <= 1e-6 * np.fmin(size, spread) + 1e-12 * size)
        same &= np.isinf(now) == np.isinf(then)
        if not same.all():
            row, column = np.argwhere(~same)[0]
            call, u = [(part.call, u) for part in self.known for u in part.u][row]
            what = f"a draw of {call} from the same generator" if call else f"at {show(u)} of the unit cube, {name}"
            raise InputError(
                f"{path} belongs to another function: {what} was {then[row, column]} and is now {now[row, column]}. "
                "Name another file, or pass force_resume=True"
            )
