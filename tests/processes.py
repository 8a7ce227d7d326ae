"""Finding and ending the processes that a test started."""

import os
import signal
import time
from pathlib import Path


def descendants(pid):
    found = []
    for file in Path(f"/proc/{pid}/task").glob("*/children"):
        try:
            children = [int(word) for word in file.read_text().split()]
        except OSError:
            continue
        found += [later for child in children for later in (child, *descendants(child))]
    return found


def title(pid):
    try:
        return Path(f"/proc/{pid}/cmdline").read_text(errors="replace")
    except OSError:
        return ""


def kill(pid, number=signal.SIGKILL):
    try:
        os.kill(pid, number)
    except ProcessLookupError:
        return False
    return True


def assert_gone(pids):
    deadline = time.monotonic() + 60
    while (left := [pid for pid in pids if title(pid)]) and time.monotonic() < deadline:
        time.sleep(0.1)
    assert not [title(pid) for pid in left]
