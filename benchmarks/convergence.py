"""Draws docs/convergence.png: error against evaluations, beside the Python peers."""

import warnings
from pathlib import Path

import matplotlib.pyplot as plt
from compare import peer_error, rmse
from peers import PEERS
from problems import PROBLEMS
from score import run

NAMES = ["j_30d", "three_peaks_8d", "ridge_6d", "asian_16d", "disc_2d", "torus_3d"]
BUDGETS, SEEDS = [2**k for k in range(12, 19, 2)], 8


def main():
    warnings.simplefilter("ignore")
    figure, axes = plt.subplots(2, 3, figsize=(10, 5.6), sharex=True, layout="constrained")
    for name, ax in zip(NAMES, axes.flat, strict=True):
        p = next(p for p in PROBLEMS if p.name == name)
        ours = [rmse([run(p, rtol=0, max_evals=n, rng=s).estimate for s in range(SEEDS)], p.exact) for n in BUDGETS]
        ax.loglog(BUDGETS, ours, "o-", color="black", label="distmc")
        for peer in PEERS:
            ax.loglog(BUDGETS, [peer_error(peer, p, n, SEEDS) for n in BUDGETS], ".--", label=peer)
        ax.set_title(name)
    figure.supxlabel("evaluations")
    figure.supylabel("relative root-mean-square error")
    axes[0, 0].legend()
    figure.savefig(Path(__file__).parent.parent / "docs" / "convergence.png", dpi=80)


if __name__ == "__main__":
    main()
