"""The coordinator as a Ray actor."""

import logging
import threading
import time
from collections.abc import Collection
from typing import Any, NamedTuple

import pyarrow as pa

from distmc.checkpoints import codec
from distmc.options import Options
from distmc.runtime.coordinator import Coordinator, Order, Report
from distmc.runtime.ray import shipping
from distmc.runtime.ray.allocation import Allocation
from distmc.runtime.ray.executor import RayExecutor
from distmc.runtime.ray.pool import ActorPool
from distmc.runtime.ray.relay import Collector
from distmc.runtime.ray.worker import Payload

logger = logging.getLogger("distmc")
Encoded = tuple[str, bytes]
BACKUP_SHARE = 1 / 200  # Of the actor's time.


class Parcel(NamedTuple):
    """An order on its way to the actor. Its state is encoded, and its problem is in the object store."""

    order: Order
    state: Encoded | None
    problem: Any

    def opened(self) -> Order:
        return self.order._replace(state=self.state and codec.decode(*self.state))


class News(NamedTuple):
    reports: list[Report]
    backups: dict[int, Encoded]  # Now and then, the states to restart from.
    logged: list[logging.LogRecord]


class CoordinatorActor:
    """Owns the regions and their queue, and sends out the tasks. It never loads the user's code."""

    def __init__(self) -> None:
        # pyarrow imports pandas on first use. That is better done while the workers are busy than after they end.
        threading.Timer(1, pa.array, [[0.0]]).start()
        self.own, self.logged = Collector(), list[logging.LogRecord]()
        logger.handlers, logger.propagate = [self.own], False
        logger.setLevel(logging.INFO)

    def open(self, payload: Payload, options: Options, allocation: Allocation) -> None:
        kind = ActorPool if "GPU" in allocation.request or allocation.n_lent else RayExecutor
        self.executor = kind(payload, options, allocation, self.logged)
        self.coordinator, self.backup_due = Coordinator(self.executor), 0.0

    def begin(self, key: int, parcel: Parcel) -> None:
        self.coordinator.waiting.append((key, parcel.opened(), parcel.problem))

    def advance(self, seconds: float, write_seconds: float) -> News:
        reports, backups, began = self.coordinator.advance(seconds, write_seconds), {}, time.monotonic()
        if began > self.backup_due:
            runs = {key: lane.settled() for key, lane in self.coordinator.scheduler.lanes.items()}
            backups = {key: codec.encode(run.state) for key, run in runs.items() if run and not run.unverified}
        if backups:
            self.backup_due = time.monotonic() + max((time.monotonic() - began) / BACKUP_SHARE, 1)
        return self.news(reports, backups)

    def stop(self, keys: Collection[int], status: str) -> News:
        return self.news(self.coordinator.stop(keys, status), {})

    def log(self, records: list[logging.LogRecord]) -> None:
        self.logged += records

    def close(self, gently: bool) -> None:
        self.executor.close(gently)
        self.logged.clear()
        del self.coordinator, self.executor

    def news(self, reports: list[Report], backups: dict[int, Encoded]) -> News:
        logged, self.logged[:] = [*self.own.drain(), *self.logged], []
        return News(
            [r._replace(failure=r.failure and shipping.pack_error(r.failure)) for r in reports], backups, logged
        )
