"""Distributions by the parameters that engineers state: a mean and a deviation, or bounds."""

import difflib
import inspect
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any

import numpy as np
from scipy import optimize, special

from distmc.cli.tables import Names, key
from distmc.stored import Array

NAMES = {
    "gaussian": "normal",
    "gauss": "normal",
    "log_normal": "lognormal",
    "log_uniform": "loguniform",
    "fixed": "constant",
    "deterministic": "constant",
    "triangle": "triangular",
    "truncated_normal": "normal",
}
PARAMETERS = {"std": "sd", "stdev": "sd", "std_dev": "sd", "standard_deviation": "sd", "cv": "cov"}
PARAMETERS |= {"min": "lower", "low": "lower", "minimum": "lower", "max": "upper", "high": "upper", "maximum": "upper"}
PARAMETERS |= {"st_dev": "sd", "std_deviation": "sd", "s_d": "sd", "c_o_v": "cov", "μ": "mu", "σ": "sigma"}
LISTS = {("poisson_binom", "p")}  # The parameters that hold several numbers.
WEIBULL_SHAPES = (0.05, 1e5)


@dataclass(frozen=True)
class Constant:
    value: float

    def ppf(self, u: Array) -> Array:
        return np.full(np.shape(u), float(self.value))


@cache
def _forms() -> dict[str, list[Callable[..., Any]]]:
    """For each name, one function for each set of parameters that fixes it."""
    from scipy import stats

    def cut_normal(mean: float, sd: float, lower: float = -math.inf, upper: float = math.inf) -> Any:
        return stats.truncnorm((lower - mean) / sd, (upper - mean) / sd, mean, sd)

    def lognormal(mean: float, sd: float) -> Any:
        variance = math.log1p((sd / mean) ** 2)
        return stats.lognorm(variance**0.5, scale=mean * math.exp(-variance / 2))

    def gumbel(mean: float, sd: float) -> Any:
        scale = sd * 6**0.5 / math.pi
        return stats.gumbel_r(mean - np.euler_gamma * scale, scale)

    def weibull(mean: float, sd: float) -> Any:
        def excess(k: float) -> float:
            return special.gammaln(1 + 2 / k) - 2 * special.gammaln(1 + 1 / k) - math.log1p((sd / mean) ** 2)

        shape = optimize.brentq(excess, *WEIBULL_SHAPES)
        return stats.weibull_min(shape, scale=mean / math.gamma(1 + 1 / shape))

    def beta(alpha: float, beta: float, lower: float = 0, upper: float = 1) -> Any:
        return stats.beta(alpha, beta, lower, upper - lower)

    def beta_by_moments(mean: float, sd: float, lower: float = 0, upper: float = 1) -> Any:
        total, share = (mean - lower) * (upper - mean) / sd**2 - 1, (mean - lower) / (upper - lower)
        return beta(total * share, total * (1 - share), lower, upper)

    return {
        "normal": [lambda mean, sd: stats.norm(mean, sd), lambda mu, sigma: stats.norm(mu, sigma), cut_normal],
        "lognormal": [lognormal, lambda mu, sigma: stats.lognorm(sigma, scale=math.exp(mu))],
        "uniform": [
            lambda lower, upper: stats.uniform(lower, upper - lower),
            lambda mean, sd: stats.uniform(mean - 3**0.5 * sd, 12**0.5 * sd),
        ],
        "loguniform": [lambda lower, upper: stats.loguniform(lower, upper)],
        "triangular": [lambda lower, mode, upper: stats.triang((mode - lower) / (upper - lower), lower, upper - lower)],
        "gumbel": [gumbel, lambda loc, scale: stats.gumbel_r(loc, scale)],
        "weibull": [weibull, lambda shape, scale: stats.weibull_min(shape, scale=scale)],
        "gamma": [
            lambda mean, sd: stats.gamma((mean / sd) ** 2, scale=sd**2 / mean),
            lambda shape, scale: stats.gamma(shape, scale=scale),
        ],
        "beta": [beta_by_moments, beta],
        "exponential": [lambda mean: stats.expon(scale=mean), lambda rate: stats.expon(scale=1 / rate)],
        "poisson": [lambda mean: stats.poisson(mean)],
        "constant": [Constant, lambda mean: Constant(mean)],
    }


def _family(name: str) -> Any:
    """That of scipy.stats, or None."""
    from scipy import stats

    family = getattr(stats, name, None)
    return family if isinstance(family, stats.rv_continuous | stats.rv_discrete) else None


@dataclass(frozen=True)
class Form:
    """One way to state a distribution."""

    build: Callable[..., Any]
    parameters: list[str]
    required: set[str]


@cache
def _forms_of(name: str) -> list[Form]:
    """Our own forms of a distribution, and then SciPy's."""
    forms = []
    for build in _forms().get(name, []):
        parameters = inspect.signature(build).parameters
        forms.append(Form(build, list(parameters), {n for n, p in parameters.items() if p.default is p.empty}))
    if (family := _family(name)) is not None:
        shapes = (family.shapes or "").replace(",", " ").split()
        placing = ["loc"] if hasattr(family, "pmf") else ["loc", "scale"]
        forms.append(Form(family, shapes + placing, set(shapes)))
    return forms


def name_of(text: str) -> str:
    """The one name of a distribution, however it was typed."""
    return NAMES.get(key(text), key(text))


def parameters_of(name: str) -> set[str]:
    """All that a distribution takes, in any of its forms."""
    found = {parameter for form in _forms_of(name) for parameter in form.parameters}
    return found | {"cov"} if "sd" in found else found


@lru_cache(maxsize=4096)  # Each row asks again.
def parameter(name: str, heading: str) -> str:
    """The parameter of a distribution that a heading means.

    Its own names come before other spellings: `low` is `lower` for uniform but not for randint, and hypergeom has
    both an `n` and an `N`.
    """
    return Names(parameters_of(name)).find(heading) or PARAMETERS.get(key(heading), key(heading))


def is_own_parameter(heading: str) -> bool:
    """Whether it names a parameter of a distribution that has a form here."""
    return any(parameter(name, heading) in parameters_of(name) for name in _forms())


def law(name: str, given: dict[str, Any]) -> Any:
    """One of those above, or of scipy.stats with its own parameters. Raises ValueError."""
    name = name_of(name)
    forms = _forms_of(name)
    if not forms:
        raise ValueError(f"{name} is no distribution. Take {_suggestion(name)}, or one of scipy.stats")
    given = {parameter(name, heading): value for heading, value in given.items()}
    if "cov" in given and "mean" in given and "sd" not in given:
        given["sd"] = given.pop("cov") * abs(given["mean"])
    if given.get("sd", 1) <= 0:
        raise ValueError("sd must be positive: for a fixed value, use the distribution constant")
    form = next((form for form in forms if form.required <= given.keys() <= set(form.parameters)), None)
    if form is None:
        sets = "; or ".join(", ".join(form.parameters) for form in forms)
        raise ValueError(f"{name} takes {sets}. It has {', '.join(given) or 'no parameter'}")
    with suppress(ArithmeticError, TypeError, ValueError):
        found = form.build(**given)
        if np.isfinite(found.ppf(0.5)):
            return found
    raise ValueError(f"no {name} distribution has {', '.join(f'{k} = {v}' for k, v in given.items())}")


def _suggestion(name: str) -> str:
    from scipy import stats

    close = difflib.get_close_matches(name, _forms(), n=1, cutoff=0.8)
    close = close or difflib.get_close_matches(name, [*_forms(), *filter(_family, dir(stats))], n=1)
    return close[0] if close else ", ".join(_forms())
