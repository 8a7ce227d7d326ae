"""Variance reduction as the user asks for it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from numpy.typing import ArrayLike


@dataclass(frozen=True)
class Antithetic:
    """Pair each point with its mirror image. It helps if the function is monotone in its variables.

    A sampler is called twice, the second time with a generator whose uniform and normal numbers are mirrored.

    >>> result = distmc.integrate(np.exp, 0, 1, variance_reduction=[distmc.Antithetic()], rng=1)
    >>> round(result.details["variance_ratios"]["antithetic"], 2)
    0.03
    """


@dataclass(frozen=True)
class Controls:
    """Subtract the best multiples of functions whose integrals are known. A pilot finds the multiples.

    Args:
        function: Takes the same arguments as f, or as the sampler, and returns (n,) or (n, k) values.
        means: Their k exact integrals, or means.
        value_range: Bounds `(low, high)` that their values never leave, each a number or k of them. A proof needs it.

    >>> result = distmc.integrate(np.exp, 0, 1, variance_reduction=[distmc.Controls(lambda x: x, 0.5)], rng=1)
    >>> round(result.details["variance_ratios"]["controls"], 2)
    0.02
    """

    function: Callable[..., Any]
    means: ArrayLike
    value_range: tuple[ArrayLike, ArrayLike] | None = None


@dataclass(frozen=True)
class Conditioning:
    """Average a conditional mean of f in its place. f itself runs only in the pilot, to measure the gain.

    Args:
        function: Takes the same arguments as f, and returns the mean of f given some of the variables.

    >>> given_first = distmc.Conditioning(lambda x: x[:, 0] / 2)
    >>> round(distmc.integrate(lambda x: x.prod(axis=1), [0, 0], 1, variance_reduction=[given_first]).estimate, 2)
    0.25
    """

    function: Callable[..., Any]


@dataclass(frozen=True)
class Difference:
    """Estimate f less another function, with common random numbers. A point then costs two calls.

    >>> less = distmc.Difference(lambda x: x**1.1)
    >>> round(distmc.integrate(lambda x: x, 0, 1, variance_reduction=[less]).estimate, 3)
    0.024
    """

    function: Callable[..., Any]


@dataclass(frozen=True)
class Sensitivity:
    """Estimate the central difference quotient in one of `args`, with common random numbers. A point costs two calls.

    Args:
        step: How far the argument moves each way. The error bar is that of the quotient, not of the derivative.
        argument: Its index in `args`.

    >>> slope = distmc.Sensitivity(step=1e-4)
    >>> round(distmc.integrate(lambda x, p: x**p, 0, 1, args=(1.0,), variance_reduction=[slope]).estimate, 2)
    -0.25
    """

    step: float
    argument: int = 0


@dataclass(frozen=True)
class Binned:
    """Importance sampling: each of the equal bins of one axis is chosen in proportion to a pilot's mean of |f| in it.

    >>> result = distmc.integrate(lambda x: x**3, 0, 1, variance_reduction=[distmc.Binned(bins=32)], rng=1)
    >>> result.details["variance_ratios"]["binned"] < 0.05
    True
    """

    bins: int = 16
    axis: int = 0


Technique = Antithetic | Controls | Conditioning | Difference | Sensitivity | Binned
