"""A result's samples as named columns."""

import warnings
from typing import Any, Protocol

import numpy as np
import pyarrow as pa

from distmc.errors import InputError
from distmc.stored import Array

NONE = "this result has no samples: evidence gives them, and so do integrate and expect with samples=n"


class Sampled(Protocol):
    """The fields of a result that describe its samples."""

    @property
    def samples(self) -> Array | None: ...
    @property
    def log_weights(self) -> Array | None: ...
    @property
    def log_likelihoods(self) -> Array | None: ...
    @property
    def derived(self) -> dict[str, Array] | None: ...
    @property
    def signs(self) -> Array | None: ...
    @property
    def options(self) -> dict[str, Any]: ...


def names(result: Sampled) -> list[str]:
    return result.options.get("names") or [f"x[{k}]" for k in range(_present(result.samples).shape[1])]


def variables(result: Sampled) -> dict[str, Array]:
    """The parameters, and then the derived values."""
    return _joined(dict(zip(names(result), _present(result.samples).T, strict=True)), result.derived or {})


def table(result: Sampled) -> pa.Table:
    logs = {"log_weight": result.log_weights, "log_likelihood": result.log_likelihoods}
    return pa.table(_joined({name: log for name, log in logs.items() if log is not None}, variables(result)))


def weighted(result: Sampled, log_total: float) -> pa.Table:
    weights = np.exp(_present(result.log_weights) + log_total) * (1 if result.signs is None else result.signs)
    return pa.table(_joined({"weight": weights}, variables(result)))


def unweighted(result: Sampled, rng: np.random.Generator) -> pa.Table:
    """In a random order, so that any part of them is a fair sample."""
    logs = _present(result.log_weights)
    rows = rng.permutation(np.flatnonzero(rng.random(len(logs)) < np.exp(logs - logs.max())))
    signs = np.ones(len(logs)) if result.signs is None else result.signs
    return pa.table(_joined({"weight": signs}, variables(result))).take(rows)


def to_arviz(result: Sampled, rows: Array) -> Any:
    try:
        import arviz
    except ImportError:
        raise InputError("to_arviz needs ArviZ: pip install arviz") from None
    is_old = arviz.__version__.startswith("0.")
    parts: dict[tuple[str, bool], list[Array]] = {}  # The elements of `a[...]` stay apart from a scalar `a`.
    for name, column in variables(result).items():
        stem = name.partition("[")[0] if name.endswith("]") else name
        parts.setdefault((stem, stem != name), []).append(column[rows])
    arrays = [(stem, (np.column_stack(part) if part[1:] else part[0])[None]) for (stem, _), part in parts.items()]
    posterior = _named_for_arviz(arrays, allows_slashes=is_old)
    groups = {"posterior": posterior}
    if result.log_likelihoods is not None:  # ArviZ's own group of this name is for each observation's.
        groups["sample_stats"] = {"total_log_likelihood": result.log_likelihoods[rows][None]}
    return arviz.from_dict(**groups) if is_old else arviz.from_dict(groups)


def _named_for_arviz(arrays: list[tuple[str, Array]], allows_slashes: bool) -> dict[str, Array]:
    """The (chain, draw, ...) arrays by name. A name that ArviZ would refuse or drop is changed, with a warning.

    ArviZ silently drops a variable that is named like a dimension, and from version 1 on refuses a `/`.
    """
    dimensions = {"chain", "draw"} | {f"{name}_dim_0" for name, array in arrays if array.ndim > 2}
    given = {name for name, _ in arrays}
    named: dict[str, Array] = {}
    for name, array in arrays:
        new = name if allows_slashes else name.replace("/", "_")
        while new in dimensions or new in named or (new != name and {new, f"{new}_dim_0"} & given):
            new += "_"
        if new != name:
            warnings.warn(f"ArviZ cannot take the name {name!r}, so it is {new!r} there", UserWarning, stacklevel=4)
        named[new] = array
    return named


def _joined(first: dict[str, Array], second: dict[str, Array]) -> dict[str, Array]:
    """A name that is taken gets an underscore, so that no column is lost."""
    joined = dict(first)
    for name, column in second.items():
        while name in joined:
            name += "_"
        joined[name] = column
    return joined


def _present(samples: Array | None) -> Array:
    if samples is None:
        raise InputError(NONE)
    return samples
