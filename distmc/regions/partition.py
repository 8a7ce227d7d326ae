"""Boxes that tile the unit cube, kept as a forest of cuts."""

from dataclasses import dataclass

import numpy as np

from distmc.stored import Array, Ints, Stored


@dataclass(frozen=True)
class Partition(Stored):
    """One row for each node. A node that was cut has children `child` and `child + 1`; a leaf has `child` -1."""

    lower: Array
    width: Array
    axis: Ints
    child: Ints
    depth: Ints

    @staticmethod
    def grid(cells: Ints) -> "Partition":
        """Equal boxes, `cells[j]` of them along axis j."""
        n = int(np.prod(cells))
        strides = n // np.cumprod(cells)
        lower = (np.arange(n)[:, None] // strides % cells) / cells
        none = np.full(n, -1)
        return Partition(lower, np.tile(1 / cells, (n, 1)), none, none, np.zeros(n, np.int64))

    @property
    def leaves(self) -> Ints:
        return np.flatnonzero(self.child < 0)

    @property
    def volume(self) -> Array:
        return self.width.prod(axis=1)

    def halve(self, nodes: Ints, axes: Ints) -> "Partition":
        """Cut each of these leaves in the middle of its axis. The halves are appended in the same order."""
        lower, width = np.repeat(self.lower[nodes], 2, axis=0), np.repeat(self.width[nodes], 2, axis=0)
        second = 2 * np.arange(len(nodes)) + 1
        width[second - 1, axes] = width[second, axes] = self.width[nodes, axes] / 2
        lower[second, axes] += width[second, axes]
        none = np.full(len(lower), -1)
        axis, child = np.concatenate([self.axis, none]), np.concatenate([self.child, none])
        axis[nodes], child[nodes] = axes, len(self.child) + second - 1
        depth = np.concatenate([self.depth, np.repeat(self.depth[nodes] + 1, 2)])
        return Partition(np.concatenate([self.lower, lower]), np.concatenate([self.width, width]), axis, child, depth)

    def descend(self, u: Array, nodes: Ints) -> Ints:
        """The leaf of each point, given a node that holds it."""
        nodes, flat = nodes.copy(), np.ascontiguousarray(u.T).ravel()
        moving = np.flatnonzero(self.child[nodes] >= 0)
        at = nodes[moving]
        while len(moving):
            axis, child = self.axis.take(at), self.child.take(at)
            cut = self.lower.take((child + 1) * u.shape[1] + axis)
            at = child + (flat.take(axis * len(u) + moving) >= cut)
            if not (inner := self.child.take(at) >= 0).all():
                nodes[moving] = at
                moving, at = moving[inner], at[inner]
        return nodes

    def neighbours(self, nodes: Ints, rng: np.random.Generator) -> tuple[Ints, Ints]:
        """Pairs of a node and a leaf behind a random point of one of its faces, in a partition with one root."""
        faces = min(2 * self.lower.shape[1], 8)
        face = (np.arange(faces) + rng.integers(2**31, size=(len(nodes), 1))).ravel() % (2 * self.lower.shape[1])
        nodes = np.repeat(nodes, faces)
        position = rng.random((len(nodes), self.lower.shape[1]))
        position[np.arange(len(nodes)), face // 2] = np.where(face % 2, 1.01, -0.01)
        return nodes, self.descend(self.lower[nodes] + self.width[nodes] * position, np.zeros_like(nodes))

    def parent_variance(self, mean: Array, variance: Array) -> Array:
        """Given the moments of the leaves, the variance in each node's parent; for a root, in the whole cube."""
        mean, variance = mean.copy(), variance.copy()
        inherited = np.empty(len(mean))
        cut = np.flatnonzero(self.child >= 0)
        cut = cut[np.argsort(-self.depth[cut], kind="stable")]
        for level in np.split(cut, np.flatnonzero(np.diff(self.depth[cut])) + 1):
            a, b = self.child[level], self.child[level] + 1
            mean[level] = (mean[a] + mean[b]) / 2
            variance[level] = (variance[a] + variance[b]) / 2 + (mean[a] - mean[b]) ** 2 / 4
            inherited[a] = inherited[b] = variance[level]
        roots = self.depth == 0
        inherited[roots] = variance[roots].mean() + mean[roots].var()
        return inherited
