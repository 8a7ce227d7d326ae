"""The partition function of Ising spins on a torus: exact on 4 by 4, and sampled on 9 by 9, which has 2**81 states."""

import itertools

import numpy as np

import distmc


def log_weight(k, side, beta):
    spins = (2 * k - 1).reshape(-1, side, side)
    return beta * (spins * (np.roll(spins, 1, axis=1) + np.roll(spins, 1, axis=2))).sum(axis=(1, 2))


def by_transfer_matrix(side, beta):
    rows = np.array(list(itertools.product((-1, 1), repeat=side)))
    within = (rows * np.roll(rows, 1, axis=1)).sum(axis=1)
    matrix = np.exp(beta * (rows @ rows.T + (within[:, None] + within) / 2))
    return np.log((np.linalg.eigvalsh(matrix) ** side).sum())


CASES = [(4, 0.44), (9, 0.1)]


def main():
    results = []
    for side, beta in CASES:
        r = distmc.discrete_sum(log_weight, [2] * side**2, args=(side, beta), log=True, rtol=0.02, rng=1)
        print(
            f"{side} by {side}: ln Z = {r.estimate:.4f} ± {r.error:.4f}, exactly {by_transfer_matrix(side, beta):.4f}"
        )
        results.append(r)
    return results


if __name__ == "__main__":
    main()
