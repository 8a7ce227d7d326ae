"""A run's state as JSON and raw numbers. Decoding builds only distmc's own records, and never runs stored code."""

import json
import math
from collections import deque
from dataclasses import fields
from typing import Any

import numpy as np

from distmc.stored import Stored

SEQUENCES: dict[str, Any] = {"list": list, "tuple": tuple, "deque": deque}


def encode(root: Stored) -> tuple[str, bytes]:
    encoder = _Encoder()
    tree = encoder.node(root)
    return json.dumps(tree, separators=(",", ":")), b"".join(encoder.chunks)


def decode(text: str, numbers: bytes) -> Any:
    return _Decoder(numbers).value(json.loads(text))


class _Encoder:
    """Anything but a JSON scalar becomes [kind, ...]. An array or record met again becomes a reference to the first."""

    def __init__(self) -> None:
        self.chunks: list[bytes] = []
        self.seen: dict[int, int] = {}

    def node(self, value: Any) -> Any:
        if value is None or type(value) in (bool, int, float, str):
            return value
        if type(value) in SEQUENCES.values():
            return [type(value).__name__, [self.node(item) for item in value]]
        if type(value) is dict:
            return ["dict", [[self.node(key), self.node(item)] for key, item in value.items()]]
        if isinstance(value, np.generic | complex):
            return ["scalar", *self.array(np.asarray(value))]
        if id(value) in self.seen:
            return ["same", self.seen[id(value)]]
        if isinstance(value, np.ndarray):
            node = ["array", *self.array(value)]
        elif Stored.classes.get(type(value).__name__) is type(value):
            node = ["record", type(value).__name__, {f.name: self.node(vars(value)[f.name]) for f in fields(value)}]
        else:
            raise TypeError(f"a {type(value).__name__} cannot be part of a run's state")
        self.seen[id(value)] = len(self.seen)
        return node

    def array(self, array: np.ndarray) -> list[Any]:
        # The order of the axes in memory decides how later sums round, so it is kept.
        axes = np.argsort([-abs(stride) for stride in array.strides], kind="stable").tolist()
        self.chunks.append(array.transpose(axes).tobytes())
        return [array.dtype.str, array.shape, axes]


class _Decoder:
    def __init__(self, numbers: bytes) -> None:
        self.numbers, self.offset = numbers, 0
        self.seen: list[Any] = []

    def value(self, node: Any) -> Any:
        if not isinstance(node, list):
            return node
        kind, *parts = node
        if kind in SEQUENCES:
            return SEQUENCES[kind](self.value(item) for item in parts[0])
        if kind == "dict":
            return {self.value(key): self.value(item) for key, item in parts[0]}
        if kind == "scalar":
            return self.array(*parts)[()]
        if kind == "same":
            return self.seen[parts[0]]
        built = self.array(*parts) if kind == "array" else self.record(*parts)
        self.seen.append(built)
        return built

    def array(self, code: str, shape: list[int], axes: list[int]) -> np.ndarray:
        dtype = np.dtype(code)
        if dtype.kind not in "biufc" or min(shape, default=0) < 0:
            raise ValueError(f"an array of {code}, shaped {shape}")
        flat = np.frombuffer(self.numbers, dtype, math.prod(shape), self.offset)
        self.offset += flat.nbytes
        return flat.reshape([shape[axis] for axis in axes]).copy().transpose(np.argsort(axes).tolist())

    def record(self, name: str, stored: dict[str, Any]) -> Stored:
        kind: Any = Stored.classes[name]
        if set(stored) != {field.name for field in fields(kind)}:
            raise ValueError(f"a {name} with the fields {sorted(stored)}")
        record = object.__new__(kind)
        vars(record).update({field: self.value(node) for field, node in stored.items()})
        return record
