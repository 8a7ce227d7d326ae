"""Telling Ray's autoscaler how many workers the runs can use.

By itself it sees only the tasks that wait, so it grows a cluster by half at a time, and shrinks it at a barrier.
"""

import logging
import time
from collections import deque
from collections.abc import Callable

from distmc.runtime.ray.allocation import Resources

logger = logging.getLogger("distmc")
HOLD = 300.0  # Seconds that a request outlasts its round, at least. A node takes about as long to boot again.
HOLD_POINTS = 4  # And at least as long as so many points take, one after another.
STEP = 1.1  # The least factor by which a request changes, since each names every bundle.


class Autoscaling:
    def __init__(self, bundle: Resources, workers: int | None, clock: Callable[[], float] = time.monotonic) -> None:
        self.bundle, self.clock = bundle, clock
        self.most = workers if workers and workers > 0 else 2**31
        self.recent: deque[tuple[float, int]] = deque()  # Demands with their times, each smaller than the one before.
        self.requested = 0
        self.has_failed = False

    def note(self, demand: int, point_seconds: float) -> None:
        """Ask for the largest recent demand, in workers."""
        now, demand = self.clock(), min(demand, self.most)
        while self.recent and self.recent[-1][1] <= demand:
            self.recent.pop()
        self.recent.append((now, demand))
        while self.recent[0][0] < now - max(HOLD, HOLD_POINTS * point_seconds):
            self.recent.popleft()
        wanted = self.recent[0][1]
        if wanted == self.most or not self.requested / STEP <= wanted <= self.requested * STEP:
            self.request(wanted)

    def request(self, n_workers: int) -> None:
        if n_workers == self.requested or self.has_failed:
            return
        try:
            from ray.autoscaler import sdk

            sdk.request_resources(bundles=[dict(self.bundle)] * n_workers)
            self.requested = n_workers
        except Exception as error:  # The run can do with the nodes that it has.
            self.has_failed = True
            logger.warning("Ray's autoscaler could not be asked for %d workers: %s", n_workers, error)
