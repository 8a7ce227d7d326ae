"""Functions that are built where they run."""

import threading
from collections.abc import Callable
from typing import Any

from distmc import checks
from distmc.problem.external import External, bound
from distmc.stored import Array


class Factory(External):
    """A function that `make(*args, **kwargs)` builds on first use, once in each worker.

    It is for a model that is costly to build or cannot be pickled: one that holds a file, a lock, a GPU or a C pointer.

    >>> def make(power):
    ...     return lambda x: x[:, 0] ** power
    >>> round(distmc.integrate(distmc.Factory(make, 3), 0, 1).estimate, 2)
    0.25
    """

    def __init__(self, make: Callable[..., Callable[..., Any]], /, *args: Any, **kwargs: Any) -> None:
        checks.function("make", make)
        self._make, self._args, self._kwargs = make, args, kwargs
        self._built = threading.local()  # In a pool of threads, each is a worker.

    def __call__(self, *args: Any) -> Any:
        return self._function()(*args)

    def _prepare(self) -> None:
        self._function()

    def _bound(self, discrete: Array) -> "Factory":
        # What is built may be a Program. The cases of a sweep still share this factory, and so one build.
        return Factory(_built_and_bound, self, discrete)

    def _ingredients(self) -> dict[str, Any]:
        if self._make is _built_and_bound:
            return self._args[0]._ingredients()
        return {"the factory": self._make, "the factory's arguments": [self._args, self._kwargs]}

    def _function(self) -> Callable[..., Any]:
        if not hasattr(self._built, "function"):
            if not self._kwargs:
                checks.takes(self._make, len(self._args), f"the factory is called with {len(self._args)} arguments")
            built = self._make(*self._args, **self._kwargs)
            checks.function("what the factory returns", built)
            self._built.function = built
        return self._built.function

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_built": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _built=threading.local())


def _built_and_bound(factory: Factory, discrete: Array) -> Any:
    return bound(factory._function(), discrete)
