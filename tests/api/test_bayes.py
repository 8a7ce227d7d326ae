"""What a Bayesian model may be given as, and what comes back."""

import math

import numpy as np
import pyarrow as pa
import pytest
from scipy import special, stats
from support import FALSE_ALARM, SIGMAS, as_other_code, assert_holds, bits

import distmc
from distmc.methods.table import EVIDENCE_METHODS

PRIOR = {"mean": stats.norm(0, 2), "noise": 0.5, "slopes": stats.norm([0, 0], 1)}
EXACT = stats.norm.logpdf(1, scale=4.25**0.5) + 2 * stats.norm.logpdf(0, scale=2**0.5)
QUICK = {"rtol": 0.2, "max_evals": 30_000, "rng": 0}


def log_likelihood(p):
    value = stats.norm.logpdf(1, p["mean"], p["noise"]) + stats.norm.logpdf(p["slopes"]).sum(axis=-1)
    return value, {"twice": 2 * p["mean"], "squares": p["slopes"] ** 2}


def assert_columns_agree(result):
    table = result.posterior().to_pydict()
    names = ["mean", "slopes[0]", "slopes[1]", "twice", "squares[0]", "squares[1]"]
    assert list(table) == ["log_weight", "log_likelihood", *names]
    p = {"mean": result.samples[:, 0], "noise": 0.5, "slopes": result.samples[:, 1:]}
    assert table["log_likelihood"] == pytest.approx(log_likelihood(p)[0])
    assert table["twice"] == pytest.approx(2 * p["mean"]) and table["squares[1]"] == pytest.approx(
        p["slopes"][:, 1] ** 2
    )


@pytest.fixture(scope="module")
def fit():
    return distmc.evidence(log_likelihood, PRIOR, **QUICK)


@pytest.mark.parametrize("method", EVIDENCE_METHODS)
def test_names_fixed_values_and_derived_values(method):
    result = distmc.evidence(log_likelihood, PRIOR, method=method, **QUICK)
    assert_holds(result, EXACT)
    assert_columns_agree(result)


def test_one_point_at_a_time_gets_numbers():
    def pointwise(p):
        assert isinstance(p["mean"], float) and p["noise"] == 0.5 and p["slopes"].shape == (2,)
        return log_likelihood(p)

    assert_columns_agree(distmc.evidence(pointwise, PRIOR, vectorized=False, max_evals=600, rng=0))


def test_a_refined_run_keeps_its_derived_values():
    result = distmc.evidence(log_likelihood, PRIOR, rtol=0, max_evals=40_000, rng=0)
    assert "chosen" in result.details
    assert_columns_agree(result)


@pytest.mark.parametrize("suffix", [".parquet", ".arrow"])
def test_they_survive_a_file_that_keeps_the_one_schema(fit, suffix, tmp_path):
    fit.save(tmp_path / f"r{suffix}")
    loaded = distmc.load(tmp_path / f"r{suffix}")
    assert loaded.posterior().equals(fit.posterior()) and loaded.details == fit.details and bits(loaded) == bits(fit)
    assert len(pa.concat_tables([fit.to_arrow(), distmc.integrate(lambda x: x[:, 0], 0, 1).to_arrow()])) == 2


def test_derived_values_may_be_missing_or_share_a_name(tmp_path):
    def gappy(p):
        return -(p["a"] ** 2), {"a": np.where(p["a"] > 0, np.inf, np.nan)}

    distmc.evidence(gappy, {"a": stats.norm()}, max_evals=1000, rng=0).save(tmp_path / "r.arrow")
    table = distmc.load(tmp_path / "r.arrow").posterior()
    assert np.array_equal(np.isnan(table["a_"]), table["a"].to_numpy() <= 0)


@pytest.mark.parametrize("other_code", [False, True])
def test_they_survive_ray_and_a_checkpoint(other_code, fit, path, ray_running, monkeypatch):
    def interrupting(p, calls=[]):  # noqa: B006
        calls.append(len(p["mean"]))
        if sum(calls) > fit.n_evals - 300:
            raise KeyboardInterrupt
        return log_likelihood(p)

    if other_code:
        as_other_code(monkeypatch)
    with pytest.raises(KeyboardInterrupt):
        distmc.evidence(interrupting, PRIOR, checkpoint=path, **QUICK)
    result = distmc.evidence(log_likelihood, PRIOR, checkpoint=path, workers=2, **QUICK)
    assert_columns_agree(result)
    assert other_code or bits(result) == bits(fit)
    with pytest.raises(distmc.InputError, match="another run"):
        distmc.evidence(log_likelihood, PRIOR | {"noise": 0.6}, checkpoint=path, **QUICK)


def test_a_wanted_effective_sample_size(path):
    few = distmc.evidence(log_likelihood, PRIOR, effective_sample_size=300, checkpoint=path, rng=0)
    many = distmc.evidence(log_likelihood, PRIOR, effective_sample_size=5e4, checkpoint=path, rng=0)
    assert 300 <= few.effective_sample_size < 50_000 <= many.effective_sample_size and many.status == "converged"
    mean = np.exp(many.log_weights) @ many.samples[:, 0]
    assert mean == pytest.approx(4 / 4.25, abs=SIGMAS * (1 / 4.25 / many.effective_sample_size) ** 0.5)
    short = distmc.evidence(log_likelihood, PRIOR, effective_sample_size=1e5, max_evals=10_000, rng=0)
    assert short.status == "max_evals" and short.warnings == (
        "effective_sample_size=100,000 was not reached within max_evals: raise that",
    )


def test_a_periodic_parameter_is_sampled_as_one_peak():
    def across_the_cut(p):
        offset = (p["phase"] + np.pi) % (2 * np.pi) - np.pi
        return stats.norm.logpdf(offset, 0, 0.05) + stats.norm.logpdf(p["shift"], 3 * offset, 0.01)

    prior = {"shift": stats.uniform(-1, 2), "phase": stats.uniform(0, 2 * np.pi)}
    result = distmc.evidence(across_the_cut, prior, periodic="phase", rng=0)
    assert_holds(result, -math.log(4 * math.pi))
    phase = (result.resample(500, rng=0)[:, 1] + np.pi) % (2 * np.pi) - np.pi
    assert stats.kstest(phase, stats.norm(0, 0.05).cdf).pvalue > FALSE_ALARM and result.details["efficiency"] > 0.5


@pytest.mark.parametrize(
    ("prior", "points"),
    [
        ({"a": stats.loguniform(1e-6, 1), "b": stats.norm()}, {"a": 2e-5, "b": -2.5}),
        ({"a": stats.loguniform(1e-6, 1), "b": stats.norm()}, [{"a": 2e-5, "b": -2.5}, {"a": 0.5, "b": 0}]),
        (lambda u: np.column_stack([1e-6 ** u[:, 0], special.ndtri(u[:, 1])]), [2e-5, -2.5]),
    ],
)
def test_points_name_a_peak_that_no_search_would_find(prior, points):
    def needle(p):
        a, b = (p["a"], p["b"]) if isinstance(p, dict) else p.T
        height = math.log(math.log(1e6)) - stats.norm.logpdf(-2.5)
        return np.logaddexp(0, height + stats.norm.logpdf(np.log(a / 2e-5), 0, 1e-5) + stats.norm.logpdf(b, -2.5, 1e-5))

    assert_holds(distmc.evidence(needle, prior, 2, points=points, **QUICK), math.log(2))


def test_points_may_name_a_discrete_value():
    def needle(p):
        return np.logaddexp(0, np.where(p["k"] == 3, stats.norm.logpdf(p["a"], 0.6, 1e-7) + math.log(10), -np.inf))

    prior = {"k": stats.randint(0, 10), "a": stats.uniform()}
    assert_holds(distmc.evidence(needle, prior, points={"k": 3, "a": 0.6}, **QUICK), math.log(2))


@pytest.mark.xdist_group("arviz")
def test_arviz_reads_it(fit):
    import arviz

    data = fit.to_arviz(2000, rng=0)
    summary = arviz.summary(data, kind="stats")
    assert data.posterior["slopes"].shape == (1, 2000, 2) and {"mean", "twice", "squares[1]"} <= set(summary.index)
    assert summary["mean"]["mean"] == pytest.approx(4 / 4.25, abs=SIGMAS * 0.49 / 1000**0.5)


def test_the_corner_plot_has_a_panel_for_each_pair_by_name(fit):
    assert len(fit.plot("corner").axes) == 21
    panels = fit.plot("corner", axes=["twice", 1]).axes
    assert [(ax.get_xlabel(), ax.get_ylabel()) for ax in panels] == [
        ("", ""),
        ("twice", "slopes[0]"),
        ("slopes[0]", ""),
    ]
    with pytest.raises(distmc.InputError, match="twice"):
        fit.plot("corner", axes=["twic"])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"prior_transform": {"a": 1.0}}, "at least one"),
        ({"prior_transform": {0: stats.norm()}}, "must be strings"),
        ({"prior_transform": {"a": (0, 1)}}, "the prior of 'a'"),
        ({"periodic": ["noise"]}, "'noise' is not one of the prior's free"),
        ({"periodic": [3]}, "each axis in periodic"),
        ({"periodic": [True, False, False]}, "must list axes"),
        ({"points": {"mean": 0}}, "slopes"),
        ({"points": [[0, 0]]}, r"shape \(k, 3\)"),
        ({"points": [[1e3, 0, 0]]}, "within the prior"),
        ({"points": [[0, 0, 0]], "method": "nested"}, 'method="auto"'),
        ({"effective_sample_size": 0}, "effective_sample_size"),
        ({"log_likelihood": lambda p: (p["mean"], {"a": 1.0})}, "'a' has shape"),
        ({"log_likelihood": lambda p: (p["mean"], {"a": ["x"] * len(p["mean"])})}, "real numbers"),
        ({"log_likelihood": lambda p: (p["mean"], {"ab"[int(p["mean"] > 0)]: 1}), "vectorized": False}, "then"),
        (
            {"log_likelihood": lambda p: (0.0, {"a": 1}) if p["mean"] > 0 else -np.inf, "vectorized": False},
            "some points",
        ),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(distmc.InputError, match=message):
        distmc.evidence(**{"log_likelihood": log_likelihood, "prior_transform": PRIOR} | QUICK | changes)
