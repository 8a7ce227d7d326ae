"""The file of random inputs: a row for each, with its name, distribution, parameters and correlations."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from distmc.cli import laws, tables
from distmc.cli.tables import NOTES, Row, Table
from distmc.errors import InputError
from distmc.stored import Array

NAME, DISTRIBUTION = ("name", "input", "variable"), ("distribution", "dist", "law")
CORRELATION = re.compile(r"corr(?:elation)?(?: with)?[ _:.(]+(.+?)\)?", re.IGNORECASE)


@dataclass(frozen=True)
class Input:
    row: Row
    distribution: str
    parameters: dict[str, float]


@dataclass(frozen=True)
class Inputs:
    table: Table
    inputs: dict[str, Input]
    correlation: Array | None

    @staticmethod
    def read(path: Path) -> "Inputs":
        table = tables.read(path)
        name, distribution = (_heading(table, spellings) for spellings in (NAME, DISTRIBUTION))
        partners = {heading: match[1] for heading in table.headings if (match := CORRELATION.fullmatch(heading))}
        skipped = {name, distribution, *partners, *(h for h in table.headings if tables.key(h) in NOTES)}
        inputs: dict[str, Input] = {}
        for row in table.rows:
            if name not in row.cells or distribution not in row.cells:
                raise table.refusal(row, "each input needs a name and a distribution")
            if row.cells[name] in inputs:
                raise table.refusal(row, f"{row.cells[name]} has a row already")
            parameters = {_parameter(h): table.number(row, h) for h in row.cells if h not in skipped}
            inputs[row.cells[name]] = Input(row, tables.key(row.cells[distribution]), parameters)
        read = Inputs(table, inputs, _correlation(table, inputs, partners))
        read.distributions({})
        return read

    @property
    def names(self) -> list[str]:
        return list(self.inputs)

    def target(self, heading: str) -> tuple[str, str] | None:
        """The input and the parameter that a sweep's column such as `load.mean` changes."""
        if heading in self.inputs and laws.NAMES.get(kind := self.inputs[heading].distribution, kind) == "constant":
            return heading, next(iter(self.inputs[heading].parameters))
        name, _, parameter = heading.rpartition(".")
        return (name, _parameter(parameter)) if name in self.inputs else None

    def distributions(self, changes: Mapping[tuple[str, str], float]) -> list[Any]:
        found = []
        for name, each in self.inputs.items():
            changed = {parameter: value for (other, parameter), value in changes.items() if other == name}
            spreads = {"sd", "cov"} if changed.keys() & {"sd", "cov"} else set()
            kept = {parameter: value for parameter, value in each.parameters.items() if parameter not in spreads}
            try:
                found.append(laws.law(each.distribution, kept | changed))
            except ValueError as error:
                raise self.table.refusal(each.row, f"for {name}, {error}") from None
        return found


def _parameter(heading: str) -> str:
    return laws.PARAMETERS.get(tables.key(heading), tables.key(heading))


def _heading(table: Table, spellings: tuple[str, ...]) -> str:
    found = [heading for heading in table.headings if tables.key(heading) in spellings]
    if not found:
        raise InputError(f"{table.path} needs a column headed {spellings[0]}, but it has {', '.join(table.headings)}")
    return min(found, key=lambda heading: spellings.index(tables.key(heading)))


def _correlation(table: Table, inputs: dict[str, Input], partners: dict[str, str]) -> Array | None:
    """Each pair needs stating only once."""
    names = list(inputs)
    matrix = np.where(np.eye(len(names)), 1.0, np.nan)
    for heading, partner in partners.items():
        alike = [name for name in names if name == partner] or [n for n in names if n.casefold() == partner.casefold()]
        if len(alike) != 1:
            raise InputError(f"{table.path} has the column {heading}, but no input is named {partner}")
        for j, each in enumerate(inputs.values()):
            if heading in each.row.cells:
                value, k = table.number(each.row, heading), names.index(alike[0])
                if abs(value) > 1 or not (np.isnan(matrix[j, k]) or matrix[j, k] == value):
                    rule = (
                        "lie from -1 to 1" if abs(value) > 1 else f"be {matrix[j, k]:g}, as it is the other way round"
                    )
                    raise table.refusal(each.row, f"the correlation of {names[j]} with {names[k]} must {rule}")
                matrix[j, k] = matrix[k, j] = value
    matrix = np.nan_to_num(matrix)
    return matrix if np.count_nonzero(matrix) > len(names) else None
