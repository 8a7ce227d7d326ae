"""Distributions by the parameters that engineers state: a mean and a deviation, or bounds."""

import difflib
import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize, special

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
WEIBULL_SHAPES = (0.05, 1e5)


@dataclass(frozen=True)
class Constant:
    value: float

    def ppf(self, u: Array) -> Array:
        return np.full(np.shape(u), float(self.value))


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


def law(name: str, given: dict[str, float]) -> Any:
    """One of those above, or of scipy.stats with its own parameters. Raises ValueError."""
    from scipy import stats

    name, forms = NAMES.get(name, name), _forms()
    given = {PARAMETERS.get(parameter, parameter): value for parameter, value in given.items()}
    if "cov" in given and "mean" in given and "sd" not in given:
        given["sd"] = given.pop("cov") * abs(given["mean"])
    if given.get("sd", 1) <= 0:
        raise ValueError("sd must be positive: for a fixed value, use the distribution constant")
    family: Any = getattr(stats, name, None)
    takes = [inspect.signature(form) for form in forms.get(name, [])]
    is_scipys = isinstance(family, stats.rv_continuous | stats.rv_discrete)
    if not takes and not is_scipys:
        close = difflib.get_close_matches(name, forms, n=1)
        raise ValueError(
            f"{name} is no distribution. Take {close[0] if close else ', '.join(forms)}, or one of scipy.stats"
        )
    for form in [*forms.get(name, []), *[family] * is_scipys]:
        try:
            found = form(**given)
            if np.isfinite(found.ppf(0.5)):
                return found
        except TypeError:
            continue
        except (ArithmeticError, ValueError):
            pass
        raise ValueError(f"no {name} distribution has {', '.join(f'{k} = {v:g}' for k, v in given.items())}")
    sets = [", ".join(each.parameters) for each in takes] or [", ".join(filter(None, [family.shapes, "loc, scale"]))]
    raise ValueError(f"{name} takes {'; or '.join(sets)}. It has {', '.join(given) or 'no parameter'}")
