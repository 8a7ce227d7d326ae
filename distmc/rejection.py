"""Acceptance-rejection under the user's envelope."""

from collections.abc import Callable
from typing import Any

import numpy as np

from distmc import checks
from distmc.api import mean
from distmc.errors import InputError
from distmc.problem import conversion
from distmc.problem.answers import show
from distmc.problem.distributions import Joint
from distmc.problem.domain import reference_points
from distmc.problem.integrand import Identified
from distmc.results.result import Result
from distmc.stored import Array

MOST_FRUITLESS = 10**7


class Rejection:
    """The region under f, where `0 <= f(x) <= bound * envelope.pdf(x)`. A draw that breaks this is an error.

    Outside the envelope's support, f is never called and counts as 0.

    Args:
        f: Maps (n, d) points to n values. It need not integrate to 1.
        envelope: A scipy.stats distribution or a list of them, as for `expect`.
        bound: The factor that lifts the envelope's density above f.

    >>> region = distmc.Rejection(lambda x: np.exp(-np.abs(x[:, 0]) ** 2.5 / 2), stats.norm(), bound=3.8)
    >>> round(region.measure(rtol=0.003, rng=1).estimate, 1)
    2.3
    >>> round(distmc.mean(lambda rng, n: region(rng, n)[:, 0] ** 2, rtol=0.01, rng=1).estimate, 1)
    0.7
    """

    def __init__(self, f: Callable[[Array], Any], envelope: Any, bound: float) -> None:
        checks.function("f", f)
        self._f, self._envelope, self._bound = f, Joint("envelope", envelope), checks.number("bound", bound, 1e-300)

    def _chances(self, rng: np.random.Generator, n: int) -> tuple[Array, Array]:
        """Points of the envelope, and each one's chance of being accepted."""
        x = self._envelope.quantile(rng.random((n, self._envelope.dim)))
        values, roof = (
            conversion.as_numbers("f", self._f(x.copy())),
            self._bound * np.exp(self._envelope.log_density(x)),
        )
        if values.size != n or values.shape[:1] not in ((n,), ()):
            raise InputError(f"f must map an (n, d) array to n values, but for n = {n} its shape was {values.shape}")
        values = values.ravel()
        if (bad := ~((values >= 0) & (values <= roof * (1 + 1e-12)))).any():
            row = int(bad.argmax())
            raise InputError(
                f"f is {values[row]} at x = {show(x[row])}, not between 0 and the envelope's {roof[row]}: raise bound"
            )
        return x, np.minimum(values / np.where(roof > 0, roof, 1), 1)

    def _try(self, rng: np.random.Generator, n: int) -> tuple[Array, Array]:
        x, chances = self._chances(rng, n)
        return x, rng.random(n) < chances

    def __call__(self, rng: np.random.Generator, n: int) -> Array:
        """n exact draws from the density proportional to f, as (n, d). So this is a sampler for `mean`."""
        rng, n = np.random.default_rng(rng), checks.whole("n", n, least=0)
        kept, n_kept, n_tried = [np.zeros((0, self._envelope.dim))], 0, 0
        while n_kept < n:
            if n_tried > MOST_FRUITLESS and not n_kept:
                raise InputError(f"none of {n_tried:,} points was accepted: the envelope is far too large, or f is 0")
            size = min(int(1.1 * (n - n_kept) * (n_tried + 1) / (n_kept + 1)) + 8, 2**16)
            x, accepted = self._try(rng, size)
            kept.append(x[accepted])
            n_kept, n_tried = n_kept + len(kept[-1]), n_tried + size
        return np.concatenate(kept)[:n]

    def measure(self, *, weighted: bool = False, **run: Any) -> Result:
        """The integral of f over the envelope's support, proved from the rate of acceptance. It takes run options.

        Args:
            weighted: Average f / envelope.pdf instead, which is importance sampling with `bound` on the weighted
                values. That never has more variance, and often far less.
        """
        if fixed := sorted({"value_range", "log", "args"} & set(run)):
            raise InputError(f"measure takes no {fixed[0]}")
        return mean(_Hits(self, bool(weighted)), value_range=(0, self._bound), **run)


class _Hits(Identified):
    """The bound where a point is accepted, and 0 where it is not. Or the mean of that at each point."""

    def __init__(self, region: Rejection, weighted: bool) -> None:
        self.region, self.weighted = region, weighted

    def __call__(self, rng: np.random.Generator, n: int) -> Array:
        return self.region._bound * (self.region._chances if self.weighted else self.region._try)(rng, n)[1]

    def identity(self) -> dict[str, Any]:
        envelope = self.region._envelope
        x = envelope.quantile(reference_points(envelope.dim))
        values = {"envelope": envelope.characteristics(), "f": np.ravel(self.region._f(x)).astype(float)}
        return {"weighted": self.weighted, "values": values}
