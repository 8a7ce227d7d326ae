"""Judging, from samples already drawn, what halving a region would gain."""

import numpy as np

from distmc.sequences.streams import Stream
from distmc.statistics.scaled import Scaled
from distmc.stored import Array, Ints


def scalarise(values: Scaled, emphasis: Array) -> Array:
    """One real number for each point, whose variation stands for that of all the outputs at their own scales."""
    data = values.data
    if data.shape[1] == 1 and not np.iscomplexobj(data):
        return data[:, 0]
    parts = np.ascontiguousarray(data).view(np.float64)
    # Unequal weights, so that two outputs that mirror each other do not cancel.
    weights = 0.5 + Stream(0).generator("blend").random(parts.shape[1])
    size = np.repeat(np.maximum(np.abs(data).mean(axis=0), 1e-100) / emphasis, parts.shape[1] // data.shape[1])
    return parts @ (weights / size)


def group_moments(y: Array, group: Ints, groups: int) -> tuple[Array, Array, Array]:
    """The count, mean and variance of y in each group."""
    count = np.bincount(group, minlength=groups)
    mean = np.bincount(group, y, groups) / np.maximum(count, 1)
    return count, mean, np.bincount(group, (y - mean[group]) ** 2, groups) / np.maximum(count - 1, 1)


def split_gains(u: Array, y: Array, region: Ints, lower: Array, width: Array) -> Array:
    """The share of each region's standard deviation that halving each axis would remove, as (regions, d).

    Quarters count too, at a discount: a symmetric bump gains nothing from the first cut, and much from the second.
    """
    groups, dim = lower.shape
    count, mean, variance = group_moments(y, region, groups)
    y = (y - mean[region]) / np.sqrt(np.where(variance > 0, variance, np.inf))[region]
    powers = (None, y, y * y)
    gains = np.empty((groups, dim))
    for axis in range(dim):
        position = (u[:, axis] - lower[:, axis][region]) * (4 / width[:, axis])[region]
        bins = 4 * region + np.clip(position.astype(np.int64), 0, 3)
        quarters = np.array([np.bincount(bins, power, 4 * groups) for power in powers]).reshape(3, groups, 4)
        halves = quarters[..., ::2] + quarters[..., 1::2]
        gains[:, axis] = np.maximum(1 - _spread(halves), 0.6 * (1 - _spread(quarters)))
    return np.where((variance > 0) & (count > 1), gains.T, 0.0).T


def _spread(sums: Array) -> Array:
    """The mean standard deviation of the parts, each pulled towards the whole's by one point's worth."""
    count, first, second = sums
    m2 = np.maximum(second - first**2 / np.maximum(count, 1), 0)
    return np.sqrt((m2 + 1) / np.maximum(count, 1)).mean(axis=1)


def allocate(total: int, shares: Array, least: int) -> Ints:
    """Whole numbers that add up to `total`: `least` each, and the rest in proportion to the shares."""
    edges = np.cumsum(shares)
    edges = np.round(edges / edges[-1] * (total - least * len(shares))).astype(np.int64)
    return least + np.diff(edges, prepend=0)
