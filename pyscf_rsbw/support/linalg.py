"""Array helpers shared by all layers."""

from collections.abc import Iterable, Iterator
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import linear_sum_assignment

Array = NDArray[Any]
PIECE = 65_536
"""So much of a long vector stays in the cache."""


def slices(size: int, step: float) -> Iterator[slice]:
    """Cover range(size) in pieces of at most `step`, but at least one, entries."""
    length = max(1, int(step))
    return (slice(start, min(start + length, size)) for start in range(0, size, length))


def ranges(sizes: Iterable[int]) -> list[slice]:
    """Consecutive slices of those sizes."""
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]


def as_slice(positions: Array) -> Any:
    """A slice if they follow each other, which is quicker to index with; or else themselves."""
    return slice(positions[0], positions[-1] + 1) if (np.diff(positions) == 1).all() else positions


def dot(first: Array, second: Array) -> float:
    """Summed in double precision, whatever that of the vectors. Unlike `@`, it lets threads run."""
    pieces = slices(len(first), PIECE)
    return float(sum(first[part].astype(float, copy=False).dot(second[part]) for part in pieces))


def clusters(ascending: Array, tolerance: float) -> list[Array]:
    """Indices of each run of values that lie within `tolerance` of a neighbour."""
    breaks = np.flatnonzero(np.diff(ascending) > tolerance) + 1
    return np.split(np.arange(len(ascending)), breaks)


def eigh_resolved(matrix: Array, *tie_breakers: Array, tolerance: float) -> tuple[Array, Array]:
    """`eigh`, with each degenerate level rotated to diagonalise the tie breakers in turn."""
    values, vectors = np.linalg.eigh(matrix)
    if tie_breakers:
        for level in clusters(values, tolerance):
            if len(level) > 1:
                basis = vectors[:, level]
                projected = (basis.T @ operator @ basis for operator in tie_breakers)
                vectors[:, level] = basis @ eigh_resolved(*projected, tolerance=tolerance)[1]
    return values, vectors


def best_match(overlaps: Array) -> Array:
    """A different column for each row, with the largest sum of squared overlaps."""
    return linear_sum_assignment(overlaps**2, maximize=True)[1]


def orthonormalised(columns: Array) -> Array:
    """The orthonormal columns nearest to those given (Löwdin)."""
    left, _, right = np.linalg.svd(columns, full_matrices=False)
    return left @ right


def eigh_by_label(matrix: Array, labels: Array) -> tuple[Array, Array]:
    """`eigh` within each set of equal labels. An eigenvector keeps a position of its set."""
    values, vectors = np.zeros(len(matrix)), np.zeros(matrix.shape)
    for label in np.unique(labels):
        members = np.flatnonzero(labels == label)
        block = np.ix_(members, members)
        values[members], vectors[block] = np.linalg.eigh(matrix[block])
    return values, vectors


def turned(tensor: Array, u: Array) -> Array:
    """Every index in new orbitals, given u[old, new]."""
    for _ in range(tensor.ndim):
        tensor = np.tensordot(tensor, u, (0, 0))
    return tensor
