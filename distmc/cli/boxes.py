"""The box that --lower, --upper and --dim describe."""

from typing import Any

import numpy as np

from distmc.errors import InputError
from distmc.problem.domain import check_dim


def corners(lower: list[float], upper: list[float], dim: int | None) -> list[list[float]]:
    dim = max(len(lower), len(upper)) if dim is None else check_dim(dim)
    if dim < 1:
        raise InputError(f"--dim must be at least 1, not {dim}")
    for flag, limits in (("--lower", lower), ("--upper", upper)):
        if len(limits) not in (1, dim):
            raise InputError(f"{flag} has {len(limits)} numbers, but there are {dim} dimensions")
    return [limits * dim if len(limits) == 1 else limits for limits in (lower, upper)]


def uniform_prior(lower: list[float], upper: list[float], dim: int | None) -> dict[str, Any]:
    """As arguments of `evidence`."""
    a, b = np.array(corners(lower, upper, dim))
    if not (np.isfinite(b - a) & (a < b)).all():
        raise InputError("a uniform prior needs finite limits, with --lower below --upper")
    return {"prior_transform": lambda u: a + (b - a) * u, "ndim": len(a)}
