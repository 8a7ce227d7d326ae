import signal

import matplotlib
import numpy as np
import pytest

import distmc

matplotlib.use("agg")
# A shell starts background jobs with Ctrl-C ignored, which distmc respects and its tests need undone.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="module")
def ray_running():
    """A real Ray, started the product's way: on loopback, with no outward probe."""
    with distmc.local_ray(2):
        yield


@pytest.fixture
def rng():
    return np.random.default_rng(0)
