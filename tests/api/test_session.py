"""Ask and tell."""

import subprocess
import sys

import numpy as np
import pyarrow.dataset as ds
import pytest
from cases import CASES, REPRESENTATIVE, bump
from scipy import stats
from support import as_other_code, assert_holds, bits, slow_except

import distmc

WITH_POINTS = [name for name, case in CASES.items() if case.entry_point is not distmc.mean]
CUBE = {"a": [0] * 3, "b": 1, "method": "vegas", "rtol": 0, "max_evals": 3000, "rng": 1}


def by_row(f):
    """A matrix product may round by the layout of its points, and a session's are always row-major."""
    return lambda x: f(np.ascontiguousarray(x))


def singly(f):
    """It may also round by their number, and the entry point gives a costly function one at a time."""
    return lambda x: np.concatenate([f(point[None]) for point in x])


def as_called(case):
    return singly(case.f) if case.arguments.get("eval_cost", 0) >= 0.1 else case.f


def finish(session, f):
    """Returns the number of points in each round."""
    sizes = []
    while len(x := session.ask()):
        session.tell(f(x))
        sizes.append(len(x))
    return sizes


def reference(f=bump, **changes):
    return bits(distmc.integrate(by_row(f), **CUBE | changes))


@pytest.mark.filterwarnings("ignore::distmc.IntegrationWarning")
@pytest.mark.parametrize("name", slow_except(WITH_POINTS, *(set(REPRESENTATIVE) & set(WITH_POINTS)), "layer", "limits"))
def test_it_has_the_bits_of_the_entry_points_own_call(name):
    case = CASES[name]
    session = distmc.Session(case.entry_point, **case.arguments)
    sizes = finish(session, as_called(case))
    result = session.result
    assert bits(result) == bits(case(by_row))
    assert sum(sizes) == result.n_evals + result.n_extra_evals <= case.arguments["max_evals"]
    assert session.ask().shape[0] == 0


@pytest.mark.parametrize("min_round", [0, 50])
def test_a_costly_run_begins_with_one_round_and_fills_the_others(min_round):
    options = {"a": [0] * 3, "b": 1, "rtol": 2e-5, "eval_cost": 0.1, "min_round": min_round, "rng": 2}
    session = distmc.Session(distmc.integrate, **options)
    assert session.result.status == "interrupted" and session.result.n_evals == 0
    first = session.ask()
    session.tell(singly(bump)(first))
    assert np.isfinite(session.result.estimate)
    sizes = [len(first), *finish(session, singly(bump))]
    assert len(sizes) > 1 and all(size >= min_round for size in sizes)
    assert bits(session.result) == bits(distmc.integrate(bump, **options))


def test_asking_again_gives_the_same_points():
    session = distmc.Session(distmc.integrate, **CUBE | {"min_round": 100})
    while len(x := session.ask()):
        assert np.array_equal(session.ask(), x)
        session.tell(bump(x))
    assert bits(session.result) == reference(min_round=100)


@pytest.mark.parametrize("has_checkpoint", [False, True])
def test_values_that_cannot_be_used_are_refused_and_nothing_is_lost(has_checkpoint, path):
    session = distmc.Session(distmc.integrate, **CUBE, checkpoint=path if has_checkpoint else None)
    with pytest.raises(distmc.InputError, match="call ask first"):
        session.tell([1.0])
    n_rounds = 0
    while len(x := session.ask()):
        y = bump(x)
        wrong = {"each of the": y[1:], "given None": None, "not shape": 1.0, "(?i)nan": np.append(y[1:], np.nan)}
        if n_rounds:
            wrong |= {"as its first values had": np.column_stack([y, y]), "one array before": {"y": y}}
        for message, values in wrong.items():
            with pytest.raises(distmc.InputError, match=message):
                session.tell(values)
        session.tell(y)
        with pytest.raises(distmc.InputError, match=r"call ask first|has ended"):
            session.tell(y)
        n_rounds += 1
    assert bits(session.result) == reference()


@pytest.mark.parametrize(
    "f",
    [
        lambda x: {"mass": bump(x), "moments": x * bump(x)[:, None]},
        lambda x: np.exp(1j * x[:, 0]),
        lambda x: bump(x).astype(np.float32),
        lambda x: bump(x) > 0.5,
    ],
    ids=["names", "complex", "single", "boolean"],
)
def test_it_takes_what_the_function_would_return(f):
    session = distmc.Session(distmc.integrate, **CUBE)
    finish(session, f)
    assert bits(session.result) == reference(f)


def test_it_takes_the_answers_one_by_one():
    def one(x):
        return {"sum": x.sum(), "first": x[0]}

    session = distmc.Session(distmc.integrate, **CUBE, vectorized=False)
    finish(session, lambda x: [one(point) for point in x])
    assert bits(session.result) == bits(distmc.integrate(one, **CUBE, vectorized=False))


def test_it_takes_a_likelihoods_derived_quantities():
    def log_likelihood(x):
        return -30 * ((x - 0.4) ** 2).sum(axis=1), {"sum": x.sum(axis=1)}

    options = {"prior_transform": [stats.uniform()] * 2, "rtol": 0.1, "rng": 0}
    session = distmc.Session(distmc.evidence, **options)
    finish(session, log_likelihood)
    assert bits(session.result) == bits(distmc.evidence(log_likelihood, **options))


def test_points_that_failed_are_told_as_nan():
    def f(x):
        return np.where(x[:, 0] * 1e6 % 1 < 0.01, np.nan, bump(x))

    session = distmc.Session(distmc.integrate, **CUBE, on_failure="skip")
    with pytest.warns(distmc.IntegrationWarning, match="fail"):
        finish(session, f)
    with pytest.warns(distmc.IntegrationWarning, match="fail"):
        assert bits(session.result) == reference(f, on_failure="skip")


@pytest.mark.parametrize("name", slow_except(WITH_POINTS, "auto-costly", "probability", "layer"))
@pytest.mark.filterwarnings("ignore::distmc.IntegrationWarning")
def test_with_a_checkpoint_each_call_may_be_a_new_session(name, path):
    case = CASES[name]

    def session():
        return distmc.Session(case.entry_point, **case.arguments, checkpoint=path)

    while len(x := session().ask()):
        session().tell(as_called(case)(x))
    assert bits(session().result) == bits(case(by_row))


def test_another_process_may_tell_while_this_session_is_open(path):
    unseeded = {name: value for name, value in CUBE.items() if name != "rng"} | {"checkpoint": str(path)}
    session = distmc.Session(distmc.integrate, **unseeded)
    x = session.ask()
    code = f"import distmc; distmc.Session(distmc.integrate, **{unseeded}).tell({x[:, 0].tolist()})"
    subprocess.run([sys.executable, "-c", code], check=True)
    with pytest.raises(distmc.InputError, match="told their values by another session"):
        session.tell(x[:, 0])
    finish(session, lambda x: x[:, 0])
    assert bits(session.result) == reference(lambda x: x[:, 0], rng=session.result.seed)


def test_the_entry_point_finishes_a_sessions_checkpoint(path):
    session = distmc.Session(distmc.integrate, **CUBE, checkpoint=path)
    for _ in range(2):
        session.tell(bump(session.ask()))
    session.ask()
    assert reference(checkpoint=path) == reference()


def test_a_session_goes_on_to_a_smaller_tolerance_and_under_another_release(path, monkeypatch):
    options = {"a": [0] * 2, "b": 1, "rng": 0, "checkpoint": path}
    first = sum(finish(distmc.Session(distmc.integrate, **options, rtol=1e-2), lambda x: np.abs(x[:, 0] - x[:, 1])))
    as_other_code(monkeypatch)
    assert distmc.Session(distmc.integrate, **options, rtol=1e-4).ask().size
    assert distmc.load(path).n_evals == first
    monkeypatch.undo()
    session = distmc.Session(distmc.integrate, **options, rtol=1e-4)
    second = sum(finish(session, lambda x: np.abs(x[:, 0] - x[:, 1])))
    assert session.result.n_evals == first + second and session.result.status == "converged"
    assert_holds(session.result, 1 / 3)


def test_values_in_a_folder_of_evaluations_are_not_asked_for_again(tmp_path):
    sizes = finish(distmc.Session(distmc.integrate, **CUBE, evaluations=tmp_path / "kept"), bump)
    assert ds.dataset(tmp_path / "kept").count_rows() == sum(sizes)
    again = distmc.Session(distmc.integrate, **CUBE, evaluations=tmp_path / "kept")
    assert sum(finish(again, bump)) <= 6  # The trial points show the function's shape, and are always asked for.
    assert bits(again.result) == reference()


@pytest.mark.parametrize(
    ("entry_point", "arguments", "message"),
    [
        (print, {}, "one of distmc's own"),
        (distmc.mean, {}, "no points to ask for"),
        (distmc.integrate, CUBE | {"f": bump}, "takes no f"),
        (distmc.integrate, {"a": 0}, "needs b="),
        (distmc.integrate, CUBE | {"workers": 2}, "takes no workers"),
        (distmc.integrate, CUBE | {"rtl": 0.1}, "rtol"),
    ],
)
def test_what_a_session_cannot_do_is_refused_at_once(entry_point, arguments, message):
    with pytest.raises(distmc.InputError, match=message):
        distmc.Session(entry_point, **arguments)
