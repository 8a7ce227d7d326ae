"""Files that released versions wrote must open, whole, for good. Never rewrite those in tests/data: add to them."""

import json
import shutil
from dataclasses import fields, is_dataclass

import numpy as np
import pytest
from support import ROOT, assert_holds

import distmc
from distmc.checkpoints.file import CHECKPOINT_VERSION
from distmc.stored import Stored

DATA = ROOT / "tests" / "data"
EVIDENCE = sorted(DATA.glob("evidence-*-v1.ckpt"))


def f(x):
    return np.abs(x[:, 0] - x[:, 1])


def test_results_of_version_1():
    table, array = distmc.load(DATA / "evidence-v1.parquet"), distmc.load(DATA / "complex-v1.arrow")
    assert_holds(table, np.log(np.pi / 100))
    assert table.samples.shape == (len(table.log_weights), 2) and table.seed == 1 and len(table.history) > 0
    assert_holds(array, np.array([1, 1j]) / 3)
    assert array.regions.num_rows > 1 and array.options["method"]["axes_per_split"] == 1


@pytest.mark.parametrize("path", sorted(set(DATA.glob("*-v1.ckpt")) - set(EVIDENCE)), ids=lambda path: path.stem)
def test_checkpoints_of_version_1_continue(path, tmp_path):
    stored = distmc.load(path)
    options = {"value_range": stored.options["value_range"], "rtol": 0, "max_evals": 40_000}
    result = distmc.integrate(f, [0, 0], 1, method=stored.method, checkpoint=shutil.copy(path, tmp_path), **options)
    assert result.n_evals > 2 * stored.n_evals and result.history.slice(0, len(stored.history)).equals(stored.history)
    assert_holds(result, 1 / 3)


@pytest.mark.parametrize("path", EVIDENCE, ids=lambda path: path.stem)
def test_evidence_checkpoints_of_version_1_continue(path, tmp_path):
    options = {"method": distmc.load(path).method, "checkpoint": shutil.copy(path, tmp_path), "max_evals": 10**5}
    result = distmc.evidence(lambda x: -(x**2).sum(axis=1), lambda u: 10 * u - 5, 2, rtol=0.2, **options)
    assert result.seed == 1
    assert_holds(result, np.log(np.pi / 100))


def test_no_stored_record_has_changed_within_its_version():
    """The samples hold only some of the records. A change to any needs a new version, and a migration."""
    released = json.loads((DATA / f"records-v{CHECKPOINT_VERSION}.json").read_text())
    now = {name: [field.name for field in fields(kind)] for name, kind in Stored.classes.items() if is_dataclass(kind)}
    assert {name: sorted(now.get(name, ["gone"])) for name in released} == released
