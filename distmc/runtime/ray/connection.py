"""Starting or joining Ray, and leaving the process as it was found."""

import logging
import math
import os
import secrets
import signal
import site
import sys
import tempfile
import threading
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from distmc.errors import InputError, RunError
from distmc.runtime.signals import interruptible

logger = logging.getLogger("distmc")
REAL_HOME = "DISTMC_REAL_HOME"


@contextmanager
def connected(workers: int | None, address: str | None, cpus_each: float = 1) -> Iterator[bool]:
    """Yields whether Ray was started here."""
    if address == "local":  # To Ray this means a fresh start, which must be ours.
        address = None
    if "ray" in sys.modules and sys.modules["ray"].is_initialized():
        _check_same_cluster(address)
        yield False
        return
    with ExitStack() as stack:
        if address is None:
            _start(stack, _cpus() if workers is None or workers == -1 else max(math.ceil(workers * cpus_each), 1))
        else:
            _join(stack, address)
        yield address is None


def _check_same_cluster(address: str | None) -> None:
    if address in (None, "auto"):
        return
    import socket

    joined = sys.modules["ray"].get_runtime_context().gcs_address
    (host, _, port), (their_host, _, their_port) = str(address).rpartition(":"), joined.rpartition(":")
    if port != their_port or (host not in (their_host, "localhost") and socket.gethostbyname(host) != their_host):
        raise InputError(f"address is {address!r}, but this process has joined {joined}: drop it, or ray.shutdown()")


def _cpus() -> int:
    """Ray's own count ignores the affinity mask that batch systems set."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def _environment(changes: Mapping[str, str]) -> Iterator[None]:
    before = {name: os.environ.get(name) for name in changes}
    os.environ.update(changes)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


def _start(stack: ExitStack, cpus: int) -> None:
    import ray
    from ray._private import ray_constants
    from ray._raylet import AuthenticationTokenLoader  # type: ignore[attr-defined]

    # A head asks cloud metadata addresses for its provider, unless its home holds this file.
    home = stack.enter_context(tempfile.TemporaryDirectory(prefix="distmc-"))
    Path(home, "ray_bootstrap_config.yaml").write_text("{}\n")
    # Ray read these two switches when it was imported, which the caller may have done.
    for name in ("ENABLE_RAY_CLUSTER", "RAY_ENABLE_UV_RUN_RUNTIME_ENV"):
        stack.callback(setattr, ray_constants, name, getattr(ray_constants, name))
        setattr(ray_constants, name, False)
    tokens = AuthenticationTokenLoader.instance()
    stack.callback(tokens.reset_cache)
    stack.enter_context(_environment({"RAY_AUTH_TOKEN": secrets.token_hex(32)}))
    tokens.reset_cache()
    for_children = {
        "HOME": home,
        REAL_HOME: os.path.expanduser("~"),
        "PYTHONUSERBASE": site.getuserbase(),
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
        "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
        "OMP_NUM_THREADS": "1",
        "RAY_GRACEFUL_SHUTDOWN_DRAIN_TIMEOUT_S": "0",  # Or Ray outlives a killed driver by half a minute.
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9",
    }
    logger.info("starting a local Ray with %s CPUs", cpus)
    with _environment(for_children):
        _init(stack, ray, "local", num_cpus=cpus, include_dashboard=False)


def _join(stack: ExitStack, address: str) -> None:
    if address.startswith("ray://"):
        raise InputError("address cannot be a Ray Client address: run on a node of the cluster, with host:port")
    import ray

    try:
        _init(stack, ray, address)
    except Exception as error:
        raise RunError(f"could not join the Ray cluster at {address!r}: {type(error).__name__}: {error}") from error


def _init(stack: ExitStack, ray: Any, address: str, **options: Any) -> None:
    handler = signal.getsignal(signal.SIGTERM)
    stack.callback(ray.shutdown)
    try:
        with warnings.catch_warnings(action="ignore"), interruptible():
            ray.init(address, logging_level=logging.ERROR, **options)
    finally:  # Ray replaces the handler and never restores it.
        if handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, handler)
