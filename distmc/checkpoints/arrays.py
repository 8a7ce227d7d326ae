"""Arrays as raw numbers in one buffer, which both layers of a checkpoint point into."""

import math
from typing import Any

import numpy as np

from distmc.stored import Array


class ArrayWriter:
    def __init__(self) -> None:
        self.chunks: list[bytes] = []
        self.size = 0
        self.written: dict[int, tuple[Array, dict[str, Any]]] = {}  # It holds each array, so no id is used again.

    def put(self, array: Array) -> dict[str, Any]:
        """Where and how the array is stored, as JSON. One that comes again is stored once."""
        if id(array) not in self.written:
            # The order of the axes in memory decides how later sums round, so it is kept.
            axes = np.argsort([-abs(stride) for stride in array.strides], kind="stable").tolist()
            place = {"dtype": array.dtype.str, "shape": array.shape, "axes": axes, "offset": self.size}
            self.written[id(array)] = array, place
            self.chunks.append(array.transpose(axes).tobytes())
            self.size += array.nbytes
        return self.written[id(array)][1]

    def content(self) -> bytes:
        return b"".join(self.chunks)


def read_array(numbers: bytes, dtype: str, shape: list[int], axes: list[int], offset: int) -> Array:
    if np.dtype(dtype).kind not in "biufc" or min(shape, default=0) < 0:
        raise ValueError(f"an array of {dtype}, shaped {shape}")
    flat = np.frombuffer(numbers, dtype, math.prod(shape), offset)
    return flat.reshape([shape[axis] for axis in axes]).copy().transpose(np.argsort(axes).tolist())
