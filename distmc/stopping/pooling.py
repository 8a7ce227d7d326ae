"""One estimate from several independent ones: Σ w I with variance Σ w² σ², for weights fixed in advance."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from distmc.statistics.moments import correlation, squared
from distmc.statistics.scaled import factor
from distmc.statistics.tail import Tail
from distmc.stopping.estimate import Estimate
from distmc.stored import Array

DISAGREEMENT = (
    "stages of the run disagree by more than their errors, so some missed a part of the integrand that others found. "
    "Raise max_evals"
)


def add_variances(variances: Array, dof: Array) -> tuple[Array, float]:
    """The sum over the first axis, and its least degrees of freedom by Welch and Satterthwaite."""
    total = variances.sum(axis=0)
    shares = variances / np.where(total > 0, total, 1)
    return total, 1 / max(float((shares**2 / dof[:, None]).sum(axis=0).max()), 1 / float(dof.sum()))


def pool(estimates: Sequence[Estimate], weights: Array) -> Estimate:
    """A weighted mean of estimates with uncorrelated errors. The weights must not depend on the values."""
    weights = weights / weights.sum()
    exponent = np.max([e.exponent for e in estimates], axis=0)
    values = np.array([e.value * factor(e.exponent, exponent) for e in estimates])
    variances = np.array([e.standard_error * factor(e.exponent, exponent) for e in estimates]) ** 2
    value = values[-1] + weights @ (values - values[-1])
    variance, dof = add_variances(weights[:, None] ** 2 * variances, np.array([e.dof for e in estimates]))
    tail = Tail.empty(len(value))
    for estimate, weight in zip(estimates, weights, strict=True):
        tail = tail if estimate.tail is None else tail.merge(estimate.tail.times(weight))
    # Each stage's distance from the mean, over the spread that it should have.
    expected = (1 - 2 * weights[:, None]) * variances + variance + 1e-26 * squared(value) + 1e-300
    limit = special.stdtrit(min(e.dof for e in estimates), 1e-6 / values.size)
    doubts: tuple[str, ...] = ()
    if (squared(values - value) > limit**2 * expected).any():
        variance = np.maximum(variance, weights @ squared(values - value))
        doubts = (DISAGREEMENT,)
    combined = Estimate(value, np.sqrt(variance), exponent, dof, doubts=doubts)
    if known := [(k, e.correlation) for k, e in enumerate(estimates) if e.correlation is not None]:
        errors = weights[:, None] * np.sqrt(variances)
        covariance = np.sum([each * np.outer(errors[k], errors[k]) for k, each in known], axis=0)
        combined = replace(combined, correlation=correlation(covariance))
    return replace(combined, tail=tail).allowing_tail() if tail.count else combined


def pool_with_bias(parts: Sequence[tuple[Estimate, float]]) -> Estimate:
    """For estimates with allowances of their own, each with its weight. The last is the best informed."""
    estimates, weights = [estimate for estimate, _ in parts], np.array([weight for _, weight in parts])
    pooled = pool(estimates, weights)
    biases = np.array([e.bias * factor(e.exponent, pooled.exponent) for e in estimates])
    bias = ((weights / weights.sum())[:, None] * biases).max(axis=0)  # Largest terms do not add up.
    last = estimates[-1]
    return replace(pooled, bias=bias, stage=last.stage, fewest=last.fewest, is_bounded=last.is_bounded)
