"""One run at a time on a file or folder, also where the filesystem has no locks."""

import json
import os
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from distmc import files
from distmc.errors import InputError

RENEWAL, LEASE = 2.0, 30.0  # Seconds. A lease that is not renewed for so long belongs to a dead run.


@contextmanager
def locked(path: Path, stem: Path | None = None) -> Iterator[None]:
    from filelock import FileLock, Timeout

    stem = stem or path
    name = stem.with_name(f".{stem.name}.lock")
    if not _has_locks(name):
        with _leased(path, stem.with_name(f".{stem.name}.lease")):
            yield
        return
    lock = FileLock(name, timeout=0)  # The system frees it if the process dies.
    try:
        lock.acquire()
    except Timeout:
        raise _in_use(path) from None
    try:
        yield
    finally:
        lock.release()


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
def _leased(path: Path, lease: Path) -> Iterator[None]:
    """A file that names its holder, who touches it for as long as it lives."""
    while True:
        try:
            with lease.open("x") as file:
                json.dump({"host": socket.gethostname(), "pid": os.getpid()}, file)
            break
        except FileExistsError:
            if _is_held(lease):
                raise _in_use(path, f". If there is none, delete {lease}") from None
            lease.unlink(missing_ok=True)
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
        lease.unlink(missing_ok=True)


def _is_held(lease: Path) -> bool:
    """Another host's holder is watched for a renewal, since two hosts' clocks may differ."""
    import psutil

    with suppress(OSError, ValueError, KeyError, TypeError):
        holder = json.loads(lease.read_text())
        if holder["host"] == socket.gethostname():
            return psutil.pid_exists(holder["pid"])
    deadline = time.monotonic() + LEASE
    with suppress(FileNotFoundError):
        renewed = lease.stat().st_mtime_ns
        while time.monotonic() < deadline:
            time.sleep(RENEWAL / 4)
            if lease.stat().st_mtime_ns != renewed:
                return True
    return False
