"""A function and its helpers for variance reduction, called on the same numbers."""

import copy
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from distmc import checks
from distmc.errors import InputError
from distmc.problem import conversion
from distmc.problem.conversion import Traits
from distmc.problem.integrand import Identified
from distmc.problem.techniques import Antithetic, Conditioning, Controls, Difference, Sensitivity, Technique
from distmc.stored import Array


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


def _range(control: Controls) -> Array:
    """As (2, k)."""
    ends = checks.unitless(
        "a control's value_range", (-np.inf, np.inf) if control.value_range is None else control.value_range
    )
    try:
        low, high = (np.broadcast_to(np.ravel(np.array(end, float)), np.size(control.means)) for end in ends)
        if control.value_range is None or (np.isfinite(high - low).all() and (low < high).all()):
            return np.array([low, high])
    except (TypeError, ValueError):
        pass
    raise InputError(f"a control's value_range must be (low, high), each finite, not {control.value_range!r}")


class Combined(Identified):
    """The user's functions as one. Called, it gives what is to be estimated; `columns` gives what is to be measured."""

    traits: Traits | None = None

    def __init__(self, f: Callable[..., Any], techniques: Sequence[Technique], n_args: int, n_own: int) -> None:
        """The functions take `n_own` arguments before the `n_args` of `args`."""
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
                name = f"the function of {type(technique).__name__}"
                checks.function(name, technique.function)
                checks.takes(technique.function, n_own + n_args, f"{name} is called with the main function's arguments")
            elif isinstance(technique, Sensitivity):
                checks.number("step", abs(technique.step), least=1e-300)
                if not 0 <= technique.argument < n_args:
                    raise InputError(f"Sensitivity varies args[{technique.argument}], but args has {n_args} entries")
        self.means = [
            checks.number("each of means", m, -np.inf)
            for c in self.controls
            for m in np.ravel(checks.unitless("means", c.means)).tolist()
        ]
        self.ranges = [_range(control) for control in self.controls]

    def check_bounded(self) -> None:
        if odd := self.chosen.keys() - {Antithetic, Controls}:
            raise InputError(f"{min(kind.__name__ for kind in odd)} does not go with value_range or lipschitz")
        if any(control.value_range is None for control in self.controls):
            raise InputError("with value_range or lipschitz, each of the Controls needs a value_range of its own")

    def identity(self) -> dict[str, Any]:
        slope = self.chosen.get(Sensitivity)
        names = sorted(kind.__name__ for kind in self.chosen)
        return {"variance_reduction": names, "Sensitivity": slope and [slope.step, slope.argument]}

    def noting(self, traits: Traits) -> "Combined":
        same = copy.copy(self)
        same.traits = traits
        return same

    def called(self, f: Callable[..., Any], source: Any, *rest: Any) -> Array:
        answer = f(_fresh(source), *rest)
        if self.traits is not None:
            self.traits.note(answer)
        return conversion.as_numbers("with variance_reduction, a function", answer)

    def sides(self, f: Callable[..., Any], source: Any, *rest: Any) -> tuple[Array, Array]:
        """Two values whose difference is wanted."""
        if slope := self.chosen.get(Sensitivity):
            place = len(rest) - self.n_args + slope.argument
            moved = [(*rest[:place], rest[place] + step, *rest[place + 1 :]) for step in (slope.step, -slope.step)]
            up, down = (self.called(f, source, *args) / (2 * slope.step) for args in moved)
            return up, down
        value = self.called(f, source, *rest)
        if other := self.chosen.get(Difference):
            less = self.called(other.function, source, *rest)
            if less.size not in (1, value.size):
                raise InputError(f"the function of Difference returned shape {less.shape}, not {value.shape}")
            return value, less.reshape(value.shape) if less.size == value.size else np.full(value.shape, less.item())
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
        for control, (low, high) in zip(self.controls, self.ranges, strict=True):
            parts.append(self.called(control.function, source, *rest))
            if parts[-1].size != np.prod(rows, dtype=int) * np.size(control.means):
                raise InputError(f"a control with {np.size(control.means)} means returned shape {parts[-1].shape}")
            values = parts[-1].reshape(-1, len(low))
            if control.value_range is not None and (outside := (values < low) | (values > high)).any():
                raise InputError(f"a control returned {values[outside][0]}, outside its value_range")
        return np.concatenate([np.reshape(part, (*rows, -1)) for part in (*parts, *sides)], axis=-1)
