"""Files that released versions wrote must open, whole, for good. Never rewrite those in tests/data: add to them."""

import shutil

import numpy as np
import pytest
from support import ROOT, assert_holds

import distmc

DATA = ROOT / "tests" / "data"


def f(x):
    return np.abs(x[:, 0] - x[:, 1])


def test_results_of_version_1():
    table, array = distmc.load(DATA / "evidence-v1.parquet"), distmc.load(DATA / "complex-v1.arrow")
    assert_holds(table, np.log(np.pi / 100))
    assert table.samples.shape == (len(table.log_weights), 2) and table.seed == 1 and len(table.history) > 0
    assert_holds(array, np.array([1, 1j]) / 3)
    assert array.regions.num_rows > 1 and array.options["method"]["axes_per_split"] == 1


@pytest.mark.parametrize("path", sorted(DATA.glob("*-v1.ckpt")), ids=lambda path: path.stem)
def test_checkpoints_of_version_1_continue(path, tmp_path):
    stored = distmc.load(path)
    options = {"value_range": stored.options["value_range"], "rtol": 0, "max_evals": 40_000}
    result = distmc.integrate(f, [0, 0], 1, method=stored.method, checkpoint=shutil.copy(path, tmp_path), **options)
    assert result.n_evals > 2 * stored.n_evals and result.history.slice(0, len(stored.history)).equals(stored.history)
    assert_holds(result, 1 / 3)
