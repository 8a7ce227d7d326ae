"""Variance reduction as the user asks for it."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from distmc import checks
from distmc.errors import InputError
from distmc.stored import Array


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
        function: Takes the same points as f, or a generator in the same state, and returns (n,) or (n, k) values.
        means: Their k exact integrals, or means.

    >>> result = distmc.integrate(np.exp, 0, 1, variance_reduction=[distmc.Controls(lambda x: x, 0.5)], rng=1)
    >>> round(result.details["variance_ratios"]["controls"], 2)
    0.02
    """

    function: Callable[..., Any]
    means: ArrayLike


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


class _Mirrored(np.random.Generator):
    """Laws that are not mirrored here come out as they were, which keeps the pair unbiased."""

    def random(self, size: Any = None, dtype: Any = np.float64, out: Any = None) -> Any:
        u = super().random(size, dtype)
        return np.subtract(1 - np.finfo(dtype).epsneg, u, out=out, dtype=dtype)

    def uniform(self, low: Any = 0.0, high: Any = 1.0, size: Any = None) -> Any:
        return np.add(low, high) - super().uniform(low, high, size)

    def standard_normal(self, size: Any = None, dtype: Any = np.float64, out: Any = None) -> Any:
        return np.negative(super().standard_normal(size, dtype), out=out)

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        return np.multiply(2, loc) - super().normal(loc, scale, size)


def _fresh(source: Any) -> Any:
    """A copy of the points or the generator, so that every function meets the same numbers."""
    return (
        type(source)(copy.deepcopy(source.bit_generator)) if isinstance(source, np.random.Generator) else source.copy()
    )


class Combined:
    """The user's functions as one. Called, it gives what is to be estimated; `columns` gives what is to be measured."""

    def __init__(self, f: Callable[..., Any], techniques: Sequence[Technique], n_args: int) -> None:
        self.f, self.n_args = f, n_args
        if not isinstance(techniques, Sequence) or not all(isinstance(t, Technique) for t in techniques):
            raise InputError(f"variance_reduction must be a list such as [distmc.Antithetic()], not {techniques!r}")
        self.controls = [t for t in techniques if isinstance(t, Controls)]
        others = [type(t) for t in techniques if not isinstance(t, Controls)]
        if len(set(others)) < len(others) or (Difference in others and {Sensitivity, Conditioning} & set(others)):
            raise InputError(
                "only Controls may come twice, and Difference goes with neither Sensitivity nor Conditioning"
            )
        self.chosen: dict[type, Any] = {type(t): t for t in techniques}
        for technique in techniques:
            if isinstance(technique, Controls | Conditioning | Difference):
                checks.function(f"the function of {type(technique).__name__}", technique.function)
            elif isinstance(technique, Sensitivity):
                checks.number("step", abs(technique.step), least=1e-300)
                if not 0 <= technique.argument < n_args:
                    raise InputError(f"Sensitivity varies args[{technique.argument}], but args has {n_args} entries")
        self.means = [
            checks.number("each of means", m, -np.inf) for c in self.controls for m in np.ravel(c.means).tolist()
        ]

    def sides(self, f: Callable[..., Any], source: Any, *rest: Any) -> tuple[Array, Array]:
        """Two values whose difference is wanted."""
        if slope := self.chosen.get(Sensitivity):
            place = len(rest) - self.n_args + slope.argument
            moved = [(*rest[:place], rest[place] + step, *rest[place + 1 :]) for step in (slope.step, -slope.step)]
            up, down = (np.divide(f(_fresh(source), *args), 2 * slope.step) for args in moved)
            return up, down
        value = np.multiply(f(_fresh(source), *rest), 1.0)
        if other := self.chosen.get(Difference):
            return value, np.reshape(other.function(_fresh(source), *rest), value.shape) * 1.0
        return value, 0 * value

    def __call__(self, source: Any, *rest: Any) -> Array:
        return np.subtract(
            *self.sides(self.chosen[Conditioning].function if Conditioning in self.chosen else self.f, source, *rest)
        )

    def columns(self, pilot: bool, vectorized: bool, source: Any, *rest: Any) -> Array:
        """The values, then the controls; in a pilot then also f's two sides."""
        if not isinstance(source, np.random.Generator):
            return self._columns(pilot, (len(source),) if vectorized else (), source, *rest)
        n, *args = rest
        sources = [source, _Mirrored(copy.deepcopy(source.bit_generator))][: 1 + (Antithetic in self.chosen)]
        return np.concatenate(
            [self._columns(pilot, (n // len(sources),), s, n // len(sources), *args) for s in sources]
        )

    def _columns(self, pilot: bool, rows: tuple[int, ...], source: Any, *rest: Any) -> Array:
        sides = self.sides(self.f, source, *rest) if pilot else ()
        parts = [np.subtract(*sides) if pilot and Conditioning not in self.chosen else self(source, *rest)]
        for control in self.controls:
            parts.append(np.asarray(control.function(_fresh(source), *rest)))
            if parts[-1].size != np.prod(rows, dtype=int) * np.size(control.means):
                raise InputError(f"a control with {np.size(control.means)} means returned shape {parts[-1].shape}")
        return np.concatenate([np.reshape(part, (*rows, -1)) for part in (*parts, *sides)], axis=-1)
