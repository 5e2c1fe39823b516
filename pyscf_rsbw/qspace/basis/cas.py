"""The whole CAS of one spin as a span whose first vectors are the model functions."""

from dataclasses import replace

import numpy as np
from scipy.sparse.linalg import LinearOperator

from pyscf_rsbw.active.csf import CSFBasis
from pyscf_rsbw.active.determinants import Sector
from pyscf_rsbw.active.hamiltonian import ActiveHamiltonian
from pyscf_rsbw.qspace.basis.block_matrix import BlockMatrix
from pyscf_rsbw.qspace.basis.spans import Span
from pyscf_rsbw.support.linalg import Array

DENSE_SIZE = 400


def whole_cas(sector: Sector, functions: Array, hamiltonian: ActiveHamiltonian) -> Span:
    """Householder reflections turn the first CSFs into `functions`, so no root is needed.

    The span's energies estimate the diagonal of H.
    """
    basis = CSFBasis(sector)
    packed, scales = np.linalg.qr(basis.project(functions), mode="raw")
    signs = np.r_[np.sign(packed.diagonal()), np.ones(basis.size - len(scales))][:, None]
    normals = np.triu(packed, 1) + np.eye(*packed.shape)

    def reflect(vectors: Array, order: slice) -> Array:
        for normal, scale in zip(normals[order], scales[order], strict=True):
            vectors = vectors - scale * np.outer(normal, normal @ vectors)
        return vectors

    def expand(coefficients: Array) -> Array:
        return basis.expand(reflect(signs * coefficients.reshape(basis.size, -1), np.s_[::-1]))

    def project(vectors: Array) -> Array:
        return signs * reflect(basis.project(vectors.reshape(sector.size, -1)), np.s_[:])

    def multiply(coefficients: Array) -> Array:
        return project(hamiltonian.apply(sector, expand(coefficients)))

    span = Span(sector, basis.average(hamiltonian.diagonal(sector)), {})
    if basis.size <= DENSE_SIZE:
        return span.explicit(BlockMatrix.of(expand(np.eye(basis.size))), hamiltonian)
    vectors = LinearOperator((sector.size, basis.size), expand, project, expand, float, project)
    matrix = LinearOperator((basis.size, basis.size), multiply, matmat=multiply, dtype=float)
    return replace(span, vectors=vectors, hamiltonian=matrix)
