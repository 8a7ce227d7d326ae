"""Which points of a first sample deserve a local search for a peak.

Preuss's nearest-better clustering finds the best point of each broad basin. A narrow peak's basin may hold just
one point, and a low one, so that is found as an outlier from a regression instead.
"""

import numpy as np
from scipy import special

from distmc.stored import Array, Ints

MOST_PAIRED_DIM = 12  # Beyond it the trend has no products of two variables.
POINTS_A_TERM = 4  # The fewest that a trend is fitted to.


def nearest_better(points: Array) -> tuple[Ints, Array]:
    """For points (d, n) from the best down: the index of each one's nearest better point, and the squared distance.

    The first has none, so its distance is infinite. A long distance marks the best point of a basin.
    """
    norms = (points * points).sum(axis=0)
    squares = norms + norms[:, None] - 2 * points.T @ points
    squares[np.triu_indices(len(norms))] = np.inf
    return squares.argmin(axis=1), squares.min(axis=1)


def trend_residuals(z: Array, targets: Array) -> Array | None:
    """What is left of each row of `targets` (k, n) after a least-squares fit at the normal quantiles z (d, n).

    The trend is a quadratic in the cube's coordinates plus one in z, so it follows a normal peak exactly, in a box or
    under a normal prior. Returns None if the points are too few for its terms.
    """
    dim, n = z.shape
    u = 2 * special.ndtr(z) - 1
    first, second = np.triu_indices(dim) if dim <= MOST_PAIRED_DIM else (np.arange(dim),) * 2
    design = np.concatenate([np.ones((1, n)), u, z, u[first] * u[second], z[first] * z[second]])
    if n < POINTS_A_TERM * len(design):
        return None
    gram = design @ design.T
    return targets - np.linalg.solve(gram + 1e-10 * np.diag(gram.diagonal()), design @ targets.T).T @ design
