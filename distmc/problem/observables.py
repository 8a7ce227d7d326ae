"""The histograms and the samples that the user wants beside an integral."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from distmc import checks
from distmc.errors import InputError
from distmc.problem import conversion
from distmc.stored import Array

MOST_BINS, MOST_SAMPLES, MOST_NUMBERS = 10**4, 10**6, 2**24
Histograms = Mapping[str, Sequence[Any]]


@dataclass(frozen=True)
class Histogram:
    name: str
    observable: Callable[..., Any] | None
    edges: Array
    output: Any = 0

    @staticmethod
    def of(name: Any, given: Any) -> "Histogram":
        if not isinstance(name, str) or not isinstance(given, Sequence) or len(given) not in (2, 3):
            raise InputError(f"histograms must map each name to (observable, edges), not {name!r} to {given!r:.80}")
        checks.function(f"the observable of {name}", given[0])
        edges = checks.unitless(f"the edges of {name}", given[1])
        try:
            edges = np.array(edges, float)
        except (TypeError, ValueError):
            edges = np.zeros(0)
        if edges.ndim != 1 or not 1 < len(edges) <= MOST_BINS + 1 or not (edges[1:] > edges[:-1]).all():
            raise InputError(
                f"the edges of {name} must rise, such as np.linspace(0, 1, 21), for up to {MOST_BINS:,} bins"
            )
        return Histogram(name, given[0], edges, *given[2:])

    def bins(self, x: Array, args: tuple[Any, ...], vectorized: bool) -> Array:
        """As NumPy's, the last bin holds its upper edge. NaN lies outside."""
        assert self.observable is not None
        what, size = f"the observable of {self.name}", len(self.edges) - 1
        if vectorized:
            values = conversion.as_numbers(what, self.observable(x, *args))
        else:
            values = np.array([conversion.as_numbers(what, self.observable(point, *args)) for point in x])
        if values.size != len(x) or np.iscomplexobj(values):
            raise InputError(f"{what} must return one real number a point, not shape {values.shape} for {len(x)}")
        bins = np.searchsorted(self.edges, values.ravel(), "right") - 1 - (values.ravel() == self.edges[-1])
        return np.where(bins < 0, size, bins)


@dataclass(frozen=True)
class Observables:
    histograms: tuple[Histogram, ...]
    n_samples: int

    @staticmethod
    def of(histograms: Any, samples: Any, dim: int) -> "Observables | None":
        if not isinstance(histograms, Mapping | None):
            raise InputError(
                f'histograms must be a dict such as {{"mass": (observable, edges)}}, not {histograms!r:.80}'
            )
        n = 0 if samples is None else checks.whole("samples", samples, most=min(MOST_SAMPLES, MOST_NUMBERS // dim))
        made = tuple(Histogram.of(*item) for item in (histograms or {}).items())
        return Observables(made, n) if made or n else None

    def without_code(self) -> "Observables":
        return replace(self, histograms=tuple(replace(each, observable=None) for each in self.histograms))

    def describe(self) -> dict[str, Any]:
        return {"samples": self.n_samples, "histograms": [[h.name, h.edges, h.output] for h in self.histograms]}
