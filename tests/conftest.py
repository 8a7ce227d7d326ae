import matplotlib
import numpy as np
import pytest

import distmc

matplotlib.use("agg")


@pytest.fixture(scope="module")
def ray_running():
    """A real Ray, started the product's way: on loopback, with no outward probe."""
    with distmc.local_ray(2):
        yield


@pytest.fixture
def rng():
    return np.random.default_rng(0)
