"""How a solver hands over its fits, so that the runtime may do them on workers."""

import pickle
from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeVar

Fitted = TypeVar("Fitted")
PROTOCOL = 4  # Later ones leave arrays in the pickle's own buffer, where they may be unaligned.


class Map(Protocol):
    def __call__(self, function: Callable[..., Fitted], rows: Sequence[tuple[Any, ...]], /) -> list[Fitted]:
        """`function(*row)` for each row, in order. The calls may run at once, and anywhere.

        So the function must be importable, and only what it returns counts. It may change no argument that another
        call shares, such as a random generator.
        """


def copied(value: Fitted) -> Fitted:
    """The value as another process would get it. That may change an array's layout, and so how its sums round."""
    return pickle.loads(pickle.dumps(value, PROTOCOL))


def map_here(function: Callable[..., Fitted], rows: Sequence[tuple[Any, ...]], /) -> list[Fitted]:
    """A `Map` that makes the calls one after another, with the bits that workers would give."""
    return [copied(function(*row)) for row in copied(rows)]
