"""`auto`'s state as the data of a checkpoint's portable layer, and the stage that such data calls for."""

from dataclasses import astuple

import numpy as np

from distmc.adapt.local_searches import LocalSearches
from distmc.adapt.modes import ModeCatalogue
from distmc.adapt.store import WeightedSample
from distmc.batches.plan import Plan
from distmc.batches.solver import Work
from distmc.methods.auto import building, exploring, hints, peaks, settings, training
from distmc.methods.auto.candidates.base import Builder, Given
from distmc.methods.auto.candidates.table import NO_MAP
from distmc.methods.auto.estimating import Estimating
from distmc.methods.auto.estimator import Estimator
from distmc.methods.auto.exploring import Exploring
from distmc.methods.auto.forecasts import Forecast
from distmc.methods.auto.learning import Learning
from distmc.methods.auto.relative import contradicts
from distmc.methods.auto.stage import Stage
from distmc.methods.auto.state import AutoState, PastRound
from distmc.methods.auto.warming import WarmStart
from distmc.samplers.base import PointSet, Sampler
from distmc.statistics.posterior import Posterior


def portable(state: AutoState, stage: Stage) -> Work:
    """The state as data. Of the stage, only the choice of a design and its pooling are kept."""
    chosen = stage.estimator if isinstance(stage, Estimating) else None
    estimators = {each.key: each for each in [*state.latest.values(), *state.running.values(), chosen] if each}
    fitted = [each for each in state.candidates.values() if each.fitted is not None and not isinstance(each, Builder)]
    searches = state.searches
    return {
        "store": state.store,
        "log_scale": state.log_scale,
        "samplers": {candidate.name: candidate.fitted for candidate in fitted},
        "surrogates": building.portable(state.candidates),
        "replicates": [_replicates(estimators[key]) for key in sorted(estimators)],
        "rounds": [[key, past.estimate, past.size, past.n_before] for key, past in state.rounds.items()],
        "chosen": chosen and chosen.key,
        "pooling": _pooling(stage),
        "covers_peaks": state.covers_peaks,
        "warm_start": state.warm_start,
        "head_start": state.head_start and state.head_start.portable(),
        "posteriors": [sample.portable() for sample in state.posteriors],
        "heads": state.heads,
        "modes": searches and searches.catalogue.modes,
        "unfinished_modes": searches and searches.unfinished,
        "unreached": peaks.climbing(state),
        "n_restarts": state.n_restarts,
        "restarted_at": state.restarted_at,
        "n_cold": state.n_cold,
    }


def _pooling(stage: Stage) -> Work | None:
    """The errors by which the rounds are weighted. They were fixed before the last stage had values, and must stay."""
    if not isinstance(stage, Estimating) or stage.forecast is None:
        return None
    return {"rounds": stage.pooled, "forecast": astuple(stage.forecast)}


def _replicates(estimator: Estimator) -> Work:
    return {
        "key": estimator.key,
        "name": estimator.name,
        "design": estimator.design,
        "randomisation": estimator.stream,
        "n_before": estimator.n_before,
        "blocks": estimator.raw,
        "estimate": estimator.recorded,
        "planned": estimator.planned[0] if estimator.planned else None,
        "points": estimator.unstored,
        "extremes": estimator.extremes,
        "values": estimator.values,
        "control_name": estimator.control_name,
        "controls": estimator.controls,
        "n_fitted": estimator.n_fitted,
        "corrected": estimator.corrected,
    }


def restore(plan: Plan, state: AutoState, work: Work) -> Stage:
    """Fill a new run's state, and ask for the rest of the rounds under way. Returns the stage to go on with."""
    _restore_points(plan, state, work)
    _restore_candidates(plan, state, work)
    state.rounds = {key: PastRound(estimate, size, n_before) for key, estimate, size, n_before in work["rounds"]}
    state.covers_peaks = work["covers_peaks"]
    state.n_restarts = work["n_restarts"]
    state.restarted_at = work["restarted_at"]
    state.n_cold = work["n_cold"]
    state.is_free = plan.goal.is_free

    estimators = {record["key"]: _estimator(plan, state, record) for record in work["replicates"]}
    state.last_key = max([0, *estimators, *state.store.sources])
    planned = {record["key"]: record["planned"] for record in work["replicates"] if record["planned"]}
    for key, estimator in estimators.items():
        if estimator.recorded is not None:
            state.latest[estimator.name] = estimator
        elif estimator.size and key not in planned:
            state.record(plan, estimator)
    chosen = estimators.get(work["chosen"])
    _drop_contradicted_surrogates(state, chosen)
    _survey_store(state)

    stage = _stage(plan, state, chosen)
    if isinstance(stage, Estimating):
        stage.pooled = []
        if (pooling := work["pooling"]) is not None:
            stage.pooled = [(estimate, error) for estimate, error in pooling["rounds"]]
            stage.forecast = Forecast(*pooling["forecast"])
        if stage.estimator.key not in planned:
            stage.n_expected = 0  # The run had ended, so its design was not chosen for the work that is now left.
    for key, lengths in planned.items():
        estimator = estimators[key]
        stores = bool(estimator.unstored)  # The store gets the whole of a round, or only its heaviest point.
        if not (stores or estimator.extremes or estimator is chosen):
            stores = estimator.name == hints.NAME or exploring.is_worth_storing(plan, state, sum(lengths))
        state.extend(plan, estimator, lengths, stores)
    return stage


def _restore_points(plan: Plan, state: AutoState, work: Work) -> None:
    """The evaluated points, and what is known of where the integrand lies."""
    state.store = store = work["store"] or state.store
    for key, sampler, points in work.get("unweighted", []):
        store.add(key, sampler, points, len(points), plan.stream.generator("thin", abs(key)))
    state.log_scale = work["log_scale"]
    state.warm_start = work["warm_start"]
    state.head_start = work["head_start"] and Posterior.restored(work["head_start"])
    state.posteriors = [Posterior.restored(sample) for sample in work["posteriors"]]
    state.heads = work["heads"]
    if work["modes"] is not None:
        state.searches = LocalSearches(ModeCatalogue(work["modes"]), measures_shape=False)
        state.searches.resume(work["unfinished_modes"])


def _restore_candidates(plan: Plan, state: AutoState, work: Work) -> None:
    for name, fitted in work["samplers"].items():
        if name in state.candidates:
            state.candidates[name].fitted = fitted
        elif isinstance(fitted, Sampler):  # Another method's, or one that is no longer fitted.
            state.candidates[name] = Given(name=name, fitted=fitted)
    if work["unreached"] is not None:
        peaks.climb(state, work["unreached"])
    building.restore(plan, state.candidates, work["surrogates"])


def _estimator(plan: Plan, state: AutoState, record: Work) -> Estimator:
    estimator = Estimator.of(plan, record["key"], record["name"], record["design"], state.is_smooth(record["name"]))
    estimator.stream = record["randomisation"]
    estimator.n_before = record["n_before"]
    estimator.raw = record["blocks"]
    estimator.recorded = record["estimate"]
    estimator.unstored = record["points"]
    estimator.extremes = record["extremes"]
    estimator.values = record["values"]
    estimator.control_name = record["control_name"]
    estimator.controls = tuple(record["controls"])
    estimator.n_fitted = record["n_fitted"]
    estimator.corrected = record["corrected"]
    if sum(len(part.data) for parts in estimator.values for part in parts) < estimator.size:
        estimator.trainable = 0  # Controls are fitted to all the values or to none.
    return estimator


def _drop_contradicted_surrogates(state: AutoState, chosen: Estimator | None) -> None:
    """A surrogate that missed a peak seems precise. If the store lacks the points to show that, an estimate may."""
    estimates = state.estimates
    surrogates = [name for name, estimator in state.latest.items() if estimator.design.surrogate is not None]
    sampled = [estimate for name, estimate in estimates.items() if name not in surrogates]
    for name in surrogates:
        if state.latest[name] is not chosen and any(contradicts(other, estimates[name]) for other in sampled):
            del state.latest[name]


def _survey_store(state: AutoState) -> None:
    """Find from the store how well uniform points serve. If it cannot tell, the integrand is taken to be peaked."""
    store = state.store
    uniform = state.latest.get(NO_MAP)
    if uniform is None or not store.effective_size:
        return
    sample = WeightedSample(PointSet(store.sizes.u), store.sizes.log_size, store.log_volume)
    efficiency = 1 / (1 + sample.chi_square(np.zeros(len(store))))
    state.n_surveyed = efficiency * uniform.size
    state.is_peaked = efficiency < settings.PEAKED or state.head_start is not None


def _stage(plan: Plan, state: AutoState, chosen: Estimator | None) -> Stage:
    """The last stage if a design was chosen, learning if anything is fitted, and otherwise the first stage."""
    if state.warm_start is not None:
        return WarmStart()
    n_nodes = sum(builder.spent for builder in state.builders)
    has_fits = any(each.fitted is not None and not isinstance(each, Given) for each in state.candidates.values())
    learning = _learning(plan, state) if has_fits or n_nodes else None
    if chosen is not None:
        if learning is not None and learning.training.deviations:
            outlook = learning.outlook(plan, state)
            if chosen.name in outlook.forecasts:
                return Estimating.after_learning(plan, state, chosen, outlook)
        return Estimating.of(plan, state, chosen, plan.remaining if plan.goal.spends_budget else plan.spent)
    if learning is None:
        state.covers_peaks = True
        return Exploring()
    state.covers_peaks = False  # Until the next fit has shown it.
    # If the store lacks most of the points that the samplers learned from, a fit to it would spoil them.
    if state.is_peaked and 2 * state.store.n_drawn < plan.spent - n_nodes and not state.n_restarts:
        learning.search(plan, state)
    return learning


def _learning(plan: Plan, state: AutoState) -> Learning:
    """Learning as it stands after a round, with the samplers and those of the latest rounds scored on the store."""
    rounds = {name: each for name, each in state.latest.items() if name != NO_MAP and each.design.surrogate is None}
    newest = max(rounds.values(), key=lambda each: each.key, default=None)
    learning = Learning(last_size=newest.size if newest else 0)
    if newest is not None:
        learning.training.n_fitted = max(state.store.n_drawn - newest.size, 0)
    if not state.latest or not state.store.effective_size:
        return learning
    _, test = training.split_sample(plan, state, plan.stream.generator("scores"))
    learning.training.score(plan, state, list(state.candidates.values()), test)
    cancellation = state.cancellation()
    for name, estimator in rounds.items():
        chi_square = test.chi_square(estimator.design.sampler.log_density(test.points))
        learning.tried[name] = training.deviation(chi_square, cancellation)
    return learning
