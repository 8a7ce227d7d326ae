"""Coordinators between runs. A new one takes a second or two to start, so the last waits for the next run."""

import inspect
import secrets
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from distmc.runtime.ray.actor import CoordinatorActor

LINGER = 20.0  # Seconds, outside a `local_ray` block.


class Actor(NamedTuple):
    handle: Any
    name: str  # By which workers find it.
    session: tuple[str, str]


def _without_auto_init(function: Any) -> Any:
    """Ray wraps its functions to start a Ray if none runs. A timer that outlasts `ray.shutdown` must not do that."""
    return inspect.unwrap(function)


def _session() -> tuple[str, str]:
    context = _without_auto_init(ray.get_runtime_context)()
    return context.get_node_id(), context.get_job_id()


def new_actor() -> Actor:
    # With no CPU of its own it cannot starve a small cluster. Beside the driver it dies only when that does.
    here, name = NodeAffinitySchedulingStrategy(_session()[0], soft=False), f"distmc-{secrets.token_hex(8)}"
    handle = ray.remote(CoordinatorActor).options(num_cpus=0, scheduling_strategy=here, name=name).remote()
    return Actor(handle, name, _session())


class Spares:
    def __init__(self) -> None:
        self.lock, self.actors, self.n_blocks = threading.Lock(), list[Actor](), 0
        self.timer = threading.Timer(0, self.release)

    def take(self) -> Actor:
        with self.lock:
            self.actors = [actor for actor in self.actors if actor.session == _session()]
            return self.actors.pop() if self.actors else new_actor()

    def put(self, actor: Actor) -> None:
        with self.lock:
            self.actors.append(actor)
            self.timer.cancel()
            self.timer = threading.Timer(LINGER, self.release)
            self.timer.daemon = True
            self.timer.start()

    def release(self) -> None:
        """End the spares. They are killed, since a dropped handle may live on until Python next collects garbage."""
        with self.lock:
            if self.n_blocks:
                return
            ended, self.actors = self.actors, []
        for actor in ended:
            with suppress(ray.exceptions.RayError):
                if ray.is_initialized() and actor.session == _session():
                    _without_auto_init(ray.kill)(actor.handle)

    @contextmanager
    def kept(self) -> Iterator[None]:
        with self.lock:
            self.n_blocks += 1
        self.put(self.take())
        try:
            yield
        finally:
            with self.lock:
                self.n_blocks -= 1
            self.release()


spares = Spares()
