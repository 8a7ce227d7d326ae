"""The results of a sweep, as a sequence and as one table."""

import json
from collections.abc import Mapping, Sequence
from typing import Any, overload

import pyarrow as pa

from distmc import files
from distmc.errors import InputError
from distmc.results import outputs, spreadsheet, storage, sweep_plot
from distmc.results.result import Result, from_table, rounded
from distmc.results.schema import RESULT

MOST_SHOWN = 24  # Rows of a printout.


class Sweep(Sequence[Result]):
    """One result for each case, in the cases' order. A case that failed has that status, and the cause as a warning.

    >>> cases = [{"args": (power,)} for power in (1, 3)]
    >>> results = distmc.sweep(distmc.integrate, cases, f=lambda x, power: x[:, 0] ** power, a=0, b=1, rng=1)
    >>> results.to_arrow()["power"].to_pylist(), round(results[1].estimate, 2)
    ([1, 3], 0.25)
    """

    def __init__(
        self, results: Sequence[Result], names: Sequence[str], parameters: Sequence[Mapping[str, Any]]
    ) -> None:
        self._results, self._names, self._parameters = list(results), list(names), list(parameters)

    def __len__(self) -> int:
        return len(self._results)

    @overload
    def __getitem__(self, index: int) -> Result: ...
    @overload
    def __getitem__(self, index: slice) -> "Sweep": ...
    def __getitem__(self, index: int | slice) -> "Result | Sweep":
        if isinstance(index, slice):
            return Sweep(self._results[index], self._names[index], self._parameters[index])
        return self._results[index]

    def _columns(self) -> dict[str, pa.Array]:
        names = dict.fromkeys(name for case in self._parameters for name in case)
        taken = {*RESULT.names, "case", "low", "high"}
        return {
            f"case_{name}" if name in taken else name: _column([case.get(name) for case in self._parameters])
            for name in names
        }

    def to_arrow(self) -> pa.Table:
        """One row a case: its own numbers and strings, a result's columns, and the name of its files as `case`."""
        own = self._columns()
        table = pa.concat_tables([RESULT.empty_table(), *(result.to_arrow() for result in self)]).combine_chunks()
        columns = (
            own | dict(zip(RESULT.names, table.columns, strict=True)) | {"case": pa.array(self._names, pa.string())}
        )
        return pa.table(columns, metadata=RESULT.metadata | {storage.SWEEP: json.dumps(list(own))})

    def save(self, path: files.PathLike) -> None:
        """Write that table as Parquet (.parquet) or Arrow IPC (.arrow), or its main figures as text (.csv).

        In a CSV file, text that a spreadsheet would run as a formula or turn into a number gets a `'` before it.
        """
        path = files.as_path("path", path)
        if path.suffix.lower() == ".csv":
            spreadsheet.write(self._figures(), path)
        else:
            storage.write(self.to_arrow(), path)

    def _figures(self) -> pa.Table:
        rows = [_flat(result) for result in self]
        names = dict.fromkeys(name for row in sorted(rows, key=len, reverse=True) for name in row)
        own = [{name: spreadsheet.escaped(value) for name, value in case.items()} for case in self._parameters]
        return pa.table(
            relabelled(self, own)._columns() | {name: _column([row.get(name) for row in rows]) for name in names}
        )

    @staticmethod
    def load(path: files.PathLike) -> "Sweep":
        """Read what `save` wrote as Parquet or Arrow."""
        path = files.as_path("path", path)
        with storage.reading(path):
            table = storage.read(path, several=True)
            if not storage.is_sweep(table):
                raise InputError(f"{path} is not a sweep: read a single result with distmc.load")
            own = table.select(json.loads(table.schema.metadata[storage.SWEEP]))
            results = [from_table(table.slice(row, 1)) for row in range(len(table))]
            return Sweep(results, table["case"].to_pylist(), own.to_pylist() or [{}] * len(table))

    def plot(self, x: str | None = None) -> Any:
        """A Matplotlib figure of the estimates and their intervals against a column, by default the first that varies.

        Cases that differ in other columns too get a line for each of their values.
        """
        return sweep_plot.draw(self._results, self._columns(), x)

    def __repr__(self) -> str:
        own = {name: column.to_pylist() for name, column in self._columns().items()} or {"case": range(len(self))}
        rows = [[*own, "estimate", "error", "status", "n_evals"]]
        for k, result in enumerate(self._results[:MOST_SHOWN]):
            estimate, error = outputs.flat(result.estimate)[0].item(), outputs.flat(result.error)[0].item()
            figures = [rounded(estimate, error) + " ..." * (len(outputs.flat(result.estimate)) > 1), f"{error:.2g}"]
            values = [
                f"{column[k]:.10g}" if isinstance(column[k], float) else str(column[k]) for column in own.values()
            ]
            rows.append([*values, *figures, result.status, f"{result.n_evals:,}"])
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(text.rjust(width) for text, width in zip(row, widths, strict=True)) for row in rows]
        lines += [f"and {len(self) - MOST_SHOWN:,} more cases"] * (len(self) > MOST_SHOWN)
        return "\n".join(lines + [f"warning: {text}" for text in warnings_of(self)])


def relabelled(sweep: Sweep, parameters: Sequence[Mapping[str, Any]]) -> Sweep:
    return Sweep(sweep._results, sweep._names, parameters)


def parameters_of(sweep: Sweep) -> list[Mapping[str, Any]]:
    return sweep._parameters


def figure_of(sweep: Sweep, x: str | None) -> Any:
    """One that pyplot does not know of."""
    return sweep_plot.draw(sweep._results, sweep._columns(), x, managed=False)


def warnings_of(sweep: Sweep) -> list[str]:
    """One for the cases that failed, and one for the others that have warnings."""
    found = []
    for failed, verb in ((True, "failed"), (False, "have warnings")):
        cases = [k for k, result in enumerate(sweep) if result.warnings and (result.status == "failed") == failed]
        if cases:
            own = ", ".join(f"{name}={value}" for name, value in sweep._parameters[cases[0]].items())
            first = f"case {cases[0]}" + f" ({own})" * bool(own)
            found.append(
                f"{len(cases):,} of {len(sweep):,} cases {verb}. First, {first}: {sweep[cases[0]].warnings[0]}"
            )
    return found


def _column(values: list[Any]) -> pa.Array:
    try:
        return pa.array(values)
    except (pa.ArrowException, OverflowError):  # Numbers beside strings, or a seed of 128 bits.
        return pa.array([None if value is None else str(value) for value in values])


def _flat(result: Result) -> dict[str, Any]:
    figures = {
        "estimate": result.estimate,
        "error": result.error,
        "low": result.interval[0],
        "high": result.interval[1],
    }
    labels = outputs.labels(result.estimate)
    suffixes = [f"_{label if isinstance(result.estimate, dict) else k}" * bool(label) for k, label in enumerate(labels)]
    row = {
        name + suffix: str(value) if isinstance(value, complex) else value
        for name, values in figures.items()
        for suffix, value in zip(suffixes, outputs.flat(values).tolist(), strict=True)
    }
    facts = {"status": result.status, "n_evals": result.n_evals, "seed": str(result.seed)}
    return row | facts | {"warnings": spreadsheet.escaped(" | ".join(result.warnings))}
