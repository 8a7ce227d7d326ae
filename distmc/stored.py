"""The base of every record that is part of a run's state."""

from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Ints = NDArray[np.int64]
CACHE_NUMBERS = 2**16  # Points are taken in chunks whose working arrays stay in cache.


class Stored:
    """A dataclass whose fields are numbers, strings, arrays, containers or other such records.

    Only these classes can be rebuilt from a file, so opening one never runs foreign code.
    """

    classes: ClassVar[dict[str, type["Stored"]]] = {}

    def __init_subclass__(cls) -> None:
        if cls.__module__.startswith("distmc."):
            if cls.__name__ in Stored.classes:
                raise TypeError(f"two stored classes are named {cls.__name__}")
            Stored.classes[cls.__name__] = cls
