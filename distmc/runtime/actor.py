"""The coordinator as a Ray actor, and the driver's handle on it."""

from dataclasses import replace
from typing import Any, Self

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from distmc.results.result import Result
from distmc.runtime import shipping
from distmc.runtime.coordinator import Coordinator, Report
from distmc.runtime.job import Job
from distmc.runtime.ray_executor import RayExecutor
from distmc.runtime.run import Run
from distmc.runtime.tasks import Worker


class CoordinatorActor:
    """Owns the regions and their queue, and sends out the tasks. It never loads the user's code."""

    def __init__(self, job: Job, parcel: list[Any]) -> None:
        self.coordinator = Coordinator(Run(job), RayExecutor(parcel, job.options), Worker(job.problem))

    def advance(self, seconds: float) -> Report:
        report = self.coordinator.advance(seconds)
        return report._replace(failure=report.failure and shipping.seal(report.failure))

    def finish(self, status: str) -> Result:
        return self.coordinator.finish(status)


class RemoteCoordinator:
    def __init__(self, job: Job) -> None:
        # The driver owns the parcel, so that it outlives the actor. In a list, Ray passes it on as a reference.
        self.parcel = [ray.put(shipping.pack(job.problem))]
        self.job = replace(job, problem=job.problem.without_code())
        # With no CPU of its own it cannot starve a small cluster. Beside the driver it dies only when that does.
        here = NodeAffinitySchedulingStrategy(ray.get_runtime_context().get_node_id(), soft=False)
        actor = ray.remote(CoordinatorActor).options(num_cpus=0, scheduling_strategy=here)
        self.actor = actor.remote(self.job, self.parcel)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        ray.kill(self.actor)

    def advance(self, seconds: float) -> Report:
        report = ray.get(self.actor.advance.remote(seconds))
        return report._replace(failure=report.failure and shipping.unseal(report.failure))

    def finish(self, status: str) -> Result:
        return ray.get(self.actor.finish.remote(status))
