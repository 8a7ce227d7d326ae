"""Starting, finding and ending a test's own processes."""

import os
import signal
import subprocess
import sys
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


def in_fresh_process(code, tmp_path, **environment):
    (tmp_path / "script.py").write_text(code)
    environment = {k: v for k, v in os.environ.items() if k not in ("RAY_AUTH_TOKEN", "RAY_TMPDIR")} | environment
    subprocess.run([sys.executable, "script.py"], cwd=tmp_path, env=environment, check=True, timeout=400)
