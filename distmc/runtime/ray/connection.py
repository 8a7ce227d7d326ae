"""Starting or joining Ray, and leaving the process as it was found."""

import importlib.util
import logging
import math
import os
import signal
import sys
import tempfile
import threading
import warnings
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

from distmc.errors import InputError, RunError
from distmc.files import SCRATCH
from distmc.runtime.ray import guard
from distmc.runtime.signals import interruptible

logger = logging.getLogger("distmc")
LONGEST_TEMP = 17  # Bytes.


class _Session:
    """The Ray that distmc started or joined. Runs in several threads share it, and the last one ends it."""

    lock, stack, n_users = threading.Lock(), ExitStack(), 0


def has_ray() -> bool:
    return importlib.util.find_spec("ray") is not None


@contextmanager
def connected(workers: int | None, address: str | None, cpus_each: float = 1) -> Iterator[bool]:
    """Yields whether Ray was started for this run."""
    if not has_ray():
        raise InputError(
            "workers and address need Ray, which is not installed. It has no build for Intel Macs or Windows on ARM: "
            "there, leave them out to run in this process. Elsewhere, pip install ray"
        )
    with _Session.lock:  # Also for a look at Ray's modules, which another run may be in the midst of importing.
        _refuse_client(address)
        if is_first := not ("ray" in sys.modules and sys.modules["ray"].is_initialized()):
            cpus = _cpus() if workers is None or workers == -1 else max(math.ceil(workers * cpus_each), 1)
            address = _cluster_to_join(address)
            _Session.stack = _opened(address, cpus)
        else:
            _check_same_cluster(address)
        _Session.n_users += 1
    try:
        yield is_first and address is None
    finally:
        with _Session.lock:
            _Session.n_users -= 1
            if not _Session.n_users:
                _Session.stack.close()


def _refuse_client(address: str | None) -> None:
    """Ray Client puts the caller outside the cluster, where the coordinator cannot run beside it."""
    advice = "run on a node of the cluster, for instance as a Ray Job"
    if address is not None and "://" in address:
        raise InputError(f"address cannot be a Ray Client address or other URL ({address}): {advice}, with host:port")
    client = sys.modules.get("ray.util.client")
    if client is not None and client.ray.is_connected():
        raise InputError(f"this process is connected through Ray Client, which distmc cannot use: {advice}")


def _cluster_to_join(address: str | None) -> str | None:
    """The address for `ray.init`, or None to start a Ray here. As in Ray, RAY_ADDRESS stands in for None and "auto".

    Ray must never be left to read "local" for itself, since it would start a head without the guard.
    """
    preset = os.environ.get("RAY_ADDRESS")
    if preset and address in (None, "auto"):
        if "://" not in preset:
            address = preset
        elif address == "auto":
            raise InputError(
                f'address is "auto" and RAY_ADDRESS is {preset}, but distmc cannot use Ray Client or a dashboard: run '
                "on a node of the cluster, with host:port"
            )
        else:
            logger.warning("distmc cannot join RAY_ADDRESS=%s, so the workers run on this machine", preset)
    return None if address == "local" else address


def _opened(address: str | None, cpus: int) -> ExitStack:
    with ExitStack() as stack:
        begin = partial(_start, stack, cpus) if address is None else partial(_join, stack, address)
        if threading.current_thread() is threading.main_thread():
            begin()
        else:  # Linux ends Ray's processes with the thread that started them, so that one must outlast this run.
            stack.enter_context(ThreadPoolExecutor(1, "distmc-ray")).submit(begin).result()
        return stack.pop_all()


def _check_same_cluster(address: str | None) -> None:
    if address in (None, "auto", "local"):
        return
    import socket

    joined = sys.modules["ray"].get_runtime_context().gcs_address
    (host, _, port), (their_host, _, their_port) = str(address).rpartition(":"), joined.rpartition(":")
    if port != their_port or (host not in (their_host, "localhost") and socket.gethostbyname(host) != their_host):
        raise InputError(f"address is {address!r}, but this process has joined {joined}: drop it, or ray.shutdown()")


def _cpus() -> int:
    """Ray's own count ignores the affinity mask that batch systems set."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _short_temp() -> str:
    """Where Ray's folder can go, whose sockets have short paths."""
    wanted = os.environ.get("RAY_TMPDIR") or tempfile.gettempdir()
    return wanted if len(os.fsencode(wanted)) <= LONGEST_TEMP or os.name != "posix" else "/tmp"


def _start(stack: ExitStack, cpus: int) -> None:
    import ray

    def folder(prefix: str, parent: str | None) -> str:
        return stack.enter_context(tempfile.TemporaryDirectory(prefix=prefix, dir=parent, ignore_cleanup_errors=True))

    home = folder("dm", _short_temp())
    for_children = {
        **guard.set_up(stack, home),
        SCRATCH: folder("distmc-", None),  # In TMPDIR however long that is, since it may be the only large disk.
        "OMP_NUM_THREADS": "1",
        "VECLIB_MAXIMUM_THREADS": "1",
        "RAY_GRACEFUL_SHUTDOWN_DRAIN_TIMEOUT_S": "0",  # Or Ray outlives a killed driver by half a minute.
        # In a Ray Job these two describe the job's own cluster.
        "RAY_ADDRESS": None,
        "RAY_JOB_CONFIG_JSON_ENV_VAR": None,
    }
    logger.info("starting a local Ray with %s CPUs", cpus)
    with guard.environment(for_children):
        _init(stack, ray, "local", num_cpus=cpus, include_dashboard=False, _temp_dir=home)


def _join(stack: ExitStack, address: str) -> None:
    import ray

    try:
        _init(stack, ray, address)
    except Exception as error:
        message = f"could not join the Ray cluster at {address!r}: {type(error).__name__}: {error}"
        if address == os.environ.get("RAY_ADDRESS"):
            message += '\nRAY_ADDRESS names that cluster. For workers on this machine, unset it or pass address="local"'
        raise RunError(message) from error


def _init(stack: ExitStack, ray: Any, address: str, **options: Any) -> None:
    handler = signal.getsignal(signal.SIGTERM)
    stack.callback(ray.shutdown)
    try:
        with warnings.catch_warnings(action="ignore"), interruptible():
            ray.init(address, logging_level=logging.ERROR, **options)
    finally:  # Ray replaces the handler and never restores it.
        if handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, handler)
