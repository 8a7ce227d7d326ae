"""A European call's price and delta from a simulator of weekly prices, with variance reduction."""

import numpy as np
from scipy.stats import norm

import distmc

SPOT, STRIKE, RATE, VOLATILITY, WEEKS = 100.0, 105.0, 0.03, 0.25, 52
D1 = (np.log(SPOT / STRIKE) + RATE + VOLATILITY**2 / 2) / VOLATILITY
EXACT = SPOT * norm.cdf(D1) - STRIKE * np.exp(-RATE) * norm.cdf(D1 - VOLATILITY), norm.cdf(D1)


def final_price(rng, n, spot):
    steps = rng.normal((RATE - VOLATILITY**2 / 2) / WEEKS, VOLATILITY / WEEKS**0.5, (n, WEEKS))
    return spot * np.exp(steps.sum(axis=1))


def payoff(rng, n, spot):
    return np.exp(-RATE) * np.maximum(final_price(rng, n, spot) - STRIKE, 0)


def main():
    stock = distmc.Controls(final_price, SPOT * np.exp(RATE))
    options = {"args": (SPOT,), "rtol": 5e-3, "rng": 1}
    price = distmc.mean(payoff, variance_reduction=[distmc.Antithetic(), stock], **options)
    delta = distmc.mean(payoff, variance_reduction=[distmc.Sensitivity(step=0.1), distmc.Antithetic()], **options)
    for name, result, exact in zip(("price", "delta"), (price, delta), EXACT, strict=True):
        print(f"{name} {result.estimate:.4f} ± {result.error:.4f}, by Black and Scholes {exact:.4f}")
        print("  variance ratios:", {k: round(ratio, 4) for k, ratio in result.details["variance_ratios"].items()})
    return price, delta


if __name__ == "__main__":
    main()
