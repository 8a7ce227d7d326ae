"""Fitting a shifted normal law to a few weighted points, in any dimension. Only what stands out from noise is kept."""

import numpy as np
from scipy import special

from distmc.samplers.shifted import Shift
from distmc.statistics.weights import effective_size
from distmc.stored import Array

MOST_FULL_DIM, POINTS_AN_AXIS = 12, 3  # For a full covariance.
MOST_AXES = 6  # Otherwise.
OUTSTANDING, EDGE_NOISE = 3.5, 1.0  # Standard errors.
NARROWEST, WIDEST = 1e-6, 3.0
NARROWEST_GUESS = 0.02  # From points too few for a full covariance, or for its thinnest direction.
MOST_REGRESSED = 3  # Points for each variable, beyond a few hundred.


def denoised(vector: Array, noise: float) -> Array:
    """Its outstanding entries, and the others shrunk as James and Stein do. `noise` is each one's variance."""
    plain = vector**2 < OUTSTANDING**2 * noise
    kept = 1 - max(plain.sum() - 2, 0) * noise / max(float((vector[plain] ** 2).sum()), 1e-300)
    return np.where(plain, vector * max(kept, 0), vector)


def descent(z: Array, margins: Array) -> tuple[Array, float] | None:
    """The direction in which a regression says that the margins fall, and the variance of each of its entries.

    Where g is nearly linear that takes far fewer points than the mean of the lowest ones does.
    """
    rows = slice(-MOST_REGRESSED * (z.shape[1] + 100), None)
    z, margins = z[rows] - z[rows].mean(axis=0), margins[rows]
    (n, dim), squares = z.shape, (z * z).sum(axis=1)
    if n < dim + 10 or not np.ptp(margins):
        return None
    x = np.column_stack([z, squares - squares.mean()])
    y = np.column_stack([margins / np.abs(margins).max(), _normal_scores(margins)])
    y -= y.mean(axis=0)
    slopes = np.linalg.solve(x.T @ x + 1e-9 * np.eye(dim + 1), x.T @ y)
    lengths = np.maximum(np.linalg.norm(slopes[:dim], axis=0), 1e-100)
    noises = ((y - x @ slopes) ** 2).sum(axis=0) / (n - dim - 2) ** 2 / lengths**2
    best = noises.argmin()
    direction = denoised(-slopes[:dim, best] / lengths[best], noises[best])
    return (direction / np.linalg.norm(direction), float(noises[best])) if direction.any() else None


def _normal_scores(values: Array) -> Array:
    ordered = np.sort(values)
    return special.ndtri((ordered.searchsorted(values) + ordered.searchsorted(values, "right")) / (2 * len(values)))


def fit(z: Array, w: Array, last: Array, slope: tuple[Array, float] | None) -> Shift:
    """To points (n, d) with weights that sum to 1. The mean keeps to the slope or to the `last` one, within noise."""
    dim, size, mean = z.shape[1], effective_size(w), w @ z
    if dim <= MOST_FULL_DIM and size >= POINTS_AN_AXIS * dim:
        variances, axes = np.linalg.eigh(((z - mean).T * w) @ (z - mean))
        return Shift(mean, axes.T, _spreads(variances, dim / size))
    anchor = slope[0] if slope and slope[1] * (mean @ slope[0]) ** 2 < 1 / size else _unit(last)
    mean = (mean @ anchor) * anchor + denoised(mean - (mean @ anchor) * anchor, 1 / size)
    axes = _unit(mean)[None][: int(mean.any())]
    along = (z - mean) @ axes.T
    across, free = (z - mean - along @ axes) * np.sqrt(w)[:, None], dim - len(axes)
    level = float((across**2).sum()) / max(free, 1)
    _, sizes, others = np.linalg.svd(across, full_matrices=False)
    wide = (sizes[:MOST_AXES] ** 2 > noise_edge(free, w) * level) & (free > 1)
    extra = sizes[: len(wide)][wide] ** 2
    level = (level * free - extra.sum()) / max(free - len(extra), 1)
    level = level if free and (level - 1) ** 2 > OUTSTANDING**2 * 2 / free / size else 1.0
    variances = np.concatenate([w @ along**2, np.maximum(extra - level * free / size, level)])
    rest = float(np.clip(level**0.5, NARROWEST_GUESS, WIDEST))
    return Shift(mean, np.vstack([axes, others[: len(wide)][wide]]), _spreads(variances, 1 / size), rest)


def noise_edge(dim: int, w: Array) -> float:
    """The largest eigenvalue that noise gives a covariance (Marchenko and Pastur), if all weigh as the heaviest."""
    return float(1 + (dim * w.max()) ** 0.5 + EDGE_NOISE * effective_size(w) ** -0.5) ** 2


def _spreads(variances: Array, scarcity: float) -> Array:
    return np.sqrt(np.maximum(variances, 0) * (1.2 + 2 * scarcity)).clip(
        NARROWEST if scarcity < 1 / 3 else NARROWEST_GUESS, WIDEST
    )


def _unit(vector: Array) -> Array:
    return vector / max(float(np.linalg.norm(vector)), 1e-300)
