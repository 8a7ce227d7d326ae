"""Saying so when the cluster has less room than a run needs."""

import math
import time
import warnings
from contextlib import suppress
from typing import Any

import ray

from distmc.errors import InputError, RunError
from distmc.runtime.ray.allocation import Allocation

WAIT_FOR_NODES = 600.0  # Seconds, for an autoscaler or a late node.
QUIET_WAIT = 10.0  # Seconds that a run waits for its first worker before it says why.
LOOK_EVERY = 5.0  # Seconds.


class CapacityMonitor:
    def __init__(self, allocation: Allocation, workers: int | None, own_ray: bool) -> None:
        self.allocation, self.request, self.workers = allocation, allocation.request, workers or -1
        self.began = time.monotonic()
        self.looked, self.empty_since, self.said = -math.inf, math.inf, False
        if own_ray and not allocation.capacity():
            raise InputError(f"resources asks for {self.request} for each task, and this machine has {_offer()}")
        # Ray does not tell a task that waits from one that runs long. An empty task that goes first does.
        self.first_task: Any = None
        if not own_ray and not allocation.n_lent:
            self.first_task = ray.remote(_nothing).options(**allocation.options()).remote()

    def look(self) -> None:
        now = time.monotonic()
        if now < self.looked + LOOK_EVERY:
            return
        self.looked, room = now, self.allocation.capacity()
        if not room and self.empty_since == math.inf:
            held = f", of which the caller holds {self.allocation.held}" if self.allocation.held else ""
            _say(f"no node has {self.request} for a task; the cluster has {_offer()}{held}. Waiting for one to join")
        elif room and now > self.began + QUIET_WAIT and self.is_shut_out():
            self.close()
            _say(
                f"no task has started yet: the {self.request} that each needs is held by other tasks, actors or "
                "placement groups. Waiting for it to be freed. With workers=None the run needs none"
            )
        elif 0 < room < self.workers and not self.said:
            self.said = True
            if self.allocation.group is None:
                _say(f"workers is {self.workers}, but the cluster has room for {room} now; more are used if nodes join")
            else:
                _say(f"workers is {self.workers}, but the caller's placement group has room for {room}")
        self.empty_since = math.inf if room else min(self.empty_since, now)
        if now > self.empty_since + WAIT_FOR_NODES:
            raise RunError(f"no node with {self.request} joined within {WAIT_FOR_NODES:.0f} s")

    def is_shut_out(self) -> bool:
        """Whether the run still waits for its first worker because others hold the resources."""
        if self.first_task is None:
            return False
        if ray.wait([self.first_task], timeout=0)[0]:
            self.first_task = None
            return False
        return self.allocation.group is not None or not self.allocation.fit(ray.available_resources())

    def close(self) -> None:
        if self.first_task is not None:
            with suppress(ray.exceptions.RayError):
                ray.cancel(self.first_task)
        self.first_task = None


def _nothing() -> None:
    pass


def _offer() -> dict[str, float]:
    offered = ray.cluster_resources().items()
    return {name: amount for name, amount in offered if not name.startswith(("node:", "object_", "bundle_group_"))}


def _say(text: str) -> None:
    warnings.warn(text, UserWarning, stacklevel=2)
