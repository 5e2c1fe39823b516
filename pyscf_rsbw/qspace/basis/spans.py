"""The active-space part of a class's functions."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pyscf_rsbw.active.determinants import Sector
from pyscf_rsbw.active.hamiltonian import ActiveHamiltonian
from pyscf_rsbw.qspace.basis.block_matrix import BlockMatrix, Part
from pyscf_rsbw.qspace.basis.families import Family
from pyscf_rsbw.support.linalg import Array


class Overlap(NamedTuple):
    """<mu|generator> for the rows of one label and the generators that one model function gives."""

    rows: slice
    functions: Array  # counted through the span's families
    matrix: Array


@dataclass(frozen=True, eq=False)
class Span:
    """Orthonormal multiplets of one spin that diagonalise the active part of H0."""

    sector: Sector
    energies: Array
    from_model: dict[int, list[Overlap]]  # by model function
    # Only H times a vector needs these: a `BlockMatrix`, or for a large CAS a linear operator.
    vectors: Any = None  # [determinant, mu]
    hamiltonian: Any = None  # the active one, [mu, nu]
    families: tuple[Family, ...] = ()  # those that P generates
    labels: tuple[Array, Array] | None = None  # of the orbitals and of the mu, if they have any
    # What it was made from, if it is to be reversed or leaves out distant determinants.
    generators: Any = None
    metrics: Any = None  # by label, <g|g'> and <g|F|g'>, if it was diagonalised in those
    csfs: Array | None = None  # which CSF each mu is, in a whole sector
    left_out: Array | None = None  # marks the distant determinants of a whole sector

    @property
    def size(self) -> int:
        return len(self.energies)

    @property
    def diagonal(self) -> Array:
        """Of the Hamiltonian; a linear operator's is estimated by `energies`."""
        stored = isinstance(self.hamiltonian, BlockMatrix)
        return self.hamiltonian.diagonal() if stored else self.energies

    def explicit(self, vectors: BlockMatrix, hamiltonian: ActiveHamiltonian) -> "Span":
        """`vectors` has one part for each label."""
        labels = self.labels[1] if self.labels else np.zeros(self.size, int)
        images = hamiltonian.apply(self.sector, vectors.folded(labels))
        parts = [Part(mu, mu, x.T @ images[rows, : len(mu)]) for rows, mu, x in vectors.parts]
        return replace(self, vectors=vectors, hamiltonian=BlockMatrix((self.size,) * 2, parts))

    def overlaps(self) -> Array:
        """<mu|g alpha> as [mu, function g, alpha]."""
        count = len(self.families[0].root.labels)
        values = np.zeros((self.size, sum(family.functions for family in self.families), count))
        for alpha, overlaps in self.from_model.items():
            for rows, functions, matrix in overlaps:
                values[rows, functions, alpha] = matrix
        return values

    def carry(self, coefficients: Array, out: Array) -> None:
        """Put sum over g of <mu|g alpha> coefficients[g, k] into `out`[alpha, mu, k]."""
        for alpha, overlaps in self.from_model.items():
            for rows, functions, matrix in overlaps:
                np.matmul(matrix, coefficients[functions], out=out[alpha, rows])
