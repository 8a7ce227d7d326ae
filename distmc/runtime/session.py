"""One Ray and one coordinator for several runs."""

from collections.abc import Iterator
from contextlib import contextmanager

from distmc import checks
from distmc.runtime.ray.connection import connected


@contextmanager
def local_ray(workers: int = -1) -> Iterator[None]:
    """Keep one Ray on this machine, and one coordinator, for all the runs in a `with` block.

    It listens on loopback only and contacts nothing else. If Ray is running already, that one is used and left running.

    Args:
        workers: How many tasks may run at once; -1 for one on each CPU.

    >>> with distmc.local_ray(2):
    ...     results = [distmc.integrate(lambda x: x[:, 0] ** p, 0, 1, workers=2, rng=1) for p in (1, 3)]
    >>> [round(result.estimate, 2) for result in results]
    [0.5, 0.25]
    """
    with connected(workers if workers == -1 else checks.whole("workers", workers), "local"):
        from distmc.runtime.ray.spares import spares

        with spares.kept():
            yield
