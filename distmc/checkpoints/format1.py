"""Checkpoint format 1, read as plain data and turned into the portable layer.

That format was the exact state of version 0.1.0: a tree of records under the names of its classes and their fields.
Those names live on only here, and this module builds none of distmc's classes.
"""

import json
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from distmc.checkpoints.arrays import read_array

Record = dict[str, Any]  # Its fields, and its class's name under "class".

_PASS = {"draws": "on_support", "floor": "zero_level", "fitters": "fits"}
_TEMPERING = _PASS | {"measures": "for_estimate", "kernels": "proposals", "summit": "log_peak", "lineage": "genealogy"}
_FIT = {"spent": "n_evals", "brief": "aim", "waiting": "n_awaited", "arrived": "values"}
_RULE = {"target": "tolerance"}
# The classes that are kinds of the portable layer, and those of their fields that have another key there.
KINDS: dict[str, tuple[str, dict[str, str]]] = {
    "Scaled": ("scaled", {}),
    "Moments": ("moments", {"m2": "squares"}),
    "Tail": ("tail", {}),
    "Estimate": ("estimate", {}),
    "Signature": ("signature", {}),
    "Summit": ("highest point", {}),
    "RunningMean": ("draws", {}),
    "Sweep": ("round", {"caution": "variance_factor"}),
    "Replicates": ("replicates", {"stream": "randomisation", "last": "estimate"}),
    "Design": ("design", {}),
    "Stream": ("random words", {"path": "spawn_key"}),
    "Partition": ("partition", {}),
    "Pool": ("points in regions", {}),
    "Samples": ("points", {}),
    "Posterior": ("weighted points", {"w": "weights"}),
    "Uniform": ("uniform", {}),
    "Periodic": ("periodic", {}),
    "Bins": ("bins", {}),
    "RegionSampler": ("boxes", {}),
    "AxisMap": ("axis map", {}),
    "Gaussians": ("gaussians", {}),
    "Mixture": ("gaussian mixture", {}),
    "Radial": ("radial map", {}),
    "Rotated": ("rotated map", {}),
    "Triangular": ("triangular map", {}),
    "Blend": ("blend", {}),
    "Patches": ("piecewise polynomial", {}),
    "TensorTrain": ("tensor train", {}),
    "Crosser": ("cross approximation", _FIT | {"product": "train"}),
    "Patcher": ("piecewise fit", _FIT | {"asked": "new_boxes"}),
    "Brief": ("aim", {}),
    "Panels": ("panels", {}),
    "BoxNodes": ("nodes in boxes", {"tag": "surrogate"}),
    "Splices": ("spliced points", {"tag": "surrogate"}),
    "Target": ("tolerance", {}),
    "Gbas": ("gbas", _RULE),
    "Dklr": ("dklr", _RULE),
    "Hoeffding": ("hoeffding", _RULE),
    "Bernstein": ("bernstein", _RULE | {"misses": "squares"}),
    "Population": ("population", {}),
    "Walk": ("walk", {}),
    "Tuning": ("tuning", {}),
    "Fitter": ("fit", {"single": "gaussian"}),
    "Lineage": ("genealogy", {}),
    "Climb": ("tempering pass", _TEMPERING),
    "Descent": ("nested pass", _PASS),
    "Pop": ("tpa pass", {}),
    "Survey": ("tpa survey", _TEMPERING | {"shelves": "populations"}),
    "Runs": ("tpa runs", _PASS | {"atlas": "survey"}),
    "Atlas": ("ladder", {"rungs": "powers", "shelves": "populations", "kernels": "proposals", "summit": "log_peak"}),
}


def portable_layer(text: str, numbers: bytes, problem: dict[str, Any]) -> dict[str, Any]:
    state = _Reader(numbers).value(json.loads(text))
    batches = [*(entry["batch"] for entry in state["window"]), *state["agenda"]["batches"]]
    work = _work(state["solver"], {"n": state["agenda"]["pending"], "batches": batches})
    call = problem["function"] if problem["function"] in ("sampler", "shrink") else ""
    known = [{"kind": "known values", "u": u, "values": raw, "call": call} for u, raw in state["witnesses"]["seen"]]
    untold = sum(
        entry["reply"]["n_evals"] if entry["reply"] else sum(len(values["raw"]) for _, values in entry["slices"])
        for entry in state["window"]
    )
    layer = _pick(
        state, "signature estimate first_estimate=first tolerance n_nonfinite log_boundary_mass=brink diverges"
    )
    layer |= {"known_values": known, "highest": _highest(state), "n_continued": 0}
    return _with_kinds(layer | {"n_unused": untold + work.pop("n_unused", 0), "work": work})


class _Reader:
    """Anything but a JSON scalar is [tag, ...]. Arrays follow each other in the order met."""

    def __init__(self, numbers: bytes) -> None:
        self.numbers, self.offset = numbers, 0
        self.seen: list[Any] = []

    def value(self, node: Any) -> Any:
        match node:
            case ["list" | "tuple" | "deque", items]:
                return [self.value(item) for item in items]
            case ["dict", pairs]:
                return {self.value(key): self.value(item) for key, item in pairs}
            case ["scalar", *layout]:
                return self.array(*layout).item()
            case ["same", index]:
                return self.seen[index]
            case ["array", *layout]:
                self.seen.append(self.array(*layout))
            case ["record", name, fields]:
                self.seen.append({"class": name} | {field: self.value(item) for field, item in fields.items()})
            case _:
                return node
        return self.seen[-1]

    def array(self, dtype: str, shape: list[int], axes: list[int]) -> np.ndarray:
        array = read_array(self.numbers, dtype, shape, axes, self.offset)
        self.offset += array.nbytes
        return array


def _with_kinds(node: Any) -> Any:
    if isinstance(node, list):
        return [_with_kinds(item) for item in node]
    if not isinstance(node, dict):
        return node
    if "class" not in node:
        return {key: _with_kinds(item) for key, item in node.items()}
    kind, keys = KINDS[node["class"]]
    return {"kind": kind} | {keys.get(name, name): _with_kinds(item) for name, item in node.items() if name != "class"}


def _pick(record: Record, keys: str) -> dict[str, Any]:
    """Some fields, each written as `key` or `key=field`."""
    return {word.split("=")[0]: record[word.split("=")[-1]] for word in keys.split()}


def _highest(state: Record) -> Record | None:
    """During the last look for a pole, that release kept only the rays. Their distances fall geometrically."""
    rays = state["window"][0]["batch"] if state["window"] else {}
    if rays.get("class") != "Rays":
        return state["summit"]
    first, second = rays["u"][0, :2]
    gap = np.minimum(first, 1 - first) ** 2 / np.minimum(second, 1 - second)
    log_size = np.full(min(math.prod(state["signature"]["shape"]), 16), -np.inf)
    log_size[rays["output"]] = rays["log_summit"]
    return {
        "class": "Summit",
        "u": np.tile(np.where(first < 0.5, gap, 1 - gap), (len(log_size), 1)),
        "log_size": log_size,
    }


def _work(solver: Record, pending: Record) -> dict[str, Any]:
    return SOLVERS[solver["class"]](solver, pending)


def _fields(keys: str) -> Callable[[Record, Record], dict[str, Any]]:
    return lambda solver, pending: _pick(solver, keys)


def _exact_tpa(solver: Record, pending: Record) -> dict[str, Any]:
    rtol, delta = solver["tolerance"] or (0.0, 0.0)
    return _pick(solver, "core=gbas phase n_runs total") | {
        "rtol": rtol,
        "delta": delta,
        "n_done": solver["asked"] - pending["n"],
    }


def _reduction(solver: Record, pending: Record) -> dict[str, Any]:
    if solver["draws"] is None:
        return _pick(solver, "pilot")
    choices = _pick(solver["draws"], "sampler slopes means exponent")
    return choices | _pick(solver, "draws=mean n_pilot variances stages doubts")


def _proved(solver: Record, pending: Record) -> dict[str, Any]:
    learned = _work(solver["learner"], pending) if solver["learner"] else {}
    work = _pick(solver, "rules draws=mean rule weight_bound=bound learning") | _pick(solver["draws"], "sampler")
    return work | {"learned": learned, "n_unused": learned.pop("n_unused", 0) * solver["learning"]}


def _unjudged(chains: Record) -> int:
    return sum(len(logs) for logs, _ in (chains.get("stage") or chains)["arrived"])


def _passes(solver: Record, pending: Record) -> dict[str, Any]:
    work = _pick(solver, "pass=current estimates=done pooled=last posteriors n_passes")
    return work | {"n_unused": _unjudged(solver["current"])}


def _auto_evidence(solver: Record, pending: Record) -> dict[str, Any]:
    work = _auto(solver["auto"], pending)
    return work | {"pass": solver["climb"], "n_unused": work["n_unused"] + _unjudged(solver["climb"])}


def _auto(solver: Record, pending: Record) -> dict[str, Any]:
    training, winner, workshop = (solver[name] for name in ("training", "winner", "workshop"))
    pilots = {name: pilot["replicates"] for name, pilot in solver["scores"]["pilots"].items()}
    trials = {name: [pilot["replicates"], pilot["replicates"]["n"]] for name, pilot in solver["running"].items()}
    points = [[pilot["replicates"]["design"]["sampler"], pilot["samples"]] for pilot in solver["running"].values()]
    # A search for peaks drops the uniform pilot, but by then its points have been used up. Before it, any are a hint's.
    if "no map" in pilots:
        points.insert(0, [pilots["no map"]["design"]["sampler"], solver["explored"]])
    final = winner and _pick(winner, "replicates first") | {
        "name": solver["choice"]["chosen"],
        "settled": not winner["hasty"],
    }
    work = _pick(solver, "head_start log_scale peaked posteriors n_restarts restarted_at=began")
    return (
        work
        | _pick(workshop, "building")
        | _training(training)
        | {
            "surrogates": {
                name: b | {"exhausted": b["exhausted"] or name in workshop["retired"]}
                for name, b in workshop["builders"].items()
            },
            "pilots": pilots,
            "trials": trials,
            "points": points,
            "nodes": [batch for batch in pending["batches"] if batch["class"] in ("BoxNodes", "Splices")],
            "final": final,
            "n_unused": sum(len(part["u"]) for part in solver["explored"]) * (not pilots),
        }
    )


def _training(training: Record | None) -> dict[str, Any]:
    if training is None:
        return {"fits": {}, "climbing": 0, "round_size": 0}
    maps = training["maps"]
    named = {"per-axis map": "axes", "rotated map": "rotated", "radial map": "radial", "triangular map": "triangular"}
    fits = {name: maps[field] for name, field in named.items() if maps[field]} | maps["gaussians"]
    return {"fits": fits, "climbing": maps["climbing"], "round_size": training["size"]}


_STRATA = _fields("partition points=fresh estimates=finished last_round=latest open_rounds=running")
SOLVERS: dict[str, Callable[[Record, Record], dict[str, Any]]] = {
    "PlainSolver": _fields("draws=mean"),
    "QMCSolver": _fields("replicates"),
    "StrataSolver": _STRATA,
    "SubdivisionSolver": _STRATA,
    "MiserSolver": _fields("estimates=passes size partition budgets=budget round=sweep exploring points=samples"),
    "VegasSolver": _fields(
        "estimates=rounds heaviest=landmarks map n_rounds training_rounds=training cells deviations=spread "
        "round=sweep points=samples"
    ),
    "CubatureSolver": _fields(
        "lower width parts axes parents halves=arrived totals=recent last_total_evals=recent_evals"
    ),
    "RiemannSolver": _fields("grids cells moments tail"),
    "EnumerationSolver": lambda solver, pending: {"total": solver["total"], "cells_left": pending["n"]},
    "ExactTpaSolver": _exact_tpa,
    "ReductionSolver": _reduction,
    "ProvedSolver": _proved,
    "Passes": _passes,
    "AutoSolver": _auto,
    "Scout": _auto_evidence,
}
