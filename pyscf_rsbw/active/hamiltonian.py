"""The Hamiltonian of the active electrons in the field of the core."""

from dataclasses import dataclass

import numpy as np
from pyscf import ao2mo, lib
from pyscf.fci import cistring, direct_spin1

from pyscf_rsbw.active.determinants import Sector
from pyscf_rsbw.linalg import Array


@dataclass(frozen=True)
class ActiveHamiltonian:
    """One- and two-electron integrals, the latter as (tu|vw). The core energy is left out."""

    h1: Array
    eri: Array

    def rotated(self, u: Array) -> "ActiveHamiltonian":
        eri = np.einsum("pqrs,pt,qu,rv,sw->tuvw", self.eri, u, u, u, u, optimize=True)
        return ActiveHamiltonian(u.T @ self.h1 @ u, np.ascontiguousarray(eri))

    def apply(self, sector: Sector, vectors: Array) -> Array:
        products = np.zeros(vectors.shape[::-1])
        if sector.nelec == 0:
            return products.T
        norb, electrons = sector.norb, sector.electrons
        absorbed = direct_spin1.absorb_h1e(self.h1, self.eri, norb, electrons, 0.5)
        absorbed = ao2mo.restore(4, absorbed, norb)
        links = [cistring.gen_linkstr_index_trilidx(range(norb), n) for n in electrons]
        with lib.with_omp_threads(1 if sector.size < 10_000 else None):
            for product, vector in zip(products, vectors.T, strict=True):
                ci = np.ascontiguousarray(vector)
                product[:] = direct_spin1.contract_2e(absorbed, ci, norb, electrons, links).ravel()
        return products.T

    def diagonal(self, sector: Sector) -> Array:
        return direct_spin1.make_hdiag(self.h1, self.eri, sector.norb, sector.electrons).ravel()
