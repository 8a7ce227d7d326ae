"""Nodes with GPUs that die under a run, on real hosts."""

import os
from contextlib import closing

import pytest
from hosts import Network, needs, wait_for
from support import ROOT

pytestmark = pytest.mark.slow
SCRIPT = """
import os, pathlib, sys, time
import distmc

shared = pathlib.Path.cwd()

def f(x):
    if x[0] == seen[-1] and (host := os.uname().nodename) != "spared":
        (shared / f"{host}.reached").touch()
        time.sleep(3600)
    return x[0]

seen, options = [], dict(method="plain", vectorized=False, rtol=0, max_evals=32, on_failure="skip", rng=0)
expected = distmc.integrate(lambda x: seen.append(x[0]) or x[0], 0, 1, **options)
result = distmc.integrate(f, 0, 1, address=sys.argv[1], workers=1, resources={"GPU": 1}, **options)
assert (result.estimate, result.details) == (expected.estimate, expected.details), result
"""


@needs()
def test_a_point_whose_gpu_node_dies_three_times_is_not_skipped(tmp_path):
    (token := tmp_path / "token").touch(0o600)
    token.write_text(os.urandom(32).hex())
    (tmp_path / "script.py").write_text(SCRIPT)
    address = tmp_path / "address"
    environment = {"RAY_AUTH_TOKEN_PATH": token, "PYTHONPATH": ROOT, "NODE_CPUS": 1, "RAY_worker_niceness": 0}
    node = ROOT / "cluster" / "node.sh"
    with closing(Network(tmp_path)) as network:
        head = network.add("head")
        head.start(node, "head", "--num-gpus", 0, ADDRESS_FILE=address, **environment)
        cluster = wait_for(lambda: address.exists() and address.read_text().strip(), "the head")
        run = head.start("python", "script.py", cluster, **environment)
        for name in ("first", "second", "third", "spared"):
            host = network.add(name)
            host.start(node, cluster, "--num-gpus", 1, **environment)
            if name != "spared":
                mark = tmp_path / f"{name}.reached"
                wait_for(lambda mark=mark: mark.exists() or run.poll() is not None, f"the point to reach {name}", 240)
                assert mark.exists()
                host.kill()
        assert run.wait(240) == 0
