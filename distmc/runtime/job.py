"""A whole request, checked before anything runs."""

import signal
import warnings
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from distmc import checks
from distmc.batches.plan import Plan
from distmc.batches.solver import Solver
from distmc.batches.survey import Survey
from distmc.checkpoints import identity
from distmc.errors import InputError
from distmc.methods.base import Method
from distmc.methods.enumeration import Enumeration
from distmc.methods.plain import Plain
from distmc.methods.proved import starting
from distmc.methods.reduction import Reduction
from distmc.options import TOLERANCES, Options
from distmc.problem import alarm, conversion, external
from distmc.problem.combined import Combined
from distmc.problem.distributions import Distributions
from distmc.problem.domain import Domain, reference_points
from distmc.problem.external import External
from distmc.problem.hints import CutBox
from distmc.problem.integrand import Identified, Problem
from distmc.problem.limit_state import LimitState
from distmc.problem.observables import Observables
from distmc.problem.program import Program
from distmc.problem.sampler import SamplerProblem
from distmc.problem.signature import Signature
from distmc.problem.stretch import Stretched
from distmc.problem.techniques import Binned, Conditioning, Controls, Difference, Technique
from distmc.results.rows import jsonable
from distmc.runtime import warm_starts
from distmc.runtime.state import State
from distmc.samplers.learned import Learned
from distmc.sequences.streams import Stream
from distmc.statistics.scaled import Scaled
from distmc.stopping import rules
from distmc.stopping.student import Goal
from distmc.stored import Array
from distmc.threads import one_thread

MOST_ROUND_SHARE = 1 / 16  # Of the budget, for `min_round`, so that rounds enough are left to learn from.
RESERVE_SHARE = 1 / 64  # Of the budget of a run with a tolerance. Spending it would lower the error by about 1%.


@dataclass(frozen=True)
class Job:
    problem: Problem
    method: Method
    rules: tuple[str, ...]  # The proved rules to choose from. None means Student's.
    options: Options
    facts: dict[str, Any]  # Of its identity, those that take the user's code to find. Only its files need them.
    learned: Learned | None = None

    @staticmethod
    def of(problem: Problem, method: Method, options: Options, techniques: Sequence[Technique] | None = None) -> "Job":
        checks.function(problem.name, problem.f)
        for name in ("vectorized", "log"):
            if getattr(problem, name) not in (True, False):
                raise InputError(f"{name} must be True or False, not {getattr(problem, name)!r}")
        span, domain = options.value_range, problem.domain
        if span and domain.has_jacobian:
            raise InputError(
                "value_range needs a finite box with fixed limits and no proposal, or the weighted values would have "
                "no bound. Change variables to a finite box, or state that bound to Rejection and use its measure"
            )
        if options.lipschitz and (domain.has_jacobian or problem.log or options.on_failure == "skip"):
            raise InputError(
                'lipschitz needs a finite box with fixed limits, and neither log=True nor on_failure="skip"'
            )
        if problem.log and domain.volume.data[0] < 0:
            raise InputError(
                "with log=True the integral must not be negative, but the limits are reversed: add iπ to ln f instead"
            )
        problem = replace(
            problem,
            f=external.bound(problem.f, domain.discrete_axes()),
            args=problem.args if isinstance(problem.args, tuple) else (problem.args,),
            vectorized=problem.vectorized and not (isinstance(problem.f, External) and problem.f.takes_one_point),
            value_range=span,
            lipschitz=None if options.stop == "student" else options.lipschitz,
            zero_nonfinite=options.nonfinite == "zero",
            threads=max(int(options.resources.get("CPU", 1)), 1),
            call_seconds=problem.f.call_seconds if isinstance(problem.f, Program) else problem.call_seconds,
            fingerprinted=options.checkpoint is not None,
            skips_failures=options.on_failure == "skip",
            timeout=options.timeout,
        ).costing(options.eval_cost or 0)
        domain = problem.domain
        _check_timeout(options)
        if techniques is not None and techniques != []:
            problem, method = _reducing(problem, method, techniques)
        allowed = _rules(problem, method, options)
        if allowed and not method.proves:
            raise InputError(
                f"{method.name} cannot give a proved result, since its points are not independent draws. "
                'Choose another method, or stop="student"'
            )
        if options.by_output and (
            allowed or problem.is_likelihood or isinstance(problem, LimitState) or method.name == "tpa"
        ):
            raise InputError("rtol and atol must be numbers here: a dict goes only with several estimated outputs")
        if problem.observables and (allowed or not method.scores):
            raise InputError(
                "histograms and samples need auto, plain, qmc, vegas, stratified, subdivision or miser, with no "
                "variance_reduction and no proof"
            )
        # A proof needs no hints. In several dimensions auto does better to start from them than to cut the axes.
        starts_there = problem.is_likelihood or (method.name == "auto" and domain.dim > 2)
        if problem.hints is not None and not (allowed or problem.lipschitz or starts_there):
            problem = replace(problem, domain=CutBox(domain, problem.hints))
        method.check(problem, options.max_evals)
        facts = _identity(problem, method) if options.checkpoint or options.evaluations else {}
        return Job(problem, method, allowed, replace(options, progress=None), facts)

    def warmed(self, warm_start: Any, learn_from: Any) -> "Job":
        """Starting from another run's result, or from its evaluations."""
        if warm_start is None and learn_from is None:
            return self
        if warm_start is not None and learn_from is not None:
            raise InputError("give warm_start or learn_from, not both")
        if self.method.name not in ("auto", "exact"):
            raise InputError(f'warm_start and learn_from go with method="auto", not {self.method.name}')
        if learn_from is None:
            return replace(self, learned=warm_starts.from_result(warm_start, self.problem))
        return replace(self, learned=warm_starts.from_evaluations(learn_from, self.problem))

    @property
    def stop(self) -> str:
        if not self.rules:
            return "lipschitz" if self.problem.lipschitz else "student"
        return self.options.stop or "cheapest"

    @property
    def state_floor(self) -> float:
        """A proof already allows for what a rare state can add, and weighted values would break its bounds."""
        return 0.0 if self.rules else self.problem.domain.state_floor

    @property
    def reserve(self) -> int:
        """The evaluations that may run ahead in vain. They are set aside everywhere, so that the bits stay the same."""
        is_wanted = self.method.changes_course and not self.rules and (self.options.rtol or self.options.atol)
        return int(RESERVE_SHARE * self.options.max_evals) if is_wanted else 0

    def identity(self) -> dict[str, Any]:
        """What must not change between a checkpoint and the run that continues it, besides the function's values."""
        return self.facts | {"stop": self.stop, "seed": str(self.options.rng)}

    def goal(self, signature: Signature | None) -> Goal:
        options, volume = self.options, self.problem.domain.volume
        rtols, atols = (
            _by_output(options, signature) if options.by_output and signature else (None, np.array([options.atol]))
        )
        if self.problem.log:  # An absolute error of ln I is a relative one of I.
            rtols = None if rtols is None else rtols + atols
            return Goal(options.rtol + options.atol, Scaled(np.zeros(1), np.zeros(1)), options.confidence, rtols)
        atol = Scaled(atols / np.maximum(np.abs(volume.data), 0.5), -volume.exponent)
        return Goal(options.rtol, atol, options.confidence, rtols)

    def plan(self, state: State) -> Plan:
        options, stream = self.options, Stream(self.options.rng)
        if state.continuation is not None:
            stream = stream.child("continued", state.continuation.number)
        problem = self.problem.knowing(state.signature or Signature(state_floor=self.state_floor))
        if isinstance(problem.domain, Stretched):
            problem = replace(problem, hints=problem.domain.corner())
        elif isinstance(problem.domain, Distributions) and problem.domain.rare and problem.hints is not None:
            problem = replace(problem, hints=problem.domain.rare.locate(problem.hints))
        min_round = min(options.min_round, int(MOST_ROUND_SHARE * options.max_evals))
        cost, n_samples = options.eval_cost, options.effective_sample_size or 0
        return Plan(
            state.agenda,
            problem,
            stream,
            self.goal(state.signature),
            options.max_evals,
            min_round,
            cost,
            n_samples,
            self.learned,
            self.rules,
            round_cost=options.min_round,
            reserve=self.reserve + state.n_forfeited,
        )

    def survey(self, plan: Plan) -> Survey | None:
        """Bounds on the values, and the user's own points, hold for the domain as it is."""
        problem = self.problem
        is_plain = type(problem) is Problem and not (problem.value_range or problem.lipschitz) and problem.hints is None
        suits = is_plain and problem.domain.volume.data[0]
        return Survey.first(plan, self.method.survey_points(plan)) if suits else None

    def start(self, plan: Plan) -> Solver:
        return starting.start(self.method, plan) if self.rules else self.method.start(plan)


def _check_timeout(options: Options) -> None:
    """Off Ray only a signal can end a call, and that reaches only a process's main thread."""
    if options.timeout is None or options.uses_ray:
        return
    if options.executor is None and not alarm.can_ring():
        raise InputError("here timeout needs workers: without them it works only in the main thread, on Unix")
    if isinstance(options.executor, ThreadPoolExecutor) or not hasattr(signal, "SIGALRM"):
        raise InputError("timeout cannot end a call on this executor: use a pool of processes on Unix, or Ray")


def _by_output(options: Options, signature: Signature) -> tuple[Array, Array]:
    """A dict for rtol leaves the outputs that neither dict names with no tolerance."""
    given = options.by_output
    rtols, atols = (np.full(signature.outputs, 0.0 if name in given else getattr(options, name)) for name in TOLERANCES)
    is_named = np.full(signature.outputs, "rtol" not in given and options.rtol > 0)
    for name, values in zip(TOLERANCES, (rtols, atols), strict=True):
        for key, value in given.get(name, {}).items():
            where = conversion.places(signature.layout, signature.outputs, key, name)
            values[where], is_named[where] = value, True
    return np.where(is_named, rtols, np.inf), atols


def _rules(problem: Problem, method: Method, options: Options) -> tuple[str, ...]:
    """The proved rules that may run. Exact sums, and grids with a Lipschitz constant, are certain without one."""
    span, signed = problem.value_range, None
    if span or problem.lipschitz:
        has_controls = isinstance(method, Reduction) and bool(method.means)
        signed = span is None or has_controls or (not problem.log and span[0] < 0)
    allowed = rules.candidates(options.stop, options.rtol, options.atol, signed)
    is_certain = method.name == "riemann" and problem.lipschitz and options.stop is None
    return () if is_certain or isinstance(method, Enumeration) else allowed


def _bound(technique: Technique, domain: Domain) -> Technique:
    """Its function, which may be an external program too, learns which variables are discrete."""
    if not isinstance(technique, Controls | Conditioning | Difference):
        return technique
    return replace(technique, function=external.bound(technique.function, domain.discrete_axes()))


def _reducing(problem: Problem, method: Method, techniques: Sequence[Technique]) -> tuple[Problem, Method]:
    if isinstance(techniques, Sequence):
        techniques = [_bound(each, problem.domain) for each in techniques]
    combined = Combined(problem.f, techniques, len(problem.args), 1 + isinstance(problem, SamplerProblem))
    if method.name not in ("auto", "plain"):
        raise InputError(f'variance_reduction works on independent points, so with method="plain", not {method.name}')
    if problem.log:
        raise InputError("variance_reduction does not go with log=True")
    if problem.value_range or problem.lipschitz:
        combined.check_bounded()
    if problem.skips_failures and combined.controls:
        raise InputError('Controls do not go with on_failure="skip", since their means include the part that fails')
    if isinstance(problem, SamplerProblem) and Binned in combined.chosen:
        raise InputError("Binned needs axes, which a sampler lacks: use expect or integrate")
    batch_size = method.batch_size if isinstance(method, Plain) else None
    return replace(problem, f=combined), Reduction.of(combined, problem.domain.dim, batch_size)


def _identity(problem: Problem, method: Method) -> dict[str, Any]:
    facts = {"function": problem.name, **problem.domain.describe(), "method": method.name}
    facts |= {"method_options": method.describe(), "log": problem.log, "value_range": problem.value_range}
    facts |= {"lipschitz": problem.lipschitz} | (problem.observables or Observables((), 0)).describe()
    facts |= {"args": [identity.of_argument(arg) for arg in problem.args], "values": {}}
    facts |= {"points": None if problem.hints is None else problem.hints.round(12)}
    # The user's code may fail here, or work only on the workers. The run's first calls then say why.
    with suppress(Exception), warnings.catch_warnings(action="ignore"), one_thread():
        facts |= {"values": problem.domain.characteristics()}
        facts |= problem.f.identity() if isinstance(problem.f, Identified) else {}
        for each in problem.observables.histograms if problem.observables else ():
            x = problem.domain.map(reference_points(problem.domain.dim))[0]
            facts["values"][f"the observable of {each.name}"] = each.bins(x, problem.args, problem.vectorized)
    return jsonable(facts)
