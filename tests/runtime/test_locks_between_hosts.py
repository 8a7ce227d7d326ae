"""A filesystem whose locks hold only within each host, as Lustre's do with `localflock`."""

import json
import socket

import numpy as np
import pytest

import distmc
from distmc.checkpoints import lock

fcntl = pytest.importorskip("fcntl")


@pytest.fixture(autouse=True)
def every_lock_is_granted(monkeypatch):
    monkeypatch.setattr(fcntl, "flock", lambda *_: None)
    monkeypatch.setattr(lock, "RENEWAL", 0.05)


@pytest.mark.parametrize("option", ["checkpoint", "evaluations"])
def test_a_live_run_on_another_host_is_respected(option, path, monkeypatch):
    def run(f):
        return distmc.integrate(f, 0, 1, method="qmc", rng=0, **{option: path})

    refusals = []

    def meanwhile_on_another_host(x):
        if not refusals:
            with monkeypatch.context() as patch, pytest.raises(distmc.InputError) as caught:
                patch.setattr(socket, "gethostname", lambda: "another")
                run(np.exp)
            refusals.append(str(caught.value))
        return np.exp(x)

    assert run(meanwhile_on_another_host).status == "converged" and "in use by another run" in refusals[0]
    assert run(np.exp).status == "converged"


@pytest.mark.parametrize("host", ["another", socket.gethostname()], ids=["another host", "a reused process id"])
def test_a_lease_that_nobody_renews_is_taken_over(host, path, monkeypatch, caplog):
    monkeypatch.setattr(lock, "LEASE", 0.2)
    lease = path.with_name(f".{path.name}.lease")
    lease.write_text(json.dumps({"host": host, "pid": 1}))
    assert distmc.integrate(np.exp, 0, 1, method="qmc", checkpoint=path).status == "converged"
    assert not lease.exists() and "waiting up to" in caplog.text
