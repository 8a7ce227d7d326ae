"""A look along lines towards the faces and corners, for mass that is too near them for samples to meet.

A layer shows as values that rise steeply towards a face and then level off, which a singularity's do not. On an
infinite axis a scale far from 1 is such a layer, at one end or at the origin. A few points on each line show which
lines deserve a point at every factor of ten.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from distmc.batches.batch import PointBatch, Reply
from distmc.batches.plan import Plan
from distmc.problem.distributions import Distributions
from distmc.problem.domain import Box, Domain, unbounded
from distmc.problem.grid import Grid
from distmc.problem.integrand import Problem
from distmc.problem.stretch import Stretch, infinite_axes, placed
from distmc.samplers.base import Points
from distmc.sequences.streams import Stream
from distmc.statistics.values import Values
from distmc.statistics.weights import log_sum
from distmc.stored import Array, Stored

LOW, HIGH, ORIGIN = 1, 2, 3
CODE = 1000  # A coordinate is u - 1, or else minus the sum of CODE times its side, and its depth in powers of ten.
N_TYPICAL, MOST_OUTPUTS, MOST_CORNERS, MOST_FOLLOWED = 4, 1024, 8, 8
MOST_TYPICAL = 512
DEEPEST, DEEP_STEP = 56, 2  # Powers of ten; and the step from 16 on.
NUDGES, ROUGH = (0, 3.7e-4, 1e-3), 0.012  # Of the depth; and the change of ln f that those may bring.
OFFSET = 0.137  # Of the depth, so that no point lies at a round number, where f may jump.
NEGLIGIBLE = math.log(1e-5)  # Of a typical value, as a layer's mass.
HIGH_ENOUGH = math.log(10) - NEGLIGIBLE  # A lower layer matters only if it is wide enough for samples to meet.
# Powers of the volume by which values rise: in a layer, beyond it, and in one that lies on a singularity.
STEEP, LEVEL, STEEPER = 0.65, 0.1, 1.15


class _Approach(Domain):
    """Reads those coordinates."""

    def __init__(self, inner: Domain) -> None:
        self.inner, self.dim = inner, inner.dim

    def map(self, u: Array) -> tuple[Array, Array | None]:
        side, distance = -u // CODE, 10.0 ** -(-u % CODE)
        v, far = np.select([side == LOW, side == HIGH], [distance, 1 - distance], np.clip(u + 1, 0.01, 1)), {}
        for axis in infinite_axes(self.inner):
            box: Any = self.inner
            sides, gap = side[:, axis], distance[:, axis]
            end = np.select([sides == LOW, sides == HIGH], [box.low[axis], box.high[axis]], 0.0)
            start = sum(limit for limit in (box.low[axis], box.high[axis]) if math.isfinite(limit))
            x = np.where(np.isinf(end), start + np.sign(end) / gap, end + np.where(sides == HIGH, -gap, gap))
            usual = unbounded(np.clip(v[:, axis], 0.01, 0.99), box.low[axis], box.high[axis])
            far[axis] = np.where(sides, x, usual[0]), np.where(sides, np.where(np.isinf(end), gap**-2, 1), usual[1])
        return placed(self.inner, v, far)


@dataclass(frozen=True)
class Line(Stored):
    sides: Array  # For each axis, or 0 if it stays.
    depths: Array  # Minus the decimal logarithms of the distances.

    @property
    def log_volumes(self) -> Array:
        return -math.log(10) * np.count_nonzero(self.sides) * self.depths

    def codes(self, base: Array) -> Array:
        return np.where(self.sides, -(CODE * self.sides + self.depths[:, None]), base)

    def rises(self, logs: Array) -> Array:
        with np.errstate(invalid="ignore"):
            return np.nan_to_num(np.diff(logs, axis=0) / -np.diff(self.log_volumes)[:, None], posinf=9, neginf=-9)

    def suspicion(self, logs: Array, least: Array) -> float:
        """By how much a layer's mass could exceed the least that matters, as a logarithm."""
        rises = self.rises(logs)
        steepest = rises.max(axis=0)
        is_power = (steepest < 0.98) & (
            (np.ptp(rises, axis=0) < 0.03) | ((steepest < 0.12) & (rises.min(axis=0) > 0.02))
        )
        is_higher = logs[1:] > np.maximum(logs[0] + math.log(2), least + HIGH_ENOUGH)
        return float(np.max(logs[1:] + self.log_volumes[:-1, None] - least, where=is_higher & ~is_power, initial=-1))

    def layer(self, logs: Array, least: Array, deepest: float) -> float | None:
        """The depth of the thinnest."""
        rises, masses = self.rises(logs), logs + self.log_volumes[:, None]
        levels_off = np.minimum.accumulate(rises[::-1])[::-1] < LEVEL
        ends = masses[-1] < masses[1:] - math.log(100)
        found = ((rises > STEEP) & levels_off) | ((rises > STEEPER) & ends)
        # It may level off only where rounding has ended the line.
        found[-2:] |= (rises[-2:] > STEEPER) & (rises[0] < LEVEL) & (self.depths[-1] > deepest - 1)
        rows = np.flatnonzero((found & (masses[1:] > least) & (logs.max(axis=0) > least + HIGH_ENOUGH)).any(axis=1))
        return float(self.depths[rows[-1] + 1]) if len(rows) else None


def _is_far(domain: Domain, axis: int, side: int) -> bool:
    return isinstance(domain, Box) and side != ORIGIN and math.isinf((domain.low, domain.high)[side - 1][axis])


def _deepest(domain: Domain, sides: Array) -> float:
    """Where rounding would begin to shape the values."""
    margins, depths = domain.margins(), []
    for axis, side in ((axis, side) for axis, side in enumerate(sides.tolist()) if side):
        if isinstance(domain, Box) and axis in infinite_axes(domain):
            end = 0.0 if side == ORIGIN or _is_far(domain, axis, side) else (domain.low, domain.high)[side - 1][axis]
            depths.append(-math.log10(abs(end) * 2.0**-41 + 10.0**-DEEPEST))
        else:
            depths.append(-math.log10(margins[side - 1, axis]))
    return min(*depths, DEEPEST)


def _coarse(domain: Domain, sides: Array) -> Line:
    count, deepest = int(np.count_nonzero(sides)), _deepest(domain, sides)
    is_far = any(side and _is_far(domain, axis, side) for axis, side in enumerate(sides.tolist()))
    depths = [
        max(3 / count, 1),
        max(6 / count, 2.5),
        5 if count > 1 else 6,
        8 if is_far else 10,
        *[30] * (deepest > 11 and not is_far and count == 1),
    ]
    return Line(sides, np.unique(np.minimum(depths, deepest)))


def _fine(domain: Domain, coarse: Line, goes_on: bool) -> Line:
    shallow = np.arange(coarse.depths[0], 16, 1 / min(int(np.count_nonzero(coarse.sides)), 2))
    depths = np.concatenate([shallow, np.arange(16, DEEPEST + 1, DEEP_STEP)[: 99 * goes_on]]) - OFFSET
    return Line(coarse.sides, depths[depths <= _deepest(domain, coarse.sides)])


def _lines(domain: Domain, most: int) -> list[Line]:
    """To every face and some corners, or to the faces alone, within so many points."""
    if 8 * domain.dim > most:
        return []
    ends = [[side for side in (LOW, HIGH) if not _is_far(domain, axis, side)] or [ORIGIN] for axis in range(domain.dim)]
    faces = [
        side * np.eye(domain.dim, dtype=int)[axis]
        for axis, own in enumerate(ends)
        for side in sorted({LOW, HIGH, *own})
    ]
    diagonals = [[own[0] for own in ends], [own[-1] for own in ends]]
    every = itertools.product(*ends) if math.prod(map(len, ends)) <= MOST_CORNERS else diagonals
    for corners in (every, diagonals, []):
        sides = [*faces, *np.unique(list(corners), axis=0)] if domain.dim > 1 else faces
        lines = [line for each in sides if len((line := _coarse(domain, each)).depths) > 1]
        if sum(len(line.depths) for line in lines) + N_TYPICAL <= most:
            return lines
    return []


def _least(typical: Array) -> Array:
    logs = np.vstack([np.where(np.isnan(typical), -np.inf, typical), np.full(typical.shape[1], -np.inf)])
    return log_sum(logs) - math.log(len(logs)) + NEGLIGIBLE


def _is_smooth(logs: Array, has_steps: bool) -> Array:
    """Which points come before the first at which a nudge changes f. Cancellation can look like a layer otherwise."""
    with np.errstate(invalid="ignore"):
        steps = np.nan_to_num(np.abs(np.diff(logs[0], axis=0, append=logs[0, -1:])), posinf=1e300)
        is_smooth = (logs == logs[0]) | (np.abs(logs - logs[0]) < ROUGH * (2 + steps)) | (logs[0] == -np.inf)
        # Rounding also makes stairs: no change with a nudge, though the line rises on both sides.
        rising = np.diff(logs[0], axis=0, prepend=logs[0, :1], append=logs[0, -1:]) > 0.1
        is_smooth &= has_steps | ~((logs[1] == logs[0]) & rising[:-1] & rising[1:])
    return np.logical_and.accumulate(is_smooth.all(axis=(0, 2)))


def _usable(measured: list[tuple[Line, Array]], chosen: Callable[[Array], Array]) -> list[tuple[Line, Array]]:
    kept = [(line, logs[0], chosen(logs)) for line, logs in measured]
    return [(Line(line.sides, line.depths[rows]), logs[rows]) for line, logs, rows in kept if rows.sum() > 1]


@dataclass(frozen=True)
class Heights(Stored):
    logs: Array  # Of the sizes of the first outputs, with NaN where f gave none.
    has_raised: bool  # Whether f raised an exception at some point.


@dataclass(frozen=True, kw_only=True)
class Survey(PointBatch):
    """Points on lines towards the limits. Its summary is their `Heights`."""

    singly: ClassVar[bool] = False
    lines: list[Line]
    base: Array
    least: Array | None = None  # ln of the mass that matters, once the first look has shown that.
    n_typical: int = N_TYPICAL  # Uniform points, to judge that by.
    found: tuple[Stretch, ...] = ()
    known: Array | None = None  # That of an earlier round, which this one follows.

    @staticmethod
    def first(plan: Plan, most: int) -> "Survey | None":
        lines = _lines(plan.problem.domain, min(most, 2**24 // plan.outputs))
        return Survey(lines=lines, base=0.3 * Stream(0).uniform(1, plan.dim, "survey")[0] - 0.65) if lines else None

    @property
    def copies(self) -> int:
        return 1 if self.least is None else len(NUDGES)

    @property
    def size(self) -> int:
        return self.copies * sum(len(line.depths) for line in self.lines) + self.n_typical

    def points(self) -> Points:
        typical = 0.98 * Stream(0).uniform(self.n_typical, len(self.base), "typical") - 0.99
        nudged = [Line(line.sides, line.depths - nudge) for line in self.lines for nudge in NUDGES[: self.copies]]
        return Points(np.concatenate([*(line.codes(self.base) for line in nudged), typical]))

    @classmethod
    def evaluate(cls, problem: Problem, u: Array) -> Values:
        """These points press closer than samples do, so f's arithmetic may fail at them."""
        lenient = replace(problem, zero_nonfinite=True, skips_failures=True, traces_failures=False)
        lenient = replace(lenient, domain=_Approach(problem.domain), goes_singly=cls.singly or problem.goes_singly)
        with np.errstate(all="ignore"):
            answers, log_jacobian = lenient.answers(u)
            raw = np.broadcast_to(answers.values, (len(u), problem.signature.outputs))[:, :MOST_OUTPUTS]
            logs = Values(raw, problem.log, None if log_jacobian is None else log_jacobian.real).log_sizes
        return Values(
            np.where(logs < np.inf, logs, np.nan), True, failed=np.isin(np.arange(len(u)), list(answers.failures))
        )

    def reply(self, points: Points, values: Values) -> Reply:
        return Reply(Heights(values.raw, values.failed is not None and bool(values.failed.any())), self.size)

    def following(self, plan: Plan, logs: Array, has_raised: bool) -> "Survey | tuple[Stretch, ...]":
        """The next look, or else all that was found."""
        *parts, typical = np.split(logs, np.cumsum([self.copies * len(line.depths) for line in self.lines]))
        measured = [
            (line, part.reshape(self.copies, len(line.depths), -1))
            for line, part in zip(self.lines, parts, strict=True)
        ]
        if has_raised and not (plan.problem.is_pointwise or self.singly):  # One point may have spoilt a whole call.
            following: Survey = LoneSurvey(**vars(self))
        elif self.least is None:
            following = self.closer(plan, _usable(measured, lambda logs: ~np.isnan(logs[0]).any(axis=1)), typical)
        else:
            following = self.again(
                plan,
                _usable(measured, partial(_is_smooth, has_steps=isinstance(plan.problem.domain, Grid))),
                np.maximum(self.least, _least(typical)),
            )
        return following if following.lines and following.size <= plan.remaining / 8 else following.found

    def closer(self, plan: Plan, measured: list[tuple[Line, Array]], typical: Array) -> "Survey":
        domain, least = plan.problem.domain, _least(typical)
        # Zero nearly everywhere, under a distribution, is a rare event. Wider tails suit that better.
        least = np.where(least > -np.inf, least, 1e300 if isinstance(domain, Distributions) else -1e300)
        least = least if self.known is None else np.maximum(least, self.known)
        ranked = sorted(measured, key=lambda item: -item[0].suspicion(item[1], least))[:MOST_FOLLOWED]
        lines = [
            _fine(domain, line, goes_on=bool((line.rises(logs)[-1] > LEVEL).any()))
            for line, logs in ranked
            if line.suspicion(logs, least) > 0
        ]
        while len(NUDGES) * sum(len(line.depths) for line in lines) > plan.remaining / 8:
            lines.pop()
        return replace(self, lines=lines, least=least, n_typical=0)

    def again(self, plan: Plan, measured: list[tuple[Line, Array]], least: Array) -> "Survey":
        """From within a layer, other axes may show one that was zero outside it."""
        domain, found, base = plan.problem.domain, {each.axis: each for each in self.found}, self.base.copy()
        layers = [(line, line.layer(logs, least, _deepest(domain, line.sides))) for line, logs in measured]
        layers = sorted(
            (item for item in layers if item[1] is not None), key=lambda item: np.count_nonzero(item[0].sides)
        )
        if layers and not self.n_typical and self.known is None:
            # A peak's far tail may rise towards a face too. More points show whether that is all there is.
            check = replace(self, lines=[line for line, _ in layers], least=least)
            if (n := min(MOST_TYPICAL, plan.remaining // 8 - check.size, plan.remaining // 32)) > 0:
                return replace(check, n_typical=n)
        for line, depth in layers:
            axes = np.flatnonzero(line.sides).tolist()
            if depth is None or (len(axes) > 1 and found.keys() & axes):  # A face's layer reaches its corners.
                continue
            for axis in axes:
                side, old, width = int(line.sides[axis]), found.get(axis, Stretch(axis)), 10.0**-depth / 3
                if _is_far(domain, axis, side):
                    found[axis] = replace(old, high=max(old.high, 1 / width))
                elif side == HIGH and axis not in infinite_axes(domain):
                    found[axis] = replace(old, high=width)
                else:
                    found[axis] = replace(old, low=min(old.low, width))
                base[axis] = -(CODE * side + depth)
        rest = [line for line in _lines(domain, 10**6) if not line.sides[list(found)].any()] * bool(found)
        stretches = tuple(found[axis] for axis in sorted(found))
        return Survey(lines=rest if self.known is None else [], base=base, found=stretches, known=least)


@dataclass(frozen=True, kw_only=True)
class LoneSurvey(Survey):
    singly: ClassVar[bool] = True
