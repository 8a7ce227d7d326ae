"""The driver's handle on the coordinator's actor."""

import logging
import math
import secrets
import time
from collections import deque
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, Self

import ray

from distmc.checkpoints import codec
from distmc.errors import RunError
from distmc.evaluations.recall import Recall
from distmc.options import Options
from distmc.runtime.coordinator import Coordinator, Order, Report
from distmc.runtime.executor import InProcess
from distmc.runtime.losses import MOST_FAULTS, back_off
from distmc.runtime.ray import relay, shipping
from distmc.runtime.ray.actor import News, Parcel
from distmc.runtime.ray.allocation import Allocation
from distmc.runtime.ray.autoscaling import Autoscaling
from distmc.runtime.ray.capacity import CapacityMonitor
from distmc.runtime.ray.spares import spares
from distmc.runtime.ray.worker import Payload
from distmc.runtime.shipping import unpack_error

logger = logging.getLogger("distmc")
PATIENCE = 5.0  # Seconds to wait for the actor's last words.


class RemoteCoordinator:
    """Starts the actor, and starts it again from the runs' last backups if it dies."""

    def __init__(self, options: Options, common: Sequence[Any], own_ray: bool) -> None:
        self.options = replace(options, progress=None)  # That is the user's code, and stays here.
        self.own_ray, self.allocation = own_ray, Allocation.of_caller(options.resources)
        self.packer = shipping.Packer(common)
        self.monitor = CapacityMonitor(self.allocation, options.workers, own_ray)
        # A Ray of this run's own cannot grow, and nor can a placement group.
        may_grow = not own_ray and self.allocation.group is None
        self.autoscaling = Autoscaling(self.allocation.request, options.workers) if may_grow else None
        packed = ray.put((self.packer.packed, relay.levels()))  # The driver owns it, so that it outlives the actor.
        self.payload = Payload(packed, secrets.token_hex(16))
        self.parcels: dict[int, Parcel] = {}
        self.recalls: dict[int, Callable[[], Recall | None]] = {}
        self.backed_up: dict[int, int] = {}  # The evaluations in each run's backup.
        self.deaths, self.is_deaf = 0, False
        self.restart_at: float | None = None  # While the actor is dead.
        self.start()

    def start(self) -> None:
        self.restart_at = None
        self.actor = spares.take()
        self.actor.handle.open.remote(self.payload._replace(coordinator=self.actor.name), self.options, self.allocation)
        self.calls: deque[Any] = deque()
        for key, parcel in self.parcels.items():
            self.send(key, parcel, self.recalls[key]())

    def send(self, key: int, parcel: Parcel, recall: Recall | None) -> None:
        self.actor.handle.begin.remote(key, parcel._replace(order=parcel.order._replace(recall=recall)))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        actor = self.actor
        del self.actor  # Ray ends an actor with its last handle, and a traceback may keep this object for long.
        if self.is_deaf:  # Ray itself may be gone, and would not answer.
            return
        self.monitor.close()
        if self.autoscaling is not None:
            self.autoscaling.request(0)
        with suppress(ray.exceptions.RayError):
            ray.get(actor.handle.close.remote(not self.own_ray), timeout=PATIENCE)
            if not self.own_ray:
                spares.put(actor)
                return
        with suppress(ray.exceptions.RayError):
            ray.kill(actor.handle)

    def begin(self, key: int, order: Order, recall: Callable[[], Recall | None]) -> None:
        job, problem = order.job, ray.put(self.packer.pack(order.job.problem))
        bare = Order(replace(job, problem=job.problem.without_code()), None, order.rechecks)
        self.parcels[key], self.recalls[key] = (
            Parcel(bare, codec.encode(order.state) if order.state else None, problem),
            recall,
        )
        self.send(key, self.parcels[key], order.recall)

    def advance(self, seconds: float, write_seconds: float) -> list[Report]:
        self.monitor.look()
        if self.restart_at is not None:
            if time.monotonic() < self.restart_at:
                time.sleep(seconds)
                return []
            self.start()
        if not self.calls:
            self.calls.append(self.actor.handle.advance.remote(seconds, write_seconds))
        try:
            news = ray.get(self.calls[0], timeout=seconds + 0.2)
        except ray.exceptions.GetTimeoutError:
            return []
        except (ray.exceptions.RayActorError, ray.exceptions.OutOfMemoryError) as error:
            self.deaths += 1
            if self.deaths >= MOST_FAULTS:
                raise RunError(f"the coordinator died {MOST_FAULTS} times running: {error}") from None
            logger.warning("the coordinator died, and starts again from its last backup")
            self.restart_at = time.monotonic() + back_off(self.deaths)
            return []
        self.calls.popleft()
        self.is_deaf, reports = False, self.read(news)
        if self.parcels and not self.calls:  # So that the actor goes on while the driver writes and shows.
            self.calls.append(self.actor.handle.advance.remote(seconds, write_seconds))
        return reports

    def read(self, news: News) -> list[Report]:
        reports = [report for report in news.reports if report.key in self.parcels]
        for report in reports:
            key = report.key
            if report.result is not None or (key in news.backups and report.n_evals > self.backed_up.get(key, 0)):
                self.deaths, self.backed_up[key] = 0, report.n_evals
            if report.result is not None:
                del self.parcels[key], self.recalls[key], self.backed_up[key]
            elif key in news.backups:
                order, _, problem = self.parcels[key]
                self.parcels[key] = Parcel(order._replace(rechecks=()), news.backups[key], problem)
        if self.autoscaling is not None and self.parcels:
            going = [report for report in reports if report.result is None]
            n_waiting = len(self.parcels) - len(going)
            slowest = max((report.usual for report in going if report.usual < math.inf), default=0)
            self.autoscaling.note(sum(report.demand for report in going) + n_waiting, slowest)
        relay.deliver(news.logged)
        return [report._replace(failure=report.failure and unpack_error(report.failure)) for report in reports]

    def stop(self, keys: Collection[int], status: str) -> list[Report]:
        """If the actor does not answer, the results come from the backups."""
        reports: list[Report] = []
        try:
            self.calls += [self.actor.handle.stop.remote(keys, status)] if keys else []
            while self.calls and keys:
                reports += self.read(ray.get(self.calls[0], timeout=PATIENCE + len(keys) / 10))
                self.calls.popleft()
        except ray.exceptions.RayError:
            self.is_deaf, local = True, Coordinator(InProcess())
            for key in self.parcels.keys() & set(keys):
                local.begin(key, self.parcels.pop(key).opened(), self.recalls.pop(key))
            reports += local.stop(keys, status)
        return reports
