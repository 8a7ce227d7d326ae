"""A recent copy of a run's state, for a stop or a checkpoint during a long fit, when it is half changed."""

import time
from collections import deque
from copy import deepcopy
from dataclasses import replace

from distmc.runtime.run import Run
from distmc.runtime.state import Unclaimed

SHORTEST_LIFE = 1.0  # Seconds.
COPYING_SHARE = 0.01  # Of the run's time.


class Savepoint:
    """It shares the batches under way with the run, so it also has the values that come back after it was made."""

    def __init__(self, run: Run) -> None:
        began, state = time.monotonic(), run.state
        self.window = list(state.window)
        # Not by pickling, which may reorder an array in memory, and so change the last bits of its sums.
        self.rest = deepcopy(replace(state, window=deque(), unclaimed=Unclaimed()))
        self.made, self.n_spent = time.monotonic(), run.plan.spent
        self.life = max(SHORTEST_LIFE, (self.made - began) / COPYING_SHARE)

    def is_stale(self, run: Run, point_seconds: float) -> bool:
        """Whether going back to it would lose too much. Values that ran ahead are told in no time, but cost as much."""
        lost = max(time.monotonic() - self.made, (run.plan.spent - self.n_spent) * point_seconds)
        return lost > self.life or self.rest.solver is None

    def restored(self, run: Run) -> Run:
        """The run as it was then."""
        state = deepcopy(self.rest)
        state.window.extend(map(replace, self.window))
        state.unclaimed, state.n_returned = run.state.unclaimed, run.state.n_returned
        return Run(run.job, state)
