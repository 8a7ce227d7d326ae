"""The cross-entropy method (Rubinstein, 1999), with a level for each component, so that each finds its own region.

A climber moves to the points that it owns whose margins are lowest, weighted by their probability. It has arrived when
enough of them are hits. If they lie in two heaps it splits, and it is dropped once what lies below its level is
negligible.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from distmc.methods.rare import fitting
from distmc.methods.rare.archive import Cloud
from distmc.samplers.shifted import Shift, ShiftMixture
from distmc.statistics.weights import effective_size, log_sum, normalised, temper_weights
from distmc.stored import Array, Stored

ELITE_SHARE, FEWEST_ELITES = 0.12, 8
SETTLED_POINTS, SETTLED_POINTS_AN_AXIS, MOST_SETTLED_POINTS = 12, 2, 36  # Effective hits, for a climber to rest.
CLIMBING_SPREAD = 1.4  # Along its axes: it takes longer steps than the inputs' own spread would.
CLIMBING_SHARES, ARRIVED_SHARES = (0.15, 0.25, 0.6), (0.45, 0.35, 0.2)  # Of its parts, from the narrowest on.
THIN = 0.1  # A spread that the edge of a half-space does not give.
LOG_REACH = -6  # Of a climber's density over the rounds'. Beyond it a point is not its business.
TWO_HEAPS = 1.9  # A variance along one direction. One convex region has less than 1.
SHELL_DIM = 4  # Up to it, a few climbers can share a shell.
SAME_PLACE = 1.0  # A distance between means.
MOST_CLIMBERS = 96  # Each costs time at every point.
PROGRESS, LEAP = 0.2, 1.5  # The change in ln of its probability that counts: on the way, and once it has arrived.
PATIENCE = 4  # Rounds without progress.


@dataclass(frozen=True)
class Climber(Stored):
    shift: Shift
    log_mass: float = 0.0  # ln of the probability of what it owns below its level.
    arrived: bool = False
    settled: bool = False  # Whether its hits cover its region, and not just the way there.
    n_idle: int = 0  # Rounds without progress.

    @property
    def is_busy(self) -> bool:
        return not self.settled and self.n_idle < PATIENCE

    def parts(self, share: float) -> list[tuple[Shift, float]]:
        """Itself, a wide twin that bounds the weights, and one between them, since a region's tails are exponential."""
        # Where long steps have gained nothing, the way leads inwards, to a thin band or a small pocket.
        is_near = self.arrived or self.n_idle > 0 or self.shift.spreads.min(initial=1) < THIN
        spread, shares = (1.0, ARRIVED_SHARES) if is_near else (CLIMBING_SPREAD, CLIMBING_SHARES)
        wide = self.shift.at_least(spread)
        between = replace(self.shift, spreads=np.sqrt(self.shift.spreads * wide.spreads))
        return [(shift, share * part) for shift, part in zip((self.shift, between, wide), shares, strict=True)]


def mixture(climbers: list[Climber], shares: Array) -> ShiftMixture:
    return ShiftMixture.of([part for c, share in zip(climbers, shares, strict=True) for part in c.parts(share)])


def log_found(climbers: list[Climber]) -> float:
    """ln of the event's probability, as far as it has been reached."""
    return float(log_sum(np.array([-math.inf, *(c.log_mass for c in climbers if c.arrived)])))


def step(climbers: list[Climber], cloud: Cloud, moving: list[bool]) -> list[Climber]:
    """Refit those that are `moving`, each to its share of the points."""
    logs = np.array([mixture([climber], np.ones(1)).log_ratio(cloud.z) for climber in climbers])
    shares = np.exp(logs - log_sum(logs)) * (logs - cloud.log_density + np.log(len(cloud.z)) > LOG_REACH)
    stepped: list[Climber] = []
    for k, (climber, own) in enumerate(zip(climbers, shares, strict=True)):
        room = MOST_CLIMBERS - len(stepped) - (len(climbers) - k)
        stepped += _step(climber, cloud, own, room) if moving[k] else [climber]
    return _merged(stepped)


def _elites(cloud: Cloud, own: Array) -> tuple[Array, bool]:
    """Which points lie below its level, and whether that is the threshold. On a plateau only lower points count."""
    recent = np.sort(cloud.margins[cloud.is_new & (own >= min(0.5, own[cloud.is_new].max())) & (own > 0)])
    if not len(recent):
        return np.zeros(len(own), bool), False
    rank = min(max(int(ELITE_SHARE * len(recent)), FEWEST_ELITES), len(recent) - 1)
    level = max(recent[rank], 0)
    below = (cloud.margins < level) & (own > 0.01)
    if level and below.sum() < FEWEST_ELITES and level < recent[-1] and recent[len(recent) // 2] > level:
        below = (cloud.margins <= level) & (own > 0.01)
    return below, bool(below.any() and cloud.margins[below].max() < 0)


def _step(climber: Climber, cloud: Cloud, own: Array, room: int) -> list[Climber]:
    below, arrived = _elites(cloud, own)
    hits = (cloud.margins < 0) & (own > 0.01)
    # A region that it cannot fill with points still counts, with the hits that it does get.
    if not arrived and hits.any() and (climber.arrived or climber.n_idle + 1 >= PATIENCE):
        if hits.sum() < FEWEST_ELITES:
            log_mass = float(log_sum(cloud.log_w[hits] + np.log(own[hits])))
            return [replace(climber, log_mass=log_mass, arrived=True, n_idle=(climber.n_idle + 1) * climber.arrived)]
        below, arrived = hits, True
    if not below.any():
        return [replace(climber, n_idle=climber.n_idle + 1)]
    z, log_w, dim = cloud.z[below], cloud.log_w[below] + np.log(own[below]), cloud.z.shape[1]
    wanted = min(SETTLED_POINTS + SETTLED_POINTS_AN_AXIS * dim, MOST_SETTLED_POINTS)
    heaps = _heaps(z, temper_weights(log_w, wanted)[0], room)
    near = own > 0.5
    slope = fitting.descent(cloud.z[near], cloud.margins[near]) if len(heaps) == 1 and near.any() else None
    children = []
    for rows in heaps:
        w = temper_weights(log_w[rows], wanted / 2)[0]
        log_mass = float(log_sum(log_w[rows]))
        shift = fitting.fit(z[rows], w, climber.shift.mean * (len(heaps) == 1), slope)
        settled = arrived and (
            climber.settled or (climber.arrived and effective_size(normalised(log_w[rows])) > wanted)
        )
        # On the way its probability falls. From a far hit it rises.
        moved = log_mass - climber.log_mass > LEAP if climber.arrived else climber.log_mass - log_mass > PROGRESS
        idle = 0 if moved or (arrived and not climber.arrived) else climber.n_idle + 1
        children.append(Climber(shift, log_mass, arrived, settled and (len(heaps) == 1 or climber.settled), idle))
    return children


def _heaps(z: Array, w: Array, room: int) -> list[Array]:
    """The rows of separate heaps: cut across the widest direction, for as long as that is wider than noise."""
    heaps = [np.arange(len(z))]
    whole: list[Array] = []
    while heaps:
        rows = heaps.pop(0)
        share = w[rows] / max(w[rows].sum(), 1e-300)
        centred = z[rows] - share @ z[rows]
        if len(rows) >= FEWEST_ELITES and len(heaps) + len(whole) < room:
            _, sizes, axes = np.linalg.svd(centred * np.sqrt(share)[:, None], full_matrices=False)
            side = centred @ axes[0] > 0
            # If many directions are as wide, the points lie on a shell, which one wide law covers better.
            others = (sizes[1:] ** 2).sum() / (z.shape[1] - 1) if z.shape[1] > SHELL_DIM else 1
            edge = fitting.noise_edge(z.shape[1] - 1, share) * max(others, 1)
            if sizes[0] ** 2 > max(TWO_HEAPS, edge) and min(side.sum(), (~side).sum()) >= 3:
                heaps += [rows[side], rows[~side]]
                continue
        whole.append(rows)
    return whole


def _merged(climbers: list[Climber]) -> list[Climber]:
    """Of climbers in one place, the most advanced is kept, and it gets their points."""
    kept: list[Climber] = []
    for climber in sorted(climbers, key=lambda c: (not c.settled, not c.arrived, -c.log_mass)):
        gaps = [np.linalg.norm(climber.shift.mean - other.shift.mean) for other in kept]
        if not gaps or min(gaps) > SAME_PLACE:
            kept.append(climber)
        elif climber.arrived == (twin := kept[k := int(np.argmin(gaps))]).arrived:
            kept[k] = replace(twin, log_mass=float(np.logaddexp(twin.log_mass, climber.log_mass)))
    return kept
