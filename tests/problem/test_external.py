"""Programs that take one point a run, and models behind UM-Bridge."""

import pickle
import socket
import subprocess
import sys
import time

import numpy as np
import pytest
from support import assert_holds, bits

import distmc

FEW = {"method": "qmc", "rtol": 0, "max_evals": 65, "rng": 0}
POINT = np.array([0.1, 3.0])


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def shell(script, **options):
    return distmc.Program(["sh", "-c", script], inputs=["a", "b"], **options)


def test_each_run_has_a_folder_of_its_own(tmp_path, ray_running):
    (tmp_path / "sim.sh").write_text(
        f'test ! -e mine && touch mine && pwd >> {tmp_path}/seen && echo started && echo "$1"'
    )
    program = distmc.Program("sh sim.sh {a} {b}", inputs=["a", "b"])
    result = distmc.integrate(program, [0, 0], 1, **FEW)
    assert_holds(result, 0.5)
    folders = (tmp_path / "seen").read_text().split()
    assert len(set(folders)) == result.n_evals and not any((tmp_path / folder).exists() for folder in folders)
    assert bits(distmc.integrate(program, [0, 0], 1, workers=2, **FEW)) == bits(result)


@pytest.mark.parametrize("encoding", ["utf-8", "latin-1", "utf-16"])
def test_a_template_keeps_all_else_as_it_is(encoding, tmp_path):
    (tmp_path / "deck.in.template").write_bytes("é {a} {b:.1e} {n:03d} {other} {}\r\n".encode(encoding))
    script = f"cp deck.in {tmp_path}/file; cat > {tmp_path}/stdin; echo 1"
    shell(script, template="deck.in.template")(POINT, {"n": 7.0})
    expected = "é 0.1 3.0e+00 007 {other} {}\r\n".encode(encoding)
    assert (tmp_path / "file").read_bytes() == (tmp_path / "stdin").read_bytes() == expected


def test_its_files_travel_and_a_stale_output_is_not_read(tmp_path):
    (tmp_path / "mesh.dat").write_text("2.5")
    (tmp_path / "out.txt").write_text("mass = 0, time = 0")
    (tmp_path / "sim.sh").write_text('echo "mass = 9, time = 9" > $3; echo "mass = $(cat mesh.dat), time = $2 s" >> $3')
    options = {"files": ["mesh.dat"], "output": "out.txt", "pattern": r"mass = (\S+), time = (\S+)"}
    packed = pickle.dumps(distmc.Program("sh sim.sh {a} {b} out.txt", inputs=["a", "b"], **options))
    (tmp_path / "mesh.dat").unlink()
    (tmp_path / "sim.sh").unlink()
    assert pickle.loads(packed)(POINT).tolist() == [2.5, 3]
    assert (tmp_path / "out.txt").read_text() == "mass = 0, time = 0"


def test_parameters_reach_a_program_that_reads_stdin():
    program = distmc.Program(["awk", "-v", "k={k}", "{ print k * $1 }"])
    results = distmc.sweep(distmc.integrate, [{"args": ({"k": k},)} for k in (2, 4)], f=program, a=0, b=1, **FEW)
    assert results.to_arrow()["k"].to_pylist() == [2, 4]
    assert_holds(results[1], 2)


@pytest.mark.parametrize(
    ("script", "options", "message"),
    [
        ("echo {a}", {}, r"never see b: write \{b\}"),
        ("echo {a} {b}; echo done", {}, "'done'.*pattern"),
        (": {a} {b}", {"output": "out.txt"}, "wrote no file out.txt"),
        ("echo {a} {b}", {"pattern": "mass"}, "no match of mass"),
        ("echo {a:d} {b}", {}, "cannot show 0.1"),
        ("echo {a} {b}", {"template": "none.txt"}, "cannot read none.txt"),
    ],
)
def test_mistakes_are_named(script, options, message):
    with pytest.raises((distmc.InputError, distmc.RunError), match=message):
        shell(script, **options)(POINT)


SERVER = """
import functools, sys, umbridge
from aiohttp import web

class Model(umbridge.Model):
    get_input_sizes = lambda self, config: [1, 2]
    get_output_sizes = lambda self, config: [1]
    supports_evaluate = lambda self: True

    def __call__(self, parameters, config):
        assert parameters[0][0] < config.get("limit", 1)
        return [[config["scale"] * parameters[0][0] * sum(parameters[1])]]

web.run_app = functools.partial(web.run_app, host="127.0.0.1")
umbridge.serve_models([Model("forward")], int(sys.argv[1]))
"""


@pytest.fixture(scope="module")
def url():
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    with subprocess.Popen([sys.executable, "-c", SERVER, str(port)], stderr=subprocess.DEVNULL) as server:
        while server.poll() is None:
            with socket.socket() as client:
                if not client.connect_ex(("127.0.0.1", port)):
                    break
            time.sleep(0.1)
        yield f"http://127.0.0.1:{port}"
        server.terminate()


def test_a_umbridge_model(url, ray_running):
    model = distmc.UMBridge(url, config={"scale": 4})
    result = distmc.integrate(model, [0] * 3, 1, **FEW)
    assert_holds(result, 2)
    assert bits(distmc.integrate(model, [0] * 3, 1, workers=2, **FEW)) == bits(result)
    part = distmc.integrate(model, [0] * 3, 1, args=({"limit": 0.875},), on_failure="skip", **FEW)
    assert part.details["failures"] == {"count": 8, "share": 0.125}
    for wrong, dim, message in [(model, 2, "takes 3 variables"), (distmc.UMBridge(url, "x"), 3, "which are forward")]:
        with pytest.raises(distmc.InputError, match=message):
            distmc.integrate(wrong, [0] * dim, 1, on_failure="skip")


def test_files_of_one_name_stay_apart_on_another_host(tmp_path):
    for name, number in ("a", 2), ("b", 5):
        (tmp_path / name).mkdir()
        (tmp_path / name / "n.txt").write_text(str(number))
    packed = pickle.dumps(distmc.Program(["awk", "{ sum += $1 } END { print sum }", "a/n.txt", "b/n.txt"]))
    with pytest.raises(distmc.InputError, match="name of their own"):
        distmc.Program("echo {x}", inputs=["x"], files=["a/n.txt", "b/n.txt"])
    for name in "ab":
        (tmp_path / name / "n.txt").unlink()
    assert pickle.loads(packed)(np.zeros(1)) == 7


def test_a_parameter_that_the_program_would_not_see_is_refused():
    with pytest.raises(distmc.InputError, match="never see lenght"):
        distmc.Program("echo {x} {length}", inputs=["x"])(np.zeros(1), {"lenght": 2})
