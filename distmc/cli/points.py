"""The two files of `distmc ask` and `distmc tell`: points going out, and their values coming back."""

import csv
import io
import re
from pathlib import Path

import numpy as np

from distmc import files
from distmc.cli import cells, layout, records, tables
from distmc.cli.tables import LABELS, Names, Row, Table
from distmc.errors import InputError
from distmc.stored import Array, Ints

LAST_DIGITS = 1e-12  # Of a coordinate, which spreadsheets and fast readers of CSV lose.
ROUNDING = 1e-3  # Of its size or of its column's spread. Rows that are off by so much must keep their order.
NOT_FINITE = re.compile(r"[+-]?(nan|inf|infinity)", re.IGNORECASE)


def write(path: Path, names: list[str], x: Array) -> None:
    """With every digit that a number needs to be read back as it is."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([names, *x.tolist()])
    with files.replacing(path) as file:
        file.write(text.getvalue().encode())


def read_values(path: Path, names: list[str], x: Array) -> Array | dict[str, Array]:
    """The values at the points x, in their order. Several columns of values are outputs with those names."""
    if (bare := _bare_numbers(path)) is not None:
        return bare
    known = Names(names)
    table = tables.read(path, lambda heading: known.find(heading) is not None or tables.key(heading) == "value")
    axes = {heading: names.index(name) for heading in table.headings if (name := known.find(heading))}
    outputs = [heading for heading in table.headings if heading not in axes and tables.key(heading) not in LABELS]
    if not outputs:
        raise InputError(f"{path} needs a column of values, such as one headed value")
    if len(table.rows) != len(x):
        raise InputError(f"{path} has {len(table.rows)} rows, but ask gave {len(x)} points")
    order = _order(table, axes, x) if axes else np.arange(len(x))
    values = {heading: _column(table, heading)[order] for heading in outputs}
    return values if len(values) > 1 else values[outputs[0]]


def _bare_numbers(path: Path) -> Array | None:
    """The file's numbers, if it has one on each line and nothing else, as a program prints them."""
    lines = [line.strip() for line in records.lines_of(path) if line.strip()]
    if lines and all(cells.PLAIN.fullmatch(line) or NOT_FINITE.fullmatch(line) for line in lines):
        return np.array([float(line) for line in lines])
    return None


def _column(table: Table, heading: str) -> Array:
    return np.array([_number(table, row, heading) for row in table.rows], dtype=float)


def _number(table: Table, row: Row, heading: str) -> float:
    """An empty cell is NaN, which is how pandas and spreadsheets write one."""
    text = row.cells.get(heading, "nan")
    return float(text) if NOT_FINITE.fullmatch(text) else table.number(row, heading)


def _order(table: Table, axes: dict[str, int], x: Array) -> Ints:
    """For each point, its row. Jobs in a queue end in any order, so the rows are matched by their coordinates."""
    asked, told = x[:, list(axes.values())], np.column_stack([_column(table, heading) for heading in axes])
    order = np.empty(len(x), int)
    order[np.lexsort(asked.T)] = np.lexsort(told.T)
    if np.allclose(told[order], asked, rtol=LAST_DIGITS, atol=0):
        if (order != np.arange(len(x))).any() and len(np.unique(asked, axis=0)) < len(np.unique(x, axis=0)):
            raise InputError(
                f"the rows of {table.path} are in another order than the points, and {', '.join(axes)} cannot tell all "
                "points apart. Give every coordinate"
            )
        return order
    spread = np.subtract(*np.percentile(asked, [75, 25], axis=0))
    if len(wrong := np.flatnonzero(~np.isclose(told, asked, rtol=ROUNDING, atol=ROUNDING * spread).all(axis=1))):
        problem = (
            "this is not the point that ask gave in this place. Is the file that of an earlier round? Rows in another "
            "order need their coordinates with every digit"
        )
        raise layout.refusal(table.path, table.rows[wrong[0]].line, problem)
    return np.arange(len(x))
