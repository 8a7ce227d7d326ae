"""A result's tables of regions and history."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from distmc.batches.plan import Plan
from distmc.batches.solver import Regions
from distmc.results import scale
from distmc.results.schema import HISTORY, REGION, lists
from distmc.statistics.scaled import Scaled
from distmc.stopping.estimate import Estimate
from distmc.stored import Array


def regions(plan: Plan, estimate: Estimate, parts: Regions | None) -> pa.Table:
    if parts is None:
        value, error = (Scaled(data[None], estimate.exponent) for data in (estimate.value, estimate.standard_error))
        parts = Regions(np.zeros((1, plan.dim)), np.ones((1, plan.dim)), value, error, np.array([plan.spent]))
    corners, output = plan.problem.domain.corners, scale.leading_output(plan, estimate)
    columns = [
        lists(corners(parts.lower)),
        lists(corners(parts.lower + parts.width)),
        scale.real(plan, scale.value(plan, parts.value)[:, output]),
        scale.spread(plan, parts.standard_error.data, parts.value)[:, output],
        parts.n_evals,
    ]
    return pa.table(columns, schema=pa.schema(REGION))


def regions_from(columns: dict[str, Array]) -> pa.Table:
    arrays = [lists(columns[name]) if columns[name].ndim > 1 else columns[name] for name, _ in REGION]
    return pa.table(arrays, schema=pa.schema(REGION))


def history(rows: Sequence[tuple[int, float, float, str]]) -> pa.Table:
    return pa.table([[row[column] for row in rows] for column in range(len(HISTORY))], schema=pa.schema(HISTORY))
