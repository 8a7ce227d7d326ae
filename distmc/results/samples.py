"""A result's posterior samples as named columns."""

from typing import Any, Protocol

import numpy as np
import pyarrow as pa

from distmc.errors import InputError
from distmc.stored import Array

NONE = "this result has no posterior samples: only evidence gives them"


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
    def options(self) -> dict[str, Any]: ...


def names(result: Sampled) -> list[str]:
    return result.options.get("names") or [f"x[{k}]" for k in range(_present(result.samples).shape[1])]


def variables(result: Sampled) -> dict[str, Array]:
    """The parameters, and then the derived values."""
    return _joined(dict(zip(names(result), _present(result.samples).T, strict=True)), result.derived or {})


def table(result: Sampled) -> pa.Table:
    logs = {"log_weight": result.log_weights, "log_likelihood": result.log_likelihoods}
    return pa.table(_joined({name: log for name, log in logs.items() if log is not None}, variables(result)))


def to_arviz(result: Sampled, rows: Array) -> Any:
    try:
        import arviz
    except ImportError:
        raise InputError("to_arviz needs ArviZ: pip install arviz") from None
    parts: dict[str, list[Array]] = {}
    for name, column in variables(result).items():
        parts.setdefault(name.partition("[")[0] if name.endswith("]") else name, []).append(column[rows])
    posterior = {name: (np.column_stack(part) if part[1:] else part[0])[None] for name, part in parts.items()}
    groups = {"posterior": posterior}
    if result.log_likelihoods is not None:  # ArviZ's own group of this name is for each observation's.
        groups["sample_stats"] = {"total_log_likelihood": result.log_likelihoods[rows][None]}
    return arviz.from_dict(**groups) if arviz.__version__.startswith("0.") else arviz.from_dict(groups)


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
