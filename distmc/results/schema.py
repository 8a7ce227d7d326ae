"""The one Arrow schema of results. docs/formats.md describes each column."""

import numpy as np
import pyarrow as pa

from distmc.stored import Array

FORMAT_VERSION = 1
FLOATS = pa.list_(pa.float64())
REGION = [
    ("lower", FLOATS),
    ("upper", FLOATS),
    ("estimate", pa.float64()),
    ("standard_error", pa.float64()),
    ("n_evals", pa.int64()),
]
HISTORY = [("n_evals", pa.int64()), ("estimate", pa.float64()), ("error", pa.float64()), ("stage", pa.string())]
RESULT = pa.schema(
    [
        ("estimate", pa.float64()),
        ("error", pa.float64()),
        ("standard_error", pa.float64()),
        ("interval", FLOATS),
        ("guaranteed", pa.bool_()),
        ("status", pa.string()),
        ("warnings", pa.list_(pa.string())),
        ("n_evals", pa.int64()),
        ("n_extra_evals", pa.int64()),
        ("elapsed", pa.float64()),
        ("seed", pa.string()),
        ("method", pa.string()),
        ("stop", pa.string()),
        ("log", pa.bool_()),
        ("confidence", pa.float64()),
        ("shape", pa.list_(pa.int64())),
        ("estimate_real", FLOATS),
        ("estimate_imag", FLOATS),
        ("errors", FLOATS),
        ("standard_errors", FLOATS),
        ("interval_real", FLOATS),
        ("interval_imag", FLOATS),
        ("log_z", pa.float64()),
        ("log_z_error", pa.float64()),
        ("effective_sample_size", pa.float64()),
        ("samples", pa.list_(FLOATS)),
        ("log_weights", FLOATS),
        ("regions", pa.list_(pa.struct(REGION))),
        ("history", pa.list_(pa.struct(HISTORY))),
        ("details", pa.string()),
        ("options", pa.string()),
        ("versions", pa.string()),
        ("format_version", pa.int32()),
    ],
    metadata={"distmc.format_version": str(FORMAT_VERSION)},
)


def lists(rows: Array) -> pa.Array:
    """An (n, d) array as n lists."""
    offsets = np.arange(len(rows) + 1, dtype=np.int32) * np.int32(rows.shape[1])
    return pa.ListArray.from_arrays(offsets, np.ascontiguousarray(rows, dtype=np.float64).ravel())
