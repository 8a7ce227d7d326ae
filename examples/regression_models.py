"""Does blood pressure help body mass index to predict the progress of diabetes? Two regressions, compared by evidence.

The data are those of Efron, Hastie, Johnstone and Tibshirani (2004), as scikit-learn ships them. The prior is
conjugate, so the evidence is also known in closed form: the responses follow a multivariate Student law.
"""

import numpy as np
from scipy import special, stats
from sklearn.datasets import load_diabetes

import distmc

SHAPE, SCALE = 3.0, 2.0  # Of the inverse gamma prior on the noise variance. Given it, so is each slope's variance.
MODELS = [("bmi",), ("bmi", "bp")]


def data(names):
    table = load_diabetes()
    columns = [table.feature_names.index(name) for name in names]
    return stats.zscore(table.data[:, columns]), stats.zscore(table.target)


def prior_transform(u):
    variance = SCALE / special.gammainccinv(SHAPE, u[:, :1])
    return np.hstack([variance, np.sqrt(variance) * special.ndtri(u[:, 1:])])


def log_likelihood(theta, x, y):
    variance, residuals = theta[:, 0], y - theta[:, 1:] @ x.T
    return -0.5 * (len(y) * np.log(2 * np.pi * variance) + (residuals**2).sum(axis=1) / variance)


def closed_form(x, y):
    return stats.multivariate_t(shape=SCALE / SHAPE * (np.eye(len(y)) + x @ x.T), df=2 * SHAPE).logpdf(y)


def main():
    results = []
    for names in MODELS:
        r = distmc.evidence(log_likelihood, prior_transform, 1 + len(names), args=data(names), rng=1)
        print(
            f"{' + '.join(names)}: ln Z = {r.log_z:.4f} ± {r.log_z_error:.4f}, exactly {closed_form(*data(names)):.4f}"
        )
        print("  slopes:", r.resample(rng=1)[:, 1:].mean(axis=0).round(3))
        results.append(r)
    print(f"ln Bayes factor for blood pressure: {results[1].log_z - results[0].log_z:.2f}")
    return results


if __name__ == "__main__":
    main()
