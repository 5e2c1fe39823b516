"""The lowest CAS eigenstates of each spin, found as they are asked for."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np
from pyscf.fci import direct_spin1

from pyscf_rsbw.active.csf import CSFBasis
from pyscf_rsbw.active.davidson import VECTOR_COST, subspace_size
from pyscf_rsbw.active.determinants import Sector
from pyscf_rsbw.active.hamiltonian import ActiveHamiltonian
from pyscf_rsbw.active.search import Search
from pyscf_rsbw.reference.symmetry import Symmetry
from pyscf_rsbw.support.linalg import Array, clusters, eigh_resolved
from pyscf_rsbw.support.log import Log
from pyscf_rsbw.support.memory import Scratch
from pyscf_rsbw.support.threads import each, slow_property
from pyscf_rsbw.support.thresholds import DEGENERATE, SURVEY_RESIDUAL, TIGHT_RESIDUAL

T = TypeVar("T")
DENSE_SIZE = 400
"""Up to this many CSFs, diagonalising is quicker than iterating."""
DENSE_PER_ROOT, DENSE_LIMIT = 250, 5000
"""With many roots it stays quicker for longer."""


@dataclass
class Roots:
    """The roots of one spin. Solving in CSFs makes them spin-pure and blind to irreps."""

    sector: Sector
    hamiltonian: ActiveHamiltonian
    symmetry: Symmetry
    scratch: Scratch
    log: Log
    start: Array | None = None  # [CSF, k], guesses for the first search

    def __post_init__(self) -> None:
        self.size = self.sector.multiplets
        self.energies = np.zeros(0)
        self.coefficients = np.zeros((self.size, 0))
        self._tight = 0  # the number of roots that are

    @slow_property
    def basis(self) -> CSFBasis:
        return CSFBasis(self.sector)

    def vectors(self, roots: Array | list[int]) -> Array:
        return self.basis.expand(self.coefficients[:, roots])

    def energy(self, root: int) -> float:
        self.solve(root + 1)
        return float(self.energies[root])

    def level(self, root: int) -> Array:
        """`root` with its degenerate partners."""
        while True:
            self.solve(root + 1)
            numbers = np.r_[0, np.cumsum(np.diff(self.energies) > DEGENERATE)]
            level = np.flatnonzero(numbers == numbers[root])
            if level[-1] + 1 < len(self.energies) or len(self.energies) == self.size:
                return level
            self.solve(len(self.energies) + len(level))

    def irrep(self, root: int) -> int | None:
        if not self.symmetry.known:
            return None
        self.level(root)
        return self.symmetry.label(self.sector, self.vectors([root])[:, 0])

    def roots(self, irreps: list[int]) -> Iterator[int]:
        """Ascending roots; if `irreps` lists any, of those alone."""
        if (
            irreps
            and not np.isin(np.mod(irreps, 10), self.symmetry.determinant_irreps(self.sector)).any()
        ):
            return
        for root in range(self.size):
            if not irreps or self.irrep(root) in irreps:
                yield root

    def cover(self, approximations: Array) -> None:
        """Find roots until they span the normalised rows, or lie well above them."""
        self.solve(len(approximations) + 1)
        ceiling = None
        while ((approximations @ self.coefficients) ** 2).sum(axis=1).min() <= 0.9:
            if ceiling is None:
                ceiling = np.einsum("kc,ck->k", approximations, self.apply(approximations.T)).max()
            if len(self.energies) == self.size or self.energies[-1] >= ceiling + 0.05:
                break
            self.solve(2 * len(self.energies))

    def solve(self, count: int) -> None:
        """Make sure that the lowest `count` roots are known."""
        known = len(self.energies)
        if min(count, self.size) <= known:
            return
        # Every search starts afresh, so that no root hides behind converged ones: make few.
        count = min(max(count, 2 * known if known > 3 else 0), self.size)
        needed = 8 * 5 * self.size * self.sector.size
        dense = self.size <= max(DENSE_SIZE, 8 * count) or (
            self.size <= min(DENSE_PER_ROOT * count, DENSE_LIMIT)
            and needed < self.scratch.available
        )
        if not dense:
            needed = self.search_memory(count)
        self.scratch.require(
            needed,
            f"Finding {count} CAS roots with 2S = {self.sector.spin}",
            "ask for lower states, or use a smaller active space",
        )
        if dense:
            self.energies, self.coefficients = np.linalg.eigh(self.apply(np.eye(self.size)))
            self._tight = self.size
        else:
            start = self.coefficients if known or self.start is None else self.start
            self.energies, self.coefficients = self._search.run(
                start, count, SURVEY_RESIDUAL, seed=True
            )
            self._tight = 0
        self._resolve_levels()

    def search_memory(self, count: int) -> int:
        """In bytes, to iterate for so many roots."""
        return 8 * (2 * subspace_size(count) * self.size + 4 * count * self.sector.size)

    def converge(self, root: int, tolerance: float = TIGHT_RESIDUAL) -> bool:
        """Converge `root`, its partners and all below, to build on them.

        Returns whether that took work. If so a missed root may have come in and moved the numbers
        of those above it, so whoever holds such numbers must find them again.
        """
        self.level(root)
        count = int(np.searchsorted(self.energies, self.energies[root] + 100 * DEGENERATE))
        if count <= self._tight:
            return False
        energies, coefficients = self._search.run(self.coefficients, count, tolerance)
        kept = np.s_[count:] if np.allclose(energies, self.energies[:count], 0, 1e-5) else np.s_[:0]
        self.energies = np.r_[energies, self.energies[kept]]
        self.coefficients = np.c_[coefficients, self.coefficients[:, kept]]
        self._tight = count
        self._resolve_levels()
        return True

    def _resolve_levels(self) -> None:
        """Give each root of a degenerate level one irrep."""
        levels = clusters(self.energies, DEGENERATE) if self.symmetry.known else []
        for level in (level for level in levels if len(level) > 1):
            labels = self.symmetry.operator(self.sector, self.vectors(level))
            energies = np.diag(self.energies[level] - self.energies[level[0]])
            rotation = eigh_resolved(labels, energies, tolerance=0.5)[1]
            self.coefficients[:, level] = self.coefficients[:, level] @ rotation
            self.energies[level] = self.energies[level] @ rotation**2

    def apply(self, coefficients: Array) -> Array:
        vectors = self.basis.expand(coefficients)
        return self.basis.project(self.hamiltonian.apply(self.sector, vectors))

    @slow_property
    def _search(self) -> Search:
        step = partial(self.log.step, f"CAS roots with 2S = {self.sector.spin}")
        return Search(self.basis, self.hamiltonian, step)


Root = tuple[int, int]
"""2S, and the index within that spin."""
Spectrum = Mapping[int, Roots]


def cas_spectrum(
    nelec: int, hamiltonian: ActiveHamiltonian, symmetry: Symmetry, scratch: Scratch, log: Log
) -> dict[int, Roots]:
    """The roots of every spin that the CAS has."""
    sectors = (Sector(len(hamiltonian.h1), nelec, spin) for spin in range(nelec % 2, nelec + 1, 2))
    return {s.spin: Roots(s, hamiltonian, symmetry, scratch, log) for s in sectors if s.multiplets}


def each_spin(spectrum: Spectrum, spins: Sequence[int], task: Callable[[Roots], T]) -> list[T]:
    """`task` for the roots of each of those different spins, several at once in a large CAS."""
    chosen = [spectrum[spin] for spin in spins]
    work = VECTOR_COST * sum(roots.size for roots in chosen)
    most = min((r.scratch.workers(2 * r.search_memory(len(r.energies))) for r in chosen), default=1)
    return each(task, chosen, work, most)


def densities(spectrum: Spectrum, roots: list[Root]) -> Array:
    """The spin-free one-particle density matrix of each root."""

    def density(root: Root) -> Array:
        sector, vector = spectrum[root[0]].sector, spectrum[root[0]].vectors([root[1]]).ravel()
        matrix: Array = direct_spin1.make_rdm1(vector, sector.norb, sector.electrons)
        return matrix

    return np.array(each(density, roots, VECTOR_COST * sum(spectrum[s].size for s, _ in roots)))
