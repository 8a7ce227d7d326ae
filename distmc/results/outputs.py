"""Figures with one entry for each output: by name, in a row, and carried through a function."""

import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from distmc.errors import InputError
from distmc.stored import Array

RANDOM = 5  # Standard errors: the most of an error that is taken to have their correlation.
CURVED = 0.3  # Of the error: a second-order term so large means that a symmetric interval cannot be trusted.


def flat(figure: Any) -> Array:
    return (
        np.concatenate([np.ravel(part) for part in figure.values()])
        if isinstance(figure, Mapping)
        else np.ravel(figure)
    )


def like(values: Array, figure: Any) -> Any:
    """The values in the form of that figure."""
    if isinstance(figure, Mapping):
        return named(values, {name: np.shape(part) for name, part in figure.items()})
    return values.reshape(np.shape(figure)) if np.ndim(figure) else values[0].item()


def named(values: Any, layout: Mapping[str, Any]) -> dict[str, Any]:
    parts = np.split(np.ravel(values), np.cumsum([math.prod(shape) for shape in layout.values()])[:-1])
    return {name: like(part, np.empty(shape)) for (name, shape), part in zip(layout.items(), parts, strict=True)}


def named_figures(figures: dict[str, Any], layout: Mapping[str, Any]) -> dict[str, Any]:
    spreads = {name: named(figures[name], layout) for name in ("estimate", "error", "standard_error")}
    return figures | spreads | {"interval": tuple(named(end, layout) for end in figures["interval"])}


def labels(figure: Any, name: str = "") -> list[str]:
    if isinstance(figure, Mapping):
        return [label for key, part in figure.items() for label in labels(part, key)]
    indices = itertools.product(*map(range, np.shape(figure)))
    return [f"{name}[{', '.join(map(str, index))}]" if index else name for index in indices]


def carried(
    function: Callable[[Any], Any], estimate: Any, spread: Array, correlation: Array | None
) -> tuple[Array, Array]:
    """The odd and the even parts of the function's changes along each principal direction of the errors."""
    centre = flat(estimate)

    def at(step: Any) -> Array:
        return flat(function(like(centre + step, estimate)))

    if correlation is None:
        turns = (1, 1j) if np.iscomplexobj(centre) else (1,)
        steps: Any = (np.eye(1, len(centre), k)[0] * spread[k] * turn for k in range(len(centre)) for turn in turns)
    else:
        variances, axes = np.linalg.eigh(correlation)
        steps = (spread[:, None] * axes * np.sqrt(np.maximum(variances, 0))).T
    with np.errstate(all="ignore"):
        ups, downs = np.array([(at(step), at(-step)) for step in steps]).transpose(1, 0, 2)
        return (ups - downs) / 2, (ups + downs) / 2 - at(0)


def propagated(function: Callable[[Any], Any], figures: Mapping[str, Any]) -> tuple[dict[str, Any], bool]:
    """A result's figures for a function of its outputs, and whether that is far from linear over their errors."""
    estimate, correlation = figures["estimate"], figures["correlation"]
    value = function(like(flat(estimate).copy(), estimate))
    if (centre := flat(value)).dtype.kind not in "iufc" or not centre.size:
        raise InputError(f"the function must return a number, an array or a dict of them, not {value!r:.80}")
    centre = centre * 1.0

    def size(slopes: Array) -> Array:
        # With no correlation known, the worst one is taken.
        total = np.linalg.norm(slopes, 1 if correlation is None else 2, axis=0)
        return np.where(np.isnan(total), np.inf, total)

    errors = flat(figures["error"])
    random = errors if correlation is None else np.fmin(errors, RANDOM * flat(figures["standard_error"]))
    slopes, bends = carried(function, estimate, random, correlation)
    error = size(slopes) + size(bends) + np.spacing(np.abs(centre))
    if (errors > random).any():  # The rest is an allowance, whose signs are unknown.
        error += np.nan_to_num(np.abs(carried(function, estimate, errors - random, None)[0]).sum(axis=0), nan=np.inf)
    deviation = size(carried(function, estimate, flat(figures["standard_error"]), correlation)[0])
    reach = error * (1 + 1j) if np.iscomplexobj(centre) else error
    found = {"estimate": centre, "error": error, "standard_error": deviation}
    shaped = {name: like(part, value) for name, part in found.items()}
    shaped |= {"interval": (like(centre - reach, value), like(centre + reach, value)), "correlation": None}
    if correlation is not None and len(centre) > 1 and np.isfinite(slopes).all() and not np.iscomplexobj(centre):
        units = slopes / np.maximum(size(slopes), 1e-300)
        shaped["correlation"] = np.where(np.eye(len(centre)), 1, units.T @ units)
    return shaped, bool((size(bends) > CURVED * size(slopes) + 1e-13 * np.abs(centre)).any() or np.isinf(error).any())
