"""The part of a Ray cluster that a run may use, which depends on where its caller runs.

A driver's run uses the whole cluster. A caller in a placement group, such as a trial of Ray Tune, uses that group.
A caller that holds resources while it waits lends them to its run: otherwise the run might wait for them for ever.
"""

import math
import os
import threading
from dataclasses import dataclass, replace
from typing import Any

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy, PlacementGroupSchedulingStrategy

from distmc.errors import InputError

Resources = dict[str, float]


@dataclass(frozen=True)
class Allocation:
    request: Resources  # What one task needs.
    held: Resources  # What the caller keeps while it waits.
    node: str  # The caller's.
    devices: dict[str, str]  # The caller's variables that list its GPUs, such as CUDA_VISIBLE_DEVICES.
    group: Any = None  # The placement group that the tasks go to.

    @staticmethod
    def of_caller(resources: Resources) -> "Allocation":
        context, group = ray.get_runtime_context(), ray.util.get_current_placement_group()
        request = {name: amount for name, amount in ({"CPU": 1.0} | resources).items() if amount}
        devices = {name: value for name, value in os.environ.items() if name.endswith("_VISIBLE_DEVICES")}
        allocation = Allocation(request, _held(request, group is not None), context.get_node_id(), devices, group)
        if group is None or allocation.capacity():
            return allocation
        if not context.should_capture_child_tasks_in_placement_group:
            return replace(allocation, group=None)
        raise InputError(
            f"this run is confined to its caller's placement group, which has no room for a task of {request}: its "
            f"bundles are {group.bundle_specs}, of which the caller holds {allocation.held}. Give the group larger "
            "bundles, ask for less with resources, or pass workers=None"
        )

    @property
    def n_lent(self) -> int:
        """How many tasks fit in what the caller holds."""
        return self.fit(self.held)

    def fit(self, resources: Resources) -> int:
        return max(min(int(resources.get(name, 0) / need + 1e-9) for name, need in self.request.items()), 0)

    def capacity(self) -> int:
        """How many tasks can run at once, if no other caller takes a share."""
        if self.group is None:
            nodes = {node["NodeID"]: node["Resources"] for node in ray.nodes() if node["Alive"]}
            places = list(nodes.values())
            homes = [nodes.get(self.node, {})]
        else:  # Ray does not say which bundle the caller is in, so take the one where it is least in the way.
            places = self.group.bundle_specs
            homes = [bundle for bundle in places if min(self.left_in(bundle).values(), default=0) > -1e-9]
        displaced = min((self.fit(home) - self.fit(self.left_in(home)) for home in homes), default=0)
        return sum(map(self.fit, places)) - displaced + self.n_lent

    def left_in(self, place: Resources) -> Resources:
        """What the caller leaves of the requested resources in its node or bundle."""
        return {name: place.get(name, 0) - self.held.get(name, 0) for name in self.request}

    def options(self) -> dict[str, Any]:
        """Ray's options for a task or an actor that reserves the request."""
        custom = dict(self.request)
        return {
            "num_cpus": custom.pop("CPU", 0),
            "num_gpus": custom.pop("GPU", 0),
            "memory": custom.pop("memory", None),
            "resources": custom,
            "scheduling_strategy": "DEFAULT" if self.group is None else PlacementGroupSchedulingStrategy(self.group),
        }

    def lent_options(self) -> dict[str, Any]:
        """Ray's options for an actor that works in what the caller has reserved already."""
        return {"num_cpus": 0, "scheduling_strategy": NodeAffinitySchedulingStrategy(self.node, soft=False)}

    def lent_devices(self, share: int) -> dict[str, str]:
        """The variables that show such an actor its own GPUs. `share` is from 0 to `n_lent` - 1."""
        need = self.request.get("GPU", 0)
        if not need:
            return {}
        first = int(share * need + 1e-9)
        own = slice(first, first + math.ceil(need))
        return {name: ",".join(listed.split(",")[own]) for name, listed in self.devices.items()}


def _held(request: Resources, is_in_group: bool) -> Resources:
    """The caller's own resources, unless Ray takes back all that the run needs of them while the caller waits.

    Ray takes back only CPUs, and only from the main thread of a task outside any placement group.
    """
    context = ray.get_runtime_context()
    try:
        assigned = context.get_assigned_resources()
    except AssertionError:  # This is a driver.
        return {}
    held = {name: amount for name, amount in assigned.items() if name in request}
    is_main_thread = threading.current_thread() is threading.main_thread()
    if set(held) == {"CPU"} and is_main_thread and not is_in_group and context.get_actor_id() is None:
        return {}
    return held
