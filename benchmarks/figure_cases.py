"""The fixed cases of `make figures`. Add to them freely, but a case that changes needs a new name."""

import json
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import applied
import bayes_models
import error_bars
import held_out
import limit_states
import numpy as np
import physics
import posteriors
import problems
import untuned
from field import best_peer
from problems import Problem, cube
from scipy import stats

import distmc

JOB_SECONDS = 10  # A costly integral's `eval_cost` is this over its best peer's calls, so that `auto` thinks briefly.
MOST_CALLS = 2**17


@dataclass(frozen=True)
class Case:
    group: str
    name: str
    run: Callable[..., distmc.Result]  # It takes `rng`.
    exact: float  # The logarithm, if the result is one.


def two_peaks(x: np.ndarray) -> np.ndarray:
    """The logarithm of two normal densities, of which the narrow one is easily lost."""
    broad, narrow = stats.norm.logpdf(x, 0.3, 0.05), stats.norm.logpdf(x, 0.7, 0.01)
    return np.logaddexp(broad.sum(axis=1), narrow.sum(axis=1))


SUITES = (physics, applied, untuned, held_out, problems)
INTEGRALS = {p.name: p for suite in SUITES for p in suite.PROBLEMS} | {"small_step": error_bars.STEP}
LIMIT_STATES = {name: rest for name, *rest in [*applied.LIMIT_STATES, *limit_states.LIMIT_STATES]}
MODELS = {model.name: model for model in [*bayes_models.PROBLEMS, *posteriors.PROBLEMS]}
PEERS = json.loads(Path(__file__).with_name("field_reference.json").read_text())


def integral(group: str, p: Problem, label: str, **options: object) -> Case:
    a, b = np.array(p.bounds).T
    return Case(group, f"{p.name} {label}", partial(distmc.integrate, p.f, a, b, **options), p.exact)


def costly_integrals() -> Iterator[Case]:
    """To the accuracy that the best peer has after 2**power calls."""
    names = {
        9: [
            *("dalitz_2d", "higgs_4l_5d", "borehole_8d", "piston_7d", "darcy_48d", "asian_64d", "barrier_50d"),
            *("mortgage_360d", "max_call_5d", "robot_arm_8d"),
        ],
        12: ["drell_yan_cuts_3d", "view_factor_4d", "wheel3_5d", "helium_6d", "rambo_3jet_12d", "four_branch_2d"],
        15: ["lindhard_bubble_4d", "path_integral_8d", "rp14_5d"],
    }
    for power, chosen in names.items():
        for p in map(INTEGRALS.get, chosen):
            options = {"rtol": 1.96 * best_peer(PEERS, p, power)[0], "eval_cost": JOB_SECONDS / 2**power}
            yield integral("costly integrals", p, f"as 2^{power}", max_evals=2 ** (power + 4), **options)


def budgets() -> Iterator[Case]:
    names = {
        7: ["circuit_6d", "max_call_5d"],
        9: ["lotka_volterra_4d", "credit_102d", "beam_5d", "orthant_11d"],
        12: ["triangle_2d", "resonance_with_cut_3d", "running_maximum_40d", "level_repulsion_4d"],
        15: ["banana_2d", "oval_shell_6d", "oblique_resonance_4d", "scattered_peaks_7d"],
    }
    for power, chosen in names.items():
        for p in map(INTEGRALS.get, chosen):
            yield integral("fixed budgets", p, f"in 2^{power}", rtol=0, max_evals=2**power)


def tolerances() -> Iterator[Case]:
    """With the defaults, which suit cheap integrands."""
    for name, rtol in [("small_step", 1e-3), ("j_30d", 1e-3), ("three_peaks_8d", 0.01), ("simplex_5d", 0.01)]:
        yield integral("cheap integrals", INTEGRALS[name], f"to {rtol:g}", rtol=rtol)
    peaks = Problem("unlike_peaks_6d", two_peaks, cube(6), math.log(2))
    yield integral("cheap integrals", peaks, "to 0.01", rtol=0.01, log=True)


def others() -> Iterator[Case]:
    """The other methods and entry points."""
    group = "others"
    for method in ("vegas", "qmc", "cubature"):
        yield integral(group, INTEGRALS["genz_gaussian_5d"], f"by {method}", method=method, rtol=0.01)
    table, costs = stats.rv_discrete(values=([0, 1, 2], [0.7, 1e-5, 0.3 - 1e-5])), np.array([1, 1e5, 2])

    def loss(x: np.ndarray) -> np.ndarray:
        return costs[x[:, 0].astype(int)] * x[:, 1]

    yield Case(group, "expect with a rare state", partial(distmc.expect, loss, [table, stats.expon()]), 2.29998)
    proved = partial(distmc.mean, lambda rng, n: rng.beta(2, 5, n), value_range=(0, 1), rtol=0.01)
    yield Case(group, "proved mean", proved, 2 / 7)
    squares = partial(distmc.discrete_sum, lambda k: np.prod((k + 1.0) ** -2, axis=1), [10**12] * 2, rtol=0.01)
    yield Case(group, "sum of inverse squares", squares, math.pi**4 / 36)


def probabilities() -> Iterator[Case]:
    names = ["four_branch_2d", "rp14_5d", "oscillator_rare_8d", "rp110_2d", "rp107_10d", "plane_6_100d"]
    names += ["misleading_30d", "all_of_5d", "pocket_8d", "stairs_4d"]
    for name in names:
        g, inputs, exact = LIMIT_STATES[name]
        run = partial(distmc.probability, g, inputs, rtol=0.1, eval_cost=1, max_evals=MOST_CALLS)
        yield Case("probability", name, run, exact)


def evidences() -> Iterator[Case]:
    costly = [
        "radiata_3d",
        "logistic_5d",
        "schools_10d",
        "bananas_2d",
        "galaxy_8d",
        "period_search_5d",
        "two_widths_6d",
    ]
    cheap = ["spectral_line_5d", "loggamma_10d", "rastrigin_4d"]
    for names, label, options in [(costly, "costly", {"rtol": 0.1, "eval_cost": 1}), (cheap, "cheap", {})]:
        for model in map(MODELS.get, names):
            where = model.log_likelihood, model.prior_transform, model.ndim
            run = partial(distmc.evidence, *where, max_evals=MOST_CALLS if options else 2**21, **options)
            yield Case("evidence", f"{model.name} {label}", run, model.log_z)


KINDS = (costly_integrals, budgets, tolerances, others, probabilities, evidences)
CASES = {case.name: case for kind in KINDS for case in kind()}
