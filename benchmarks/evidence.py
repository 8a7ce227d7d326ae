"""The evidence methods on the five problems: ln Z's scatter against its error, and the cost beside dynesty's.

python benchmarks/evidence.py [METHOD ...]
"""

import json
import os
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from pathlib import Path

import numpy as np
from evidence_problems import PROBLEMS

import distmc

PEERS = json.loads((Path(__file__).parent / "evidence_reference.json").read_text())
METHODS = {name: name for name in ("nested", "tempering", "tpa")} | {"geometric": distmc.Tempering(ladder="geometric")}
SEEDS, JOBS = int(os.environ.get("SEEDS", 20)), int(os.environ.get("JOBS", 2))


def budget(p):
    return PEERS[p.name]["nautilus"]["n_evals"] if p.name in PEERS else 2**20


def run(p, seed, **options):
    return distmc.evidence(
        p.log_likelihood, p.prior_transform, p.ndim, rtol=0, max_evals=budget(p), rng=seed, **options
    )


def row(case):
    p = PROBLEMS[case[1]]
    runs = [run(p, seed, method=METHODS[case[0]]) for seed in range(SEEDS)]
    rmse = np.sqrt(np.mean([(r.log_z - p.log_z) ** 2 for r in runs]))
    error, evals = np.sqrt(np.mean([r.log_z_error**2 for r in runs])), np.mean([r.n_evals for r in runs])
    dynesty = PEERS.get(p.name, {}).get("dynesty")
    # At equal error, evaluations go as the square of it.
    cost = f"{evals * rmse**2 / (dynesty['n_evals'] * dynesty['rmse'] ** 2):.2g}" if dynesty else ""
    warned, seconds = sum(bool(r.warnings) for r in runs), np.mean([r.elapsed for r in runs])
    return (
        f"| {case[0]} | {p.name} | {evals:,.0f} | {rmse:.2g} | {rmse / error:.2f} | {warned} | {cost} | {seconds:.1f} |"
    )


def scatter():
    print("| Method | Problem | Evaluations | RMSE | Over `log_z_error` | Warned | Cost over dynesty's | Seconds |")
    print("|---" * 8 + "|")
    with ProcessPoolExecutor(JOBS) as pool:
        for line in pool.map(row, product(sys.argv[1:] or METHODS, range(len(PROBLEMS)))):
            print(line, flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", distmc.IntegrationWarning)
    scatter()
