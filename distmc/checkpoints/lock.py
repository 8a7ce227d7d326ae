"""One run at a time on a file or folder.

The system's lock settles that within a host. Between hosts it cannot be trusted: Lustre with `localflock` and NFS with
`nolock` grant it on each host at once, and some filesystems have none. So a run also holds a lease.
"""

import json
import logging
import os
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from distmc import files
from distmc.errors import InputError

logger = logging.getLogger("distmc")
RENEWAL, LEASE = 2.0, 30.0  # Seconds. A lease that is not renewed for so long belongs to a dead run.


@contextmanager
def locked(path: Path, stem: Path | None = None) -> Iterator[None]:
    from filelock import FileLock, Timeout

    stem = stem or path
    name = stem.with_name(f".{stem.name}.lock")
    with ExitStack() as stack:
        has_lock = _has_locks(name)
        if has_lock:
            try:
                stack.enter_context(FileLock(name, timeout=0))  # The system frees it if the process dies.
            except Timeout:
                raise _in_use(path) from None
        stack.enter_context(_leased(path, stem.with_name(f".{stem.name}.lease"), has_lock))
        yield


@contextmanager
def locked_folder(folder: Path) -> Iterator[None]:
    """It is made if need be. The lock lies within, where readers of a dataset pass over it."""
    files.make_folder(folder)
    with locked(folder, folder / "distmc"):
        yield


def _in_use(path: Path, advice: str = "") -> InputError:
    return InputError(f"{path} is in use by another run: wait for it to end, or name another{advice}")


def _has_locks(name: Path) -> bool:
    if os.name != "posix":
        return True
    import fcntl

    with name.open("a") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            return isinstance(error, BlockingIOError)
    return True


@contextmanager
def _leased(path: Path, lease: Path, has_lock: bool) -> Iterator[None]:
    """A file that names its holder, who touches it for as long as it lives."""
    while True:
        try:
            lease.touch(exist_ok=False)
            break
        except FileExistsError:
            if _is_held(lease, has_lock):
                raise _in_use(path, f". If there is none, delete {lease}") from None
            lease.unlink(missing_ok=True)
    with suppress(OSError):  # On a full disk the lease stays empty, and only its renewals show that it is held.
        lease.write_text(json.dumps({"host": socket.gethostname(), "pid": os.getpid()}))
    ended = threading.Event()

    def renew() -> None:
        while not ended.wait(RENEWAL):
            with suppress(OSError):
                os.utime(lease)

    threading.Thread(target=renew, daemon=True).start()
    try:
        yield
    finally:
        ended.set()
        with suppress(OSError):  # A lease that is left behind lapses.
            lease.unlink()


def _is_held(lease: Path, has_lock: bool) -> bool:
    """Whether the lease's holder lives. In doubt it is watched for a renewal, since two hosts' clocks may differ."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        holder = json.loads(lease.read_text())
        if holder["host"] == socket.gethostname():
            if not _is_running(holder["pid"]):
                return False
            if not has_lock:  # If we have the system's lock, the id has probably passed to another process.
                return True
    logger.warning("waiting up to %.0f s to see whether the run that holds %s is alive", LEASE, lease)
    deadline = time.monotonic() + LEASE
    with suppress(FileNotFoundError):
        renewed = _renewed(lease)
        while time.monotonic() < deadline:
            time.sleep(RENEWAL / 4)
            if _renewed(lease) != renewed:
                return True
    return False


def _is_running(pid: int) -> bool:
    import psutil

    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return psutil.pid_exists(pid)


def _renewed(lease: Path) -> int:
    with lease.open("rb") as file:  # Opening it makes NFS ask the server, and not its cache.
        return os.fstat(file.fileno()).st_mtime_ns
