"""A span's CI vectors or its Hamiltonian, without the zeros that symmetry demands."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyscf_rsbw.active.labels import groups, ranks
from pyscf_rsbw.support.linalg import Array, as_slice


class Part(NamedTuple):
    rows: Array
    columns: Array
    values: Array


@dataclass(frozen=True, eq=False)
class BlockMatrix:
    """Zero outside its `parts`, which share no row and no column. Their positions ascend.

    The arrays that it gives may be its own, and must not be changed.
    """

    shape: tuple[int, ...]
    parts: Sequence[Part]

    @classmethod
    def of(cls, matrix: Array) -> "BlockMatrix":
        return cls(matrix.shape, [Part(np.arange(len(matrix)), np.arange(len(matrix.T)), matrix)])

    @property
    def T(self) -> "BlockMatrix":
        return BlockMatrix(self.shape[::-1], [Part(c, r, x.T) for r, c, x in self.parts])

    def __matmul__(self, other: Array) -> Array:
        product = np.zeros((self.shape[0], *other.shape[1:]))
        for rows, columns, values in self.parts:
            product[rows] = values @ other[columns]
        return product

    def whole(self) -> Array:
        return self.folded(np.zeros(self.shape[1], int))

    @cached_property
    def shared(self) -> Array:
        """One whole copy, for all who would keep one."""
        return self.whole()

    def folded(self, labels: Array) -> Array:
        """What `labels.fold` gives, for those labels of the columns."""
        if self.parts[0].values.shape == self.shape and not np.ptp(labels):
            return self.parts[0].values
        matrix, places = np.zeros((self.shape[0], np.bincount(labels).max())), ranks(labels)
        for rows, columns, values in self.parts:
            for _, members in groups(labels[columns]):
                chosen = as_slice(places[columns[members]])
                index = rows if isinstance(chosen, slice) else rows[:, None]
                matrix[index, chosen] += values[:, as_slice(members)]
        return matrix

    def among(self, functions: Array) -> Array:
        """Some ascending rows of a square matrix, with the same columns."""
        matrix = np.zeros((len(functions), len(functions)))
        for rows, _, values in self.parts:
            if np.array_equal(rows, functions):
                return values
            _, new, old = np.intersect1d(functions, rows, return_indices=True)
            matrix[np.ix_(new, new)] = values[np.ix_(old, old)]
        return matrix

    def diagonal(self) -> Array:
        return np.concatenate([values.diagonal() for *_, values in self.parts])
