"""The portable layer: what a run has learned, in words that outlive the code. docs/formats.md defines each.

Solvers give and take records. In the file each record is a JSON object with a `kind`, and the table below is the only
place where the two meet. Its kinds and keys are the format: when a class or field changes, keep them as they are.
"""

import json
import math
from collections import deque
from dataclasses import fields
from typing import Any

import numpy as np

from distmc.adapt.modes import Mode
from distmc.adapt.store import Evaluations, Store
from distmc.batches.draws import RunningMean
from distmc.batches.replicates import Design, Replicates
from distmc.batches.rounds import StratifiedRound
from distmc.checkpoints.arrays import ArrayWriter, read_array
from distmc.methods.auto.blocks import Blocks
from distmc.methods.auto.controls import Control
from distmc.methods.chains.population import Population
from distmc.problem.signature import Signature
from distmc.problem.stretch import Stretch
from distmc.regions.partition import Partition
from distmc.samplers.affine import Affine
from distmc.samplers.axis_map import AxisMap
from distmc.samplers.base import Blend, RegionSampler, Uniform
from distmc.samplers.flows.flow import Bend, Flow
from distmc.samplers.flows.mixture import FlowMixture
from distmc.samplers.gaussians import Gaussians
from distmc.samplers.learned import Learned
from distmc.samplers.mixture import Mixture
from distmc.samplers.radial import Radial
from distmc.samplers.rotated import Rotated
from distmc.samplers.triangular import Triangular
from distmc.sequences.streams import Stream
from distmc.statistics.derived import Derived
from distmc.statistics.evaluated import EvaluatedPoints
from distmc.statistics.failures import Failures
from distmc.statistics.moments import Moments
from distmc.statistics.remote_nans import RemoteNans
from distmc.statistics.scaled import Scaled
from distmc.statistics.scores import Filled, Reservoir
from distmc.statistics.tail import Tail
from distmc.stopping.bernstein import Bernstein
from distmc.stopping.betting import Betting
from distmc.stopping.dklr import Dklr
from distmc.stopping.estimate import Estimate
from distmc.stopping.gbas import Gbas
from distmc.stopping.hoeffding import Hoeffding
from distmc.stopping.rule import Target
from distmc.stored import Stored
from distmc.surrogates.exponential import Exponential
from distmc.surrogates.gaussian_process import GaussianProcess
from distmc.surrogates.network import Network
from distmc.surrogates.patches import LeafSampler, Patches
from distmc.surrogates.sparse_grid import GridRule
from distmc.surrogates.sparse_polynomial import SparsePolynomial
from distmc.surrogates.tensor_train import TensorTrain

# For each kind: its class, and its keys. A key is followed by `=field` if the field has another name.
KINDS: dict[str, tuple[type, str]] = {
    # Numbers and estimates
    "scaled": (Scaled, "data exponent"),
    "moments": (Moments, "count mean squares=m2 exponent"),
    "tail": (Tail, "count top products filled reservoir"),
    "filled": (Filled, "first second"),
    "reservoir": (Reservoir, "size u terms totals"),
    "estimate": (
        Estimate,
        "value standard_error exponent dof stage tail bias bounds verdict doubts cautions fewest correlation rounding "
        "cancels is_bounded",
    ),
    # The integrand
    "signature": (
        Signature,
        "shape is_complex by_column is_noisy constant layout epsilon rounds_points is_compiled tensor stretches "
        "state_floor",
    ),
    "stretch": (Stretch, "axis low high"),
    "remote nans": (RemoteNans, "count chance where"),
    "failures": (Failures, "count first volume squares total"),
    # Evaluated points, and modes
    "evaluated points": (EvaluatedPoints, "u log_size values log_density log_terms weights derived raw"),
    "derived values": (Derived, "names values"),
    "population": (Population, "z log_size unit derived"),
    "evaluations": (Evaluations, "u log_size values held_out"),
    "store": (Store, "points source log_density log_copies sources n_drawn"),
    "mode": (Mode, "z height frame converged n_found"),
    # Estimates under way
    "draws": (RunningMean, "moments tail"),
    "round": (StratifiedRound, "lower width counts moments tail variance_factor=caution"),
    "replicates": (Replicates, "design randomisation=stream moments tail estimate=last"),
    "blocks": (Blocks, "moments tail width"),
    "design": (Design, "sampler surrogate sequence"),
    "random words": (Stream, "seed spawn_key=path"),
    "partition": (Partition, "lower width axis child depth"),
    # Samplers
    "uniform": (Uniform, "dim periodise"),
    "boxes": (RegionSampler, "lower width probability"),
    "leaves": (LeafSampler, "lower width probability partition log_heights"),
    "axis map": (AxisMap, "knots density cdf levels"),
    "gaussians": (Gaussians, "share mean axes spread rest"),
    "gaussian mixture": (Mixture, "gaussians widen wide_share uniform_share"),
    "affine map": (Affine, "mean frame bend"),
    "radial map": (Radial, "centre frame profile"),
    "rotated map": (Rotated, "direction=directions first"),
    "triangular map": (Triangular, "order centre unit trends scales shapes"),
    "flow": (Flow, "centre root order unit whitening bend radius"),
    "bend": (Bend, "terms trends log_scales offsets reach knots"),
    "flow mixture": (FlowMixture, "flows shares cut"),
    "blend": (Blend, "parts probability"),
    "learned": (Learned, "dim fits shares losers n_cold u log_size log_volume"),
    # Surrogates and control variates
    "piecewise polynomial": (Patches, "partition row coefficients order integral bias"),
    "tensor train": (TensorTrain, "warped edges cores integral bias"),
    "sparse grid": (GridRule, "integral bias error n_nodes polynomial"),
    "gaussian process": (GaussianProcess, "normal rates detail centres weights mean mean_error"),
    "sparse polynomial": (SparsePolynomial, "normal axes factors coefficients mean"),
    "network": (Network, "directions offsets slopes heights mean"),
    "exponential": (Exponential, "inner scale offset top mean mean_error"),
    "control": (Control, "regression scale is_complex"),
    # Proved rules
    "tolerance": (Target, "rtol atol delta zero horizon"),
    "gbas": (Gbas, "tolerance=target n_draws n_hits estimate"),
    "dklr": (Dklr, "tolerance=target n_draws rough n_pairs n_final left total unpaired estimate"),
    "hoeffding": (Hoeffding, "tolerance=target n_draws total n_looks half_width"),
    "bernstein": (Bernstein, "tolerance=target n_draws total squares=misses stake staked penalty met"),
    "betting": (Betting, "tolerance=target n_draws reserve mean squares n_pilot claims log_wealth"),
}
_KIND_OF = {record: kind for kind, (record, _) in KINDS.items()}


def keys(kind: str) -> dict[str, str]:
    """The field that each key of this kind stands for."""
    return {word.split("=")[0]: word.split("=")[-1] for word in KINDS[kind][1].split()}


def encode(layer: dict[str, Any], arrays: ArrayWriter) -> str:
    def plain(value: Any) -> Any:
        if isinstance(value, np.generic):
            value = value.item()
        # Strict JSON has no complex or infinite numbers, so they go as arrays without axes.
        if isinstance(value, np.ndarray | complex) or (isinstance(value, float) and not math.isfinite(value)):
            return {"kind": "array"} | arrays.put(np.asarray(value))
        if isinstance(value, dict):
            return {key: plain(item) for key, item in value.items()}
        if isinstance(value, list | tuple | deque):
            return [plain(item) for item in value]
        if kind := _KIND_OF.get(type(value)):
            return {"kind": kind} | {key: plain(getattr(value, field)) for key, field in keys(kind).items()}
        if isinstance(value, Stored):
            raise TypeError(f"{type(value).__name__} cannot be stored: give it a kind in distmc.checkpoints.portable")
        return value

    return json.dumps(plain(layer), separators=(",", ":"), allow_nan=False)


def parse(text: str, numbers: bytes) -> dict[str, Any]:
    """The layer as dicts, lists and arrays."""

    def unpack(node: dict[str, Any]) -> Any:
        if node.get("kind") != "array":
            return node
        array = read_array(numbers, node["dtype"], node["shape"], node["axes"], node["offset"])
        return array if array.ndim else array.item()

    return json.loads(text, object_hook=unpack)


def build(node: Any) -> Any:
    """Turn each object that has a kind into today's record for it. A key that it lacks takes its default."""
    if isinstance(node, list):
        return [build(item) for item in node]
    if not isinstance(node, dict):
        return node
    if not isinstance(node.get("kind"), str):  # An output may have that name.
        return {key: build(item) for key, item in node.items()}
    record = KINDS[node["kind"]][0]
    given = {field: build(node[key]) for key, field in keys(node["kind"]).items() if key in node}
    tuples = [field.name for field in fields(record) if str(field.type).startswith("tuple")]
    return record(**given | {name: tuple(given[name]) for name in tuples if given.get(name) is not None})
