"""What the user's function itself gave at some points, before any check or weight."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from distmc.statistics.derived import Derived
from distmc.stored import Array

GROUP = 16  # Points. A vectorised call may be cut at multiples of it without changing how BLAS rounds.


def groups(n: int, multiple: int) -> list[tuple[int, int]]:
    """The shortest calls that n points may be cut into. The last takes the remainder."""
    return list(itertools.pairwise([*range(0, max(n // multiple, 1) * multiple, multiple), n]))


def show(point: Array) -> str:
    return np.array2string(point, separator=", ", threshold=100, max_line_width=10**6, floatmode="unique")


class Answers(NamedTuple):
    values: Array  # (n, outputs), and NaN where there is none.
    seconds: Array  # A call's, shared among its points.
    derived: Derived | None
    failures: dict[int, str]  # By row.

    @staticmethod
    def failure(reason: str, seconds: float = np.nan) -> "Answers":
        """For one point."""
        return Answers(np.full((1, 1), np.nan), np.array([seconds]), None, {0: reason})

    @property
    def all_failed(self) -> bool:
        return len(self.failures) == len(self.values)

    def rows(self, start: int, stop: int) -> "Answers":
        derived = self.derived and Derived(self.derived.names, self.derived.values[start:stop])
        failures = {row - start: why for row, why in self.failures.items() if start <= row < stop}
        return Answers(self.values[start:stop], self.seconds[start:stop], derived, failures)

    @staticmethod
    def concatenate(parts: Sequence["Answers"]) -> "Answers":
        """Parts that only failed take the shape of the others."""
        if len(parts) == 1:
            return parts[0]
        width = next((part.values.shape[1] for part in parts if not part.all_failed), 1)
        starts = np.cumsum([0] + [len(part.values) for part in parts]).tolist()
        values = [np.full((len(p.values), width), np.nan) if p.all_failed else p.values for p in parts]
        derived = [Derived.blank(len(p.values)) if p.all_failed else p.derived for p in parts]
        failures = {
            start + row: why for start, p in zip(starts, parts, strict=False) for row, why in p.failures.items()
        }
        seconds = np.concatenate([part.seconds for part in parts])
        return Answers(np.concatenate(values), seconds, Derived.concatenate(derived), failures)


class Record(NamedTuple):
    """Consecutive points of one evaluation, from its row `start` on."""

    start: int
    x: Array
    answers: Answers
