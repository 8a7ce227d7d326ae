"""A round's draws and its chains' states as one weighted sample of the posterior, and the next proposal from several.

The weights are those of bridge sampling (Meng and Wong, 1996). Unlike importance weights they are bounded, and they
count what only the chains have reached.
"""

import math
from dataclasses import dataclass

import numpy as np

from distmc.methods.evidence.requests import Evaluated
from distmc.samplers.flows import mixture_fit
from distmc.samplers.flows.mixture import FlowMixture
from distmc.statistics.weights import effective_size, resample, temper_weights
from distmc.stored import Array, Stored

KEPT_NUMBERS, FEWEST_KEPT = 2**17, 2**14
UMBRELLA_KEPT = 0.5  # The power of the umbrella that stays in the weights, so that a fit reaches beyond the edge.
# With fewer effective points the weights are flattened: a part of the way, without noise, gains more than all of it.
POINTS_AN_AXIS, MOST_WANTED = 30, 0.4  # The second is of the draws.
LEANING, LOG_LEANED = 0.2, (-1, 5)  # The power of the importance weights in a fit's, and the range that counts.
MEMORY, MOST_REMEMBERED = 0.7, 5  # What a lesson counts for beside the next; and how many do.


@dataclass(frozen=True)
class Lesson(Stored):
    z: Array
    log_l: Array
    w: Array
    log_z: float
    inefficiency: float  # The proposal's draws for one effective sample.

    @staticmethod
    def of(points: Evaluated, log_w: Array, log_umbrella: Array, n_drawn: int, rng: np.random.Generator) -> "Lesson":
        """The first points are the draws, and the rest are states."""
        log_raised, raised = _bridge(log_w + log_umbrella, n_drawn)
        w = raised * np.exp(-log_umbrella)
        log_z = log_raised + math.log(w.sum())
        inefficiency = max(float(w @ np.exp(np.minimum(log_w - log_z, 20)) / w.sum()), 1.0)
        with np.errstate(divide="ignore"):
            log_fitted = np.log(w) + UMBRELLA_KEPT * log_umbrella
        w = temper_weights(log_fitted, min(POINTS_AN_AXIS * len(points.z), MOST_WANTED * n_drawn))[0]
        most = max(KEPT_NUMBERS // len(points.z), FEWEST_KEPT)
        w = np.bincount(resample(w, most, rng), minlength=len(w)) / most if len(w) > most else w / w.sum()
        rows = np.flatnonzero(w > 1e-3 / len(w))
        return Lesson(points.z[:, rows], points.log_l[rows], w[rows], log_z, inefficiency)


def _bridge(log_w: Array, n_drawn: int) -> tuple[float, Array]:
    """ln Z, and weights that sum to 1, for draws and states as one sample of the mixture of their laws."""
    low, high = float(log_w[log_w > -np.inf].min()) - 30, float(log_w.max()) + 30
    while True:
        log_z = (low + high) / 2
        w = 1 / (len(log_w) - n_drawn + n_drawn * np.exp(np.minimum(log_z - log_w, 600)))
        if high - low < 1e-3 + 1e-14 * abs(log_z):
            return log_z, w / w.sum()
        low, high = (log_z, high) if w.sum() > 1 else (low, log_z)


def refit(proposal: FlowMixture, lessons: list[Lesson], rng: np.random.Generator) -> FlowMixture:
    points = Evaluated(np.hstack([each.z for each in lessons]), np.concatenate([each.log_l for each in lessons]))
    w = np.concatenate([each.w * effective_size(each.w) / MEMORY**k for k, each in enumerate(lessons)])
    log_z = lessons[-1].log_z
    w *= np.exp(LEANING * np.clip(points.log_l - proposal.log_ratio(points.z) - log_z, *LOG_LEANED))
    return mixture_fit.refit(proposal, points.z, w / w.sum(), points.heights - log_z, rng)
