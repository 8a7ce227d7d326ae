"""One distmc method against the Python peers, at one budget.

python benchmarks/compare.py [--suite held_out] [--budget 15] [--method vegas --peer vegas] [--seeds 20]
"""

import argparse
import importlib
import json
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from peers import PEERS
from score import FLOOR, HERE, geometric_mean, run
from threadpoolctl import threadpool_limits

RECORDED = json.loads((HERE / "reference.json").read_text())


def rmse(values, exact):
    return float(np.sqrt(np.mean((np.array(values) / exact - 1) ** 2)))


def peer_error(peer, p, budget, seeds):
    try:
        return rmse([PEERS[peer](p, budget, seed)[0] for seed in range(seeds)], p.exact)
    except (ValueError, ZeroDivisionError):  # vegas fails when every value is zero.
        return 1.0


def row(args, index):
    p, budget = importlib.import_module(args.suite).PROBLEMS[index], 2**args.budget
    with warnings.catch_warnings(action="ignore"), threadpool_limits(1):
        runs = [run(p, method=args.method, rtol=0, max_evals=budget, rng=seed) for seed in range(args.seeds)]
        recorded = RECORDED[p.name] if args.recorded else {}
        best, peer = min(
            (recorded.get(name) or peer_error(name, p, budget, args.seeds), name) for name in args.peer or PEERS
        )
    covered = [abs(r.estimate - p.exact) <= r.error + 1e-12 * abs(p.exact) for r in runs]
    silent = sum(not held and not r.warnings for held, r in zip(covered, runs, strict=True))
    chosen = [r.details.get("chosen", r.method) for r in runs]
    ours = rmse([r.estimate for r in runs], p.exact)
    return (
        p.name,
        ours,
        peer,
        best,
        max(best, FLOOR) / max(ours, FLOOR),
        np.mean(covered),
        silent,
        max(chosen, key=chosen.count),
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--suite", choices=["problems", "held_out", "untuned"], default="problems")
    parser.add_argument("--budget", type=int, default=18, help="the power of two")
    parser.add_argument("--method", default="auto")
    parser.add_argument("--peer", choices=list(PEERS), action="append")
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--recorded", action="store_true", help="take the peers' figures at 2**18 from reference.json")
    parser.add_argument("--jobs", type=int, default=2)
    args = parser.parse_args()
    print(
        "| Integral | distmc | Best peer | Its error | Gain | Covered | Silent misses | Usual choice |\n"
        + "|---" * 8
        + "|"
    )
    rows = []
    with ProcessPoolExecutor(args.jobs) as pool:
        for found in pool.map(partial(row, args), range(len(importlib.import_module(args.suite).PROBLEMS))):
            print("| {} | {:.0e} | {} | {:.0e} | {:.3g} | {:.0%} | {} | {} |".format(*found), flush=True)
            rows.append(found)
    gains, covered = [r[4] for r in rows], [r[5] for r in rows]
    print(
        f"gain {geometric_mean(gains):.3g} (median {np.median(gains):.3g}, worst {min(gains):.2f}),",
        f"coverage {np.mean(covered):.1%} (worst {min(covered):.0%})",
    )


if __name__ == "__main__":
    main()
