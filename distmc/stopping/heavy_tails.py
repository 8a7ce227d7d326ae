"""The allowance that every estimate makes for a heavy tail.

Most samples lack the rare large terms of a heavy-tailed sum, so both their mean and their spread come out too low.
Under a Pareto tail of index ξ, what lies beyond the largest term seen is worth about 1 / (1 - ξ) such terms. The
allowance has that shape, and starts from zero at the index where the sample variance stops being reliable.
"""

import numpy as np

from distmc.statistics.tail import Tail
from distmc.stored import Array

LIGHT = 0.25  # Below this index the fourth moment exists, so the spread can be trusted.
HEAVY = 0.55  # Clearly above 1/2, where the variance is infinite.
UNUSABLE = 0.7  # A mean converges too slowly to trust (Vehtari and others, "Pareto smoothed importance sampling").
MOST_TERMS = 3  # The rule of three: at 95%, a part that no point has met holds no more points' worth than this.


def unseen_terms(tail: Tail) -> Array:
    """For each output, how many more terms as large as its largest the sum may lack: from 0 to `MOST_TERMS`."""
    return terms_beyond(tail.index())


def terms_beyond(index: Array) -> Array:
    """The same, from the tail's index."""
    return np.asarray(MOST_TERMS * _excess(np.clip(index, LIGHT, UNUSABLE)) / _excess(UNUSABLE))


def _excess(index: Array | float) -> Array | float:
    return 1 / (1 - index) - 1 / (1 - LIGHT)


def allowance(terms: Tail, exponent: Array) -> Array:
    """The bias to allow in a sum with these largest terms, for each output, in units of 2**exponent.

    For a mean, pass the values' tail times one over their count.
    """
    return unseen_terms(terms) * terms.top.at(exponent)[0]
