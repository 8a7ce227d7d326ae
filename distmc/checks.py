"""Checks of single arguments, with errors that name the argument and what it takes."""

import difflib
import inspect
import math
from collections.abc import Callable, Collection
from numbers import Real
from typing import Any

import numpy as np

from distmc.errors import InputError


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def unitless(name: str, value: Any) -> Any:
    """NumPy would drop the units of astropy, pint and the like in silence. Those that cancel are converted."""
    if isinstance(value, list | tuple):
        return value if all(isinstance(item, float) for item in value) else [unitless(name, item) for item in value]
    if type(value) is np.ndarray and value.dtype == object:
        return unitless(name, value.tolist())
    unit = getattr(value, "unit", getattr(value, "units", None))
    if unit is None or not hasattr(value, "to") or isinstance(unit, str):
        return value
    try:
        plain = value.to("")
    except Exception:
        raise InputError(
            f"{name} has the unit {unit}, but distmc takes plain numbers. Convert all quantities to one system of "
            "units, and pass their values"
        ) from None
    return plain.magnitude if hasattr(plain, "magnitude") else plain.value


def number(name: str, value: Any, least: float = 0) -> float:
    value = unitless(name, value)
    if not _is_number(value) or value < least:
        raise InputError(f"{name} must be a number of at least {least}, not {value!r}")
    return float(value)


def fraction(name: str, value: Any) -> float:
    if not _is_number(value) or not 0 < value < 1:
        raise InputError(f"{name} must be a number between 0 and 1, not {value!r}")
    return float(value)


def whole(name: str, value: Any, least: int = 1, most: int = 2**62) -> int:
    if not _is_number(value) or value != int(value) or not least <= value <= most:
        span = f"of at least {least}" if most == 2**62 else f"from {least} to {most:,}"
        raise InputError(f"{name} must be a whole number {span}, not {value!r}")
    return int(value)


def choice(name: str, value: Any, choices: Collection[str]) -> str:
    if isinstance(value, str) and value in choices:
        return value
    close = difflib.get_close_matches(str(value).lower(), list(choices), n=1)
    hint = f"; did you mean {close[0]!r}?" if close else ""
    raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}{hint}")


def function(name: str, value: Any) -> None:
    if not callable(value):
        raise InputError(f"{name} must be a function, not {type(value).__name__}")


def succeeds(call: Callable[..., Any], *arguments: Any) -> bool:
    """Whether a call that is only a guess at what the user meant raises nothing."""
    try:
        call(*arguments)
    except Exception:
        return False
    return True


def takes(value: Any, n_arguments: int, usage: str) -> None:
    """Refuse a function written in Python that cannot take this many arguments."""
    if not any(inspect.isfunction(code) for code in (getattr(value, "__func__", value), type(value).__call__)):
        return
    signature = inspect.signature(value, follow_wrapped=False)
    try:
        signature.bind(*range(n_arguments))
    except TypeError as error:
        hint = "" if signature.parameters else ". If it builds the function, use distmc.Factory"
        raise InputError(f"{usage}, which it cannot take: {error}{hint}") from None
