"""The private layer: a run's exact state as JSON. Decoding builds only distmc's records, and runs no stored code."""

import json
import zlib
from collections import deque
from dataclasses import fields, is_dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from distmc._version import __version__
from distmc.checkpoints.arrays import ArrayWriter, read_array
from distmc.stored import Stored

SEQUENCES: dict[str, Any] = {"list": list, "tuple": tuple, "deque": deque}


def state_version() -> str:
    """Names this very code. It follows from the source and the records' fields, so no change can forget to raise it."""
    records = sorted((name, _field_names(kind)) for name, kind in Stored.classes.items() if is_dataclass(kind))
    return f"{__version__}+{zlib.crc32(repr(records).encode(), _source_checksum()):08x}"


@cache
def _source_checksum() -> int:
    return zlib.crc32(b"".join(path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py"))))


def _field_names(record: Any) -> list[str]:
    return [field.name for field in fields(record)]


def encode(root: Stored, arrays: ArrayWriter | None = None) -> tuple[str, bytes]:
    """The text, and the numbers of its arrays after any that `arrays` has already."""
    encoder = _Encoder(arrays or ArrayWriter())
    return json.dumps(encoder.node(root), separators=(",", ":")), encoder.arrays.content()


def decode(text: str, numbers: bytes) -> Any:
    return _Decoder(numbers).value(json.loads(text))


class _Encoder:
    """Anything but a JSON scalar becomes [kind, ...]. An array or record met again becomes a reference to the first."""

    def __init__(self, arrays: ArrayWriter) -> None:
        self.arrays = arrays
        self.seen: dict[int, int] = {}

    def node(self, value: Any) -> Any:
        if value is None or type(value) in (bool, int, float, str):
            return value
        if type(value) in SEQUENCES.values():
            return [type(value).__name__, [self.node(item) for item in value]]
        if type(value) is dict:
            return ["dict", [[self.node(key), self.node(item)] for key, item in value.items()]]
        if isinstance(value, np.generic | complex):
            return ["scalar", self.arrays.put(np.asarray(value))]
        if id(value) in self.seen:
            return ["same", self.seen[id(value)]]
        if isinstance(value, np.ndarray):
            node = ["array", self.arrays.put(value)]
        elif Stored.classes.get(kind := type(value).__name__) is type(value):
            node = ["record", kind, {name: self.node(getattr(value, name)) for name in _field_names(value)}]
        else:
            raise TypeError(f"a {kind} cannot be part of a run's state")
        self.seen[id(value)] = len(self.seen)
        return node


class _Decoder:
    def __init__(self, numbers: bytes) -> None:
        self.numbers = numbers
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
            return read_array(self.numbers, **parts[0])[()]
        if kind == "same":
            return self.seen[parts[0]]
        built = read_array(self.numbers, **parts[0]) if kind == "array" else self.record(*parts)
        self.seen.append(built)
        return built

    def record(self, name: str, stored: dict[str, Any]) -> Stored:
        kind = Stored.classes[name]
        if set(stored) != set(_field_names(kind)):
            raise ValueError(f"a {name} with the fields {sorted(stored)}")
        record = object.__new__(kind)
        vars(record).update({field: self.value(node) for field, node in stored.items()})
        return record
