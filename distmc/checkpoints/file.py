"""Keeping a checkpoint file current: when it is due, and writing it."""

import logging
import time
from collections import deque
from pathlib import Path

from distmc import files

logger = logging.getLogger("distmc")
INTERVAL = 3.0  # Seconds. With a tick and a write, a killed run then loses under 5 s of work.
FIRST = 1.0
SHARE = 1 / 80  # Of the run's time, unless the caller sets the interval. With the last write it stays under 2%.


class Schedule:
    def __init__(self, interval: float | None, now: float) -> None:
        self.interval = interval
        self.due = now + (FIRST if interval is None else interval)
        self.saved_work = -1
        self.costs = deque([0.0], maxlen=3)  # The least counts, so that one slow write puts off no others.

    def is_due(self, work: int, now: float) -> bool:
        return now >= self.due and work != self.saved_work

    def saved(self, work: int, cost: float, now: float) -> None:
        self.saved_work = work
        self.costs.append(cost)
        self.due = now + (max(INTERVAL, min(self.costs) / SHARE) if self.interval is None else self.interval)


class Checkpoint:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.problem: str | None = None  # Why the last write failed.

    def write(self, content: bytes) -> float:
        """Returns the seconds that it took. A failure leaves the last good file."""
        began = time.monotonic()
        try:
            # Under the lock one scratch name is safe, and a killed run leaves only one file behind.
            with files.replacing(self.path, self.path.with_name(f".{self.path.name}.tmp")) as file:
                file.write(content)
            self.problem = None
        except OSError as error:
            self.problem = f"the checkpoint {self.path} could not be brought up to date: {error.strerror}"
            logger.warning(self.problem)
        return time.monotonic() - began
