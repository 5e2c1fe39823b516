"""Abelian symmetry, read off the integrals.

A label is a bit string, and a product of orbitals has the exclusive or of their labels. They are
found with or without `mol.symmetry`, and cannot claim a symmetry that the Hamiltonian lacks.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from pyscf_rsbw.active.determinants import Sector, occupations
from pyscf_rsbw.support.linalg import PIECE, Array, as_slice, slices
from pyscf_rsbw.support.threads import each
from pyscf_rsbw.support.thresholds import CI_IMPURITY, ZERO_INTEGRAL

MAX_BITS = 4


def orbital_labels(*integrals: Array) -> Array:
    """The finest labels, up to 16, that all those tensors over the orbitals conserve."""
    bits = 1 << np.arange(len(integrals[0]))
    basis = [1]  # the first orbital's label is free, since the electron count is conserved
    for tensor in integrals:
        masks = np.unique(
            np.bitwise_xor.reduce(bits[np.argwhere(abs(tensor) > ZERO_INTEGRAL)], axis=1)
        )
        for vector in basis:
            masks = np.minimum(masks, masks ^ vector)
        while masks.any():
            basis.append(int(masks.max()))
            masks = np.minimum(masks, masks ^ basis[-1])
    for vector in basis:
        bits = np.minimum(bits, bits ^ vector)
    free = [k for k in range(len(bits)) if ((bits >> k) & 1).any()][:MAX_BITS]
    return sum((((bits >> k) & 1) << n for n, k in enumerate(free)), np.zeros_like(bits))


def string_labels(count: int, labels: Array) -> Array:
    """Of the strings of `count` electrons of one spin."""
    return np.bitwise_xor.reduce(occupations(len(labels), count) * labels, axis=1)


def determinant_labels(sector: Sector, labels: Array) -> Array:
    alpha, beta = (string_labels(n, labels).astype(np.int8) for n in sector.electrons)
    return (alpha[:, None] ^ beta).ravel()


def product_labels(factors: Sequence[Array]) -> Array:
    """The labels of several indices that are flattened into one."""
    return reduce(np.bitwise_xor.outer, factors, np.zeros(1, int)).ravel()


def groups(labels: Array) -> Iterator[tuple[int, Array]]:
    """Each label that occurs, with its positions."""
    return ((int(label), np.flatnonzero(labels == label)) for label in np.unique(labels))


def ranks(labels: Array) -> Array:
    """The position of each entry among those of its label."""
    found = np.zeros(len(labels), np.intp)
    for _, members in groups(labels):
        found[members] = np.arange(len(members))
    return found


def fold(vectors: Array, labels: Array) -> tuple[Array, Array]:
    """Add vectors of different labels, which share no determinant. Also gives each one's column."""
    if not np.ptp(labels):
        return vectors, np.arange(len(labels))
    folded = np.zeros((len(vectors), np.bincount(labels).max()))
    by_label = [(len(members), as_slice(members)) for _, members in groups(labels)]

    def add(rows: slice) -> None:
        for count, columns in by_label:
            folded[rows, :count] += vectors[rows][:, columns]

    each(add, slices(len(vectors), 4 * PIECE / len(labels)), 200 * vectors.size)
    return folded, ranks(labels)


@dataclass(frozen=True, eq=False)
class Labelled:
    """CI vectors [determinant, k] that each have one label."""

    sector: Sector
    vectors: Array
    labels: Array


def kept_by(sector: Sector, vectors: Array, labels: Array) -> Array:
    """The orbital labels, less each bit whose operation turns the vectors out of their span."""
    determinants = determinant_labels(sector, labels)
    for bit in (1 << k for k in range(int(labels.max()).bit_length())):
        part = vectors * (determinants & bit > 0)[:, None]
        if np.linalg.norm(part - vectors @ (vectors.T @ part), axis=0).max() > CI_IMPURITY:
            labels = labels & ~bit
    return labels


def adapted(
    sector: Sector, vectors: Array, labels: Array, operator: Array
) -> tuple[Array, Array, Labelled]:
    """Diagonalise an `operator` between the vectors so that each eigenvector has one label.

    Returns the ascending eigenvalues, the rotation, and the turned vectors without their noise.
    """
    determinants = determinant_labels(sector, labels)
    found, rotation = np.linalg.eigh(vectors.T @ (determinants[:, None] * vectors))
    found, values = found.round().astype(int), np.zeros(len(found))
    for _, members in groups(found):
        basis = rotation[:, members]
        values[members], turn = np.linalg.eigh(basis.T @ operator @ basis)
        rotation[:, members] = basis @ turn
    order = np.argsort(values, kind="stable")
    rotation, found = rotation[:, order], found[order]
    pure = (vectors @ rotation) * (determinants[:, None] == found)
    return values[order], rotation, Labelled(sector, pure, found)
