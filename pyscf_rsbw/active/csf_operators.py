"""Creators, annihilators and E_tu between CSFs, as sparse matrices.

CSFs are several times fewer than determinants, and E_tu keeps the spin, so a string that is
applied in this form has short vectors and few spin couplings.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse

from pyscf_rsbw.active.csf import CSFBasis
from pyscf_rsbw.active.determinants import Sector, step
from pyscf_rsbw.active.spin import step_tensor
from pyscf_rsbw.support.linalg import Array

EXCITE = "E"
"""Beside "+" and "-": E_tu + E_ut for the pairs t > u, and E_tt."""


class Factor(NamedTuple):
    """One operator from the multiplets of a sector to those of another, as `step` defines it."""

    start: Sector
    op: str
    end: Sector

    @property
    def width(self) -> int:
        """The length of its index t: the orbitals, or their pairs."""
        norb = self.start.norb
        return norb * (norb + 1) // 2 if self.op == EXCITE else norb


class CSFOperators:
    """The elements <C'|op_t|C> of each factor, made when first needed."""

    def __init__(self, basis: Callable[[Sector], CSFBasis] | None = None) -> None:
        self.basis = basis or cache(CSFBasis)
        self._openings: dict[tuple[Factor, np.dtype[Any]], Any] = {}

    def opening(self, factor: Factor, dtype: DTypeLike = float) -> Any:
        """As [(C', t), C], which gives a vector the index t. All precisions share their indices."""
        if (key := (factor, np.dtype(dtype))) not in self._openings:
            if np.dtype(dtype) == float:
                self._openings[key] = self._made(factor)
            else:
                exact = self.opening(factor)
                parts = exact.data.astype(dtype), exact.indices, exact.indptr
                self._openings[key] = sparse.csr_matrix(parts, exact.shape)
        return self._openings[key]

    def adjoint(self, factor: Factor, dtype: DTypeLike) -> Any:
        """As [(C, t), C'], which does the same going back. It is not kept."""
        elements, width = self.opening(factor).tocoo(copy=False), factor.width
        new, t = np.divmod(elements.row, width)
        shape = factor.start.multiplets * width, factor.end.multiplets
        places = elements.col.astype(np.int64) * width + t, new
        return sparse.csr_matrix((elements.data.astype(dtype), places), shape)

    def forget(self) -> None:
        self._openings.clear()

    def apply(self, factors: Sequence[Factor], vectors: Array) -> Array:
        """[C, k] to [C', t.., k], in any shape, with the index of the last factor first."""
        for factor in factors:
            matrix = self.opening(factor, vectors.dtype)
            vectors = matrix @ vectors.reshape(matrix.shape[1], -1)
        return vectors

    def _made(self, factor: Factor) -> Any:
        if factor.op == EXCITE:
            matrix = self._excitations(factor.start)
        else:
            start, end = (self.basis(sector).matrix() for sector in (factor.start, factor.end))
            project = sparse.kron(end.T, sparse.identity(factor.width), "csr")
            matrix = project @ (step(*factor) @ start)
        matrix.data[abs(matrix.data) < 1e-13] = 0.0  # what is left of sums that cancel
        matrix.eliminate_zeros()
        matrix.sum_duplicates()  # or SciPy might later sort the shared indices in place
        return matrix.copy()  # of the elements that are left

    def _excitations(self, sector: Sector) -> Any:
        """E_tu = sum over spins of a+_t a_u, by way of each spin of one electron less."""
        norb, size = sector.norb, sector.multiplets
        total = sparse.csr_matrix((size * norb**2, size))
        for less in sector.neighbours("-"):
            up, down = (
                step_tensor("+", less.spin, sector.spin),
                step_tensor("-", sector.spin, less.spin),
            )
            creator = sparse.kron(self.opening(Factor(less, "+", sector)), sparse.identity(norb))
            product = creator.tocsr() @ self.opening(Factor(sector, "-", less))
            total += np.einsum("sm,ms", up[0], down[..., 0]) * product
        t, u = np.indices((norb, norb)).reshape(2, -1)
        pairs = np.maximum(t, u) * (np.maximum(t, u) + 1) // 2 + np.minimum(t, u)
        packing = sparse.csr_matrix((np.ones(norb**2), (pairs, t * norb + u)))
        return sparse.kron(sparse.identity(size), packing, "csr") @ total
