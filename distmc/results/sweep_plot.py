"""The estimates of a sweep against one of its parameters."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from distmc import checks
from distmc.errors import InputError
from distmc.results import outputs
from distmc.results.plots import new_figure
from distmc.results.result import Result

MOST_LINES = 10
WIDE = 1e3  # A ratio of estimates that calls for a logarithmic axis.


def draw(results: Sequence[Result], own: dict[str, pa.Array], x: str | None, managed: bool = True) -> Any:
    columns = {name: column.to_pylist() for name, column in own.items()} | {"case": list(range(len(results)))}
    varying = [name for name, values in columns.items() if len(set(values)) > 1 and name != "case"]
    numeric = [name for name in varying if not pa.types.is_string(own[name].type)]
    x = [*numeric, *varying, "case"][0] if x is None else checks.choice("x", x, list(columns))
    rows = [k for k, r in enumerate(results) if r.status != "failed" and np.isfinite(outputs.flat(r.estimate)).any()]
    if not (rows := [k for k in rows if columns[x][k] is not None]):
        raise InputError("no case has an estimate to plot")
    # A column that only follows x, as a label does, parts no lines.
    others = [name for name in varying if len(set(zip(columns[x], columns[name], strict=True))) > len(set(columns[x]))]
    lines: dict[str, list[int]] = {}
    for k in rows:
        lines.setdefault(", ".join(f"{name} = {columns[name][k]}" for name in others), []).append(k)
    figure = new_figure((6.4, 4.4), managed)
    panel, is_joined = figure.subplots(), len(lines) <= MOST_LINES
    for label, members in lines.items() if is_joined else [("", rows)]:
        at = [_literal(columns[x][k]) for k in members]
        order = np.argsort(at, kind="stable") if x not in varying or x in numeric else np.arange(len(at))
        _line(panel, [at[k] for k in order], [results[members[k]] for k in order], label, is_joined)
    estimates, first = np.concatenate([_real(results[k], results[k].estimate) for k in rows]), results[rows[0]]
    if not first.log and estimates.min() > 0 and estimates.max() > WIDE * estimates.min():
        panel.set_yscale("log")
    what = "ln Z" if first.log_z is not None else "ln estimate" if first.log else "estimate"
    panel.set(xlabel=_literal(x), ylabel=what, title=f"Estimates with their {100 * first.confidence:g}% intervals")
    if panel.get_legend_handles_labels()[1]:
        panel.legend()
    return figure


def _literal(value: Any) -> Any:
    """Matplotlib would read the text between two dollar signs as a formula."""
    return value.replace("$", r"\$") if isinstance(value, str) else value


def _real(result: Result, values: Any) -> np.ndarray:
    values = outputs.flat(values)
    return np.abs(values) if np.iscomplexobj(values) and not result.log else np.real(values)


def _line(panel: Any, at: list[Any], results: list[Result], label: str, is_joined: bool) -> None:
    """One for each of the first outputs. A case that is in doubt gets a ring."""
    n_outputs = min(MOST_LINES, *(len(outputs.flat(result.estimate)) for result in results))
    names = outputs.labels(results[0].estimate, "output")
    for output in range(n_outputs):
        y = np.array([_real(result, result.estimate)[output] for result in results])
        reach = [
            [_real(r, outputs.flat(end) - outputs.flat(r.estimate))[output] for end in r.interval] for r in results
        ]
        name = ", ".join(filter(None, [_literal(label), names[output] * (n_outputs > 1)]))
        style = "o-" if is_joined else "o"
        panel.errorbar(
            at, y, np.abs(np.nan_to_num(reach, posinf=0, neginf=0)).T, fmt=style, ms=4, capsize=3, label=name
        )
        if doubted := [k for k, result in enumerate(results) if result.warnings]:
            note = "has a warning" * ("has a warning" not in panel.get_legend_handles_labels()[1])
            panel.plot([at[k] for k in doubted], y[doubted], "o", ms=11, mfc="none", color="tab:red", label=note)
