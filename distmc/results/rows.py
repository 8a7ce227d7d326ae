"""A result's fields as one Arrow row, and back."""

import json
import math
from typing import Any

import numpy as np
import pyarrow as pa

from distmc.results import outputs
from distmc.results.schema import FORMAT_VERSION, HISTORY, REGION, RESULT, lists

FIGURES = ("estimate", "error", "standard_error", "interval")
TABLES = {"regions": REGION, "history": HISTORY}
JSON = ("details", "options", "versions")
# The schema has no columns for these, so they travel within the details.
SAMPLED, BESIDE = ("log_likelihoods", "derived", "signs"), ("learned", "correlation", "outputs")


def jsonable(value: Any) -> Any:
    """Strict JSON has no complex or non-finite numbers: they become {"real", "imag"} and "inf", "-inf" or "nan"."""
    if isinstance(value, np.ndarray | np.generic):
        return jsonable(value.tolist())
    if isinstance(value, dict):
        return {key: jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [jsonable(item) for item in value]
    if isinstance(value, complex):
        return {"real": jsonable(value.real), "imag": jsonable(value.imag)}
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def to_row(fields: dict[str, Any]) -> pa.Table:
    if beside := {name: fields[name] for name in SAMPLED if fields.get(name) is not None}:
        fields = fields | {"details": fields["details"] | {"sampled": beside}}
    if isinstance(estimates := fields["estimate"], dict):
        flat = {name: outputs.flat(fields[name]) for name in FIGURES[:3]}
        layout = {name: np.shape(part) for name, part in estimates.items()}
        fields = fields | flat | {"interval": tuple(map(outputs.flat, fields["interval"])), "outputs": layout}
    fields = fields | {"details": fields["details"] | {n: fields[n] for n in BESIDE if fields.get(n) is not None}}
    row = fields | {name: json.dumps(jsonable(fields[name])) for name in JSON}
    row |= {"seed": str(fields["seed"]), "shape": np.shape(fields["estimate"]), "format_version": FORMAT_VERSION}
    if not isinstance(fields["estimate"], float):
        estimate, interval = np.ravel(fields["estimate"]), np.ravel(fields["interval"])
        row |= dict.fromkeys(FIGURES) | {"estimate_real": estimate.real.copy(), "interval_real": interval.real.copy()}
        row |= {"errors": np.ravel(fields["error"]), "standard_errors": np.ravel(fields["standard_error"])}
        if np.iscomplexobj(estimate):
            row |= {"estimate_imag": estimate.imag.copy(), "interval_imag": interval.imag.copy()}
    if (samples := fields["samples"]) is not None:
        row["samples"] = lists(samples)
    columns = [_column(row.get(field.name), field.type) for field in RESULT]
    return pa.table(columns, schema=RESULT)


def _column(value: Any, kind: pa.DataType) -> pa.Array:
    if isinstance(value, pa.Array):
        return pa.ListArray.from_arrays([0, len(value)], value).cast(kind)
    if not isinstance(value, pa.Table):
        return pa.array([value], kind)
    items = pa.StructArray.from_arrays([column.combine_chunks() for column in value.columns], value.column_names)
    return pa.ListArray.from_arrays([0, len(items)], items).cast(kind)


def from_row(table: pa.Table) -> dict[str, Any]:
    """Every column of a one-row table, with figures, tables and JSON in the form that a result holds them."""
    table = table.select(RESULT.names).cast(RESULT)
    row = table.drop_columns([*TABLES, "samples"]).to_pylist()[0] | {"samples": None}
    if row["log_weights"] is not None:
        flat, row["log_weights"] = table["samples"].combine_chunks().flatten().flatten(), np.array(row["log_weights"])
        row["samples"] = np.array(flat).reshape(len(row["log_weights"]), -1)
    for name, columns in TABLES.items():
        row[name] = pa.table(table[name].combine_chunks().flatten().flatten(), schema=pa.schema(columns))
    row |= {name: json.loads(row[name]) for name in JSON}
    row["learned"], correlation, layout = (row["details"].pop(name, None) for name in BESIDE)
    logs, derived, signs = map(row["details"].pop("sampled", {}).get, SAMPLED)
    for name, values in (("log_likelihoods", logs), ("signs", signs), ("correlation", correlation)):
        row[name] = None if values is None else np.array(values, float)
    row["derived"] = derived and {name: np.array(values, float) for name, values in derived.items()}
    row |= {"seed": int(row["seed"]), "warnings": tuple(row["warnings"])}
    if row["estimate_real"] is None:
        low, high = row["interval"]
        return row | {"interval": (float(low), float(high))} | {name: float(row[name]) for name in FIGURES[:3]}

    def shaped(flat: Any) -> Any:
        return np.reshape(flat, row["shape"]) if row["shape"] else np.asarray(flat).item()

    def joined(name: str) -> Any:
        values = np.array(row[f"{name}_real"], dtype=float if row[f"{name}_imag"] is None else complex)
        if row[f"{name}_imag"] is not None:
            values.imag = row[f"{name}_imag"]
        return values

    row |= {
        "estimate": shaped(joined("estimate")),
        "error": shaped(row["errors"]),
        "standard_error": shaped(row["standard_errors"]),
        "interval": tuple(shaped(end) for end in np.split(joined("interval"), 2)),
    }
    return outputs.named_figures(row, layout) if layout else row
