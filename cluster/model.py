"""A stand-in for a costly simulation. Its integral over the unit cube is 1, in any dimension."""

import time

import numpy as np

SECONDS_A_POINT = 0.005


def f(x):
    time.sleep(SECONDS_A_POINT * len(x))
    return np.prod(np.pi / 2 * np.sin(np.pi * x), axis=1)
