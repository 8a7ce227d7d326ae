"""The chance that a beam's load exceeds its strength: about one in ten million, so plain sampling would see none."""

import numpy as np
from scipy import stats

import distmc

# Yield stress (MPa), section modulus (litres) and bending moment (kN m), each lognormal.
SPREADS, MEDIANS = np.array([0.07, 0.04, 0.15]), np.array([355.0, 1.0, 150.0])
MARGIN = np.log(MEDIANS[0] * MEDIANS[1] / MEDIANS[2])
EXACT = stats.norm.sf(MARGIN / np.linalg.norm(SPREADS))


def fails(x):
    stress, modulus, moment = x.T
    return moment > stress * modulus


def main():
    # The proposal sits where failure is likeliest: weaker steel, and a far larger load.
    proposal = stats.lognorm(SPREADS, scale=MEDIANS * [0.87, 0.95, 1.9])
    result = distmc.expect(fails, stats.lognorm(SPREADS, scale=MEDIANS), proposal=proposal, rtol=0.01, rng=1)
    print(f"{result}\nexactly {EXACT:.3e}")
    return result


if __name__ == "__main__":
    main()
