import json

import numpy as np
import pytest
from click.testing import CliRunner
from scipy import stats
from support import bits

import distmc
from distmc.cli import main

BOX = "--lower 0 --upper 1,2 --method vegas --rtol 0 --max-evals 1500 --seed 1"
INPUTS = "name,distribution,mean,sd\nload,normal,0,1\nstrength,normal,4,1\n"


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "inputs.csv").write_text(INPUTS)


def run(line, status=0):
    done = CliRunner().invoke(main, line.split())
    assert done.exit_code == status, done.output
    return done


def ask(flags=""):
    """The headings and the points."""
    n = int(run(f"ask run.ckpt points.csv {flags}").stdout)
    with open("points.csv") as file:
        headings, *rows = (line.strip().split(",") for line in file)
    assert len(rows) == n
    return headings, np.array(rows, dtype=float).reshape(n, len(headings))


def save(headings, *columns, **how):
    np.savetxt("values.csv", np.column_stack(columns), delimiter=",", header=",".join(headings), comments="", **how)


def f(x):
    return x[:, 1] - x[:, 0] ** 2


def finish(flags, write=lambda headings, x: save([*headings, "y"], x, f(x))):
    headings, x = ask(flags)
    while len(x):
        write(headings, x)
        run("tell run.ckpt values.csv")
        headings, x = ask()
    return distmc.load("run.ckpt")


def reference(f=f):
    return distmc.integrate(f, [0, 0], [1, 2], method="vegas", rtol=0, max_evals=1500, rng=1)


def shuffled(headings, x):
    x = np.random.default_rng(0).permutation(x)
    save(["value", *headings], f(x), x)


def rounded(headings, x):
    save([*headings, "y"], x, f(x), fmt=["%.4g", "%.4g", "%.17g"])


def from_a_german_spreadsheet(headings, x):
    rows = [";".join(f"{number:.17g}" for number in row).replace(".", ",") for row in np.column_stack([x, f(x)])]
    with open("values.csv", "w", encoding="utf-8-sig", newline="\r\n") as file:
        file.write("\n".join(["X0;X1;Ergebnis", *rows]))


@pytest.mark.parametrize(
    "write",
    [
        shuffled,
        rounded,
        from_a_german_spreadsheet,
        lambda _, x: save(["y"], f(x)),
        lambda _, x: np.savetxt("values.csv", f(x)),
    ],
    ids=["shuffled", "rounded", "spreadsheet", "one-column", "bare"],
)
def test_the_result_has_the_bits_of_the_librarys_call(write):
    assert bits(finish(BOX, write)) == bits(reference())


def test_several_columns_are_named_outputs():
    result = finish(BOX, lambda _, x: save(["a", "b"], f(x), x[:, 0]))
    assert bits(result) == bits(reference(lambda x: {"a": f(x), "b": x[:, 0]}))


@pytest.mark.parametrize(
    ("flags", "entry_point", "options"),
    [("", distmc.expect, {}), ("--below 0", distmc.probability, {"below": 0}), ("--evidence", distmc.evidence, {})],
)
def test_the_flags_choose_the_entry_point(flags, entry_point, options):
    result = finish(f"--inputs inputs.csv --rtol 0.2 --seed 1 {flags}")
    expected = entry_point(f, [stats.norm(0, 1), stats.norm(4, 1)], rtol=0.2, rng=1, **options)
    assert ask()[0] == ["load", "strength"]
    assert (result.estimate, result.n_evals) == (expected.estimate, expected.n_evals)


def test_a_wrong_file_is_refused_and_the_right_one_still_taken():
    headings, x = ask(BOX)
    for message, columns in {
        f"has {len(x) - 1} rows, but ask gave {len(x)}": (x[1:], f(x)[1:]),
        "line 2: this is not the point": (x + 0.1, f(x)),
        "--nonfinite zero": (x, np.append(f(x)[1:], np.nan)),
    }.items():
        save([*headings, "y"], *columns)
        assert message in run("tell run.ckpt values.csv", status=2).stderr
    assert "needs a column of values" in run("tell run.ckpt points.csv", status=2).stderr
    assert "waits for the values" in run("ask run.ckpt points.csv --max-evals 9000", status=2).stderr
    save([*headings, "y"], x, f(x))
    assert json.loads(run("tell run.ckpt values.csv --json").stdout)["status"] == "interrupted"
    assert "told its last values already" in run("tell run.ckpt values.csv", status=2).stderr
    assert bits(finish("")) == bits(reference())


def test_shuffled_rows_are_refused_if_their_coordinates_leave_a_doubt(tmp_path):
    (tmp_path / "inputs.csv").write_text("name,distribution,mean,sd\nload,normal,0,1\ncracks,poisson,2,\n")
    _, x = ask("--inputs inputs.csv --eval-cost 60 --min-round 32 --seed 1")
    save(["cracks", "y"], x[::-1, 1], f(x[::-1]))
    assert "cracks cannot tell all points apart" in run("tell run.ckpt values.csv", status=2).stderr
    save(["cracks", "y"], x[:, 1], f(x))
    run("tell run.ckpt values.csv")


def test_a_later_flag_lets_the_run_go_on_in_a_folder_that_was_moved(tmp_path, monkeypatch):
    first = finish("--inputs inputs.csv --rtol 0.1 --method plain --seed 1")
    moved = tmp_path / "moved"
    moved.mkdir()
    for name in ("run.ckpt", "inputs.csv"):
        (tmp_path / name).rename(moved / name)
    monkeypatch.chdir(moved)
    second = finish("--rtol 0.02")
    assert second.n_evals > first.n_evals and second.error <= 0.02 * second.estimate


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("ask run.ckpt points.csv", "describe the run"),
        ("ask run.ckpt points.csv --lower 0 --upper 1 --below 1", "go with --inputs"),
        ("ask run.ckpt run.ckpt --lower 0 --upper 1", "a file of their own"),
        ("tell run.ckpt inputs.csv", "run.ckpt"),
    ],
)
def test_wrong_usage(line, message):
    assert message in run(line, status=2).stderr
