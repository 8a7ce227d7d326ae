"""When the file is written, and who may hold it."""

import errno
import json
import os
import socket
import subprocess
import sys

import pytest

import distmc
from distmc.checkpoints import file, lock

fcntl = pytest.importorskip("fcntl")


@pytest.mark.parametrize(("costs", "intervals"), [([3, 0, 3, 0], [3] * 4), ([1] * 4, [3, 3, 80, 80])])
def test_only_writes_that_are_always_slow_put_off_the_next(costs, intervals):
    schedule = file.Schedule(None, 0)
    for work, (cost, interval) in enumerate(zip(costs, intervals, strict=True)):
        now = schedule.due + cost
        assert schedule.is_due(work, now) and not schedule.is_due(work - 1, now)
        schedule.saved(work, cost, now)
        assert schedule.due - now == pytest.approx(interval)


def run(path, **options):
    return distmc.integrate(lambda x: x[:, 0], 0, 1, checkpoint=path, rng=0, **options)


@pytest.fixture(params=[errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def lease(request, path, monkeypatch):
    """The lease of a filesystem without locks."""

    def refuse(*_):
        raise OSError(request.param, os.strerror(request.param))

    monkeypatch.setattr(fcntl, "flock", refuse)
    monkeypatch.setattr(lock, "RENEWAL", 0.05)
    monkeypatch.setattr(lock, "LEASE", 0.5)
    return path.with_name(f".{path.name}.lease")


def test_without_locks_a_live_run_is_still_respected(lease, path, monkeypatch):
    with lock.locked(path):
        with pytest.raises(distmc.InputError, match="in use by another run"):
            run(path)
        lease.write_text(json.dumps({"host": "another", "pid": 1}))
        monkeypatch.setattr(lock, "LEASE", 60)
        with pytest.raises(distmc.InputError, match=f"delete {lease}"):
            run(path)
    assert run(path).status == "converged" and not lease.exists()


@pytest.mark.parametrize("host", [socket.gethostname(), "another", None])
def test_without_locks_a_dead_runs_lease_is_taken_over(host, lease, path):
    with subprocess.Popen([sys.executable, "-c", ""]) as dead:
        lease.write_text(json.dumps({"host": host, "pid": dead.pid}) if host else "")
    assert run(path).status == "converged" and not lease.exists()
