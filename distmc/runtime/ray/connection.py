"""Starting or joining Ray, and leaving the process as it was found."""

import importlib.util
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
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from distmc.errors import InputError, RunError
from distmc.files import SCRATCH
from distmc.runtime.signals import interruptible

logger = logging.getLogger("distmc")
REAL_HOME = "DISTMC_REAL_HOME"
HOMES = ("HOME", "USERPROFILE")  # Windows reads the second.
LONGEST_TEMP = 17  # Bytes.


class _Session:
    """The Ray that distmc started or joined. Runs in several threads share it, and the last one ends it."""

    lock, stack, n_users = threading.Lock(), ExitStack(), 0


def has_ray() -> bool:
    return importlib.util.find_spec("ray") is not None


@contextmanager
def connected(workers: int | None, address: str | None, cpus_each: float = 1) -> Iterator[bool]:
    """Yields whether Ray was started for this run."""
    if address == "local":  # To Ray this means a fresh start, which must be ours.
        address = None
    if not has_ray():
        raise InputError(
            "workers and address need Ray, which is not installed. It has no build for Intel Macs or Windows on ARM: "
            "there, leave them out to run in this process. Elsewhere, pip install ray"
        )
    with _Session.lock:
        if is_first := not ("ray" in sys.modules and sys.modules["ray"].is_initialized()):
            cpus = _cpus() if workers is None or workers == -1 else max(math.ceil(workers * cpus_each), 1)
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


def _opened(address: str | None, cpus: int) -> ExitStack:
    with ExitStack() as stack:
        begin = partial(_start, stack, cpus) if address is None else partial(_join, stack, address)
        if threading.current_thread() is threading.main_thread():
            begin()
        else:  # Linux ends Ray's processes with the thread that started them, so that one must outlast this run.
            stack.enter_context(ThreadPoolExecutor(1, "distmc-ray")).submit(begin).result()
        return stack.pop_all()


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


def _short_temp() -> str:
    """Where Ray's folder can go, whose sockets have short paths."""
    wanted = os.environ.get("RAY_TMPDIR") or tempfile.gettempdir()
    return wanted if len(os.fsencode(wanted)) <= LONGEST_TEMP or os.name != "posix" else "/tmp"


def _start(stack: ExitStack, cpus: int) -> None:
    import ray
    from ray._private import ray_constants
    from ray._raylet import AuthenticationTokenLoader  # type: ignore[attr-defined]

    # A head asks cloud metadata addresses for its provider, unless its home holds this file.
    home = stack.enter_context(tempfile.TemporaryDirectory(prefix="dm", dir=_short_temp(), ignore_cleanup_errors=True))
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
        **dict.fromkeys(HOMES, home),
        SCRATCH: home,
        REAL_HOME: os.path.expanduser("~"),
        "PYTHONUSERBASE": site.getuserbase(),
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
        "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
        "OMP_NUM_THREADS": "1",
        "VECLIB_MAXIMUM_THREADS": "1",
        "RAY_GRACEFUL_SHUTDOWN_DRAIN_TIMEOUT_S": "0",  # Or Ray outlives a killed driver by half a minute.
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_USAGE_STATS_REPORT_URL": "http://127.0.0.1:9",
    }
    logger.info("starting a local Ray with %s CPUs", cpus)
    with _environment(for_children):
        _init(stack, ray, "local", num_cpus=cpus, include_dashboard=False, _temp_dir=home)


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
