"""Whether a checkpoint's problem is the one at hand. A fact that the file lacks is no difference."""

import json
import os
import zlib
from collections.abc import Mapping, Set
from dataclasses import fields, is_dataclass
from enum import Enum
from numbers import Number
from types import SimpleNamespace
from typing import Any

import numpy as np

from distmc.results.rows import jsonable

ROUNDING = 1e-7  # Relative. A quantile that is found by a search may move this far with SciPy's release.
MOST_ITEMS = 1000  # A longer container is stored as a checksum.
DEEPEST = 8  # A container may hold itself.


def of_argument(value: Any, depth: int = 0) -> Any:
    """The data in one of `args`, as JSON, since a few values of f can miss a changed threshold. None if unknown."""
    if isinstance(value, int | float | complex | str | np.number | np.bool_):
        return value
    if value is None or isinstance(value, Number | Enum | range | os.PathLike):
        return str(value)
    if isinstance(value, bytes):
        return f"{len(value)} bytes {_checksum(value)}"
    if isinstance(value, type) or depth > DEEPEST:
        return None
    if hasattr(value, "dist") and hasattr(value, "kwds"):  # One of SciPy's frozen distributions.
        value = [value.dist.name, value.args, value.kwds]
    if is_dataclass(value):
        value = {field.name: getattr(value, field.name, None) for field in fields(value)}
    if isinstance(value, Mapping | SimpleNamespace):
        items = (value if isinstance(value, Mapping) else vars(value)).items()
        value = sorted(([str(key), item] for key, item in items), key=lambda pair: pair[0])
    if isinstance(value, list | tuple | Set):
        parts = jsonable([of_argument(item, depth + 1) for item in value])
        parts = sorted(parts, key=str) if isinstance(value, Set) else parts
        return parts if len(parts) <= MOST_ITEMS else f"{len(parts)} items {_checksum(json.dumps(parts).encode())}"
    return _of_array(value) if hasattr(value, "__array__") else None


def is_whole(fact: Any) -> bool:
    """Whether nothing in an argument's data was unknown."""
    return all(map(is_whole, fact)) if isinstance(fact, list) else fact is not None


def _of_array(value: Any) -> str | None:
    try:
        array = np.asarray(value)
    except Exception:  # A tensor on a GPU, for one.
        return None
    if array.dtype.kind not in "biufcSUMm":
        return None
    return f"array {array.shape} {_checksum(array.tobytes())}"


def _checksum(content: bytes) -> str:
    return f"with checksum {zlib.crc32(content):08x}"


def differences(stored: dict[str, Any], ours: dict[str, Any], forced: bool) -> list[str]:
    """Each in words. With `forced`, those that come from the user's functions and data are passed over.

    The records under "sources" refuse nothing, since an edit may be harmless.
    """
    found = [
        f"{name} was {_brief(stored[name])} and is now {_brief(value)}"
        for name, value in ours.items()
        if name in stored
        and name not in ("values", "sources", "session")
        and not _same(stored[name], value, name == "args")
        if not (forced and name == "args")
    ]
    if found or forced:
        return found
    then, now = stored.get("values", {}), ours["values"]
    return [f"{name} has changed" for name in now if name in then and not _close(then[name], now[name])]


def _same(then: Any, now: Any, none_is_unknown: bool) -> bool:
    if then is None and none_is_unknown:
        return True
    if isinstance(then, dict) and isinstance(now, dict):
        return all(_same(then[key], now[key], none_is_unknown) for key in then.keys() & now.keys())
    if isinstance(then, list) and isinstance(now, list) and len(then) == len(now):
        return all(_same(a, b, none_is_unknown) for a, b in zip(then, now, strict=True))
    return then == now


def _close(then: list[Any], now: list[Any]) -> bool:
    a, b = np.array(then, float), np.array(now, float)
    return a.shape == b.shape and bool(np.allclose(a, b, rtol=ROUNDING, atol=0, equal_nan=True))


def _brief(value: Any) -> str:
    text = json.dumps(value).strip('"')
    return text if len(text) < 80 else f"{text[:76]} ..."
