"""The file of random inputs: a row for each, with its name, distribution, parameters and correlations."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from distmc.cli import laws, tables
from distmc.cli.tables import LABELS, Names, Row, Table
from distmc.errors import InputError
from distmc.problem.domain import MAX_DIM

NAME, DISTRIBUTION = ("name", "input", "variable"), ("distribution", "dist", "law")
MOST_DENSE = 1000  # Inputs whose correlations are passed as a full matrix, whose size is their square.
CORRELATION = re.compile(r"corr(?:elation)?(?: with)?[ _:.(]+(.+?)\)?", re.IGNORECASE)


@dataclass(frozen=True)
class Input:
    distribution: str
    parameters: dict[str, Any]  # By the names that `laws.parameter` gives.
    law: Any


class Inputs:
    def __init__(self, inputs: dict[str, Input], pairs: dict[tuple[int, int], float]) -> None:
        self._inputs = inputs
        self._pairs = pairs  # The correlations that are not 0, by the places of two inputs, the lesser first.
        self._names = Names(inputs)

    @staticmethod
    def read(path: Path) -> "Inputs":
        table = tables.read(path, _is_heading, most_rows=MAX_DIM)
        names, distributions = _heading(table, NAME), _heading(table, DISTRIBUTION)
        partners = {heading: match[1] for heading in table.headings if (match := CORRELATION.fullmatch(heading))}
        skipped = {names, distributions, *partners, *(h for h in table.headings if tables.key(h) in LABELS)}
        rows: dict[str, Row] = {}
        for row in table.rows:
            if not row.cells and names not in row.typed:  # Only dashes, as in a line of units.
                continue
            if names not in row.typed or distributions not in row.cells:
                raise table.refusal(row, f"each input needs a name and a distribution{table.advice(row)}")
            name = table.text(row, names)
            if name in rows:
                raise table.refusal(row, f"{name} has a row already")
            rows[name] = row
        if not rows:
            raise InputError(f"{path} has no rows below its headings")
        pairs = _correlations(table, rows, partners)
        inputs = {}
        for name, row in rows.items():
            distribution = laws.name_of(table.text(row, distributions))
            parameters = _parameters(table, row, distribution, [h for h in row.cells if h not in skipped])
            try:
                inputs[name] = Input(distribution, parameters, laws.law(distribution, parameters))
            except ValueError as error:
                raise table.refusal(row, f"for {name}, {error}") from None
        return Inputs(inputs, pairs)

    @property
    def names(self) -> list[str]:
        return list(self._inputs)

    @property
    def correlation(self) -> Any:
        """The matrix of correlations, or None if the inputs are independent."""
        if not self._pairs:
            return None
        from scipy import sparse

        matrix = sparse.eye_array(len(self._inputs), format="lil")
        for (j, k), value in self._pairs.items():
            matrix[j, k] = matrix[k, j] = value
        return matrix.toarray() if len(self._inputs) <= MOST_DENSE else matrix

    def find(self, heading: str) -> str | None:
        """The input that a heading names."""
        return self._names.find(heading)

    def target(self, heading: str) -> tuple[str, str] | None:
        """The input and the parameter that a sweep's column changes: `load.mean`, `Load Mean`, or a constant's name."""
        name = self.find(heading)
        if name is not None and self._inputs[name].distribution == "constant":
            return name, next(iter(self._inputs[name].parameters))
        for gap in reversed(list(re.finditer(r" *[._ ] *", heading))):
            name = self.find(heading[: gap.start()])
            if name is not None:
                distribution = self._inputs[name].distribution
                parameter = laws.parameter(distribution, heading[gap.end() :])
                if parameter in laws.parameters_of(distribution):
                    return name, parameter
        return None

    def parameters_of(self, name: str) -> list[str]:
        """Those that the file gives an input."""
        return list(self._inputs[name].parameters)

    def distributions(self, changes: Mapping[tuple[str, str], Any]) -> list[Any]:
        """One for each input, with changes by input and parameter. Raises ValueError if they fit no distribution."""
        changed: dict[str, dict[str, Any]] = {}
        for (name, parameter), value in changes.items():
            changed.setdefault(name, {})[parameter] = value
        found = {name: each.law for name, each in self._inputs.items()}
        for name, new in changed.items():
            each = self._inputs[name]
            replaced = {"sd", "cov"} if new.keys() & {"sd", "cov"} else set()
            kept = {parameter: value for parameter, value in each.parameters.items() if parameter not in replaced}
            try:
                found[name] = laws.law(each.distribution, kept | new)
            except ValueError as error:
                raise ValueError(f"for {name}, {error}") from None
        return list(found.values())


def _is_heading(text: str) -> bool:
    is_ours = tables.key(text) in (*NAME, *DISTRIBUTION, *LABELS) or CORRELATION.fullmatch(text) is not None
    return is_ours or laws.is_own_parameter(text)


def _heading(table: Table, spellings: tuple[str, ...]) -> str:
    found = [heading for heading in table.headings if tables.key(heading) in spellings]
    if not found:
        raise InputError(f"{table.path} needs a column headed {spellings[0]}, but it has {', '.join(table.headings)}")
    return min(found, key=lambda heading: spellings.index(tables.key(heading)))


def _parameters(table: Table, row: Row, distribution: str, headings: list[str]) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for heading in headings:
        if advice := tables.unit_advice(heading):
            raise InputError(f"{table.path} has the column {heading}: {advice}")
        parameter = laws.parameter(distribution, heading)
        value = table.numbers(row, heading) if (distribution, parameter) in laws.LISTS else table.number(row, heading)
        if values.setdefault(parameter, value) != value:
            raise table.refusal(row, f"{heading} gives {parameter} another value than an earlier column does")
    return values


def _correlations(table: Table, rows: dict[str, Row], partners: dict[str, str]) -> dict[tuple[int, int], float]:
    """Those that are not 0, by the places of the two inputs. Each pair needs stating only once."""
    names, places = Names(rows), {name: k for k, name in enumerate(rows)}
    others: dict[str, str] = {}
    for heading, partner in partners.items():
        other = names.find(partner)
        if other is None:
            raise InputError(f"{table.path} has the column {heading}, but no input is named {partner}")
        others[heading] = other
    pairs: dict[tuple[int, int], float] = {}
    for name, row in rows.items():
        for heading in (heading for heading in row.cells if heading in others):
            value, other = table.number(row, heading), others[heading]
            j, k = sorted((places[name], places[other]))
            subject = f"the correlation of {name} with {other}"
            if abs(value) > 1:
                raise table.refusal(row, f"{subject} must lie from -1 to 1")
            if j == k and value != 1:
                raise table.refusal(row, f"{subject} must be 1")
            if pairs.setdefault((j, k), value) != value:
                raise table.refusal(row, f"{subject} must be {pairs[j, k]:g}, as it is the other way round")
    return {(j, k): value for (j, k), value in pairs.items() if j != k and value != 0}
