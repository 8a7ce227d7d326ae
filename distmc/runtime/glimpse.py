"""An estimate for a run that is stopped within its first round, from those of its points that have come back."""

from dataclasses import replace

from distmc.batches.batch import PointBatch
from distmc.runtime.state import State
from distmc.samplers.base import Points
from distmc.statistics.moments import summarise
from distmc.statistics.values import Values
from distmc.stopping.estimate import Estimate

EARLY = "the run was stopped within its first round, so this is the plain mean of its first points"


def glimpse(state: State) -> tuple[Estimate, int] | None:
    """And the number of those points. They are the first in order, since the quickest would be a biased sample."""
    if not state.window or not isinstance(batch := state.window[0].batch, PointBatch):
        return None
    parts, n = [], 0
    for start, values in sorted(state.window[0].slices, key=lambda item: item[0]):
        if start == n:
            parts.append(values)
            n += len(values.raw)
    if n < 2:
        return None
    u, log_weight = batch.points()
    terms = batch.terms(Points(u[:n], None if log_weight is None else log_weight[:n]), Values.concatenate(parts))
    return None if terms is None else (replace(Estimate.of_mean(*summarise(terms)), cautions=(EARLY,)), n)
