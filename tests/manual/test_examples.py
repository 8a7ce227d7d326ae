import pytest
from support import assert_holds, example


def test_j_beats_the_text_at_its_own_budgets():
    module = example("abdul_rahman")
    assert pytest.approx(3.244540459, abs=1e-9) == module.EXACT
    for s, result in module.main().items():
        budget, theirs = module.TEXT[s]
        assert result.n_evals <= budget and result.standard_error < theirs
        assert_holds(result, module.EXACT)


def test_shapes():
    module = example("shapes")
    for (name, _), result in module.main().items():
        assert_holds(result, module.CASES[name][3])


def test_huber():
    results = example("huber").main()
    for stop, draws in (("gbas", 61_700), ("dklr", 24_100)):
        assert results[stop].guaranteed
        assert results[stop].details["rule_draws"] == pytest.approx(draws, rel=0.25)
        assert_holds(results[stop], 2.341503252)


def test_failure_probability():
    module = example("failure_probability")
    assert_holds(module.main(), module.EXACT)


def test_option():
    module = example("option")
    for result, exact in zip(module.main(), module.EXACT, strict=True):
        assert_holds(result, exact)


def test_ising():
    module = example("ising")
    for result, case in zip(module.main(), module.CASES, strict=True):
        assert_holds(result, module.by_transfer_matrix(*case))


def test_regression_models():
    module = example("regression_models")
    for result, names in zip(module.main(), module.MODELS, strict=True):
        assert_holds(result, module.closed_form(*module.data(names)))
