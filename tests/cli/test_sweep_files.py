"""The file of a sweep as people write it: no row vanishes, and text stays text."""

import csv
import json

import pytest
from click.testing import CliRunner

import distmc
from distmc.cli import main, scans
from distmc.cli.inputs import Inputs
from distmc.results.sweep import figure_of

INPUTS = "name,distribution,mean,sd,value,M,n,N\nload,normal,5,1\nk,constant,,,7\ndraw,hypergeom,,,,30,12,6"


def model(x, p=None, q=None):
    raise AssertionError("only the cases are looked at")


def any_model(x, *args):
    raise AssertionError("only the cases are looked at")


@pytest.fixture
def cases_of(tmp_path, monkeypatch):
    """The cases that a file would run, and their labels."""
    monkeypatch.setattr(distmc, "sweep", lambda entry_point, cases, **shared: cases)
    monkeypatch.setattr(scans, "relabelled", lambda cases, labels: (cases, labels))

    def read(content, f=model, inputs=None):
        (tmp_path / "cases.csv").write_text(content, encoding="utf-8")
        (tmp_path / "inputs.csv").write_text(INPUTS)
        inputs = inputs and Inputs.read(tmp_path / "inputs.csv")
        return scans.run(distmc.expect, {"h": f}, tmp_path / "cases.csv", inputs)

    return read


def args_of(cases):
    return [case["args"] for case in cases[0]]


@pytest.mark.parametrize(
    "content",
    [
        "P,Q\n1,2\n3,4",
        "Beam study, March\np,q\n1,2\n3,4",
        "Beam study\nSecond draft, with p and q\n\np,q\n1,2\n3,4",
        '"Beam study, March",\nDate,2024-01-05\nRevision,3\np,q\n1,2\n3,4',
        "Sweep over p and q\np, q\n1, 2\n3, 4",
        "Sweep over p and q, by hand\np q\n1 2\n3 4",
        "Beam study, March, draft\np;q\n1,0;2\n3;4",
        '"Beam study\np,q\n1,2\n3,4',
        "#,p,q\n1,1,2\n2,3,4",
        "| p | q |\n|---|---|\n| 1 | 2 |\n| 3 | 4 |",
        "# p, q\n# 5,6\np,q\n1,2\n# p in m, q in N\n#heavy ones\n# 5,6\n#5.0,6\n#####\n3,4\n#",
        'p,q\n1,2\n"# saved by a spreadsheet, with commas",\n# a "quote\n3,4',
        "label,p,q\na,1,2\n# changed on March 3, 2024\n##b,5,6\n#heavy ones\nc,3,4",
        "label p q\na 1 2\n# run 3\nc 3 4",
        "p,q\n1,2\np,q\n3,4",
        "p,q\n1,2\n#2nd series\n3,4",
        'p,q,note\n1,2,"\n3,4,"',
        'p,q,unit\n1,2,"\n3,4,5"',
        'p,q,note\n1,2,"big\n3,4,"a, b"',
        'label,p,q\n",1,2\n",3,4',
        'label,p,q\n3" pipe,1,2\n4" pipe,3,4',
        "label,p,q\n#3 rebar,1,2\n#NV,3,4",
        "id,p,q\n#1,1,2\n#2,3,4",
        'p,note,q\n1,"two lines, or\n# three, in all",2\n3,"\nlate",4',
        'label,p,q\n"as\nbuilt",1,2\n"a, b",3,4',
        "p,q,note\n1,2,#N/A\n3,4,",
    ],
)
def test_the_rows_are_found_among_titles_comments_and_quotes(content, cases_of):
    assert args_of(cases_of(content)) == [(1, 2), (3, 4)]


@pytest.mark.parametrize(
    "content", ["a,b\n1,2\n3,4", "Beam study\nSecond draft\na,b\n1,2\n3,4", "A, B\na;b\n1;2\n3;4", "a b\n1 2\n3 4"]
)
def test_headings_that_only_a_call_could_check(content, cases_of):
    assert args_of(cases_of(content, any_model)) == [(1, 2), (3, 4)]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('p,q\n1,2\n3,"\n5,"', 'line 3: under q, write out what the mark " stands for'),
        ('p,q\na,b\nc,""""', "line 3: under q, write out"),
        ('p,q\n1,2\n3,"', "line 3: under q, write out"),
        ('label,note,p\na,b,1\n",",2', "line 3: a quote"),
        ('p,note\n1,"big\n2,\n3,5"', "line 2: a quote"),
        ('p\na\n"\n"\nb', "line 3: a quote"),
        ("label,p\na,1\n#b,2", "line 3: this may be a row or a comment"),
        ('label,p\na,b\n#c,"d, e"', "line 3: this may be a row or a comment"),
        ("label,p\na,1\n#b,x,2", "line 3: this may be a row or a comment"),
        ("label,p\n1,1\n#3 rebar,2", "line 3: this may be a row or a comment"),
        ("label,p\na,1\n#3 rebar", "line 3: this may be a row or a comment"),
        ("id,p\n1,1\n#2,2", "line 3: this may be a row or a comment"),
        ("p\nred\n#ff0000", "line 3: this may be a row or a comment"),
        ("p,q\n1,1\n#XYZ,2", "line 3: this may be a row or a comment"),
        ("p\n1\nNA\n2", "line 3: this row has no value"),
        ('p\n1\n""\n2', "line 3: this row has no value"),
        (",p\n0,1\n1,\n2,3", "line 3: this row has no value"),
        ("p,q\n1,2\n-,n/a", "line 3: this row has no value"),
        ("p,q\nEU,1\nNA,2", "line 3: under p, NA may be a word"),
        ("1,2\np,q\n3,4", "line 1: this looks like data, but the headings are below it, on line 2"),
        ("p\n1\n\np,q\n3,4", "line 2: this looks like data"),
        ("rtol,0.01\np,q\n3,4", "line 1: this looks like data"),
        ("# p q\n1 2\n3 4", "If the headings are on line 1, take its # away"),
        ("p,q\nm,N\n1,2", "line 2: .*If this line holds units"),
        ("p,q\n1,2,x", "line 2: a cell has no heading on line 1: 'x'$"),
        ("p,q\n1,5,2,5", "With decimal commas"),
        ("p (m),q\n1,2", r"take \(m\) out of the heading"),
        ("p,P\n1,2", "the columns p and P .* set the same thing"),
        ("load.sd,Load Std\n1,2", "set the same thing"),
        ("load.maen\n1", "as in load.mean or load.sd"),
        ("p,load.sd\n1,2\n1,-2", "cases.csv, line 3: for load, sd must be positive"),
        ("p\n1\nTBD\nTBD", "line 3: 'TBD' is not a number"),
        ("p\n1\n2 kN\n3 kN", "line 3: '2 kN' is not a number"),
    ],
)
def test_what_may_be_misread_is_refused_with_its_cause(content, message, cases_of):
    with pytest.raises(distmc.InputError, match=message):
        cases_of(content, inputs=True)


@pytest.mark.parametrize("error", ["#N/A", "#NV", "#N/D", "#Н/Д", "#WERT!", "#¿NOMBRE?", "Err:502", "#####"])
def test_a_spreadsheet_s_error_is_refused_wherever_a_value_is_used(error, cases_of):
    for heading, good in (("load.mean", "1"), ("rtol", "0.1"), ("method", "qmc"), ("p", "1"), ("p", "fine")):
        for content in (f"{heading},q\n{good},1\n{error},2", f"q,{heading}\n1,{good}\n2,{error}"):
            with pytest.raises(distmc.InputError, match="line 3: .*spreadsheet's error"):
                cases_of(content, inputs=True)


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        ("1/4 2 pi", [0.25, 2, 3.141592653589793]),
        ("01 02 (3)", [1, 2, -3]),
        ("TRUE FALSE", [True, False]),
        ("e tau pi", None),
        ("none mesh1 2024-01", None),
        ("EU NA p", None),
        ("base 007 1.10 (1)", None),
        ("coarse fine 1.10", None),
        ("#3 #4 =1+1", None),
    ],
)
def test_a_column_is_all_numbers_or_all_text(cells, values, cases_of):
    found = args_of(cases_of("\n".join(["p", "# a comment", *cells.split()]), lambda x, p: x))
    assert [p for (p,) in found] == (values or cells.split())


@pytest.mark.parametrize(
    ("cells", "values"),
    [("007 008", None), ("1.1 1.10", None), ("(1) 1e3", None), ("1/2 3/4", None), ("1,200 NA", None), ("1 2", [1, 2])],
)
def test_a_label_is_a_number_only_if_that_changes_nothing(cells, values, cases_of):
    content = "id;note;p\n" + "".join(f"{cell};{cell};0,5\n" for cell in cells.split())
    cases, labels = cases_of(content, lambda x, id, p: x)
    expected = values or cells.split()
    assert [case["args"] for case in cases] == [(label, 0.5) for label in expected]
    assert labels == [{"id": label, "note": label, "p": 0.5} for label in expected]


@pytest.mark.parametrize("heading", ["Load.Mean", "LOAD MEAN", "load_mean", "load . mean"])
def test_an_input_s_column_in_any_spelling(heading, cases_of):
    (case,), _ = cases_of(f"{heading},K,draw.N\n3,8,10", inputs=True)
    load, k, draw = case["distribution"]
    assert (load.mean(), k.value, draw.mean()) == (3, 8, pytest.approx(4))


def test_labels_reach_a_program_and_every_output_as_text(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    labels = ["007", "1.10", "(1)", "=1+1", "@SUM(A1)", "-x", "SEPT2", "'a", "$1_$2", "plain", "12"]
    (tmp_path / "cases.csv").write_text("\n".join(["label", *labels]))
    (tmp_path / "model.sh").write_text(f'printf "%s\\n" "$1" >> "{tmp_path}/seen"; sed "s/.*/1/"')
    options = "--program --lower 0 --upper 1 --method plain --rtol 0 --max-evals 64 --sweep cases.csv --json --out s.pq"
    done = CliRunner().invoke(main, ["integrate", "sh model.sh {label}", *options.split()])
    assert done.exit_code == 0, done.output
    assert [row["case"]["label"] for row in json.loads(done.stdout)] == labels
    assert set((tmp_path / "seen").read_text().split()) == set(labels)
    sweep = distmc.Sweep.load("s.pq")
    assert sweep.to_arrow()["label"].to_pylist() == labels
    figure_of(sweep, "label").savefig("s.png")
    sweep.save("s.csv")
    written = [row["label"] for row in csv.DictReader((tmp_path / "s.csv").read_text().splitlines())]
    assert written == ["'" + label for label in labels[:-3]] + labels[-3:]
