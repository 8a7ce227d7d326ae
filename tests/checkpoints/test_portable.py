"""Going on from the portable layer, as code of another state version must."""

import itertools
import json
import os
import re
import shutil
import subprocess
import sys
from dataclasses import fields, replace

import numpy as np
import pyarrow.parquet as pq
import pytest
from cases import CASES, undisturbed
from stopped import JOBS, stop
from support import ROOT, as_other_code, assert_holds, assert_rate_at_most, bits, stop_after, unruly

import distmc
from distmc.batches.checks import PoleCheck
from distmc.checkpoints import portable
from distmc.runtime import driver
from distmc.stored import Stored

CHAINS = ("tempering", "evidence-nested", "evidence-tempering", "evidence-tpa")  # A second or two for each run.


@pytest.fixture(autouse=True)
def other_code(monkeypatch):
    as_other_code(monkeypatch)


@pytest.mark.parametrize("name", CASES)
def test_a_run_handed_on_again_and_again_ends_well(name, path, monkeypatch):
    expected, history = undisturbed(name), []
    unruly(monkeypatch)
    monkeypatch.setattr(driver, "TICK", 0)
    for stops in itertools.count():
        try:
            result = CASES[name](checkpoint=path, progress=stop_after(3 * 2**stops))
            break
        except KeyboardInterrupt as error:
            assert error.result.history.to_pylist()[: len(history)] == history
            history = error.result.history.to_pylist()
    assert (result.status, result.guaranteed) == (expected.status, expected.guaranteed)
    assert result.n_evals <= result.options["max_evals"]
    if name != "divergent":
        assert_holds(replace(result, error=result.error + expected.error), expected.estimate)


def halfway(name, path, seed):
    """A run continued from somewhere in its middle fifth, and the same run undisturbed."""
    whole = JOBS[name](rng=seed)
    calls = 4 if name == "exact-tpa" else 1  # Of `shrink`, for each run.
    path.unlink(missing_ok=True)
    stop(name, path, int(calls * whole.n_evals * np.random.default_rng(seed).uniform(0.4, 0.6)), rng=seed)
    return JOBS[name](checkpoint=path, rng=None), whole


@pytest.mark.parametrize(
    ("name", "seeds"),
    [(name, 3) for name in JOBS if name not in CHAINS]
    + [pytest.param(name, 200, marks=pytest.mark.slow) for name in JOBS],
)
def test_a_continued_run_is_about_as_good_as_an_undisturbed_one(name, seeds, path):
    runs = [halfway(name, path, seed) for seed in range(seeds)]
    misses = sum(abs(run.estimate - JOBS[name].exact) > run.error for run, _ in runs)
    ratio = np.median([(run.error + 1e-13) / (whole.error + 1e-13) for run, whole in runs])
    print(f"{name}: covers {1 - misses / seeds:.1%}, with {ratio:.2f} times the error")
    assert ratio < 2 and all("continued" in run.details for run, _ in runs)
    assert_rate_at_most(misses, seeds, 0.05)


@pytest.mark.parametrize("name", ["auto", "plain", "subdivision", "miser", "vegas", "qmc", "tempering", "bernstein"])
def test_no_point_is_drawn_twice(name, path):
    seen = []

    def recorded(f):
        return lambda x: seen.append(x.copy()) or f(x)

    for n_evals in (7000, 7000):
        stop(name, path, n_evals, recorded)
    JOBS[name](recorded, checkpoint=path)
    x = np.concatenate(seen)
    seen.clear()
    JOBS[name](recorded)
    usual = np.concatenate(seen)  # The probe and a surrogate's nodes repeat some points in any run.
    assert len(x) - len(np.unique(x, axis=0)) <= len(usual) - len(np.unique(usual, axis=0)) + 2 * 16


@pytest.mark.parametrize("name", ["auto", "auto-needle", "vegas", "qmc", "miser", "evidence-auto"])
@pytest.mark.parametrize("share", [0.1, 0.2, 0.35, 0.9])
def test_a_last_scrap_of_budget_does_not_spoil_the_result(name, share, path):
    stopped = stop(name, path, int(share * JOBS[name]().n_evals))
    result = JOBS[name](checkpoint=path, max_evals=stopped.n_evals + 150)
    assert result.error <= 1.5 * stopped.error


def test_work_that_is_left_behind_is_counted_aloud(path, monkeypatch):
    unruly(monkeypatch)
    monkeypatch.setattr(driver, "TICK", 0)
    with pytest.raises(KeyboardInterrupt) as caught:
        CASES["plain"](checkpoint=path, progress=stop_after(5))
    lost = caught.value.result.n_extra_evals
    with pytest.warns(distmc.IntegrationWarning, match=f"^{lost:,} evaluations in the checkpoint could not be used"):
        assert CASES["plain"](checkpoint=path).details["continued"]["n_unused"] == lost > 0


@pytest.mark.parametrize("version", [1, 2])
def test_a_last_look_for_a_pole_is_not_skipped(version, path, monkeypatch):
    def interrupt(batch, problem):
        raise KeyboardInterrupt

    def faint(**options):  # Its estimate meets the tolerance at once.
        return distmc.integrate(lambda x: 1 + 0.1 / x[:, 0], [0, 0], [1, 1], method="qmc", rtol=1, rng=0, **options)

    run = CASES["divergent"] if version == 1 else faint
    if version == 1:
        shutil.copy(ROOT / "tests" / "data" / "last-look.v1.ckpt", path)
    else:
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(PoleCheck, "run", interrupt)
            run(checkpoint=path, max_evals=40_000)
    result = run(checkpoint=path, max_evals=40_000)
    assert result.status != "converged" and any("rises as 1/x" in text for text in result.warnings)


def test_on_ray_it_gives_the_bits_that_it_gives_in_process(path, ray_running):
    stop("subdivision", path, 9000)
    copy = shutil.copy(path, path.with_name("copy"))
    assert bits(JOBS["subdivision"](checkpoint=path, workers=2)) == bits(JOBS["subdivision"](checkpoint=copy))


def test_a_release_that_renamed_a_solvers_field_continues(path, tmp_path, monkeypatch):
    monkeypatch.undo()
    stopped = stop("plain", path, 9000)
    file = shutil.copytree(ROOT / "distmc", tmp_path / "distmc") / "methods" / "plain.py"
    renamed, count = re.subn(r"\basked\b", "n_requested", file.read_text())
    file.write_text(renamed)
    code = f"from stopped import JOBS; JOBS['plain'](checkpoint={str(path)!r})"
    subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(ROOT / "tests")}, check=True
    )
    result = distmc.load(path)
    assert count and result.details["continued"]["n_evals"] == stopped.n_evals and result.n_evals == 20_000
    assert_holds(result, 1 / 3)


def test_the_layer_is_strict_json_in_the_manuals_words():
    manual = (ROOT / "docs" / "formats.md").read_text()
    for kind, (record, _) in portable.KINDS.items():
        assert set(portable.keys(kind).values()) <= {field.name for field in fields(record)}
        assert [word for word in (kind, *portable.keys(kind)) if f"`{word}`" not in manual] == []
    for path in (ROOT / "tests" / "data" / "stopped").glob("*.v2.ckpt"):
        text = pq.read_table(path)["portable"][0].as_py()
        json.loads(text, parse_constant=pytest.fail)
        assert not set(re.findall(r"\w+", text)) & set(Stored.classes)
