import numpy as np
import pytest
from scipy import stats

from distmc.sequences import joe_kuo, quasirandom, sobol
from distmc.sequences.streams import Stream


def test_unscrambled_sobol_points_are_scipys():
    ours = sobol.points(np.zeros((300, 1, sobol.INDEX_BITS + 1), np.uint64), 0, 2**12)[:, 0].T
    gray = np.arange(2**12) ^ np.arange(2**12) >> 1
    assert np.abs(ours[gray] - stats.qmc.Sobol(300, scramble=False).random(2**12)).max() < 1e-15


@pytest.mark.parametrize("name", quasirandom.SEQUENCES)
def test_any_range_of_any_replicate_can_be_drawn_alone(name):
    whole = quasirandom.draw(name, Stream(1), range(4), 50, 0, 256).reshape(4, 256, 50)
    assert np.array_equal(quasirandom.draw(name, Stream(1), range(2, 3), 50, 192, 64), whole[2, 192:])
    assert whole.min() > 0 and whole.max() < 1 and not np.array_equal(whole[0], whole[1])


@pytest.mark.parametrize("name", ["sobol", "halton", "lattice"])
def test_the_first_axis_has_one_point_in_each_cell(name):
    u = quasirandom.draw(name, Stream(2), range(1), 3, 0, 512)
    assert sorted((u[:, 0] * 512).astype(int)) == list(range(512))


@pytest.mark.parametrize("change", ["moved", "other numbers"])
@pytest.mark.parametrize("dim", [1, 2, 3, 40, 1200, pytest.param(stats.qmc.Sobol.MAXDIM, marks=pytest.mark.slow)])
def test_sobol_points_keep_their_bits_without_scipys_private_file(dim, change, tmp_path, monkeypatch):
    expected = sobol.directions(dim)
    if change == "other numbers":
        (tmp_path / "stats").mkdir()
        np.savez(tmp_path / "stats" / "_sobol_direction_numbers.npz", poly=np.ones(dim), vinit=np.ones((dim, 18)))
    monkeypatch.setattr(joe_kuo, "files", lambda package: tmp_path)
    monkeypatch.setattr(joe_kuo, "_from_file", joe_kuo._from_file.__wrapped__)  # Past the cache.
    assert joe_kuo._from_file() is None
    assert np.array_equal(sobol.directions.__wrapped__(dim), expected)
