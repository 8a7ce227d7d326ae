"""How many tasks the cluster has room for, and saying so when that falls short."""

import math
import time
import warnings

import ray

from distmc.errors import InputError, RunError
from distmc.options import Options

WAIT_FOR_NODES = 600.0  # Seconds, for an autoscaler or a late node.


def capacity(request: dict[str, float]) -> int:
    nodes = [node["Resources"] for node in ray.nodes() if node["Alive"]]
    return sum(min(int(node.get(name, 0) / need + 1e-9) for name, need in request.items() if need) for node in nodes)


class CapacityMonitor:
    def __init__(self, options: Options, own_ray: bool) -> None:
        self.request, self.workers = {"CPU": 1.0} | options.resources, options.workers or -1
        self.looked, self.empty_since, self.said = -math.inf, math.inf, False
        if own_ray and not capacity(self.request):
            raise InputError(f"resources asks for {self.request} for each task, and this machine has {_offer()}")

    def look(self) -> None:
        now = time.monotonic()
        if now < self.looked + 5:
            return
        self.looked, room = now, capacity(self.request)
        if not room and self.empty_since == math.inf:
            _say(f"no node has {self.request} for a task; the cluster has {_offer()}. Waiting for one to join")
        elif 0 < room < self.workers and not self.said:
            self.said = True
            _say(f"workers is {self.workers}, but the cluster has room for {room} now; more are used if nodes join")
        self.empty_since = math.inf if room else min(self.empty_since, now)
        if now > self.empty_since + WAIT_FOR_NODES:
            raise RunError(f"no node with {self.request} joined within {WAIT_FOR_NODES:.0f} s")


def _offer() -> dict[str, float]:
    return {
        name: amount for name, amount in ray.cluster_resources().items() if not name.startswith(("node:", "object_"))
    }


def _say(text: str) -> None:
    warnings.warn(text, UserWarning, stacklevel=2)
