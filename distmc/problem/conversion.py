"""Between the arrays that the user's function takes and returns, and NumPy's float64."""

import math
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from distmc import checks
from distmc.errors import InputError
from distmc.stored import Array

EPSILONS = {"float32": 2.0**-23, "complex64": 2.0**-23, "float16": 2.0**-10, "bfloat16": 2.0**-7}
Layout = dict[str, tuple[int, ...]]  # The shape of each named output.


@dataclass
class Traits:
    """What the first answers show, besides their shape."""

    epsilon: float = 0.0
    is_compiled: bool = False
    rounds_points: bool = False
    layout: Layout = field(default_factory=dict)

    def note(self, answer: Any) -> None:
        library, kind = type(answer).__module__.partition(".")[0], str(getattr(answer, "dtype", "")).split(".")[-1]
        self.is_compiled |= library in ("jax", "jaxlib", "torch")
        self.rounds_points |= library.startswith("jax") and not sys.modules["jax"].config.jax_enable_x64
        self.epsilon = max(self.epsilon, EPSILONS.get(kind, 0.0), EPSILONS["float32"] * self.rounds_points)


def tensor_types() -> tuple[str, ...]:
    """Those to try if f fails on an array. The precise one comes first."""
    return ("float64", "float32") if "torch" in sys.modules else ()


def as_tensor(x: Any, kind: str, f: Any) -> Any:
    """On the device of a module's weights, or else on PyTorch's default one."""
    import torch

    if isinstance(x, Mapping):
        return {name: as_tensor(part, kind, f) if isinstance(part, np.ndarray) else part for name, part in x.items()}
    weights = next(f.parameters(), None) if isinstance(f, torch.nn.Module) else None
    dtype = getattr(torch, kind) if x.dtype.kind == "f" else None
    return torch.tensor(np.ascontiguousarray(x), dtype=dtype, device=None if weights is None else weights.device)


def as_numbers(name: str, answer: Any) -> Array:
    """An array of float64 or complex128. It is a copy, since a function may hand out the same buffer again."""
    if answer is None:
        raise InputError(f"{name} returned None: does it lack a return statement?")
    if isinstance(answer, Mapping):
        raise InputError(f"{name} returned a dict, but here it must return one array")
    if callable(answer) and not hasattr(answer, "__len__"):
        raise InputError(f"{name} returned a function. If it builds the function, use distmc.Factory")
    answer = checks.unitless(f"what {name} returns", answer)
    if hasattr(answer, "detach"):
        answer = answer.detach().cpu().resolve_conj()
        answer = answer.double() if answer.is_floating_point() else answer
    try:
        if isinstance(answer, np.ma.MaskedArray):
            answer = np.where(np.ma.getmaskarray(answer), np.nan, answer.data)
        array = np.asarray(answer)
        if array.dtype == object:
            array = np.array([complex(item) for item in array.flat]).reshape(array.shape)
            array = array if array.imag.any() else array.real
        if array.dtype.kind not in "biufc" and array.dtype.name not in EPSILONS:
            raise TypeError(f"its type is {array.dtype}")
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must return numbers in an array of one shape: {error}") from None
    return np.array(array, np.complex128 if array.dtype.kind == "c" else np.float64, order="C")


def side_by_side(name: str, parts: dict[Any, Array], rows: tuple[int, ...], known: Layout) -> tuple[Array, Layout]:
    """Named outputs for so many points, as one array, in the order that is `known` if there is one."""
    if not parts or not all(isinstance(key, str) for key in parts):
        raise InputError(f"{name} returned a dict, whose keys must be the outputs' names, not {list(parts)!r:.80}")
    if known and parts.keys() != known.keys():
        raise InputError(f"{name} returned the outputs {', '.join(known)} at first, and then {', '.join(parts)}")
    columns, layout = [], {}
    for key in known or parts:
        part = parts[key] if parts[key].ndim else np.broadcast_to(parts[key], (*rows, *known.get(key, ())))
        own = part.shape[len(rows) :]
        layout[key] = tuple(known[key]) if known else () if own == (1,) else own
        if part.size != math.prod((*rows, *layout[key])) or (rows != (1,) and part.shape[: len(rows)] != rows):
            raise InputError(f"{name} returned shape {part.shape} under {key!r}, for {math.prod(rows)} points")
        columns.append(part.reshape(*rows, -1))
    return np.concatenate(columns, axis=-1), layout


def places(layout: Layout, n_outputs: int, key: Any, option: str) -> slice:
    """Where an output, given by its name or its index, lies among them all."""
    if not isinstance(key, str) or not layout:
        index = checks.whole(
            f"each output in {option}, since they have no names," if not layout else option, key, 0, n_outputs - 1
        )
        return slice(index, index + 1)
    names = list(layout)
    start = sum(
        math.prod(layout[name]) for name in names[: names.index(checks.choice(f"each output in {option}", key, names))]
    )
    return slice(start, start + math.prod(layout[key]))
