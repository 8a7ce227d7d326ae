"""The stages of `auto`, and how the budget is shared among them."""

from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from distmc.batches.batch import Batch
from distmc.batches.nodes import Nodes
from distmc.batches.plan import Plan, floor_pow2
from distmc.batches.replicates import Design, ReplicateBatch, Samples
from distmc.batches.solver import Proposal, Regions, Solver, Work
from distmc.methods.auto import basins, contest, hinting, portable
from distmc.methods.auto.builder import Brief
from distmc.methods.auto.contest import Pilot
from distmc.methods.auto.maps import GAUSSIAN, MIXTURE, MOST_COMPONENTS, MOST_GAUSSIAN_DIM, UNIFORM, Maps
from distmc.methods.auto.padding import Padding
from distmc.methods.auto.scores import Scores, reason
from distmc.methods.auto.training import Training
from distmc.methods.auto.winner import Winner
from distmc.methods.auto.workshop import Workshop
from distmc.methods.base import Method
from distmc.samplers.base import PointSet, Uniform, normal
from distmc.samplers.mixture import Gaussians
from distmc.samplers.mixture_fit import clustered, points_needed
from distmc.statistics.posterior import Posterior
from distmc.statistics.scaled import Scaled
from distmc.statistics.weights import effective_size, normalised
from distmc.stopping.estimate import Estimate
from distmc.stopping.student import is_zero
from distmc.stored import Array

CHEAP = 4096  # A final stage this small is not worth more learning.
MOST_RESTARTS = 3
POSTERIOR_SIZE = 2000  # The effective sample size to train on for, if posterior samples are wanted.


@dataclass(frozen=True, kw_only=True)
class Auto(Method):
    name: ClassVar[str] = "auto"
    proves: ClassVar[bool] = True

    def start(self, plan: Plan) -> "AutoSolver":
        size = max(min(1024, floor_pow2(max(plan.max_evals / 16, 128))), plan.min_round)
        _look_at_hints(plan)
        return AutoSolver(Workshop.of(plan), size)

    def learner(self, plan: Plan) -> Solver:
        # A surrogate's error has no known bound, so it cannot serve a proof.
        return AutoSolver(Workshop({}), max(1024, plan.min_round), only_learns=True)


def _look_at_hints(plan: Plan) -> None:
    if plan.problem.hints is not None and 2 < plan.dim <= MOST_GAUSSIAN_DIM and plan.max_evals >= 900:
        plan.add(hinting.look(plan, plan.problem.hints))


@dataclass
class AutoSolver(Solver):
    workshop: Workshop
    look: int  # The size of the next round of exploration.
    only_learns: bool = False
    pool: tuple[Array, Array, Array] | None = None  # The last round's points, weights and sizes, if it only learns.
    wants_posterior: bool = False
    posteriors: list[Posterior] = field(default_factory=list)
    head_start: Posterior | None = None  # Where the integrand is known to lie.
    explored: list[Samples] = field(default_factory=list)
    log_scale: Array | None = None
    peaked: bool = True
    training: Training | None = None
    winner: Winner | None = None
    running: dict[str, Pilot] = field(default_factory=dict)
    scores: Scores = field(default_factory=Scores)
    choice: dict[str, Any] = field(default_factory=dict)
    padding: Padding = field(default_factory=Padding)
    n_pilots: int = 0
    n_restarts: int = 0
    began: int = 0  # The evaluations before the last restart.
    continued: bool = False  # From a portable layer, perhaps with little budget left.

    def ask(self, plan: Plan) -> None:
        # With a fixed budget, training is dealt out between the builders' short steps. With a
        # tolerance it waits for them, as they may make it needless.
        overlap = plan.goal.spends_budget and self.training is not None and not self.map_pilots()
        if self.winner is None and (overlap or not plan.pending):
            if self.training is not None:
                self.learn(plan, self.training)
            elif plan.max_evals < 900 or plan.remaining < 3 * self.look:
                self.commit(plan, plan.remaining)
            else:
                self.pilot(plan, UNIFORM, Design(Uniform(plan.dim)), self.look, self.look)
        if self.winner is not None:
            self.winner.ask(plan)
        elif plan.agenda.deferred and self.training is not None:
            if self.training.best_errors:
                self.build(plan, self.training, self.worth(plan, self.need(plan)))
            self.padding.behind(plan, self.workshop)

    def tell(self, plan: Plan, batch: Batch, summary: Any) -> Estimate | None:
        if self.winner is not None:
            assert isinstance(batch, ReplicateBatch)
            estimate = self.winner.tell(batch, summary)
            if estimate is not None and self.winner.surprised(plan, estimate, self.scores.wanted(plan)):
                self.restart(plan, self.winner, estimate)
            return estimate
        if isinstance(batch, basins.Valleys):
            self.start_training(plan, summary)
            return None
        if not isinstance(batch, ReplicateBatch):
            self.tell_builder(plan, batch, summary)
            return None
        if batch.tag == "hints":
            assert plan.problem.hints is not None
            self.explored.append(summary[2])
            if not plan.pending:
                samples, self.explored = Samples.concatenate(self.explored), []
                self.head_start = hinting.found(batch, samples, plan.problem.hints)
            return None
        self.running[batch.tag].tell(batch, *summary)
        if batch.tag in self.workshop.builders:
            if self.running[batch.tag].finished:
                self.scores.pilots[batch.tag] = self.running.pop(batch.tag)
                self.workshop.record(batch.tag, self.scores.errors())
            return None
        self.padding.told(batch.size)
        if not all(pilot.finished for pilot in self.map_pilots().values()):
            return None
        stage = "learning" if self.training else "exploring"
        if self.training is None:
            self.end_exploration(plan)
        else:
            self.end_round(plan, self.training)
        assert self.scores.reference is not None
        return replace(self.scores.reference, stage=stage, verdict=False)

    def portable(self, plan: Plan) -> Work:
        hinted = not self.scores.pilots  # Before any pilot, the points are those around hints.
        pilots, running = self.scores.pilots.items(), self.running.items()
        return {
            "explored": [] if hinted else self.explored,
            "head_start": self.head_start,
            "log_scale": self.log_scale,
            "peaked": self.peaked,
            "reference": self.scores.reference,
            "candidates": {name: {"replicates": p.replicates, "unseen": p.unseen} for name, p in pilots},
            "trials": {
                name: {"replicates": p.replicates, "n": p.replicates.n, "points": p.samples} for name, p in running
            },
            "training": self.training and portable.of_training(self.training),
            "surrogates": self.workshop.builders,
            "building": self.workshop.building,
            "given_up": self.workshop.retired,
            "cycles": self.workshop.progress,
            "nodes": [batch for batch in plan.agenda.batches if isinstance(batch, Nodes)],
            "final": self.winner and portable.of_winner(self.winner),
            "choice": self.choice,
            "posteriors": self.posteriors,
            "n_restarts": self.n_restarts,
            "restarted_at": self.began,
            "n_unused": hinted * sum(len(part.u) for part in self.explored),
        }

    def restore(self, plan: Plan, work: Work) -> None:
        self.explored, self.head_start, self.log_scale = work["explored"], work["head_start"], work["log_scale"]
        self.peaked, self.choice, self.posteriors = work["peaked"], work["choice"], work["posteriors"]
        self.n_restarts, self.began, self.continued = work["n_restarts"], work["restarted_at"], True
        self.training = work["training"] and portable.training_from(work["training"], plan.dim)
        self.workshop = Workshop(work["surrogates"], work["building"], work["given_up"], work["cycles"])
        plan.add(*work["nodes"])
        self.scores.reference = work["reference"]
        for name, candidate in work["candidates"].items():
            pilot = self.scores.pilots[name] = Pilot.of(candidate["replicates"], unseen=candidate["unseen"])
            pilot.replicates.complete(plan)
        for name, trial in work["trials"].items():
            pilot = self.running[name] = Pilot.of(trial["replicates"], samples=trial["points"])
            is_map = name not in self.workshop.builders
            pilot.replicates.complete(plan, trial["n"], name, is_map * pilot.replicates.count, self.log_scale)
        if work["final"]:
            self.winner = portable.winner_from(work["final"], self.scores.pilots.get(self.choice["chosen"]))
            self.winner.replicates.complete(plan)
        elif not (self.scores.pilots or self.running or self.head_start or self.only_learns):
            _look_at_hints(plan)

    def details(self) -> dict[str, Any]:
        details = self.choice | {"restarts": self.n_restarts}
        if self.training is not None and self.training.maps.dim <= MOST_GAUSSIAN_DIM:
            details["map"] = self.training.maps.axes.to_lists()
        return details

    def regions(self) -> Regions | None:
        return self.winner.regions() if self.winner else None

    def proposals(self, plan: Plan) -> list[Proposal]:
        samplers = self.training.maps.samplers(dropped_too=True) if self.training else {UNIFORM: Uniform(plan.dim)}
        log_scale = 0.0 if self.log_scale is None else float(self.log_scale.max()) - np.log(plan.outputs)
        return contest.proposals(list(samplers.values()), *self.pool, log_scale) if self.pool else []

    def pilot(self, plan: Plan, name: str, design: Design, size: int, keep: int) -> None:
        self.n_pilots += 1
        self.running[name] = Pilot.start(plan, name, design, size, self.n_pilots, keep, self.log_scale)

    def map_pilots(self) -> dict[str, Pilot]:
        return {name: pilot for name, pilot in self.running.items() if name not in self.workshop.builders}

    def forecast(self, plan: Plan) -> float:
        """The evaluations that the best design so far would need, within the budget."""
        if plan.goal.spends_budget or self.only_learns:
            return plan.remaining
        return min(self.scores.forecast(plan), plan.remaining)

    def end_exploration(self, plan: Plan) -> None:
        pilot = self.scores.pilots[UNIFORM] = self.running.pop(UNIFORM)
        self.scores.reference, fresh, pilot.samples = pilot.estimate, pilot.samples, []
        if is_zero(pilot.estimate) and not self.explored and self.head_start is None:
            self.look = max(min(floor_pow2(plan.spent), 2**15, 2**23 // plan.dim), self.look)
            return
        if plan.outputs > 1 and self.log_scale is None:
            sizes = np.abs(pilot.estimate.value) + pilot.replicates.deviation()
            self.log_scale = Scaled(sizes, pilot.estimate.exponent).log()
        self.explored += fresh
        samples = Samples.concatenate(self.explored)
        n, self.pool = len(samples.u), (samples.u, samples.log_size, samples.log_size) if self.only_learns else None
        coverage = effective_size(normalised(samples.log_size)) / n if samples.log_size.max() > -np.inf else 0
        self.peaked, narrow = coverage < 0.3, coverage < 0.05
        # Where there is one narrow peak there may be others, and only now is the time to find them.
        wider = floor_pow2(min(plan.max_evals / 20, 2**13 if plan.dim > 2 else 2**12, 2**22 / plan.dim))
        if narrow and n < wider:
            self.look = wider
        elif not narrow and self.head_start is None and self.forecast(plan) <= min(CHEAP, plan.remaining - 1):
            self.commit(plan, self.forecast(plan))
        else:
            valleys = basins.Valleys.among(samples, min(n // 12, 768), self.log_scale)
            if narrow and plan.dim <= MOST_GAUSSIAN_DIM and 0 < valleys.size < plan.remaining // 4:
                plan.add(valleys)
            else:
                self.start_training(plan, None)

    def start_training(self, plan: Plan, heads: Array | None) -> None:
        samples, self.explored = Samples.concatenate(self.explored), []
        training = self.training = Training(Maps.of(plan.dim), 0, samples.u[:1])
        training.fit(plan, PointSet(samples.u), samples.log_size, samples.log_size)
        known = self.take_head_start(plan, training)
        most = min(MOST_COMPONENTS, int(plan.max_evals / 200 / points_needed(plan.dim)))
        if heads is not None and min(len(heads), most) > 1:
            # Not fitted to the exploration, where a narrow peak has a point or two and would be drawn to a broad one.
            found = basins.around(heads[:most], len(samples.u))
            training.maps.climb(found if known is None else known + found)
            training.n_settled = 0
        training.size = min(self.look, training.travel_size(plan))

    def take_head_start(self, plan: Plan, training: Training) -> Gaussians | None:
        if (start := self.head_start) is None:
            return None
        for _ in range(4):
            training.fit(plan, PointSet(np.asfortranarray(start.u)), np.log(start.w), np.log(start.w))
        training.n_settled, self.peaked = 0, True
        least = 0 if plan.problem.hints is None else len(plan.problem.hints)
        count = max(min(int(start.size / points_needed(plan.dim)), 24), least)
        if count > 1 and plan.dim <= MOST_GAUSSIAN_DIM:
            rng = plan.stream.generator("head start")
            training.maps.gaussians[MIXTURE] = clustered(normal(start.u.T), np.log(start.w), count, rng)
        return training.maps.gaussians.get(MIXTURE) or training.maps.gaussians.get(GAUSSIAN)

    def need(self, plan: Plan) -> float:
        """The forecast, or more while posterior samples are short."""
        if self.wants_posterior and sum(part.size for part in self.posteriors) < POSTERIOR_SIZE:
            return min(max(self.forecast(plan), 4 * (plan.spent - self.began), 2 * CHEAP), plan.remaining)
        return self.forecast(plan)

    def worth(self, plan: Plan, need: float) -> float:
        """What the run is expected to cost from its last restart on, of which learning may take a share."""
        return min(min(plan.max_evals, plan.spent + 2 * need) - self.began, 2**24)

    def learn(self, plan: Plan, training: Training) -> None:
        """Start a round of training and building, or commit to the best design if none would pay."""
        need, spent, budget = self.need(plan), plan.spent - self.began, plan.max_evals - self.began
        settled, worth = training.n_settled > 0, self.worth(plan, need)
        if not settled or need > max(1.5 * spent, CHEAP) or need >= plan.remaining:
            allowed = 0.25 * worth - (spent - self.workshop.spent) if settled else min(0.55 * budget, 2**22) - spent
            for name, (design, size, keep) in training.next_round(plan, min(allowed, plan.remaining // 3)).items():
                self.pilot(replace(plan, defers=plan.goal.spends_budget), name, design, size, keep)
            if settled or spent > (0.1 if budget < 2**14 else 0.3) * budget or training.n_rounds > 30:
                self.build(plan, training, worth)
        if not plan.pending:
            self.commit(plan, self.forecast(plan))

    def build(self, plan: Plan, training: Training, worth: float) -> None:
        if self.workshop.building:  # All are compared at the same stage, or the quickest would starve the rest.
            return
        errors = self.scores.errors(self.forecast(plan))
        sampler = training.cautious(self.scores.best_map(errors)) if self.peaked else Uniform(plan.dim)
        free = min(0.6 * worth - (plan.spent - self.began) - plan.pending, plan.remaining / 2)
        self.workshop.start(
            plan, errors, worth, free, Brief(max(10 * self.scores.wanted(plan), 1e-11), training.anchors, sampler)
        )

    def tell_builder(self, plan: Plan, batch: Batch, values: Scaled | None) -> None:
        name, builder = batch.tag, self.workshop.builders[batch.tag]
        if not builder.tell(plan, batch, values):
            return
        size = max(min(builder.spent // 6, 2**13), min(512, plan.max_evals // 32))
        if size < plan.remaining // 4 and (design := builder.design(plan)) is not None:
            self.pilot(plan, name, design, size, 0)
        else:
            self.workshop.record(name, self.scores.errors())

    def end_round(self, plan: Plan, training: Training) -> None:
        maps = {name: self.running.pop(name) for name in self.map_pilots()}
        pool = contest.pool(list(maps.values()))
        if not training.n_settled:  # Older scores were taken in ignorance of where the integrand lies.
            self.scores.keep(self.workshop.builders)
        self.scores.enter(maps)
        if training.n_settled:
            training.drop_losers(self.scores.errors(), list(maps))
        training.fit(plan, *pool)
        if self.wants_posterior and (
            found := Posterior.of(pool[0].u, pool[1], plan.stream.generator("thin", self.n_pilots))
        ):
            self.posteriors = [*self.posteriors[-2:], found] if training.n_settled > 1 else [found]
        self.pool = (pool[0].u, *pool[1:]) if self.only_learns else None

    def commit(self, plan: Plan, need: float) -> None:
        if plan.remaining < 8 or self.only_learns:
            return
        errors = self.scores.errors(need)
        name = min(errors, key=errors.__getitem__, default=UNIFORM)
        pilot = self.scores.pilots.get(name)
        design = pilot.replicates.design if pilot else Design(Uniform(plan.dim))
        cross_check = self.scores.best_map(errors) if self.training and self.training.n_settled else None
        self.winner, self.explored = Winner.of(plan, design, need, self.n_restarts, pilot, cross_check), []
        self.winner.hasty = self.training is not None and not self.training.n_settled
        self.winner.pools = self.continued and pilot is not None and plan.remaining < 4 * pilot.size
        self.choice = {
            "chosen": name,
            "reason": reason(name, errors),
            "forecasts": errors,
            "learning_evals": plan.spent,
        }

    def restart(self, plan: Plan, winner: Winner, estimate: Estimate) -> None:
        """Learn again, with a component at the point that stood out, if the budget allows."""
        if self.n_restarts == MOST_RESTARTS or plan.remaining + plan.pending < max(plan.spent, 4096):
            return
        assert winner.outlier is not None
        plan.withdraw()
        self.n_restarts, self.began, self.winner = self.n_restarts + 1, plan.spent, None
        if not self.scores.pilots:  # Its first budget was too small to explore, and has been raised.
            self.look = 1024
            return
        maps = self.training.maps if self.training else Maps.of(plan.dim)
        maps.seed(normal(winner.outlier.u[0]))
        self.scores.keep(self.scores.pilots.keys() - self.workshop.builders.keys())
        self.training, self.workshop = Training(maps, 0, winner.outlier.u), Workshop.of(plan)
        self.scores.reference, self.peaked = replace(estimate, doubts=()), True
