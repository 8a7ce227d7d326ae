"""The chance that a beam's load exceeds its strength: about one in ten million, so plain sampling would see none."""

import numpy as np
from scipy import stats

import distmc

# Yield stress (MPa), section modulus (litres) and bending moment (kN m), each lognormal.
SPREADS, MEDIANS = np.array([0.07, 0.04, 0.15]), np.array([355.0, 1.0, 150.0])
MARGIN = np.log(MEDIANS[0] * MEDIANS[1] / MEDIANS[2])
EXACT = stats.norm.sf(MARGIN / np.linalg.norm(SPREADS))


def margin(x):
    stress, modulus, moment = x.T
    return stress * modulus - moment


def main():
    result = distmc.probability(margin, stats.lognorm(SPREADS, scale=MEDIANS), rtol=0.02, rng=1)
    likeliest = np.round(result.details["regions"][0]["point"], 2)
    print(f"{result}\nexactly {EXACT:.3e}\nlikeliest failure at {likeliest}")
    return result


if __name__ == "__main__":
    main()
