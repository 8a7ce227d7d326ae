"""A URL in place of a path is refused before anything is made. No remote filesystem is ever opened."""

import os
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from scipy import stats

import distmc
from distmc.cli.commands import main

URL = "s3://bucket/run.parquet"
REFUSAL = "is the URL s3://bucket/run.parquet.*only local paths"


@pytest.fixture(autouse=True)
def nothing_is_made(tmp_path, monkeypatch):
    (here := tmp_path / "here").mkdir()
    monkeypatch.chdir(here)
    yield
    assert not list(here.iterdir())


def sweep(**options):
    return distmc.sweep(distmc.integrate, [{"b": 1}], f=np.exp, a=0, **options)


CALLS = {
    "checkpoint": lambda path: distmc.integrate(np.exp, 0, 1, checkpoint=path, evaluations="kept"),
    "evaluations": lambda path: distmc.expect(np.exp, stats.norm(), checkpoint="run.ckpt", evaluations=path),
    "warm_start": lambda path: distmc.integrate(np.exp, 0, 1, warm_start=path, checkpoint="run.ckpt"),
    "learn_from": lambda path: distmc.integrate(np.exp, 0, 1, learn_from=path, checkpoint="run.ckpt"),
    "sweep checkpoint": lambda path: sweep(checkpoint=path),
    "sweep evaluations": lambda path: sweep(evaluations=path),
    "sweep warm_start": lambda path: sweep(warm_start=path, checkpoint="kept"),
    "template": lambda path: distmc.Program("cat", inputs=["a"], template=path),
    "save": lambda path: distmc.integrate(np.exp, 0, 1, method="qmc").save(path),
    "save a sweep": lambda path: sweep(method="qmc").save(path),
    "load": distmc.load,
    "load a sweep": distmc.Sweep.load,
}


@pytest.mark.parametrize("kind", [str, Path])
@pytest.mark.parametrize("name", CALLS)
def test_every_argument_refuses_a_url(name, kind):
    with pytest.raises(distmc.InputError, match=REFUSAL):
        CALLS[name](kind(URL))


@pytest.mark.parametrize("url", ["gs://b/r", "S3://b/r", "hdfs:///r", "file:///r", "simplecache::s3://b/r"])
def test_any_scheme_is_refused(url):
    with pytest.raises(distmc.InputError, match="is the URL"):
        CALLS["evaluations"](url)


def test_a_cloud_librarys_path_is_refused_before_it_downloads():
    class CloudPath(os.PathLike):
        def __str__(self):
            return URL

        def __fspath__(self):
            pytest.fail("this would download the file")

    with pytest.raises(distmc.InputError, match=REFUSAL):
        distmc.load(CloudPath())


INTEGRATE = ["integrate", "numpy:exp", "--lower", "0", "--upper", "1"]
FLAGS = ["--out", "--checkpoint", "--evaluations", "--sweep", "--warm-start", "--learn-from", "--template", "--file"]


@pytest.mark.parametrize(
    "words",
    [
        *([*INTEGRATE, flag, URL] for flag in FLAGS),
        ["integrate", f"{URL}:f", *INTEGRATE[2:]],
        ["expect", "numpy:exp", "--inputs", URL],
        ["show", URL],
        ["plot", URL],
        ["plot", "result.parquet", "--out", URL],
        ["demo", "--out", URL],
    ],
    ids=" ".join,
)
def test_every_flag_refuses_a_url(words):
    run = CliRunner().invoke(main, words)
    assert run.exit_code == 2 and f"is the URL {URL}" in run.stderr


@pytest.mark.skipif(os.name != "posix", reason="Windows allows no colon in a name")
def test_a_local_folder_that_is_named_like_a_scheme_can_still_be_used(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    distmc.integrate(np.exp, 0, 1, method="qmc", evaluations="./s3:/run")
    assert list((tmp_path / "s3:" / "run").glob("part-*"))
