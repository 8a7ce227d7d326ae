"""`levels`: climb, scout for what the climb missed, and then estimate from fresh points.

Each round of the estimate is drawn from a mixture that was fixed before it, so the mean of its weighted hits is
unbiased. A hit that weighs far too much sends the run back to the search.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np
from scipy import special

from distmc.batches.batch import Batch
from distmc.batches.draws import RunningMean
from distmc.batches.margins import REACH, Drawn, Margins, ShiftedDraws
from distmc.batches.plan import Plan
from distmc.batches.solver import Solver, Work
from distmc.errors import InputError
from distmc.methods.base import Method
from distmc.methods.rare import climbers, regions, scouting
from distmc.methods.rare.archive import Archive, MarginRound
from distmc.methods.rare.climbers import Climber
from distmc.methods.rare.failing import FailedPart
from distmc.methods.rare.scouting import Leads
from distmc.problem.integrand import Problem
from distmc.samplers.shifted import Shift, ShiftMixture
from distmc.statistics.failures import Share
from distmc.statistics.scaled import Scaled
from distmc.statistics.weights import normalised
from distmc.stopping.estimate import Estimate
from distmc.stopping.student import UNUSABLE
from distmc.stored import Array

UNFINISHED = "the search for the event's regions had not ended, so some may be missing. Raise max_evals"
CROWDED = "the event has more separate regions than could be followed, so the estimate may be low"
FEW_HITS = "the estimate rests on a few heavy points, so the true error may be far larger. Raise max_evals"

FIRST_ROUND, SMALLEST_ROUND = 256, 128
POINTS_A_CLIMBER, POINTS_AN_AXIS = 64, 1.5  # The second lets a regression find the slope.
IDLE_GROWTH = 1.6  # Of a climber's points, for each round without progress.
SCOUTS = 384
MOST_NUMBERS, MOST_DIM = 2**23, 2000  # The coordinates of one round of the search; and a gradient has d² of them.
LEADS_AT_ONCE, MOST_FRUITLESS = 6, 8
COMMON = 1.5  # A distance within which the inputs' own tails do the scouts' work.
SEARCH_SHARE = 0.7  # Of the budget, once there is a hit to estimate from.
NEGLIGIBLE = 0.02  # Of rtol: a region with a smaller share needs no climber.
LEAST_SHARE, WIDE_SHARE = 0.1, 0.03  # Of an equal share, for a climber; and for wide tails, in few dimensions.
FEWEST_FRESH = 256  # Points, before the estimate may converge.
STRAY_WEIGHT, STRAY_SHARE = 40, 0.02  # A hit's weight over the probability, and its part of the estimate.
UNSEEN_TERMS = (0.25, 0.65), (0, 4)  # At these tail indices, so many hits as heavy as the heaviest may yet come.
MOST_RESTARTS = 8
KEPT_NUMBERS, FEWEST_KEPT, MOST_KEPT = 2**20, 2048, 2**13  # Of a round of the estimate, for the next fit.
LARGEST_ROUND = 2**22
_PORTABLE = (
    "climbers", "leads", "probed", "archive", "fresh", "scouted", "located", "n_scouts", "n_fruitless", "n_regions",
    "n_restarts", "log_glimpsed", "drawing", "is_fresh", "drawn", "failed",
)  # fmt: skip


@dataclass(frozen=True, kw_only=True)
class Levels(Method):
    name: ClassVar[str] = "levels"
    threshold: float
    above: bool

    def check(self, problem: Problem, max_evals: int) -> None:
        if problem.domain.dim > MOST_DIM:
            raise InputError(f"probability takes up to {MOST_DIM:,} variables, not {problem.domain.dim:,}")
        super().check(problem, max_evals)

    def start(self, plan: Plan) -> Solver:
        none = np.zeros((0, plan.dim))
        return LevelsSolver([Climber(Shift.round(np.zeros(plan.dim)))], Leads(none, np.zeros(0), none), none)


@dataclass
class LevelsSolver(Solver):
    climbers: list[Climber]
    leads: Leads
    probed: Array  # Hits on the rays to the climbers.
    archive: Archive = field(default_factory=Archive)
    fresh: RunningMean = field(default_factory=lambda: RunningMean.empty(1))
    scouted: bool = False  # Whether scouts have gone out since the first hit.
    located: bool = False  # Whether the rays to the present regions have been probed.
    n_scouts: int = 0
    n_fruitless: float = 0  # The work on leads since one last found a region, in climbers started.
    n_regions: int = 0  # The most climbers that have been at rest.
    n_restarts: int = 0
    log_glimpsed: float = -math.inf  # A guess until a climber arrives: ln of the half-space beyond the nearest hit.
    drawing: ShiftMixture | None = None  # Of the round under way.
    is_fresh: bool = False  # Whether that round is one of the estimate.
    drawn: list[tuple[Array, Array]] = field(default_factory=list)  # Its points and margins so far.
    failed: FailedPart = field(default_factory=FailedPart)

    @property
    def arrived(self) -> list[Climber]:
        return [climber for climber in self.climbers if climber.arrived]

    @property
    def distance(self) -> float | None:
        """That of a half-space with the probability found so far."""
        log_found = min(climbers.log_found(self.climbers), math.log(0.4))
        return -float(special.ndtri_exp(log_found)) if self.arrived else None

    @property
    def has_leads(self) -> bool:
        return len(self.leads.z) > 0 and (self.n_fruitless < MOST_FRUITLESS or not self.arrived)

    @property
    def is_searching(self) -> bool:
        return any(climber.is_busy for climber in self.climbers) or self.has_leads or not self.scouted

    @property
    def is_crowded(self) -> bool:
        return self.has_leads and len(self.climbers) >= climbers.MOST_CLIMBERS

    def is_futile(self, plan: Plan) -> bool:
        enough = self.is_crowded and self.fresh.tail.count >= FEWEST_FRESH and not plan.goal.spends_budget
        return enough and plan.goal.shortfall(self.so_far(plan)) < 1

    def ask(self, plan: Plan) -> None:
        if plan.pending or plan.remaining < 2 or self.is_futile(plan):
            return
        hurried = bool(self.arrived) and plan.spent > SEARCH_SHARE * plan.max_evals
        count = min(len(self.leads.z), LEADS_AT_ONCE, min(plan.remaining // 2, MOST_NUMBERS // plan.dim) // plan.dim)
        if hurried:
            self.estimate(plan)
        elif any(climber.is_busy for climber in self.climbers):
            self.climb(plan)
        elif len(self.leads.directions) and len(trials := self.leads.trials(self.distance)) <= plan.remaining:
            plan.add(Margins(z=trials, tag="trials"))
        elif self.has_leads and count and not self.is_crowded:
            plan.add(Margins(z=self.leads.stencils(count), tag="leads"))
        elif not (self.scouted and self.arrived):
            self.scout(plan)
        elif not self.located and len(rays := regions.rays(self.arrived)) < plan.remaining // 4:
            plan.add(Margins(z=rays, tag="rays"))
        else:
            self.estimate(plan)

    def draw(self, plan: Plan, tag: str, mixture: ShiftMixture, size: float, n_kept: int) -> None:
        size, stream = min(max(int(size), plan.min_round), plan.remaining), plan.stream.child(tag, plan.spent)
        self.drawing, self.is_fresh = mixture, tag == "estimating"
        plan.add(ShiftedDraws(start=0, stop=size, mixture=mixture, stream=stream, n_kept=n_kept, tag=tag))

    def climb(self, plan: Plan) -> None:
        """Those at rest get a few points too, so that the archive goes on covering them."""
        each = POINTS_A_CLIMBER + POINTS_AN_AXIS * plan.dim
        sizes = np.array([each * (IDLE_GROWTH**c.n_idle if c.is_busy else LEAST_SHARE) for c in self.climbers])
        size = max(sizes.sum(), SMALLEST_ROUND if self.archive.rounds else max(FIRST_ROUND, plan.state_points))
        most = MOST_NUMBERS // plan.dim
        self.draw(plan, "climbing", climbers.mixture(self.climbers, sizes), min(size, most), most)

    def scout(self, plan: Plan) -> None:
        """Until something is found, each party is as large as all the earlier ones."""
        size = max(SCOUTS, plan.min_round, 0 if self.arrived else self.n_scouts)
        size = min(size, MOST_NUMBERS // plan.dim, plan.remaining)
        z = scouting.scouts(plan.stream.child("scouts", plan.spent), plan.dim, size, self.distance)
        near = scouting.near_scouts(plan.stream.child("near scouts", plan.spent), plan.dim)
        plan.add(Margins(z=np.vstack([z, near[: (plan.remaining - size) * bool(self.arrived)]]), tag="scouts"))

    def estimate(self, plan: Plan) -> None:
        arrived, n = self.arrived, self.fresh.tail.count
        shares = normalised(np.array([climber.log_mass for climber in arrived])) + LEAST_SHARE / len(arrived)
        parts = [part for climber, share in zip(arrived, shares, strict=True) for part in climber.parts(share)]
        if plan.dim <= scouting.FEW_DIMENSIONS:
            spread = max(scouting.SPREADS[1] * (self.distance or 0), 1)
            parts.append((Shift.round(np.zeros(plan.dim), spread), WIDE_SHARE))
        size: float = max(n, FEWEST_FRESH, POINTS_A_CLIMBER * len(arrived))
        if n >= FEWEST_FRESH:  # No more than the tolerance seems to need.
            needed = plan.goal.evals_needed(Estimate.of_mean(self.fresh.moments, self.fresh.tail), n)
            size = min(size, max(needed - n, n / 4, SMALLEST_ROUND), LARGEST_ROUND)
        n_kept = int(np.clip(KEPT_NUMBERS // plan.dim, FEWEST_KEPT, MOST_KEPT))
        self.draw(plan, "estimating", ShiftMixture.of(parts), size, n_kept)

    def tell(self, plan: Plan, batch: Batch, summary: Any) -> Estimate | None:
        if isinstance(batch, Margins):
            self.tell_margins(batch, summary)
            self.glimpse(batch.z[summary < 0])
        else:
            drawn = Drawn(*summary)
            if plan.problem.skips_failures and self.drawing is not None:
                self.failed.add(self.drawing, batch.size, drawn.failed)
            self.glimpse(drawn.z[drawn.margins < 0])
            self.drawn += [(drawn.z, drawn.margins)] * bool(len(drawn.z))
            is_news = self.is_fresh and self.tell_fresh(drawn)
            if plan.pending:
                return self.so_far(plan) if is_news else None
            self.refit(plan)
        if batch.tag in ("scouts", "climbing"):
            self.leads.drop_explained([climber.shift.mean for climber in self.arrived], self.distance or 0)
        return self.so_far(plan)

    def glimpse(self, hits: Array) -> None:
        if len(hits):
            nearest = float(np.linalg.norm(hits, axis=1).min())
            self.log_glimpsed = max(self.log_glimpsed, float(special.log_ndtr(-min(nearest, REACH))))

    def tell_margins(self, batch: Margins, margins: Array) -> None:
        if batch.tag == "rays":
            self.probed, self.located = batch.z[margins < 0], True
        elif batch.tag == "scouts":
            self.leads.add(batch.z, margins, with_dips=self.distance is not None)
            if self.distance is not None:
                for place in scouting.hollows(batch.z, margins, self.distance):
                    if min(np.linalg.norm(place - c.shift.mean) for c in self.climbers) > scouting.NEW_PLACE:
                        self.climbers.append(Climber(Shift.round(place)))
            self.n_scouts, self.scouted = self.n_scouts + batch.size, bool(self.arrived)
        elif batch.tag == "leads":
            self.leads.aim(margins)
        else:
            self.n_fruitless += len(self.leads.directions) * min(batch.z.shape[1] / POINTS_A_CLIMBER, 1)
            starts = self.leads.follow(margins, [climber.shift.mean for climber in self.arrived], self.distance)
            self.climbers += [Climber(Shift.round(start)) for start in starts]
            self.n_fruitless += len(starts)

    def tell_fresh(self, drawn: Drawn) -> bool:
        """Returns whether the estimate has grown enough to be worth reporting."""
        is_news = self.fresh.add(drawn.moments, drawn.tail, last=False) is not None
        log_weight = float(drawn.tail.top.log()[0, 0])
        log_part = log_weight - climbers.log_found(self.climbers)
        if log_part > math.log(max(STRAY_WEIGHT, STRAY_SHARE * self.fresh.tail.count)):
            self.leads.add(drawn.heaviest, drawn.heaviest_margin)
            self.n_fruitless = min(self.n_fruitless, MOST_FRUITLESS - 1)
        return is_news

    def refit(self, plan: Plan) -> None:
        assert self.drawing is not None
        z, margins = (np.concatenate(parts) for parts in zip(*self.drawn, strict=True))
        self.archive.add(MarginRound(self.drawing, z, margins))
        estimating, self.drawing, self.drawn = self.is_fresh, None, []
        moving = [climber.arrived if estimating else climber.is_busy for climber in self.climbers]
        stepped = climbers.step(self.climbers, self.archive.cloud(plan.problem.domain), moving)
        if estimating and not all(climber.arrived for climber in stepped if climber.is_busy or climber.settled):
            stepped = self.climbers  # A round that is short of hits must not undo the search.
        log_least = climbers.log_found(stepped) + math.log(NEGLIGIBLE * min(max(plan.goal.rtol, 1e-3), 0.1))
        self.climbers = [
            c for c in stepped if (c.arrived or c.is_busy) and (c.log_mass > log_least or (c.arrived and c.is_busy))
        ]
        self.scouted |= (self.distance or math.inf) < COMMON
        resting = sum(not climber.is_busy for climber in self.climbers)
        if resting > self.n_regions and not estimating:
            self.n_fruitless, self.located = 0, False
            if self.fresh.tail.count and self.n_restarts < MOST_RESTARTS:  # Those points knew nothing of this region.
                self.fresh, self.n_restarts = RunningMean.empty(1), self.n_restarts + 1
        self.n_regions = max(self.n_regions, resting)

    def so_far(self, plan: Plan) -> Estimate:
        doubts = (CROWDED,) if self.is_crowded else (UNFINISHED,) * (self.is_searching and bool(self.arrived))
        if self.fresh.moments.mean.any():
            estimate = Estimate.of_mean(self.fresh.moments, self.fresh.tail)
            doubts += (FEW_HITS,) * (plan.goal.tail_index(estimate) >= UNUSABLE)
            tail = self.fresh.tail
            unseen = tail.top.at(estimate.exponent)[0] / tail.count * np.interp(tail.index(), *UNSEEN_TERMS)
            verdict = None if self.fresh.tail.count >= FEWEST_FRESH else False
            return replace(estimate, tail=None, bias=estimate.bias + unseen, doubts=doubts, verdict=verdict, fewest=0)
        found = Scaled.exp(np.array([[climbers.log_found(self.climbers) if self.arrived else self.log_glimpsed]]))
        doubts = doubts or (UNFINISHED,) * bool(found.data.any())
        return Estimate(found.data[0], found.data[0] / 2, found.exponent, 4, "searching", doubts=doubts, verdict=False)

    def failed_share(self, plan: Plan) -> Share | None:
        return self.failed.share(plan.problem.domain)

    def details(self) -> dict[str, Any]:
        found = regions.listed(self.arrived, np.vstack([self.archive.hits, self.probed])) if self.arrived else []
        return {"regions": found, "restarts": self.n_restarts, "fresh_evals": self.fresh.tail.count}

    def portable(self, plan: Plan) -> Work:
        return {key: getattr(self, key) for key in _PORTABLE}

    def restore(self, plan: Plan, work: Work) -> None:
        """A round under way ends with the points that it has."""
        for key in _PORTABLE:
            setattr(self, key, work.get(key, getattr(self, key)))
        if self.drawn:
            self.refit(plan)
