"""A quick record of what the methods cost and achieve, so that a change shows its effect on the day that it is made.

It runs each case of `figure_cases.py` for a few seeds, writes `figures.csv`, and prints the means beside those of the
committed file. Counts and errors do not depend on the machine's speed. docs/benchmarks.md explains the columns.
"""

import argparse
import csv
import io
import subprocess
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import astuple, dataclass, fields
from itertools import product
from pathlib import Path
from unittest import mock

import numpy as np
from figure_cases import CASES
from score import FLOOR, geometric_mean
from threadpoolctl import threadpool_limits

from distmc.batches.checks import PoleCheck, Probe
from distmc.runtime.likely import first_sample
from distmc.runtime.run import Run

FILE = Path(__file__).with_name("figures.csv")
SEEDS = range(3)
MEANS = ("calls", "rounds", "true_error", "stated_error")


@dataclass(frozen=True)
class Row:
    group: str
    case: str
    seed: int
    status: str
    warnings: int
    calls: int
    rounds: int
    true_error: float  # Both errors are relative, or those of a logarithm.
    stated_error: float


class Rounds:
    """Counts a run's rounds on unlimited workers: each evaluates all that has been asked for when it begins."""

    def __init__(self) -> None:
        self.count = 0
        self.left = 0  # The points of this round that the run has yet to be told.
        self.n_early = 0  # The method's points in the first round. A change of variable makes them useless.

    @contextmanager
    def counting(self) -> Iterator[None]:
        tell = Run.tell

        def counted(run: Run, reply: object) -> None:
            agenda, batch = run.state.agenda, run.state.window[0].batch
            was_starting, withdrawals = run.state.solver is None, run.n_withdrawals
            if isinstance(batch, Probe):  # The look at the limits and the first sample go out with it.
                survey = run.job.survey(run.plan)
                self.count, self.left = 1, survey.size if survey else 0
                self.n_early = sum(each.size for each in first_sample(run.job, run.plan))
            elif isinstance(batch, PoleCheck):  # It cuts in ahead of the others.
                self.count += 1
            else:
                if self.left <= 0:
                    self.count += 1
                    self.left = agenda.pending - agenda.n_deferred
                self.left -= batch.size
            tell(run, reply)
            if run.n_withdrawals != withdrawals:
                self.left = 0
            if was_starting and run.state.solver is not None and not run.stretch:
                self.left = self.n_early

        with mock.patch.object(Run, "tell", counted):
            yield


def measure(name: str, seed: int) -> Row:
    case, rounds = CASES[name], Rounds()
    with warnings.catch_warnings(action="ignore"), threadpool_limits(1), rounds.counting():
        result = case.run(rng=seed, progress=False)
    scale = 1 if result.log else abs(case.exact)
    # Rounded, so that the file does not change with the last digits of a sum.
    errors = [float(f"{max(error / scale, FLOOR):.3g}") for error in (abs(result.estimate - case.exact), result.error)]
    return Row(case.group, name, seed, result.status, len(result.warnings), result.n_evals, rounds.count, *errors)


def write(rows: list[Row]) -> None:
    with FILE.open("w", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(field.name for field in fields(Row))
        writer.writerows(map(astuple, rows))


def committed() -> list[Row]:
    """The rows in git's last commit, or none."""
    shown = subprocess.run(["git", "show", f"HEAD:./{FILE.name}"], cwd=FILE.parent, capture_output=True, text=True)
    lines = csv.DictReader(io.StringIO(shown.stdout))
    return [Row(*(field.type(line[field.name]) for field in fields(Row))) for line in lines]


def per_case(rows: list[Row], column: str) -> dict[str, float]:
    """Each case's mean over its seeds. That of the true error is the root mean square, since one run may hit."""
    values: dict[str, list[float]] = {}
    for row in rows:
        values.setdefault(row.case, []).append(getattr(row, column))
    if column == "true_error":
        return {case: float(np.sqrt(np.mean(np.square(each)))) for case, each in values.items()}
    return {case: geometric_mean(each) for case, each in values.items()}


def compared(rows: list[Row], before: list[Row], column: str) -> str:
    """The geometric mean. If the shared cases differ from before: their mean then, and the change with its noise."""
    now, then = per_case(rows, column), per_case(before, column)
    text = f"{geometric_mean(list(now.values())):.4g}"
    shared = [case for case in now if case in then]
    if not shared:
        return text
    changes = np.log([now[case] / then[case] for case in shared])
    if not changes.any():
        return f"{text} (same)"
    noise = changes.std(ddof=1) / np.sqrt(len(changes)) if len(changes) > 1 else np.nan
    earlier = geometric_mean([then[case] for case in shared])
    return f"{text} ({earlier:.4g}, {np.expm1(changes.mean()):+.0%} ± {noise:.0%})"


def silent_misses(rows: list[Row]) -> list[Row]:
    return [row for row in rows if row.true_error > 3 * row.stated_error and not row.warnings]


def honesty(rows: list[Row]) -> str:
    covered = sum(row.true_error <= row.stated_error for row in rows)
    warned = sum(row.warnings > 0 for row in rows)
    misses = len(silent_misses(rows))
    return f"{covered} of {len(rows)} covered, {warned} warned, {misses} beyond 3 errors with no warning"


def report(rows: list[Row], before: list[Row]) -> None:
    groups = {group: [row for row in rows if row.group == group] for group in dict.fromkeys(row.group for row in rows)}
    table = [["", *MEANS]]
    for group, own in (groups | {"all": rows}).items():
        table.append([group, *(compared(own, before, column) for column in MEANS)])
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    for line in table:
        print("  ".join(text.ljust(width) for text, width in zip(line, widths, strict=True)))
    print("In brackets: the committed mean, and the change with its standard error over the cases.")
    print(f"now:       {honesty(rows)}")
    if before:
        print(f"committed: {honesty(before)}")
    for row in silent_misses(rows):
        print(f"{row.case}, seed {row.seed}, is {row.true_error / row.stated_error:.0f} errors off")


def chosen(only: str) -> list[str]:
    """The cases whose name or group contains one of these texts, which commas part."""
    return [name for name, case in CASES.items() if any(text in name or text in case.group for text in only.split(","))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="texts in the cases' names or groups; the file is not written")
    parser.add_argument("--processes", type=int, help="by default, one for each core")
    arguments = parser.parse_args()
    only, names = arguments.only, chosen(arguments.only)
    if not names:
        parser.error(f"no case's name or group contains {only!r}")
    with ProcessPoolExecutor(arguments.processes) as pool:
        rows = list(pool.map(measure, *zip(*product(names, SEEDS), strict=True)))
    if not only:
        write(rows)
    report(rows, [row for row in committed() if row.case in names or not only])


if __name__ == "__main__":
    main()
