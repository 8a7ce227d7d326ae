"""The integral that `distmc demo` computes: Abdul Rahman's J, in 30 dimensions."""

import math

import numpy as np

from distmc.stored import Array

DIM = 30
EXACT = 2 * math.log(4 / 3) * (math.e - 1) ** 16 / 2**10


def integrand(x: Array) -> Array:
    x1, x2, x3, x4 = x[:, :4].T
    head = 4 * x1 * x3**2 * np.exp(2 * x1 * x3) / (1 + x2 + x4) ** 2
    return head * np.exp(x[:, 4:20].sum(axis=1)) * x[:, 20:].prod(axis=1)
