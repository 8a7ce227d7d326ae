"""What differs on Windows and macOS, as far as Linux can show it."""

import ctypes
import os
import shutil
import subprocess
import sys
import tomllib

import pytest
from packaging.requirements import Requirement
from support import ROOT

from distmc.problem import program
from distmc.threads import pools

WITHOUT_RAY = """
import importlib.metadata, sys
sys.modules["ray"], version = None, importlib.metadata.version
importlib.metadata.version = lambda name: version(name.replace("ray", "not-installed"))
import distmc
result = distmc.sweep(distmc.integrate, [{"b": 1}], f=lambda x: x, a=0, checkpoint="kept")[0]
assert result.status == "converged" and "ray" not in result.versions
distmc.integrate(lambda x: x, 0, 1, workers=2)
"""


def test_without_ray_it_runs_in_process_and_says_why_there_are_no_workers(tmp_path):
    run = subprocess.run([sys.executable, "-c", WITHOUT_RAY], cwd=tmp_path, capture_output=True, text=True)
    assert "InputError: workers and address need Ray" in run.stderr


@pytest.mark.parametrize(
    ("system", "machine", "has_ray"),
    [("darwin", "x86_64", False), ("darwin", "arm64", True), ("linux", "x86_64", True), ("win32", "AMD64", True)],
)
def test_ray_is_installed_wherever_it_has_a_build(system, machine, has_ray):
    needs = map(Requirement, tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["dependencies"])
    ray = next(need for need in needs if need.name == "ray")
    assert ray.marker.evaluate({"sys_platform": system, "platform_machine": machine}) == has_ray


def test_a_windows_path_keeps_its_backslashes(monkeypatch):
    monkeypatch.setattr(program.platform, "system", lambda: "Windows")
    assert program.split(r'C:\sim\run.exe "D:\my data\in.dat" #1') == [r"C:\sim\run.exe", r"D:\my data\in.dat", "#1"]
    monkeypatch.setattr(program.platform, "system", lambda: "Linux")
    assert program.split(r"./run my\ data") == ["./run", "my data"]


@pytest.mark.skipif(not shutil.which("cc") or sys.platform != "linux", reason="it builds a stand-in for Accelerate")
def test_accelerate_is_held_to_one_thread(tmp_path):
    source = "int mode; int BLASSetThreading(int m) { mode = m; return 0; } int BLASGetThreading(void) { return mode; }"
    library = tmp_path / "Accelerate.so"
    subprocess.run(["cc", "-shared", "-fPIC", "-xc", "-", "-o", library], input=source, text=True, check=True)
    loaded = ctypes.CDLL(os.fspath(library))
    pools.cache_clear()
    with pools().limit(limits=1):
        assert loaded.BLASGetThreading() == 1
    assert loaded.BLASGetThreading() == 0
