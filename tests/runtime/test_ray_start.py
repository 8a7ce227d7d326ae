"""Starting Ray, each time in a fresh process."""

import os
import re
import shutil
import subprocess
import sys

import pytest

RUN = """
import os, signal, sys
import distmc
assert "ray" not in sys.modules
distmc.integrate(lambda x: x[:, 0], 0, 1)
assert "ray" not in sys.modules
{prelude}
handler, home = signal.getsignal(signal.SIGTERM), os.environ["HOME"]
result = distmc.integrate(lambda x: x[:, 0] * (os.environ["HOME"] == home), 0, 1, workers=2, rng=0)
assert abs(result.estimate - 0.5) < 0.01
assert not sys.modules["ray"].is_initialized()
assert (signal.getsignal(signal.SIGTERM), os.environ["HOME"]) == (handler, home)
"""


def can_isolate():
    return (
        all(map(shutil.which, ("strace", "ip", "unshare")))
        and subprocess.run(["unshare", "--net", "true"]).returncode == 0
    )


@pytest.mark.skipif(not can_isolate(), reason="needs strace, and the right to make a network namespace")
@pytest.mark.parametrize("prelude", ["", "import ray"])
def test_a_local_run_touches_only_loopback(prelude, tmp_path):
    (tmp_path / "home").mkdir()
    environment = {k: v for k, v in os.environ.items() if not k.startswith("RAY_")} | {"HOME": str(tmp_path / "home")}
    isolated = ["unshare", "--net", "sh", "-c", 'ip link set lo up && exec "$@"', "sh"]
    traced = ["strace", "-f", "--seccomp-bpf", "-o", tmp_path / "trace", "-e", "trace=bind,connect,sendto,sendmmsg"]
    # strace ends only when every process has, so a leftover one would run into the time limit.
    subprocess.run(
        [*isolated, *traced, sys.executable, "-c", RUN.format(prelude=prelude)],
        env=environment,
        check=True,
        timeout=200,
    )
    trace = (tmp_path / "trace").read_text()
    addresses = set(re.findall(r'(?:inet_addr\(|AF_INET6, )"([^"]+)"', trace))
    assert addresses and addresses <= {"127.0.0.1", "::1", "::ffff:127.0.0.1"}
    assert not list((tmp_path / "home").iterdir())
