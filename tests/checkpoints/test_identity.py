"""A checkpoint of one problem is never continued as another."""

import shutil
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from stopped import JOBS, shrink
from support import ROOT, bits

import distmc


def expect(law, **options):
    return lambda **run: distmc.expect(lambda x: x[:, -1] > 0.5, law, rtol=0, max_evals=300, **options, **run)


def tpa(outer=1, inner=0.5, p=0.5):
    return lambda **run: distmc.tpa(shrink, outer, inner, core=lambda rng, n: rng.random(n) < p, rtol=0.3, **run)


def hits(p):
    return lambda **run: distmc.mean(lambda rng, n: rng.random(n) < p, value_range=(0, 1), rtol=0.2, **run)


def with_argument(argument):
    return lambda **run: distmc.integrate(lambda x, _: x[:, 0], 0, 1, args=(argument,), max_evals=300, **run)


def flat_evidence(width):
    return lambda **run: distmc.evidence(lambda x: 0 * x[:, 0], lambda u: width * u, 1, max_evals=600, **run)


def under(edge):
    return lambda **run: distmc.integrate(lambda x: 0 * x[:, 0], 0, [1, edge], max_evals=300, **run)


def slope(step):
    technique = [distmc.Sensitivity(step)]
    return lambda **run: distmc.integrate(np.multiply, 0, 1, args=(1.0,), variance_reduction=technique, rtol=0.1, **run)


def rejection(height=0.5, envelope=None):
    return lambda **run: distmc.Rejection(lambda x: 0 * x + height, envelope or stats.uniform(), 2).measure(
        rtol=0.2, **run
    )


def table(middle):
    return stats.rv_discrete(values=([0, 1, 2, 3], [0.5, middle, 2e-3 - middle, 0.498]))


@dataclass
class Settings:
    threshold: float


PAIRS = {
    "bernoulli": (expect(stats.bernoulli(0.1)), expect(stats.bernoulli(0.2)), "distribution has changed"),
    "a rare bernoulli": (expect(stats.bernoulli(1e-9)), expect(stats.bernoulli(2e-9)), "distribution has"),
    "swapped laws": (expect([stats.norm(), stats.norm(9)]), expect([stats.norm(9), stats.norm()]), "distribution has"),
    "a table": (expect(table(1e-3)), expect(table(1.1e-3)), "distribution has"),
    "proposal": (*(expect(stats.bernoulli(0.01), proposal=stats.bernoulli(p)) for p in (0.1, 0.2)), "proposal has"),
    "inner": (tpa(), tpa(inner=0.499), "inner was 0.5 and is now 0.499"),
    "outer": (tpa(), tpa(outer=1.001), "outer was"),
    "core": (tpa(), tpa(p=0.55), "a draw of core"),
    "a sampler of hits": (hits(0.1), hits(0.13), "a draw of sampler"),
    "a dict": (with_argument({"t": 0.1}), with_argument({"t": 0.2}), "args was"),
    "a key": (with_argument({"t": 0.1}), with_argument({"t": 0.1, "s": 1}), "args was"),
    "a dataclass": (with_argument(Settings(1)), with_argument(Settings(2)), "args was"),
    "a data frame": (*(with_argument(pd.DataFrame({"y": [1, y]})) for y in (2, 3)), "args was"),
    "a long list": (with_argument([0] * 2000), with_argument([0] * 1999 + [1]), "args was"),
    "None": (with_argument(None), with_argument(3), "args was"),
    "a prior": (flat_evidence(1), flat_evidence(2), "prior_transform has changed"),
    "a limit": (
        under(lambda x: x[:, 0]),
        under(lambda x: np.minimum(x[:, 0] + 0.2 * (abs(x[:, 0] - 0.6) < 0.2), 1)),
        "limit",
    ),
    "a step": (slope(0.5), slope(0.25), "Sensitivity was"),
    "f under an envelope": (rejection(), rejection(height=0.5001), "f has changed"),
    "an envelope": (rejection(), rejection(envelope=stats.uniform(1)), "envelope has changed"),
}


@pytest.mark.parametrize("name", PAIRS)
def test_another_problem_is_refused_and_the_same_is_not(name, path):
    one, other, message = PAIRS[name]
    first = one(checkpoint=path, rng=0)
    before = path.read_bytes()
    with pytest.raises(distmc.InputError, match=message):
        other(checkpoint=path)
    assert path.read_bytes() == before and bits(one(checkpoint=path)) == bits(first)


def test_the_same_law_may_be_spelled_another_way(path):
    first = expect(stats.norm())(checkpoint=path)
    assert expect([stats.Normal(mu=0, sigma=1)])(checkpoint=path).estimate == first.estimate


def test_an_older_file_is_held_to_the_facts_that_it_has(path):
    shutil.copy(ROOT / "tests" / "data" / "stopped" / "qmc.half.v1.ckpt", path)
    for changes, message in (
        ({"method": "plain"}, "method was qmc"),
        ({"wrap": lambda f: lambda x: 2 * f(x)}, "function"),
    ):
        with pytest.raises(distmc.InputError, match=message):
            JOBS["qmc"](checkpoint=path, **changes)
