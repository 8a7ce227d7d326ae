"""The view of the job through which a solver, or one of its activities, asks for batches."""

from dataclasses import dataclass, replace

from distmc.batches.agenda import Agenda, is_within
from distmc.batches.batch import Activity, Batch, Model
from distmc.batches.fitting import Map, map_here
from distmc.problem.integrand import Problem
from distmc.samplers.learned import Learned
from distmc.sequences.streams import Stream
from distmc.stopping.student import Goal

PORTION = 512  # Of background work: one call of 16 points for each of 32 workers.
DOUBLINGS_AHEAD = 4  # Of a quasi-random sequence. A run seldom goes on for more before it ends or turns elsewhere.


@dataclass(frozen=True)
class Plan:
    """A solver's view of the job. Its counts of evaluations are those of its own activity."""

    agenda: Agenda
    problem: Problem
    stream: Stream
    goal: Goal
    max_evals: int
    min_round: int
    eval_cost: float | None = None  # Seconds, as the user states them.
    n_samples: int = 0  # The effective sample size that the user wants of a posterior.
    learned: Learned | None = None  # By another run.
    rules: tuple[str, ...] = ()  # The proved rules that may run.
    map: Map = map_here  # For fits, and other work that takes a while and does not call f.
    reserve: int = 0  # Evaluations of the budget that are set aside for points which run ahead in vain.
    round_cost: int = 0  # The user's `min_round`, with no cap: any round takes as long as so many points do.
    path: Activity = ()
    less: tuple[Model, ...] = ()  # Its solver integrates f less these.
    outer: "Plan | None" = None  # That of the activity around it.

    def activity(
        self, name: str, max_evals: int | None = None, goal: Goal | None = None, less: Model | None = None
    ) -> "Plan":
        """The plan of a part of the work that counts its own evaluations and has its own random numbers.

        It may spend `max_evals`, and never more than this plan has left. The counts are kept by the name, so call this
        whenever the plan is needed, and store only the name. With `less`, its integrand is this plan's less that model.
        """
        own = replace(
            self,
            stream=self.stream.child(name),
            goal=goal or self.goal,
            max_evals=self.max_evals if max_evals is None else max_evals,
            path=(*self.path, name),
            outer=self,
        )
        if less is None:
            return own
        # A difference has a sign, and neither f's bounds nor its histograms.
        problem = replace(self.problem, log=False, value_range=None, lipschitz=None, observables=None)
        return replace(own, problem=problem, less=(*self.less, less), learned=None, rules=())

    def on(self, name: str, problem: Problem, max_evals: int, goal: Goal | None = None) -> "Plan":
        """A plan for another problem whose points cost nothing, for `inline.solve`. They do not count as the run's."""
        return Plan(Agenda(), problem, self.stream.child(name), goal or self.goal, max_evals, min_round=0, eval_cost=0)

    def owns(self, batch: Batch) -> bool:
        """Whether this activity, or one inside it, asked for the batch."""
        return is_within(batch.activity, self.path)

    @property
    def dim(self) -> int:
        return self.problem.domain.dim

    @property
    def outputs(self) -> int:
        return self.problem.signature.outputs

    @property
    def block(self) -> int:
        """The most points in a batch: a power of two that keeps arrays in cache, unless overhead would rule."""
        width = self.dim + self.outputs
        return floor_pow2(max(2**18 // width, min(2**21 // width, 1024), min(2**23 // width, 64), 16))

    @property
    def state_points(self) -> int:
        """The size of a first uniform look that meets every rare state of a discrete variable, if it is affordable."""
        return min(self.problem.signature.evals_for_states, floor_pow2(self.max_evals / 2))

    @property
    def spent(self) -> int:
        return self.agenda.account(self.path).spent if self.path else self.agenda.n_evals

    @property
    def pending(self) -> int:
        """The evaluations that were asked for and not yet told. With none, the activity's step has ended."""
        return self.agenda.account(self.path).pending

    @property
    def remaining(self) -> int:
        """The evaluations that are neither spent nor asked for."""
        own = self.max_evals - self.spent - self.pending
        return max(own - self.reserve if self.outer is None else min(own, self.outer.remaining), 0)

    @property
    def room(self) -> int:
        """How many more points would add no time to the round under way, going by `min_round`."""
        return max(self.min_round - self.agenda.pending, 0)

    def add(self, *batches: Batch, background: bool = False) -> None:
        """Ask for batches. `background` ones may wait, to fill the workers' time behind other activities' steps."""
        for batch in batches:
            self.agenda.add(replace(batch, activity=self.path, is_background=background, less=self.less))

    def withdraw(self) -> None:
        """Take back what this activity has pending. In process it has cost nothing; on Ray, some run-ahead is lost."""
        self.agenda.withdraw(self.path)

    def count_as_spent(self, n_evals: int) -> None:
        """Give an activity the evaluations that it made before a checkpoint. The run's own count has them already."""
        self.agenda.book(self.path, spent=n_evals)


def floor_pow2(n: float) -> int:
    return 1 << max(int(n), 1).bit_length() - 1


def ceil_pow2(n: int) -> int:
    return floor_pow2(2 * n - 1)
