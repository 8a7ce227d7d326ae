"""Evaluations as rows of a table, and back. docs/formats.md describes each column."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from distmc.problem.answers import Answers
from distmc.results.schema import FLOATS, lists
from distmc.statistics.derived import Derived
from distmc.stored import Array

FORMAT_VERSION = 1
NO_PLACE = -1  # That of a point which was evaluated before the run had asked for it.
SCHEMA = pa.schema(
    [
        ("place", pa.int64()),
        ("x", FLOATS),
        ("value", pa.float64()),
        ("seconds", pa.float64()),
        ("failure", pa.string()),
        ("values_real", FLOATS),
        ("values_imag", FLOATS),
        ("derived", pa.list_(pa.struct([("name", pa.string()), ("value", pa.float64())]))),
        ("u", FLOATS),
        ("stretch", pa.string()),
        ("log_weight", pa.float64()),
        ("case", pa.string()),
    ]
)


class Block(NamedTuple):
    """Consecutive points of a run."""

    place: int  # Of the first.
    x: Array
    answers: Answers
    u: Array | None  # None for the trial points, which are always called afresh.
    log_weight: Array | None
    stretch: str | None = None  # The change of variable that u went through first, as JSON.


def to_table(blocks: Sequence[Block], case: str | None) -> pa.Table:
    return pa.Table.from_batches([_batch(block, case) for block in blocks], SCHEMA).combine_chunks()


def _batch(block: Block, case: str | None) -> pa.RecordBatch:
    (values, seconds, derived, failures), n = block.answers, len(block.x)
    places = np.full(n, NO_PLACE) if block.place == NO_PLACE else block.place + np.arange(n)
    columns = {"place": places, "x": lists(block.x), "seconds": np.array(seconds)}
    columns |= {"u": None if block.u is None else lists(block.u), "log_weight": block.log_weight}
    columns["case"] = case and pa.repeat(case, n)
    columns["stretch"] = block.stretch and pa.repeat(block.stretch, n)
    failed = np.isin(np.arange(n), list(failures))
    if failures:
        columns["failure"] = [failures.get(row) for row in range(n)]
    if values.shape[1] == 1 and not np.iscomplexobj(values):
        columns["value"] = pa.array(values[:, 0], mask=failed)
    else:
        columns |= {"values_real": lists(values.real), "values_imag": None}
        if np.iscomplexobj(values):
            columns["values_imag"] = lists(values.imag)
    if derived is not None and derived.names:
        pairs = pa.StructArray.from_arrays([list(derived.names) * n, derived.values.ravel()], ["name", "value"])
        columns["derived"] = pa.ListArray.from_arrays(np.arange(n + 1, dtype=np.int32) * len(derived.names), pairs)
    arrays = [(field.type, columns.get(field.name)) for field in SCHEMA]
    return pa.record_batch([pa.nulls(n, t) if a is None else pa.array(a, t) for t, a in arrays], schema=SCHEMA)


def matrix(column: pa.ChunkedArray) -> Array:
    """Lists of one length as (n, length)."""
    return np.array(column.combine_chunks().flatten()).reshape(len(column), -1)


def to_answers(rows: pa.Table) -> Answers:
    """For rows of one batch, whose values have one shape."""
    failures = {row: why for row, why in enumerate(rows["failure"].to_pylist()) if why is not None}
    worked = np.delete(np.arange(len(rows)), list(failures))
    good, derived = rows.take(worked), None
    if good["values_real"].null_count == len(good):
        found = good["value"].to_numpy()[:, None]
    else:
        found = matrix(good["values_real"]).astype(float if good["values_imag"].null_count else complex)
        if np.iscomplexobj(found):
            found.imag = matrix(good["values_imag"])
    values = np.full((len(rows), found.shape[1]), np.nan, found.dtype)
    values[worked] = found
    if good["derived"].null_count < len(good):
        names = tuple(pair["name"] for pair in good["derived"][0].as_py())
        derived = Derived(names, np.full((len(rows), len(names)), np.nan))
        derived.values[worked] = np.reshape(good["derived"].combine_chunks().flatten().field("value"), (len(good), -1))
    return Answers(values, rows["seconds"].to_numpy(), derived, failures)
