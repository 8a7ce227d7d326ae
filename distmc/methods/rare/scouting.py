"""Looking for regions that the descent leads away from, with points whose tails are far wider than the inputs'.

A half-space at distance β holds a share Φ(-β / s) of points with spread s, whatever the dimension. So a few hundred hit
every such region that matters. A hit that no known region explains is a lead, and g's gradient there shows the way.
"""

from dataclasses import dataclass, field

import numpy as np

from distmc.batches.margins import REACH
from distmc.batches.plan import ceil_pow2
from distmc.methods.rare.fitting import denoised
from distmc.problem.limit_state import FAR
from distmc.samplers.base import NORMAL_STEP, normal
from distmc.sequences import quasirandom
from distmc.sequences.streams import Stream
from distmc.stored import Array, Ints, Stored

SPREADS = 0.45, 0.85  # Times the distance of the regions that are known.
BLIND_SPREADS = 1.3, 4.5  # While there is none.
EXPLAINED = 0.85  # Of a region's distance, that a hit must reach along its direction.
NEW_PLACE = 2.0  # A distance from every place where a climber is, or has been.
FEW_DIMENSIONS, NEARBY = 8, 2.0  # In so few, a hit is itself a good start if it lies so little further out.
TRIAL_OFFSETS = -1.0, 0.3, 1.6  # From the known distance. A half-space beyond the last has under 1% of the probability.
MOST_LEADS, MOST_HOLLOWS = 256, 4
NEAR_SCOUTS, NEAR_SPREADS, FEWEST_NEAR_DIM, MOST_NEAR_DIM = 192, (1, 1.6), 4, 32
MOST_DIPS, DEEP, POINTS_A_TERM, REWEIGHTINGS = 4, 6, 4, 6  # The second is in median misses.
NEWTON_STEPS = np.array([1.15, 1.5, 2])  # From a dip: just into a cone, and to the bottom of a bowl.
MOST_COMPARED = 1024  # Their distances take the square of this.


def scouts(stream: Stream, dim: int, n: int, distance: float | None) -> Array:
    v = quasirandom.draw("sobol", stream, range(1), dim + 1, 0, ceil_pow2(n))[:n]
    low, high = BLIND_SPREADS if distance is None else np.maximum(np.array(SPREADS) * distance, 1)
    return (normal(v[:, :-1]) * (low + (high - low) * v[:, -1:])).clip(
        -REACH + 2 * NORMAL_STEP, REACH - 2 * NORMAL_STEP
    )


def near_scouts(stream: Stream, dim: int) -> Array:
    """Points hardly wider than the inputs. In more than a few dimensions they come nearest to a pocket."""
    v = stream.uniform(NEAR_SCOUTS * (FEWEST_NEAR_DIM <= dim <= MOST_NEAR_DIM), dim + 1)
    return normal(v[:, :-1]) * np.interp(v[:, -1:], (0, 1), NEAR_SPREADS)


def dips(z: Array, margins: Array) -> Ints:
    """The rows of scouts that missed, but lie far below the others' trend: there another way of failing leads."""
    rows = np.flatnonzero(np.abs(margins) < FAR)
    z, margins, dim = z[rows], margins[rows], z.shape[1]
    if dim > MOST_NEAR_DIM or len(rows) < POINTS_A_TERM * (2 * dim + 1) or not np.ptp(margins):
        return rows[:0]
    design, trust = np.column_stack([np.ones(len(z)), z, z * z]), np.ones(len(z))
    for _ in range(REWEIGHTINGS):  # Least absolute deviations, so that the trend is that of the commonest branch.
        misses = margins - design @ np.linalg.lstsq(design * trust[:, None], margins * trust)[0]
        usual = np.median(np.abs(misses)) + 1e-6 * np.ptp(margins)
        trust = (np.abs(misses) + usual) ** -0.5
    deep = np.flatnonzero((misses < -DEEP * usual) & (margins >= 0))
    return rows[deep[np.argsort(margins[deep], kind="stable")[:MOST_DIPS]]]


def hollows(z: Array, margins: Array, distance: float) -> list[Array]:
    """Scouts that missed, but are far from any with a lower margin: a small pocket of the event may lie nearby."""
    if z.shape[1] > FEW_DIMENSIONS:
        return []
    z, margins = z[:MOST_COMPARED], margins[:MOST_COMPARED]
    squares = (z * z).sum(axis=1)
    gaps = np.sqrt(np.maximum(squares + squares[:, None] - 2 * z @ z.T, 0))
    lower = np.where(margins < margins[:, None], gaps, np.inf).min(axis=1)
    higher = np.where(margins > margins[:, None], gaps, np.inf).min(axis=1)
    lonely = (lower > np.maximum(NEW_PLACE, 2 * higher)) & (margins >= 0) & (squares < (distance + NEARBY) ** 2)
    return list(z[lonely][np.argsort(-lower[lonely], kind="stable")[:MOST_HOLLOWS]])


@dataclass
class Leads(Stored):
    """Hits and dips that have yet to be followed up, the nearest first."""

    z: Array
    margins: Array
    directions: (
        Array  # Of the first ones, once their gradients are known: towards a hit's region, or a dip's Newton step.
    )
    visited: list[Array] = field(default_factory=list)  # Where leads have started climbers.

    def add(self, z: Array, margins: Array, with_dips: bool = False) -> None:
        rows = np.append(np.flatnonzero(margins < 0), dips(z, margins)[: MOST_DIPS * with_dips])
        z, margins = np.vstack([self.z, z[rows]]), np.append(self.margins, margins[rows])
        order = np.argsort((z * z).sum(axis=1), kind="stable")[:MOST_LEADS]
        self.z, self.margins = z[order], margins[order]

    def drop(self, rows: Array) -> None:
        self.z, self.margins = self.z[~rows], self.margins[~rows]

    def drop_explained(self, places: list[Array], distance: float) -> None:
        self.drop(_is_explained(self.z, places, distance))

    def stencils(self, count: int) -> Array:
        """For the gradients at the first leads."""
        return (self.z[:count, None] + NORMAL_STEP * np.eye(self.z.shape[1])).reshape(-1, self.z.shape[1])

    def aim(self, moved: Array) -> None:
        """Find each first lead's direction, given the margins at the stencils."""
        dim = self.z.shape[1]
        slopes = (moved.reshape(-1, dim) - self.margins[: len(moved) // dim, None]) / NORMAL_STEP
        self.directions = np.array([self._direction(*each) for each in zip(self.z, self.margins, slopes, strict=False)])

    def _direction(self, z: Array, margin: float, slope: Array) -> Array:
        if margin >= 0:
            return -margin * slope / (slope @ slope) if 1e-100 < np.abs(slope).max() < FAR else 0 * z
        if not 0 < np.abs(slope).max() < FAR:  # On a plateau only the mean of many hits gives one.
            alike = self.z[self.z @ z > 0]
            slope = -z if len(z) <= FEW_DIMENSIONS else -denoised(alike.mean(axis=0), float((z @ z) / alike.size))
        return -slope / max(float(np.linalg.norm(slope)), 1e-300)

    def trials(self, distance: float | None) -> Array:
        """Points along each direction, as far out as a region that matters could begin; and along each step."""
        count, radii = len(self.directions), _radii(distance)
        places = self.directions[:, None] * radii[:, None]
        if (is_dip := self.margins[:count] >= 0).any():
            steps = self.directions[is_dip, None] * np.resize(NEWTON_STEPS, len(radii))[:, None]
            places[is_dip] = (self.z[:count][is_dip, None] + steps).clip(-REACH, REACH)
        return places.reshape(-1, self.z.shape[1])

    def follow(self, margins: Array, known: list[Array], distance: float | None) -> list[Array]:
        """Where to start new climbers, given the margins at the trials."""
        radii, dim = _radii(distance), self.z.shape[1]
        starts: list[Array] = []
        trials, all_hits = self.trials(distance).reshape(-1, len(radii), dim), margins.reshape(-1, len(radii)) < 0
        reach = (distance or 0) + NEARBY + (min(dim, FEW_DIMENSIONS) - 2) / 2
        for z, margin, direction, tried, hits in zip(
            self.z, self.margins, self.directions, trials, all_hits, strict=False
        ):
            places = list(tried[hits][:1])
            if margin >= 0:
                places = [p for p in places if np.linalg.norm(p) < reach and not _is_explained(p, known, distance or 0)]
            elif dim <= FEW_DIMENSIONS and np.linalg.norm(z) < reach:
                places.append(z)
            elif distance is None:
                places.append(direction * float(direction @ z))
            seen = [*known, *self.visited]
            new = [place for place in places if all(np.linalg.norm(place - other) > NEW_PLACE for other in seen)]
            starts, self.visited = starts + new[:1], self.visited + new[:1]
        self.drop(np.arange(len(self.z)) < len(self.directions))
        self.drop_explained(starts, 0)
        self.directions = self.directions[:0]
        return starts


def _is_explained(z: Array, places: list[Array], distance: float) -> Array:
    explained = np.zeros(z.shape[:-1], bool)
    for place in places:
        length = np.linalg.norm(place)
        explained |= z @ place > EXPLAINED * length * max(length, distance)
    return explained


def _radii(distance: float | None) -> Array:
    return np.arange(2, REACH) if distance is None else distance + np.array(TRIAL_OFFSETS)
