"""Keeping a checkpoint file current: its lock, and when to write it."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from distmc import files
from distmc.errors import InputError

logger = logging.getLogger("distmc")
INTERVAL = 10.0
SHARE = 1 / 80  # Of the run's time, unless the caller sets the interval. With the last write it stays under 2%.


class Checkpoint:
    def __init__(self, path: Path, interval: float | None) -> None:
        self.path, self.interval = path, interval
        self.due = time.monotonic() + (min(INTERVAL, 1.0) if interval is None else interval)
        self.saved_work = -1
        self.problem: str | None = None  # Why the last write failed.

    def update(self, snapshot: Callable[[], bytes | None], work: int, final: bool = False) -> None:
        """Write the file if it is due and there is new work. A failure leaves the last good file."""
        began = time.monotonic()
        if not final and (began < self.due or work == self.saved_work):
            return
        if (content := snapshot()) is None:
            return
        try:
            # Under the lock one scratch name is safe, and a killed run leaves only one file behind.
            with files.replacing(self.path, self.path.with_name(f".{self.path.name}.tmp")) as file:
                file.write(content)
            self.saved_work, self.problem = work, None
        except OSError as error:
            self.problem = f"the checkpoint {self.path} could not be brought up to date: {error.strerror}"
            logger.warning(self.problem)
        ended = time.monotonic()
        self.due = ended + (max(INTERVAL, (ended - began) / SHARE) if self.interval is None else self.interval)


@contextmanager
def opened(path: Path | None, interval: float | None) -> Iterator[Checkpoint | None]:
    """Hold the checkpoint for one run. The system frees the lock if the process dies."""
    if path is None:
        yield None
        return
    from filelock import FileLock, Timeout

    files.check_writable(path)
    path = path.resolve()
    lock = FileLock(path.with_name(f".{path.name}.lock"), timeout=0)
    try:
        lock.acquire()
    except Timeout:
        raise InputError(f"{path} is in use by another run: wait for it to end, or name another file") from None
    try:
        yield Checkpoint(path, interval)
    finally:
        lock.release()
