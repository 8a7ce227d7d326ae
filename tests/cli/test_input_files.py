"""The files of inputs and of cases, and the commands that take them."""

import json
import tracemalloc

import numpy as np
import pandas
import pytest
from click.testing import CliRunner
from scipy import stats
from scipy.stats._distr_params import distcont, distdiscrete

import distmc
from distmc.cli import laws, main, tables
from distmc.cli.inputs import Inputs
from distmc.problem.distributions import Joint

MODEL = """
def margin(x, extra=0.0, *, unused=None):
    return x[:, 0] - x[:, 1] + extra

def power(x, scale, exponent=1):
    return scale * x[:, 0] ** exponent
"""


@pytest.fixture
def saved(tmp_path):
    def save(content, name="table.csv"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return save


@pytest.mark.parametrize(
    "content",
    [
        "name,distribution,mean,sd,corr_R\nR,normal,1200.5,0.25,\nσ,normal,-3,2,0.5\n",
        "\ufeffName;Distribution;Mean;Std Dev;Corr R;\r\nR;Normal;1.200,5;0,25;1;\r\n;;;;;\r\nσ;Normal;−3;2;0,5;",
        "name\tdistribution\tmean\tsd\tcorr(σ)\r R \tgaussian\t1 200.5\t25%\t.5\rσ\tnormal\t(3)\t2E+00\n".encode(
            "utf-16"
        ),
        'sep=,\nBeam inputs,,,,\nname,distribution,mean,sd,corr_R,unit\nR,normal,"1,200.5",1/4,,kN\nσ,normal,-3,2,0.5,',
        "name,distribution,mean,sd,corr_R,unit\nR,normal,1200.5,0.25,,°C\nS,normal,-3,2,0.5,".encode("cp1252").replace(
            b"S,", "σ,".encode()
        ),
        "# typed\nname  distribution  mean    sd    corr_R\nR     normal        1200.5  0.25  -\nσ normal -3 2 0.5\n",
    ],
)
def test_inputs_as_people_save_them(content, saved):
    inputs = Inputs.read(saved(content))
    assert inputs.names == ["R", "σ"] and inputs.correlation.tolist() == [[1, 0.5], [0.5, 1]]
    assert [(law.mean(), law.std()) for law in inputs.distributions({})] == [(1200.5, 0.25), (-3, 2)]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("R,normal,1,5,2,0,1", "line 2: a cell has no heading"),
        ('R,normal,"1,200",2', "line 2: 1,200 may be a fraction or thousands"),
        ("R,normall,1,2", "Take normal"),
        ("R,normal,1", "normal takes mean, sd.*It has mean"),
        ("R,normal,1,-2", "sd must be positive"),
        ("R,lognormal,-1,2", "no lognormal distribution has mean = -1"),
        ("R,normal,1 kN,2", "under mean, '1 kN' is not a number"),
        ("R,normal,1,2\nR,normal,1,2", "line 3: R has a row already"),
        ("R,normal,1,2,0.5", "R with R must be 1"),
        ("S,normal,1,2", "no input is named R"),
        ("é,normal,1,2".encode("cp1252"), "line 2: this is not UTF-8"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_named(rows, message, saved):
    with pytest.raises(distmc.InputError, match=message):
        Inputs.read(saved(b"name,distribution,mean,sd,corr_R\n" + (rows if isinstance(rows, bytes) else rows.encode())))


@pytest.mark.parametrize(
    ("content", "values"),
    [("mass\n91,2\n92\n", [91.2, 92]), ("mass\n91.125\n", [91.125]), (",mass\n0,1.5\n", [1.5]), ("top mass\n2\n", [2])],
)
def test_a_single_column(content, values, saved):
    table = tables.read(saved(content))
    assert [table.value(row, *table.headings) for row in table.rows] == values


@pytest.mark.parametrize("name", ["normal", "lognormal", "uniform", "gumbel", "weibull", "gamma", "beta"])
def test_a_law_has_the_stated_moments(name):
    law = laws.law(name, {"mean": 0.4, "cov": 0.25})
    assert (law.mean(), law.std()) == pytest.approx((0.4, 0.1))


def test_other_laws():
    assert laws.law("t", {"df": 3, "loc": 1}).ppf(0.9) == stats.t.ppf(0.9, 3, 1)
    assert laws.law("triangular", {"min": 1, "mode": 2, "max": 6}).mean() == pytest.approx(3)
    assert laws.law("normal", {"mean": 0, "sd": 1, "lower": 0}).mean() == pytest.approx((2 / np.pi) ** 0.5)


def test_every_family_of_scipy_takes_its_own_parameters(saved):
    examples = dict(distcont + distdiscrete)
    # The median of each of these is a search over slow integrals.
    slow = ("studentized_range", "levy_stable")
    rows = {}
    for name in sorted(examples.keys() - slow):
        shapes = (getattr(stats, name).shapes or "").replace(",", " ").split()
        rows[name] = dict(zip(shapes, examples[name], strict=True)) | {"loc": 2}
    frame = pandas.DataFrame([{"name": name, "distribution": name} | row for name, row in rows.items()])
    found = Inputs.read(saved(frame.to_csv(index=False))).distributions({})
    assert [(law.dist.name, law.kwds) for law in found] == list(rows.items())


@pytest.mark.parametrize(
    ("content", "mean"),
    [
        ("Low,High\nx,randint,1,5", 2.5),
        ("Low,High\nx,uniform,1,5", 3),
        ("N,n,m\nx,hypergeom,6,12,30", 2.4),
        ("N,P\nx,binom,10,0.25", 2.5),
        ("lambda\nx,planck,0.5", 1 / np.expm1(0.5)),
        ("p\nx,poisson_binom,0.1 0.5 0.25", 0.85),
        ("μ,σ,id\nx,normal,4,1,A1", 4),
    ],
)
def test_a_family_s_own_names_come_first(content, mean, saved):
    (law,) = Inputs.read(saved("name,distribution," + content)).distributions({})
    assert law.mean() == pytest.approx(mean)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("lower,upper\nx,randint,1,5", "randint takes low, high, loc. It has lower, upper"),
        ("n,p\nx,binomial,1,0.5", "Take binom,"),
        ("mean,sd,std\nx,normal,0,1,2", "std gives sd another value"),
        ("mean (kN),sd\nx,normal,0,1", r"units are not converted, so take \(kN\) out"),
        ("mean,sd,lower\nx,normal,0,1,#N/A", "line 2: .*spreadsheet's error, under lower"),
        ("mean,sd,corr_a\na,normal,0,1,\nb,normal,0,1,#N/A", "line 3: .*spreadsheet's error, under corr_a"),
        ("mean,sd\na,normal,0,1\n#NV,normal,0,1", "line 3: .*spreadsheet's error, under name"),
        ("mean,sd\na,normal,0,1\n# of bolts,poisson,3", "line 3: this may be a row or a comment"),
        ("mean,sd\na,normal,0,1\n#b,normal,0,1", "line 3: this may be a row or a comment"),
    ],
)
def test_an_input_is_not_changed_or_dropped_in_silence(content, message, saved):
    with pytest.raises(distmc.InputError, match=message):
        Inputs.read(saved("name,distribution," + content))


def test_names_are_text(saved):
    rows = ["007", "1.10", "NA", "#3 rebar", "load"]
    content = "Beam inputs, second draft\nProject:;Bridge\nname;distribution;mean;sd;unit\n"
    inputs = Inputs.read(saved(content + "".join(f'{name};normal;1.000;0,5;"\n' for name in rows)))
    assert inputs.names == rows and inputs.distributions({})[0].mean() == 1000


def long_file(n_rows):
    return "name,distribution,value\n" + "".join(f"x{k},constant,{k}\n" for k in range(n_rows))


def test_a_long_file_takes_memory_in_proportion(saved):
    path, n_rows = saved(long_file(2000)), 2000
    Inputs.read(saved(long_file(1), "imports.csv"))
    tracemalloc.start()
    try:
        inputs = Inputs.read(path)
        assert len(inputs.distributions({})) == n_rows and inputs.correlation is None
        assert tracemalloc.get_traced_memory()[1] < 8 * n_rows**2 / 4  # A quarter of one matrix of correlations.
    finally:
        tracemalloc.stop()


def test_a_few_correlations_in_a_long_file_stay_few(saved):
    content = long_file(2000).replace("value", "value,mean,sd,corr_x7")
    content = content.replace("x7,constant,7", "x7,normal,,0,1").replace("x1900,constant,1900", "x1900,normal,,0,1,0.6")
    inputs = Inputs.read(saved(content))
    joint = Joint("distribution", inputs.distributions({}), inputs.correlation)
    assert joint.root.nnz == 2001
    assert joint.quantile(np.full((1, 2000), stats.norm.cdf(1)))[0, [7, 8, 1900]] == pytest.approx([1, 8, 0.6 + 0.8])


def test_too_long_a_file_is_refused_before_its_rows_are_checked(saved):
    with pytest.raises(distmc.InputError, match="the most is 20,000"):
        Inputs.read(saved(long_file(20_001).replace("constant", "no such law")))


@pytest.fixture
def command(saved, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    saved(MODEL, "beam.py")
    saved("name,distribution,mean,sd,value,corr_R\nR,normal,5,1\nS,normal,2,1,,0.5\nk,constant,,,7", "inputs.csv")
    return lambda line: CliRunner().invoke(main, [word.replace("+", " ") for word in line.split()])


def assert_near(row, exact):
    assert abs(row["estimate"] - exact) <= row["error"] + 1e-12, row


SURE = "--confidence 0.9999 --seed 1"


def test_a_probability_over_a_sweep(command, saved):
    saved("label;S.mean;extra;below\nas built;;;\nheavy;3;0,5;\nstrict;;;-1", "cases.csv")
    done = command(f"probability beam.py:margin --inputs inputs.csv --sweep cases.csv --out scan.csv --rtol 0.1 {SURE}")
    assert done.exit_code == 0 and "as built" in done.stdout
    for row, distance in zip(pandas.read_csv("scan.csv").to_dict("records"), (3, 2.5, 4), strict=True):
        assert_near(row, stats.norm.sf(distance))


def test_a_program_gets_its_inputs_by_name(command):
    done = command(f"expect echo+{{R}}+{{S}}+{{k}} --program --inputs inputs.csv --rtol 0 --max-evals 64 --json {SURE}")
    assert json.loads(done.stdout)["estimate"] == pytest.approx([5, 2, 7], abs=0.5)


def test_a_sweep_of_an_integral_is_saved_shown_and_drawn(command, saved):
    saved("exponent,scale,upper\n2,3,1\n1,2,3\n-2000,1,1", "cases.csv")
    done = command(f"integrate beam.py:power --lower 0 --upper 1 --sweep cases.csv --checkpoint kept --out s.pq {SURE}")
    assert done.exit_code == 1 and "1 of 3 cases failed" in done.stdout
    first, second, failed = json.loads(command("show s.pq --json").stdout)
    assert_near(first, 1)
    assert_near(second, 9)
    assert failed["status"] == "failed" and command("plot s.pq --against upper").exit_code == 0


@pytest.mark.parametrize(
    ("cases", "message"),
    [
        ("scale,exponnt\n1,2", "nothing uses the column exponnt"),
        ("exponent\n2", "line 2: there is no value for scale"),
        ("scale\n1\n#DIV/0!", "line 3: '#DIV/0!' is not a number"),
        ("label,scale\na,1\nTotal,1", "row of totals"),
    ],
)
def test_a_column_that_fits_nothing_is_refused(cases, message, command, saved):
    saved(cases, "cases.csv")
    done = command("integrate beam.py:power --lower 0 --upper 1 --sweep cases.csv")
    assert done.exit_code == 2 and message in done.stderr


def test_a_short_row_between_blanks_is_refused(saved):
    with pytest.raises(distmc.InputError, match="line 3: a cell is missing"):
        tables.read(saved("name distribution mean sd low high\nR normal 0 1 - -\nS uniform 0 1\n"))


def test_a_plot_has_the_inputs_names(command):
    command("expect beam.py:margin --inputs inputs.csv --method vegas --rtol 0.1 --out margin.parquet")
    assert distmc.load("margin.parquet").plot("map", axes=["S"]).axes[0].get_legend_handles_labels()[1] == ["S"]
