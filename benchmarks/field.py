"""Scores the installed distmc on problems from practice. docs/benchmarks.md explains each figure."""

import argparse
import json
import sys
import time
import warnings
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import score
from problems import Problem
from scipy import stats
from score import Counted, geometric_mean, run

import distmc

MOST_GAIN = 100  # So that no integral which happens to suit one method carries the mean.
HOPELESS = 0.3  # Where the best peer is this far off, a ratio of errors means nothing.
SMOOTH = 2e-3  # An integral is a smooth simulator if a peer is this close at 512 evaluations.
GAINS = {9: 1.5, 12: 2, 15: 3, 18: 5}  # The target at each power of two of evaluations.
FRUGAL_GAIN = 4
STOPPING_EVALS, RARE_EVALS, EVIDENCE_EVALS = 12_000, 6_000, 120_000  # The most, as a geometric mean over the runs.

Reference = dict[str, dict[str, dict[str, float]]]


def at_least(rate: float, flags: Sequence[bool]) -> bool:
    """Whether so many of the flags could be true at that rate, by a one-sided binomial test at 1%."""
    return stats.binom.cdf(sum(flags), len(flags), rate) > 0.01


def best_peer(reference: Reference, p: Problem, power: int) -> tuple[float, str]:
    """The least error of any peer, and its name. One that does worse with more points was lucky, and gets that."""
    later = [errors for other, errors in reference[p.name].items() if int(other) >= power]
    return min((max(errors.get(peer, 0) for errors in later), peer) for peer in reference[p.name][str(power)])


def converged(results: Sequence[Any], rtol: float) -> list[Any]:
    return [r for r in results if r.status == "converged" and r.error <= 1.05 * rtol * abs(r.estimate)]


def misses(results: Sequence[Any], exact: float) -> np.ndarray:
    """How far off each result is, in units of its own error. A result that is not a number is infinitely far."""
    ratios = [abs(r.estimate - exact) / (r.error + 1e-9 * abs(exact)) for r in results]
    return np.nan_to_num(np.array(ratios, float), nan=np.inf)


def relative_rmse(results: Sequence[Any], exact: float) -> float:
    return max(np.nan_to_num(np.sqrt(np.mean([(r.estimate / exact - 1) ** 2 for r in results])), nan=1e9), score.FLOOR)


def accuracy(suite: Sequence[Problem], reference: Reference, seeds: range, power: int) -> bool:
    gains, covered, widths, spoken, calm = [], [], [], [], []
    for p in suite:
        runs = [run(p, rtol=0, max_evals=2**power, rng=seed) for seed in seeds]
        rmse, off = relative_rmse(runs, p.exact), misses(runs, p.exact)
        best, peer = best_peer(reference, p, power)
        gain = max(best, score.FLOOR) / rmse
        spoken += [miss <= 5 or bool(r.warnings) for miss, r in zip(off, runs, strict=True)]
        if best_peer(reference, p, 9)[0] <= SMOOTH:
            calm += [not r.warnings for miss, r in zip(off, runs, strict=True) if miss <= 1]
        if best < HOPELESS:
            gains.append((min(gain, MOST_GAIN), best > score.FLOOR))
            widths.append(np.median([r.error for r in runs]) / abs(p.exact) / rmse)
            covered += list(off <= 1)
        note = "" if best < HOPELESS else "  (not in the means)"
        print(
            f"{p.name:26} rmse {rmse:.1e}  {peer:15} {best:.1e}  gain {gain:9.2f}  "
            f"covered {np.mean(off <= 1):.0%}{note}"
        )
    beatable = [gain for gain, room in gains if room] or [1.0]
    mean, losses, width = geometric_mean(beatable), sum(gain < 0.5 for gain, _ in gains), np.median(widths)
    print(
        f"2^{power}: gain {mean:.2f} (median {np.median(beatable):.2f}), {losses} of {len(gains)} under 0.5, "
        f"coverage {np.mean(covered):.1%}, width {width:.1f}, silent misses {spoken.count(False)} of {len(spoken)}, "
        f"false warnings {calm.count(False)} of {len(calm)}"
    )
    honest = at_least(0.95, covered) and width <= 5 and at_least(0.998, spoken) and at_least(0.98, calm)
    return mean >= GAINS[power] and losses <= np.ceil(len(gains) / 10) and honest


def stopping(suite: Sequence[Problem], seeds: range) -> bool:
    covered, near, done, evals = [], [], [], []
    for p in suite:
        runs, met = [], []
        for rtol, offset in (0.05, 0), (0.01, 10**6):
            runs += [run(p, rtol=rtol, max_evals=2**21, rng=offset + seed) for seed in seeds]
            met += converged(runs[-len(seeds) :], rtol)
        off, costs = misses(met, p.exact), [r.n_evals for r in runs]
        covered.append(off <= 1)
        near, done, evals = near + list(off <= 3), done + [i < len(met) for i in range(len(runs))], evals + costs
        print(
            f"{p.name:26} converged {len(met)}/{len(runs)}  covered {sum(off <= 1)}  beyond 3 errors {sum(off > 3)}"
            f"  evals {geometric_mean(costs):.0f}"
        )
    worst, cost = min((np.mean(c) for c in covered if len(c) >= 10), default=np.nan), geometric_mean(evals)
    print(
        f"converged {np.mean(done):.1%}; of those covered {np.mean(np.concatenate(covered)):.1%} (worst {worst:.0%}), "
        f"beyond 3 errors {1 - np.mean(near):.2%}; evals {cost:.0f}"
    )
    honest = (
        at_least(0.95, np.concatenate(covered)) and all(at_least(0.92, c) for c in covered) and at_least(0.998, near)
    )
    return at_least(0.95, done) and honest and cost <= STOPPING_EVALS


def frugal(suite: Sequence[Problem], reference: Reference, seeds: range) -> bool:
    gains, quick, covered, seconds = [], [], [], []
    for p in suite:
        if (best := best_peer(reference, p, 9)[0]) > SMOOTH:
            continue
        runs = [run(p, rtol=1e-2, max_evals=512, rng=10**6 + seed) for seed in seeds]
        start = time.process_time()
        fixed = [run(p, rtol=0, max_evals=512, rng=seed) for seed in seeds]
        seconds.append((time.process_time() - start) / len(seeds))
        gains.append(min(best / relative_rmse(fixed, p.exact), MOST_GAIN))
        n_quick = sum(r.n_evals <= 256 for r in converged(runs, 1e-2))
        quick += [i < n_quick for i in range(len(runs))]
        covered += list(misses(runs + fixed, p.exact) <= 1)
        print(
            f"{p.name:26} gain at 512 {gains[-1]:7.2f}  "
            f"converged within 256 {n_quick}/{len(runs)}  CPU {seconds[-1]:.2f} s"
        )
    gain = geometric_mean(gains)
    print(
        f"gain at 512 {gain:.2f}, converged within 256 {np.mean(quick):.0%}, "
        f"coverage {np.mean(covered):.1%}, CPU {np.median(seconds):.2f} s"
    )
    return gain >= FRUGAL_GAIN and at_least(0.9, quick) and at_least(0.95, covered)


def rare(limit_states: Sequence[tuple], seeds: range) -> bool:
    off, evals, done = np.empty(0), [], []
    for name, g, inputs, exact in limit_states:
        runs = []
        for seed in seeds:
            counted = Counted(g)
            runs.append(distmc.probability(counted, inputs, rtol=0.1, max_evals=2**20, rng=seed, progress=False))
            if counted.n != runs[-1].n_evals:
                sys.exit(f"{name}: {counted.n} points evaluated, {runs[-1].n_evals} reported")
        here, costs = misses(converged(runs, 0.1), exact), [r.n_evals for r in runs]
        off, evals, done = np.append(off, here), evals + costs, done + [i < len(here) for i in range(len(runs))]
        counts = f"converged {len(here)}/{len(runs)}  covered {sum(here <= 1)}"
        print(f"{name:26} {exact:.1e}  {counts}  evals {np.median(costs):.0f}")
    cost = geometric_mean(evals)
    shares = f"of those covered {np.mean(off <= 1):.1%}, beyond 3 errors {np.mean(off > 3):.1%}"
    print(f"converged {np.mean(done):.1%}; {shares}; evals {cost:.0f}")
    return at_least(0.98, done) and at_least(0.95, off <= 1) and at_least(0.995, off <= 3) and cost <= RARE_EVALS


def posterior_holds(model: Any, result: Any) -> bool:
    """Whether the samples give the known mean of the model's statistic, to a fifth of its spread."""
    w, values = np.exp(result.log_weights), np.asarray(model.statistic(result.samples), float)
    mean = w @ values
    return abs(mean - model.statistic_mean) <= 0.2 * np.sqrt(w @ (values - mean) ** 2) + 0.02 * abs(
        model.statistic_mean
    )


def evidence(models: Sequence[Any], seeds: range) -> bool:
    off, held, evals = np.empty(0), [], []
    for m in models:
        runs = []
        for seed in seeds:
            f = Counted(m.log_likelihood)
            runs.append(
                distmc.evidence(f, m.prior_transform, m.ndim, rtol=0.05, max_evals=2**21, rng=seed, progress=False)
            )
            evals.append(f.n)
        met = [r for r in runs if r.status == "converged" and r.log_z_error <= r.error <= 0.055]
        here = [abs(r.log_z - m.log_z) / np.hypot(r.log_z_error, 0.002) for r in met]
        right = [posterior_holds(m, r) for r in met]
        off, held = np.append(off, here), held + right
        rmse, cost = np.sqrt(np.mean([(r.log_z - m.log_z) ** 2 for r in runs])), np.median(evals[-len(runs) :])
        print(
            f"{m.name:26} converged {len(met)}/{len(runs)}  rmse of ln Z {rmse:.1e}  "
            f"worst {max(here, default=0):5.1f} errors  posterior right {sum(right)}  evals {cost:.0f}"
        )
    done, cost = [i < len(off) for i in range(len(evals))], geometric_mean(evals)
    shares = f"of those covered {np.mean(off <= 2.4):.1%}, beyond 4 errors {np.mean(off > 4):.1%}"
    print(f"converged {np.mean(done):.1%}; {shares}, posterior right {np.mean(held):.1%}; evals {cost:.0f}")
    honest = at_least(0.95, off <= 2.4) and at_least(0.995, off <= 4) and at_least(0.98, held)
    return at_least(0.95, done) and honest and cost <= EVIDENCE_EVALS


def main(suite: Sequence[Problem], limit_states: dict, models: dict, reference: Path) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("figure", choices=["accuracy", "stopping", "frugal", "speed", *limit_states, *models])
    parser.add_argument("--budget", type=int, choices=list(GAINS), default=15, help="for accuracy: a power of two")
    parser.add_argument("--only", default="", help="problems whose name contains this")
    parser.add_argument("--seeds", type=int, help="by default 10; 20 for frugal and rare; 4 for evidence")
    parser.add_argument("--first-seed", type=int, default=0)
    args = parser.parse_args()
    count = args.seeds or (20 if args.figure in ("frugal", "rare") else 4 if args.figure in models else 10)
    seeds, peers = range(args.first_seed, args.first_seed + count), json.loads(reference.read_text())
    chosen = [p for p in suite if args.only in p.name]
    warnings.simplefilter("ignore")
    figures = {
        "accuracy": lambda: accuracy(chosen, peers, seeds, args.budget),
        "stopping": lambda: stopping(chosen, seeds),
        "frugal": lambda: frugal(chosen, peers, seeds),
        "speed": lambda: score.speed([p for p in chosen if len(p.bounds) <= 25], seeds),
        **{
            name: partial(rare, [case for case in cases if args.only in case[0]], seeds)
            for name, cases in limit_states.items()
        },
        **{name: partial(evidence, [m for m in cases if args.only in m.name], seeds) for name, cases in models.items()},
    }
    sys.exit(0 if figures[args.figure]() else 1)


if __name__ == "__main__":
    import applied
    import bayes_models
    import limit_states
    import physics
    import posteriors

    reference = Path(__file__).with_name("field_reference.json")
    events = {"rare": applied.LIMIT_STATES, "rare-shapes": limit_states.LIMIT_STATES}
    models = {"evidence": bayes_models.PROBLEMS, "evidence-shapes": posteriors.PROBLEMS}
    main(physics.PROBLEMS + applied.PROBLEMS, events, models, reference)
