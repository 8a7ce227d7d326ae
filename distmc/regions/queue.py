"""The region queue: which regions a round refines."""

import numpy as np

from distmc.stored import Array, Ints


def largest(errors: Array, most: int) -> Ints:
    """The indices of up to `most` regions with a positive error, largest first. Ties go to the older region."""
    waiting = np.flatnonzero(errors > 0)
    return waiting[np.argsort(-errors[waiting], kind="stable")[: max(most, 0)]]
