"""External programs: what they are given, and how their answers are read."""

import os
import pickle
import shutil
import subprocess
import sys

import numpy as np
import pytest
from scipy import stats
from support import assert_holds, bits

import distmc
from distmc.problem.program_output import parse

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


@pytest.mark.parametrize("encoding", ["utf-8", "latin-1"])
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


@pytest.mark.parametrize("end", ["\n", "\r"])
@pytest.mark.parametrize(
    ("mark", "encoding"),
    [("", "utf-16-le"), ("", "utf-16-be"), ("", "utf-32-le"), ("", "utf-32-be")]
    + [("\ufeff", encoding) for encoding in ("utf-8", "utf-16-le", "utf-16-be", "utf-32-le")],
)
def test_a_template_as_editors_save_it_reaches_the_program_clean(mark, encoding, end, tmp_path):
    (tmp_path / "deck").write_bytes(f"{mark}a {{a}}{end}é {{b}}{end}".encode(encoding))
    shell(f"cp deck {tmp_path}/got; echo 1", template="deck")(POINT)
    assert (tmp_path / "got").read_bytes() == "a 0.1\né 3.0\n".encode()


def test_a_program_may_ask_for_another_encoding(tmp_path):
    (tmp_path / "deck").write_text("é {a} {b}", encoding="utf-8")
    shell(f"cp deck {tmp_path}/got; echo 1", template="deck", encoding="utf-16")(POINT)
    assert (tmp_path / "got").read_bytes() == "é 0.1 3.0".encode("utf-16")
    with pytest.raises(distmc.InputError, match="encoding 'ascii'"):
        shell("", template="deck", encoding="ascii")
    (tmp_path / "deck").write_bytes("{a} {b}".encode("utf-16") + b"\n")
    with pytest.raises(distmc.InputError, match="deck begins as UTF-16"):
        shell("", template="deck")


SPELLINGS = {
    np.inf: "1.#INF 1.#INF00 1.#INF00e+000 1,#INF inf Inf +Infinity INF ∞ .inf Inf32 +inf.0 1.0e+INF",
    -np.inf: "-1.#INF -1.#INF00 -inf -Infinity −∞ -.inf",
    np.nan: "-1.#IND -1.#IND00 1.#QNAN 1.#QNAN0 1.#SNAN 1.#J -1.$ 1.#IO nan -nan NaN -nan(ind) nan(snan) nan(0x8000) "
    "NaNQ NaNS .nan +nan.0 NA null Indeterminate #NUM! #DIV/0! #N/A",
}
NOT_FINITE = [(word, value) for value, words in SPELLINGS.items() for word in words.split()]


def read(report, pattern=None):
    with open("report", "w", encoding="utf-8") as file:
        file.write(report)
    return shell(": {a} {b}; cat report", files=["report"], pattern=pattern)(POINT)


@pytest.mark.parametrize(("word", "value"), NOT_FINITE)
def test_each_spelling_of_a_value_that_is_not_finite(word, value):
    np.testing.assert_equal(parse(f"{word} 2 # a note\n3.5, {word}".encode(), 2), [[value, 2], [3.5, value]])
    np.testing.assert_equal(read(f"7\n{word}\n"), value)


@pytest.mark.parametrize(
    "number", [r"\S+", r"[-+\d.eE]+", r"-?\d+\.\d+", r"-?\d\.\d+e[-+]\d+", r"[-+]?\d*\.?\d+(?:e[-+]\d+)?", r"\d"]
)
def test_a_pattern_neither_cuts_such_a_value_nor_passes_over_it(number):
    for word, value in [("1.#INF", np.inf), ("-1.#IND00", np.nan), ("NaN", np.nan), ("-Infinity", -np.inf)]:
        np.testing.assert_equal(read(f"y = 2.0e+00 m\ny = {word} m\n", f"y = ({number})"), value)
        assert read(f"y = {word} m\ny = 2.0e+00 m\nz = {word}", f"y = ({number})") == 2


def test_a_pattern_with_several_groups_or_such_a_word_of_its_own():
    np.testing.assert_equal(read("a 1.5 b 2.5\na 3.5 b 1.#QNAN", r"a ([\d.]+) b ([\d.]+)"), [3.5, np.nan])
    np.testing.assert_equal(read("all: 1 2 3\nall: 4 inf 6", r"all: ([\d. ]+)"), [4, np.inf, 6])
    assert read("L-inf norm 0.25, information 3", r"L-inf norm ([\d.]+)") == 0.25
    assert read("y = 1.2345678", r"y = (\d\.\d{4})") == 1.2345


@pytest.mark.parametrize(
    ("report", "pattern", "message"),
    [
        ("y = 1.5e-07", r"y = ([\d.]+)", "1.5e-07, of which the pattern takes only 1.5"),
        ("y = 1.5D+03", r"y = ([-+\d.e]+)", "takes only 1.5"),
        ("-2.5 mm", r"([\d.]+) mm", "-2.5, of which"),
        ("y = 2.5\ny = *******", r"y = ([\d.]+)", "too long for its field"),
        ("16#FF", None, "not a number"),
    ],
)
def test_a_number_is_never_read_in_part(report, pattern, message):
    with pytest.raises(distmc.RunError, match=message):
        read(report, pattern)


def test_comments_still_end_a_line():
    assert parse(b"#INF is coming\n1.5#m\n2 #1\n3# three\n", 3).tolist() == [[1.5], [2], [3]]


def test_a_value_that_is_not_finite_ends_the_run():
    with pytest.raises(distmc.InputError, match="returned inf"):
        distmc.integrate(distmc.Program(["awk", '{ print ($1 < 0.9 ? 1 : "1.#INF") }']), 0, 1, **FEW)


# Each prints n if it was written as an integer and x was not, and otherwise fails.
CHECK = "n ~ /^[0-9]+$/ && x ~ /[.]/ { print n; next } { exit 1 }"
STRICT = {
    "stdin": lambda: distmc.Program(["awk", "{ n = $1; x = $2 } " + CHECK]),
    "command": lambda: distmc.Program(["sh", "-c", f"echo | awk -v n={{n}} -v x={{x}} '{CHECK}'"], inputs=["n", "x"]),
    "template": lambda: distmc.Program(["awk", "{ n = $1; x = $2 } " + CHECK], inputs=["n", "x"], template="deck"),
    "factory": lambda: distmc.Factory(STRICT["stdin"]),
}


@pytest.mark.parametrize("kind", STRICT)
def test_a_discrete_variable_is_written_as_an_integer(kind, tmp_path):
    (tmp_path / "deck").write_text("{n} {x} {n:.3}\n")
    program = STRICT[kind]()
    laws = [stats.randint(1, 5), stats.uniform(2.0**52, 2.0**40)]  # Every value of the second is whole too.
    assert_holds(distmc.expect(program, laws, **FEW), 2.5)
    with pytest.raises(distmc.RunError):  # The user's own object has learned nothing.
        program(np.array([[3.0, 3.0]]))


def test_a_program_that_is_a_control_gets_integers_too():
    control = distmc.Controls(STRICT["stdin"](), 2.5)
    laws = [stats.randint(1, 5), stats.uniform()]
    options = FEW | {"method": "plain", "max_evals": 400, "variance_reduction": [control]}
    assert_holds(distmc.expect(lambda x: x.sum(axis=1), laws, **options), 3)


def test_a_sum_gives_a_program_integers():
    program = distmc.Program(["sh", "-c", "echo $(({i} * {j}))"], inputs=["i", "j"])
    assert distmc.discrete_sum(program, [3, 4]).estimate == pytest.approx(18)


def test_a_sweep_over_discrete_inputs_builds_a_factory_once_in_each_worker(tmp_path, ray_running):
    def make():
        with open(tmp_path / "builds", "a") as file:
            print(os.getpid(), file=file)
        return distmc.Program(["awk", "/^[0-9]+$/ { print $1; next } { exit 1 }"])

    cases = [{"distribution": stats.randint(0, n)} for n in (2, 4, 8, 16)]
    results = distmc.sweep(distmc.expect, cases, h=distmc.Factory(make), workers=2, **FEW)
    for result, exact in zip(results, (0.5, 1.5, 3.5, 7.5), strict=True):
        assert_holds(result, exact)
    builds = (tmp_path / "builds").read_text().split()
    assert len(builds) == len(set(builds))


def test_env_adds_and_removes_variables(monkeypatch):
    monkeypatch.setenv("KEPT", "1")
    monkeypatch.setenv("GONE", "2")
    assert shell(": {a} {b}; echo $KEPT $GONE $NEW", env={"NEW": 3, "GONE": None})(POINT).tolist() == [1, 3]
    with pytest.raises(distmc.InputError, match="env must"):
        shell("{a} {b}", env=["A=1"])
    command = [sys.executable, "-m", "distmc", "integrate", "sh -c 'echo $K # {x}'", "--program", "--names", "x"]
    command += ["--env", "K=7", "--lower", "0", "--upper", "1", "--rtol", "0", "--max-evals", "40", "--json"]
    assert '"estimate": 7.0' in subprocess.run(command, capture_output=True, text=True, check=True).stdout


@pytest.mark.parametrize(
    ("command", "env", "threads"),
    [
        ("./mpirun -np 2 solver", {}, 1),
        ("./mpirun solver", {}, 1),
        ("./mpirun -n 1 solver", {}, 2),
        ("sh launch.sh", {}, 1),
        ("sh threaded.sh", {}, 2),
        ("./mpirun -np 2 solver", {"OMP_NUM_THREADS": 5}, 5),
    ],
)
def test_mpi_ranks_share_the_cpus_of_their_task(command, env, threads, tmp_path, ray_running):
    report = "while read -r point; do echo $OMP_NUM_THREADS; done\n"
    (tmp_path / "mpirun").write_text("#!/bin/sh\n" + report)
    (tmp_path / "mpirun").chmod(0o700)
    (tmp_path / "launch.sh").write_text("cd .\nexec ./mpirun -np 2 solver\n")
    (tmp_path / "threaded.sh").write_text("# This needs no mpirun.\n" + report)
    result = distmc.integrate(distmc.Program(command, env=env), 0, 1, workers=1, resources={"CPU": 2}, **FEW)
    assert result.estimate == pytest.approx(threads)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("mpirun.openmpi"), reason="needs Open MPI")
def test_real_mpi_ranks_get_a_thread_each(tmp_path, ray_running):
    (tmp_path / "rank.sh").write_text("echo $OMP_NUM_THREADS")
    env = {"OMPI_ALLOW_RUN_AS_ROOT": 1, "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": 1}
    program = distmc.Program("mpirun.openmpi --oversubscribe -np 2 sh rank.sh {x}", inputs=["x"], env=env)
    result = distmc.integrate(program, 0, 1, workers=1, resources={"CPU": 2}, **FEW | {"max_evals": 33})
    assert result.estimate == pytest.approx(1)
