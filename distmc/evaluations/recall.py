"""Finding the stored values of a batch's points.

A value belongs to a place in the run and a point of the unit cube, so a noisy function's run repeats too. A run with
another tolerance or budget has its points at other places, and takes them by the point alone. So does any run
with the points that were evaluated ahead of it.
"""

import zlib
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from distmc.evaluations.table import NO_PLACE, SCHEMA, matrix, to_answers
from distmc.problem.answers import Answers
from distmc.stored import Array, Ints

COLUMNS = ["value", "seconds", "failure", "values_real", "values_imag", "derived"]


def _mixed(words: Array) -> Array:
    """SplitMix64's finaliser."""
    words = (words ^ words >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    words = (words ^ words >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return words ^ words >> np.uint64(31)


def _salt(stretch: str | None) -> int:
    return zlib.crc32((stretch or "").encode())


def _keys(u: Array, places: Ints, salts: Array) -> tuple[Array, Array]:
    """Hashes of each point with its place, and of the point alone."""
    axes = _mixed(np.arange(1, u.shape[1] + 1, dtype=np.uint64))
    alone = _mixed(np.ascontiguousarray(u, np.float64).view(np.uint64) + axes).sum(axis=1, dtype=np.uint64)
    alone += _mixed(salts.astype(np.uint64))  # Under another stretch, the same u is another point.
    return _mixed(alone + places.astype(np.uint64)), alone


def group_keys(u: Array, starts: list[int], stretch: str | None) -> list[int]:
    """A hash of each group of consecutive points, from the rows at which the groups start."""
    within = np.arange(len(u)) - np.repeat(starts, np.diff(starts, append=len(u)))
    return np.add.reduceat(_keys(u, within, np.array([_salt(stretch)]))[0], starts).tolist()


@dataclass(frozen=True)
class Index:
    keys: Array
    rows: Ints

    @staticmethod
    def of(keys: Array, rows: Ints) -> "Index":
        """Of equal keys, the first counts."""
        unique, first = np.unique(keys, return_index=True)
        return Index(unique, rows[first])

    def find(self, keys: Array) -> Ints:
        if not len(self.keys):
            return np.full(len(keys), -1)
        at = np.searchsorted(self.keys, keys).clip(max=len(self.keys) - 1)
        return np.where(self.keys[at] == keys, self.rows[at], -1)


@dataclass(frozen=True)
class Recall:
    table: pa.Table
    by_place: Index
    by_point: Index  # Of the rows that may serve at any place.
    every_point: Index

    @staticmethod
    def of(parts: Iterable[tuple[pa.Table, bool]]) -> "Recall":
        """From tables in the order written, each with whether a run with the same options wrote it."""
        tables, placed, alone, same = [SCHEMA.empty_table().select(COLUMNS)], [], [], []
        for table, is_same in parts:
            if len(table):
                tables.append(table.select(COLUMNS))
                stretches = table["stretch"].fill_null("").combine_chunks().dictionary_encode()
                salts = np.array(list(map(_salt, stretches.dictionary.to_pylist())))[stretches.indices.to_numpy()]
                keys = _keys(matrix(table["u"]), table["place"].to_numpy(), salts)
                placed.append(keys[0])
                alone.append(keys[1])
                same.append((table["place"].to_numpy() != NO_PLACE) & is_same)
        whole, none = pa.concat_tables(tables).combine_chunks(), np.zeros(0, np.uint64)
        rows, others = np.arange(len(whole)), ~np.concatenate([np.zeros(0, bool), *same])
        # At one place the last value is the one that a run went on with.
        by_place = Index.of(np.concatenate([none, *placed])[::-1], rows[::-1])
        points = np.concatenate([none, *alone])
        return Recall(whole, by_place, Index.of(points[others], rows[others]), Index.of(points, rows))

    def find(self, u: Array, place: int, stretch: str | None) -> Ints:
        """The row of each point from this place on, or -1."""
        placed, alone = _keys(u, place + np.arange(len(u)), np.array([_salt(stretch)]))
        rows = self.by_place.find(placed)
        return np.where(rows < 0, self.by_point.find(alone), rows)

    def holds(self, u: Array, stretch: str | None) -> Array:
        """Whether each point has a value, at whatever place."""
        return self.every_point.find(_keys(u, np.zeros(len(u), np.int64), np.array([_salt(stretch)]))[1]) >= 0

    def answers(self, rows: Ints) -> Answers:
        return to_answers(self.table.take(rows))
