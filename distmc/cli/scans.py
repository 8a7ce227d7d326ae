"""The file of a sweep: a row for each case, and a column for each option, input or parameter that changes."""

import inspect
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import distmc
from distmc import checks
from distmc.cli import numbers, tables
from distmc.cli.inputs import Inputs
from distmc.cli.tables import NOTES, Row, Table
from distmc.errors import InputError
from distmc.problem.program import names_used
from distmc.results.sweep import Sweep, relabelled

LABELS = ("label", "name", "case", "id", *NOTES)
OPTIONS = {name: name for name in ("rtol", "atol", "confidence", "max_evals", "max_time", "method", "below", "above")}
OPTIONS |= {"seed": "rng", "lower": "a", "upper": "b"}
TRUTHS = {"true": True, "false": False}  # As spreadsheets write them.
FORMULA = re.compile(r"[\d*/^]|^pi$")  # A bare e or tau is more often a particle.


def run(entry_point: Callable[..., distmc.Result], shared: dict[str, Any], path: Path, inputs: Inputs | None) -> Sweep:
    table, accepted = tables.read(path), inspect.signature(entry_point).parameters
    f = shared[next(iter(accepted))]
    takes = _parameters(f, n_own=2 if entry_point is distmc.mean else 1)
    targets = {h: target for h in table.headings if inputs and (target := inputs.target(h))}
    options = {h: OPTIONS[key] for h in table.headings if OPTIONS.get(key := tables.key(h)) in accepted}
    own: dict[str, str] = {}
    for heading in (h for h in table.headings if h not in targets):
        alike = [name for name in takes or () if name == heading]
        alike = alike or [name for name in takes or () if tables.key(name) == tables.key(heading)]
        if len(alike) == 1 and not (inputs and alike[0] in inputs.names):
            own[heading] = alike[0]
            options.pop(heading, None)
        elif heading not in options and tables.key(heading) not in LABELS:
            if takes is not None:
                raise InputError(_unused(table, heading, f, inputs))
            own[heading] = heading
    parameters, cases = {name: _column(table, heading) for heading, name in own.items()}, []
    for row in table.rows:
        case = {name: _option(table, row, h, name, shared) for h, name in options.items() if h in row.cells}
        if inputs and targets:
            changes = {target: table.number(row, h) for h, target in targets.items() if h in row.cells}
            case["distribution"] = inputs.distributions(changes)
        cases.append(case | ({"args": _args(table, row, parameters, f, takes)} if own else {}))
    columns = [{h: table.value(row, h) for h in table.headings if h in row.cells} for row in table.rows]
    try:
        return relabelled(distmc.sweep(entry_point, cases, **shared), columns)
    except BaseException as error:
        if isinstance(so_far := getattr(error, "result", None), Sweep):
            error.result = relabelled(so_far, columns)  # type: ignore[attr-defined]
        raise


def _parameters(f: Any, n_own: int) -> dict[str, Any] | None:
    """The names that it takes, with their defaults. None if only a call could tell."""
    if isinstance(f, distmc.Program):
        return dict.fromkeys(names_used(f), inspect.Parameter.empty)
    try:
        given = list(inspect.signature(f).parameters.values())
    except (TypeError, ValueError):
        return None
    if isinstance(f, distmc.UMBridge) or any(p.kind is p.VAR_POSITIONAL for p in given):
        return None
    return {p.name: p.default for p in given[n_own:] if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)}


def _column(table: Table, heading: str) -> dict[int, Any]:
    """By line. If one is a number, all must be: a program might read a spreadsheet's error, or a unit, as zero."""
    rows = [row for row in table.rows if heading in row.cells]
    values = {row.line: table.value(row, heading) for row in rows}
    words = [row for row in rows if isinstance(values[row.line], str)]
    if len(words) == len(rows) and not all(FORMULA.search(row.cells[heading]) for row in rows):
        return {line: TRUTHS.get(str(word).lower(), word) for line, word in values.items()}
    for row in words:
        if re.search(r"\d-\d", text := row.cells[heading]) or not checks.succeeds(numbers.number, text):
            if len(words) == len(rows):
                return values
            raise table.refusal(row, f"{text!r} is not a number, as the others under {heading} are")
    return {row.line: table.number(row, heading) for row in rows}


def _unused(table: Table, heading: str, f: Any, inputs: Inputs | None) -> str:
    if inputs and heading in inputs.names:
        remedy = f"name one of its parameters, as in {heading}.mean"
    elif isinstance(f, distmc.Program):
        remedy = f"write {{{heading}}} in the command or the template"
    else:
        remedy = "give the function a positional parameter of that name"
    return f"nothing uses the column {heading} of {table.path}: {remedy}, or head it label"


def _option(table: Table, row: Row, heading: str, name: str, shared: dict[str, Any]) -> Any:
    if name == "method":
        return row.cells[heading].lower()
    if name == "max_time" and isinstance(text := table.value(row, heading), str):
        try:
            return numbers.duration(text)
        except ValueError as error:
            raise table.refusal(row, str(error)) from None
    value = table.number(row, heading)
    return [value] * len(shared[name]) if name in ("a", "b") else value


def _args(table: Table, row: Row, own: dict[str, dict], f: Any, takes: dict[str, Any] | None) -> tuple[Any, ...]:
    values = {name: column[row.line] for name, column in own.items() if row.line in column}
    by_name = isinstance(f, distmc.Program | distmc.UMBridge)
    wanted = dict.fromkeys(own, inspect.Parameter.empty) if by_name or takes is None else takes
    if missing := [
        name for name, default in wanted.items() if name not in values and default is inspect.Parameter.empty
    ]:
        raise table.refusal(row, f"there is no value for {missing[0]}")
    return (values,) if by_name else tuple((wanted | values).values())
