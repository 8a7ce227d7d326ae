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

from distmc.adapt.bfgs import Climb
from distmc.batches.draws import Ends, RunningMean
from distmc.batches.nodes import BoxNodes, SplicedPoints, Stencils
from distmc.batches.replicates import Design, Replicates, Samples
from distmc.batches.rounds import StratifiedRound
from distmc.batches.strata import RecentSamples
from distmc.checkpoints.arrays import ArrayWriter, read_array
from distmc.methods.auto.blocks import Blocks
from distmc.methods.auto.building import Building
from distmc.methods.auto.candidates.base import Aim
from distmc.methods.auto.candidates.panels import Panels
from distmc.methods.auto.candidates.piecewise import PiecewiseBuilder
from distmc.methods.auto.candidates.rotation import ActiveSubspace
from distmc.methods.auto.candidates.tensor_train import TensorTrainBuilder
from distmc.methods.auto.controls import Control
from distmc.methods.auto.estimating import Estimating
from distmc.methods.auto.estimator import Estimator
from distmc.methods.auto.exploring import Exploring
from distmc.methods.auto.forecasts import Forecast
from distmc.methods.auto.knowledge import Round
from distmc.methods.auto.learning import Learning
from distmc.methods.auto.store import Evaluations, Store
from distmc.methods.auto.training import Training
from distmc.methods.auto.warming import Warming
from distmc.methods.chains.genealogy import Genealogy
from distmc.methods.chains.kernels import ProposalFitter, Tuning, Walk
from distmc.methods.chains.nested import NestedPass
from distmc.methods.chains.population import Population
from distmc.methods.chains.tempering import TemperingPass
from distmc.methods.chains.tpa import Ladder, LadderPass, TpaPass, TpaRuns
from distmc.methods.evidence.chains import Chains, Trial
from distmc.methods.evidence.lessons import Lesson
from distmc.methods.evidence.requests import Request
from distmc.methods.evidence.sampling import Mark, Sampling, Walking
from distmc.methods.evidence.search import Search
from distmc.methods.evidence.tally import Tally
from distmc.methods.proved.trials import Trials
from distmc.methods.rare.archive import Archive, MarginRound
from distmc.methods.rare.climbers import Climber
from distmc.methods.rare.failing import FailedPart
from distmc.methods.rare.scouting import Leads
from distmc.problem.signature import Signature
from distmc.problem.stretch import Stretch
from distmc.regions.partition import Partition
from distmc.samplers.affine import Affine, Widened
from distmc.samplers.axis_map import AxisMap, Composed
from distmc.samplers.base import Bins, Blend, Periodic, RegionSampler, Uniform
from distmc.samplers.flows.flow import Bend, Flow
from distmc.samplers.flows.mixture import FlowMixture
from distmc.samplers.learned import Learned
from distmc.samplers.mixture import Gaussians, Mixture
from distmc.samplers.radial import Radial
from distmc.samplers.rotated import Rotated
from distmc.samplers.shifted import Shift, ShiftMixture
from distmc.samplers.triangular import Triangular
from distmc.sequences.streams import Stream
from distmc.statistics.derived import Derived
from distmc.statistics.failures import Failures
from distmc.statistics.highest import HighestPoint
from distmc.statistics.moments import Moments
from distmc.statistics.posterior import Posterior
from distmc.statistics.remote_nans import RemoteNans
from distmc.statistics.scaled import Scaled
from distmc.statistics.scores import Filled, Reservoir
from distmc.statistics.tail import Tail
from distmc.statistics.values import KnownValues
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
from distmc.surrogates.sparse_polynomial import SparsePolynomial
from distmc.surrogates.spline import Spline
from distmc.surrogates.tensor_train import TensorTrain

_PASS = (
    "size cost n_drawn n_zeros on_support=draws log_scale log_floor zero_level=floor log_support support_variance "
    "walks fits=fitters tunings movement movements most_steps estimate posterior finished"
)
_FIT = "name n_evals=spent limit aim n_awaited=waiting values=arrived exhausted"
_ESTIMATOR = (
    "key name design randomisation=stream raw n_before trainable asked stages stores values control_name controls "
    "corrected n_fitted unstored extremes"
)
_TEMPERING = f"{_PASS} for_estimate ratio ladder rung log_z variance proposals=kernels log_peak genealogy"

# For each kind: its class, and its keys. A key is followed by `=field` if the field has another name.
KINDS: dict[str, tuple[type, str]] = {
    "scaled": (Scaled, "data exponent"),
    "moments": (Moments, "count mean squares=m2 exponent"),
    "tail": (Tail, "count top products filled reservoir"),
    "filled": (Filled, "first second"),
    "reservoir": (Reservoir, "size u terms totals"),
    "estimate": (
        Estimate,
        "value standard_error exponent dof stage tail bias bounds verdict doubts cautions fewest correlation rounding "
        "cancels",
    ),
    "signature": (
        Signature,
        "shape is_complex by_column is_noisy constant layout epsilon rounds_points is_compiled tensor stretches "
        "state_floor",
    ),
    "remote nans": (RemoteNans, "count chance where"),
    "stretch": (Stretch, "axis low high"),
    "known values": (KnownValues, "u values=raw call"),
    "highest point": (HighestPoint, "u log_size"),
    "failures": (Failures, "count first volume squares total"),
    # Estimates under way
    "draws": (RunningMean, "moments tail"),
    "round": (StratifiedRound, "lower width counts moments tail variance_factor=caution"),
    "replicates": (Replicates, "design randomisation=stream moments tail estimate=last"),
    "design": (Design, "sampler surrogate sequence"),
    "random words": (Stream, "seed spawn_key=path"),
    # Regions and points
    "partition": (Partition, "lower width axis child depth"),
    "points in regions": (RecentSamples, "u values node"),
    "points": (Samples, "u log_size"),
    "weighted points": (Posterior, "u weights=w log_l derived"),
    "derived values": (Derived, "names values"),
    # Samplers and surrogates
    "uniform": (Uniform, "dim"),
    "periodic": (Periodic, "dim smooth"),
    "bins": (Bins, "dim axis probability"),
    "boxes": (RegionSampler, "lower width probability"),
    "axis map": (AxisMap, "knots density cdf"),
    "gaussians": (Gaussians, "share mean axes spread"),
    "gaussian mixture": (Mixture, "gaussians probability widen"),
    "radial map": (Radial, "centre frame profile"),
    "rotated map": (Rotated, "direction=directions first"),
    "affine map": (Affine, "mean frame bend"),
    "wider tails": (Widened, "dim spread"),
    "composed map": (Composed, "inner outer"),
    "flow": (Flow, "centre root order unit whitening bend radius"),
    "bend": (Bend, "terms trends log_scales offsets reach knots"),
    "flow mixture": (FlowMixture, "flows shares cut"),
    "leaves": (LeafSampler, "lower width probability partition log_heights"),
    "triangular map": (Triangular, "order centre unit trends scales shapes"),
    "blend": (Blend, "parts probability"),
    "piecewise polynomial": (Patches, "partition row coefficients order integral bias"),
    "tensor train": (TensorTrain, "warped edges cores integral bias"),
    "gaussian process": (GaussianProcess, "normal rates detail centres weights mean mean_error"),
    "sparse polynomial": (SparsePolynomial, "normal axes factors coefficients mean"),
    "network": (Network, "directions offsets slopes heights mean"),
    "exponential": (Exponential, "inner scale offset top mean mean_error"),
    "control": (Control, "regression scale is_complex"),
    # The stages of `auto`
    "evaluations": (Evaluations, "u log_size values held_out"),
    "store": (Store, "points source log_density log_copies sources n_drawn"),
    "blocks": (Blocks, "moments tail width"),
    "long replicates": (Estimator, _ESTIMATOR),
    "pilot round": (Round, "estimate size n_before"),
    "forecast": (Forecast, "deviation rate floor rare"),
    "exploration": (Exploring, "head_start uniform wide hinted heads climbs n_ascents"),
    "warm start": (Warming, "exploring learned round heads"),
    "learned": (Learned, "dim fits shares losers n_cold u log_size log_volume"),
    "learning": (Learning, "training building running tried size n_searches trailing"),
    "training": (Training, "deviations shares strikes progress anchors n_fitted n_recent settled"),
    "building": (Building, "active cycles"),
    "estimation": (
        Estimating,
        "estimator forecasts learning_evals first settled rival surprised budget need forecast rounds trailing "
        "has_fitted",
    ),
    # Surrogates under construction
    "cross approximation": (
        TensorTrainBuilder,
        f"{_FIT} stage anchors matrices pivots residual lines panels train=product has_built",
    ),
    "piecewise fit": (
        PiecewiseBuilder,
        f"{_FIT} order partition boxes coefficients roughness singular exponent new_boxes=asked rough n_steps "
        "before design=fitted",
    ),
    "active subspace": (ActiveSubspace, f"{_FIT} gradients across map=fitted"),
    "aim": (Aim, "precision anchors sampler useful worth"),
    "stencils": (Stencils, "surrogate=tag u moved"),
    "panels": (Panels, "warped axis lower upper sizes"),
    "nodes in boxes": (BoxNodes, "surrogate=tag lower width pattern"),
    "spliced points": (SplicedPoints, "surrogate=tag anchors left right axis at"),
    # Rare events
    "shift": (Shift, "mean axes spreads rest"),
    "shift mixture": (ShiftMixture, "parts probability"),
    "climber": (Climber, "shift log_mass arrived settled n_idle"),
    "margins": (MarginRound, "mixture z margins"),
    "archive": (Archive, "rounds"),
    "leads": (Leads, "z margins directions visited"),
    "failed part": (FailedPart, "z mixtures counts"),
    # Evidence
    "peak search": (
        Search,
        "climbs peaks n_waves n_quiet log_found log_surveyed n_evals=spent deadline n_followed n_hinted "
        "origins axes n_asked",
    ),
    "climb": (
        Climb,
        "z height frame origin phase slope move log_mass n_idle arrived has_hessian is_concave n_found is_new",
    ),
    "request": (Request, "purpose z cut values=arrived"),
    "importance sampling": (Sampling, "proposal chains tally earlier lessons marks log_ratio walking"),
    "tally": (Tally, "moments tail samples states"),
    "lesson": (Lesson, "z log_l weights=w log_z inefficiency"),
    "mark": (Mark, "log_z noise inefficiency"),
    "round and walk": (Walking, "z log_l log_w n_steps n_left states"),
    "posterior chains": (Chains, "z log_l steps log_z movement trial"),
    "trial": (Trial, "moves log_odds log_ratios lengths"),
    # Proofs
    "tolerance": (Target, "rtol atol delta zero horizon"),
    "gbas": (Gbas, "tolerance=target n_draws n_hits estimate"),
    "dklr": (Dklr, "tolerance=target n_draws rough n_pairs n_final left total unpaired estimate"),
    "hoeffding": (Hoeffding, "tolerance=target n_draws total n_looks half_width"),
    "bernstein": (Bernstein, "tolerance=target n_draws total squares=misses stake staked penalty met"),
    "betting": (Betting, "tolerance=target n_draws reserve mean squares n_pilot claims log_wealth"),
    "ends": (Ends, "low high exponent"),
    "spline": (Spline, "coefficients"),
    "proof trials": (Trials, "u values n_wanted cells nodes control residuals variances is_building"),
    # Chains
    "population": (Population, "z log_size unit derived"),
    "walk": (
        Walk,
        "chains beta floor proposals which tuning keeps_path path n_steps movement first trial log_q hopping",
    ),
    "tuning": (Tuning, "step hop_rate"),
    "fit": (ProposalFitter, "gaussian=single"),
    "genealogy": (Genealogy, "family error"),
    "tempering pass": (TemperingPass, _TEMPERING),
    "nested pass": (NestedPass, f"{_PASS} survivors log_mass dead levels rank_scores"),
    "tpa pass": (TpaPass, "size cost estimate posterior finished stage"),
    "tpa survey": (LadderPass, f"{_TEMPERING} populations"),
    "tpa runs": (TpaRuns, f"{_PASS} survey beta counts n_levels"),
    "ladder": (Ladder, "powers populations proposals=kernels log_peak variance"),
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
