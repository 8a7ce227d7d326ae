"""The base of functions that stand for a model which is built, run or served elsewhere."""

from collections.abc import Mapping
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import numpy as np

from distmc.errors import InputError
from distmc.stored import Array

CPUS = ContextVar("cpus", default=1)  # Those that the present call of the user's function may use.


class External:
    takes_one_point = False

    def _prepare(self) -> None:
        """Get ready for calls. That is no part of any point's time, nor its failure that of a point."""

    def _bound(self, discrete: Array) -> "External":
        """The same model, knowing which variables are discrete. Most models have no use for that."""
        return self

    def _ingredients(self) -> dict[str, Any]:
        """What decides its values, by names for people. Stored values are in doubt once any of it changes."""
        raise NotImplementedError

    def _named_files(self) -> list[Path]:
        """The files whose content decides them too."""
        return []

    @staticmethod
    def _parameters(given: Any) -> dict[str, Any]:
        if not isinstance(given, Mapping | None):
            raise InputError(f'this model takes its parameters by name, as args=({{"mass": 91.2}},), not {given!r}')
        return {
            name: value.tolist() if isinstance(value, np.generic) else value for name, value in (given or {}).items()
        }


def prepare(f: Any) -> None:
    if isinstance(f, External):
        f._prepare()


def bound(f: Any, discrete: Array) -> Any:
    """The function to call on a domain whose discrete axes are those marked in `discrete`. f itself is not changed."""
    if isinstance(f, External) and np.any(discrete):
        return f._bound(np.asarray(discrete, bool))
    return f
