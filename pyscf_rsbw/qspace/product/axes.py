"""Indices that are sorted by their symmetry labels, alone or joined into one.

Only the part of an index with one label is ever stored. Without symmetry that is the whole index,
in its natural order.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from pyscf_rsbw.active.labels import groups
from pyscf_rsbw.support.linalg import Array


class Tile(NamedTuple):
    """The elements in which each simple index has one label, as a strided array."""

    labels: tuple[int, ...]
    offset: int
    shape: tuple[int, ...]
    strides: tuple[int, ...]


class Axis(ABC):
    length: int  # in the natural order
    sizes: dict[int, int]  # by label

    @abstractmethod
    def positions(self, label: int) -> Array:
        """Where the part with that label lies in the natural order."""

    @abstractmethod
    def tiles(self, label: int) -> Iterator[Tile]:
        """Those that make up the part with that label."""

    @cached_property
    def ranks(self) -> Array:
        """The inverse of `positions`."""
        ranks = np.zeros(self.length, np.intp)
        for label, size in self.sizes.items():
            ranks[self.positions(label)] = np.arange(size)
        return ranks

    @property
    def is_natural(self) -> bool:
        return list(self.sizes.values()) == [self.length]


class Simple(Axis):
    """One index, or only its `chosen` values."""

    def __init__(self, labels: Array, chosen: Array | None = None) -> None:
        kept = np.arange(len(labels)) if chosen is None else chosen
        self._positions = {label: kept[members] for label, members in groups(labels[kept])}
        self.length = len(labels)
        self.sizes = {label: len(members) for label, members in self._positions.items()}

    def positions(self, label: int) -> Array:
        return self._positions[label]

    def tiles(self, label: int) -> Iterator[Tile]:
        yield Tile((label,), 0, (self.sizes[label],), (1,))


class _NoIndex(Simple):
    def tiles(self, label: int) -> Iterator[Tile]:
        yield Tile((), 0, (), ())


NO_INDEX = _NoIndex(np.zeros(1, int))


class Joint(Axis):
    """Two indices as one. A part is a matrix [first, second] for each label of the first."""

    def __init__(self, first: Axis, second: Axis) -> None:
        self.first, self.second = first, second
        self.length, self.sizes = first.length * second.length, {}
        self.parts: dict[int, dict[int, slice]] = {}  # by the label of both, and of the first
        for (a, rows), (b, columns) in product(first.sizes.items(), second.sizes.items()):
            start = self.sizes.get(a ^ b, 0)
            self.sizes[a ^ b] = start + rows * columns
            self.parts.setdefault(a ^ b, {})[a] = slice(start, self.sizes[a ^ b])
        self._tiles: dict[int, list[Tile]] = {}

    def positions(self, label: int) -> Array:
        if self.second is NO_INDEX:
            return self.first.positions(label)
        matrices = (
            self.first.positions(a)[:, None] * self.second.length + self.second.positions(a ^ label)
            for a in self.parts[label]
        )
        return np.concatenate([matrix.ravel() for matrix in matrices])

    def tiles(self, label: int) -> Iterator[Tile]:
        if label not in self._tiles:
            self._tiles[label] = list(self._all_tiles(label))
        return iter(self._tiles[label])

    def _all_tiles(self, label: int) -> Iterator[Tile]:
        for a, part in self.parts.get(label, {}).items():
            width = self.second.sizes[a ^ label]
            for row, column in product(self.first.tiles(a), self.second.tiles(a ^ label)):
                yield Tile(
                    row.labels + column.labels,
                    part.start + row.offset * width + column.offset,
                    row.shape + column.shape,
                    (*(stride * width for stride in row.strides), *column.strides),
                )

    def views(self, matrix: Array, label: int) -> dict[int, Array]:
        """Of a matrix whose rows are the part with that label: [first, second, column]."""
        return {
            a: matrix[part].reshape(self.first.sizes[a], -1, *matrix.shape[1:])
            for a, part in self.parts.get(label, {}).items()
        }
