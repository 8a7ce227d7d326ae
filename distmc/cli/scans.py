"""The file of a sweep: a row for each case, and a column for each option, input or parameter that changes."""

import inspect
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import distmc
from distmc import checks
from distmc.cli import cells, numbers, tables
from distmc.cli.inputs import Inputs
from distmc.cli.tables import LABELS, UNITS, Names, Row, Table
from distmc.errors import InputError
from distmc.problem.program import names_used
from distmc.results.sweep import Sweep, relabelled

OPTIONS = {name: name for name in ("rtol", "atol", "confidence", "max_evals", "max_time", "method", "below", "above")}
OPTIONS |= {"seed": "rng", "lower": "a", "upper": "b"}
TRUTHS = {"true": True, "false": False}  # As spreadsheets write them.
NO_DEFAULT = inspect.Parameter.empty
Column = dict[int, Any]  # Values by line.


@dataclass
class Uses:
    """What the columns set, by heading. The others are labels."""

    targets: dict[str, tuple[str, str]] = field(default_factory=dict)  # An input, and a parameter of it.
    arguments: dict[str, str] = field(default_factory=dict)  # Of the function or the program.
    options: dict[str, str] = field(default_factory=dict)


class Headings:
    """Those that a sweep can use. `takes` has the function's own parameters, or is None if it may take any."""

    def __init__(self, entry_point: Callable[..., Any], f: Any, inputs: Inputs | None) -> None:
        self.f, self.inputs = f, inputs
        self.takes = _parameters(f, n_own=2 if entry_point is distmc.mean else 1)
        drawn = set(inputs.names if inputs else ())
        self._own = Names(name for name in self.takes or () if name not in drawn)
        accepted = inspect.signature(entry_point).parameters
        self._options = {heading: option for heading, option in OPTIONS.items() if option in accepted}

    def is_known(self, heading: str) -> bool:
        if self.inputs and self.inputs.target(heading):
            return True
        if self.takes is None:  # The true headings may all be unknown, so a cell that says "upper" proves nothing.
            return False
        return bool(self._own.alike(heading)) or tables.key(heading) in (*self._options, *LABELS)

    def uses(self, table: Table) -> Uses:
        uses = Uses()
        for heading in table.headings:
            key = tables.key(heading)
            if target := self._target(heading):
                uses.targets[heading] = target
            elif name := self._own.find(heading):
                uses.arguments[heading] = name
            elif key in self._options:
                uses.options[heading] = self._options[key]
            elif key not in LABELS:
                if self.takes is not None or self._input_before_point(heading):
                    raise InputError(f"nothing uses the column {heading} of {table.path}: {self._remedy(heading)}")
                uses.arguments[heading] = heading
        for settings in (uses.targets, uses.arguments, uses.options):
            first: dict[Any, str] = {}
            for heading, setting in settings.items():
                if first.setdefault(setting, heading) != heading:
                    raise InputError(f"the columns {first[setting]} and {heading} of {table.path} set the same thing")
        return uses

    def _target(self, heading: str) -> tuple[str, str] | None:
        """The exact spellings `load.mean` and `k` are an input's. Looser ones give way to any other meaning."""
        target = self.inputs.target(heading) if self.inputs else None
        if target is None or target[0] in (heading, heading.rpartition(".")[0]):
            return target
        if self.takes is None and "." not in heading:
            return None
        return None if self._own.find(heading) or tables.key(heading) in (*self._options, *LABELS) else target

    def _input_before_point(self, heading: str) -> str | None:
        return self.inputs.find(heading.rpartition(".")[0]) if self.inputs else None

    def _remedy(self, heading: str) -> str:
        if advice := tables.unit_advice(heading):
            return advice
        if alike := self._own.alike(heading):
            return f"spell it as {' or '.join(alike)}"
        if self.inputs and (name := self.inputs.find(heading) or self._input_before_point(heading)):
            examples = " or ".join(f"{name}.{parameter}" for parameter in self.inputs.parameters_of(name) or ["loc"])
            return f"name one of the input's parameters, as in {examples}"
        if isinstance(self.f, distmc.Program):
            return f"write {{{heading}}} in the command or the template, or head it label"
        return "give the function a positional parameter of that name, or head it label"


def run(entry_point: Callable[..., distmc.Result], shared: dict[str, Any], path: Path, inputs: Inputs | None) -> Sweep:
    f = shared[next(iter(inspect.signature(entry_point).parameters))]
    headings = Headings(entry_point, f, inputs)
    table = tables.read(path, headings.is_known)
    uses, takes = headings.uses(table), headings.takes
    arguments = {
        name: _argument(table, heading, has_default=(takes or {}).get(name, NO_DEFAULT) is not NO_DEFAULT)
        for heading, name in uses.arguments.items()
    }
    shown = {heading: _shown(table, heading, uses) for heading in table.headings}
    cases, labels = [], []
    for row in table.rows:
        labels.append({heading: column[row.line] for heading, column in shown.items() if row.line in column})
        if not labels[-1]:
            raise table.refusal(row, "this row has no value: fill in one of its cells, or delete it")
        case = {name: _option(table, row, h, name, shared) for h, name in uses.options.items() if h in row.cells}
        if inputs and uses.targets:
            case["distribution"] = _distributions(table, row, uses, inputs)
        if arguments:
            case["args"] = _args(table, row, arguments, f, takes)
        cases.append(case)
    try:
        return relabelled(distmc.sweep(entry_point, cases, **shared), labels)
    except BaseException as error:
        if isinstance(so_far := getattr(error, "result", None), Sweep):
            error.result = relabelled(so_far, labels)  # type: ignore[attr-defined]
        raise


def _parameters(f: Any, n_own: int) -> dict[str, Any] | None:
    """The names that it takes, with their defaults. None if only a call could tell."""
    if isinstance(f, distmc.Program):
        return dict.fromkeys(names_used(f), NO_DEFAULT)
    try:
        given = list(inspect.signature(f).parameters.values())
    except (TypeError, ValueError):
        return None
    if isinstance(f, distmc.UMBridge) or any(p.kind is p.VAR_POSITIONAL for p in given):
        return None
    return {p.name: p.default for p in given[n_own:] if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)}


def _is_label(heading: str) -> bool:
    """For a column that the function takes. A parameter named `units` is more often a count than a label."""
    return tables.key(heading) in LABELS and tables.key(heading) not in UNITS


def _labels(texts: Column) -> Column:
    """The texts as they are, or as numbers if each of those is written just as its text is."""
    # Up to 15 digits, which a float and a spreadsheet both keep.
    if all(re.fullmatch(r"0|-?[1-9][0-9]{0,14}", text) for text in texts.values()):
        return {line: int(text) for line, text in texts.items()}
    if all(re.fullmatch(r"-?[0-9]+\.[0-9]+", text) and repr(float(text)) == text for text in texts.values()):
        return {line: float(text) for line, text in texts.items()}
    return texts


def _words(table: Table, heading: str) -> Column:
    """The cells of a column of words, among which NA is one."""
    rows = [row for row in table.rows if heading in row.cells or row.typed.get(heading) == "NA"]
    return {row.line: table.text(row, heading) for row in rows}


def _argument(table: Table, heading: str, has_default: bool) -> Column:
    """What the function gets from a column: all numbers, or all text."""
    if _is_label(heading):
        return _labels({row.line: table.text(row, heading) for row in table.rows if heading in row.typed})
    if table.has_words(heading):
        for row in table.rows:
            if has_default and row.typed.get(heading) == "NA":
                raise table.refusal(row, f"under {heading}, NA may be a word or ask for the default: leave it empty")
        return {line: TRUTHS.get(word.lower(), word) for line, word in _words(table, heading).items()}
    rows = [row for row in table.rows if heading in row.cells]
    for row in rows:
        text = table.text(row, heading)
        # A program might read a slip, or a number with a unit, as zero.
        if not cells.is_number(text) and (re.search(r"\d-\d", text) or not checks.succeeds(numbers.number, text)):
            raise table.refusal(row, f"{text!r} is not a number, as the others under {heading} are{table.advice(row)}")
    return {row.line: table.number(row, heading) for row in rows}


def _shown(table: Table, heading: str, uses: Uses) -> Column:
    """What the table of results says for a column."""
    if heading in uses.arguments and not _is_label(heading):
        if table.has_words(heading):
            return _words(table, heading)
    elif heading not in uses.targets and heading not in uses.options:
        return _labels({row.line: row.typed[heading] for row in table.rows if heading in row.typed})
    return {row.line: table.value(row, heading) for row in table.rows if heading in row.cells}


def _distributions(table: Table, row: Row, uses: Uses, inputs: Inputs) -> list[Any]:
    changes = {target: table.number(row, heading) for heading, target in uses.targets.items() if heading in row.cells}
    try:
        return inputs.distributions(changes)
    except ValueError as error:
        raise table.refusal(row, str(error)) from None


def _option(table: Table, row: Row, heading: str, name: str, shared: dict[str, Any]) -> Any:
    if name == "method":
        return table.text(row, heading).lower()
    if name == "max_time" and isinstance(text := table.value(row, heading), str):
        try:
            return numbers.duration(text)
        except ValueError as error:
            raise table.refusal(row, str(error)) from None
    value = table.number(row, heading)
    return [value] * len(shared[name]) if name in ("a", "b") else value


def _args(table: Table, row: Row, own: dict[str, Column], f: Any, takes: dict[str, Any] | None) -> tuple[Any, ...]:
    values = {name: column[row.line] for name, column in own.items() if row.line in column}
    by_name = isinstance(f, distmc.Program | distmc.UMBridge)
    wanted = dict.fromkeys(own, NO_DEFAULT) if by_name or takes is None else takes
    if missing := [name for name, default in wanted.items() if name not in values and default is NO_DEFAULT]:
        raise table.refusal(row, f"there is no value for {missing[0]}")
    return (values,) if by_name else tuple((wanted | values).values())
