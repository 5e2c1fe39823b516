"""The part of H within each patch: the orbital energies, and the terms on active orbitals alone.

A rough inverse of it steers the summed series. That adds the Coulomb energy among the holes, the
particles and the charge that they leave in the active orbitals. It changes how fast the series
converges, and not to what.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import combinations, product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from pyscf_rsbw.integrals.base import Integrals
from pyscf_rsbw.qspace.basis.block_matrix import BlockMatrix
from pyscf_rsbw.qspace.basis.classes import CAS, ExcitationClass, Group
from pyscf_rsbw.qspace.basis.spans import Span
from pyscf_rsbw.qspace.product.tiling import Tiling
from pyscf_rsbw.support.linalg import Array, slices
from pyscf_rsbw.support.threads import each
from pyscf_rsbw.theory.correction import widened

LARGEST_BLOCK = 2000
"""To diagonalise H in more functions of one label would cost more than it saves."""
LEAST_GAP = 0.03
"""In Eh. A narrower gap is within the error of the rough inverse."""


class _Active(NamedTuple):
    """The active Hamiltonian among the functions of a span with one label: mean + matrix."""

    mean: float
    matrix: Any  # a linear operator for a large CAS as a whole
    diagonal: Array


class Dyall:
    """`dtype` is the precision of the active Hamiltonian outside the CAS."""

    def __init__(self, tilings: Sequence[Tiling], integrals: Integrals, dtype: DTypeLike) -> None:
        self._integrals = integrals
        self._active: dict[tuple[Span, int], _Active] = {}
        self._spectra: dict[tuple[Span, int], tuple[Array, Array | None]] = {}
        for tiling in tilings:
            for member, patches in tiling.patches.items():
                for key in {(s, patch.label) for patch in patches for s, _ in patch.channels}:
                    if key not in self._active:
                        precision = float if member.kind is CAS else dtype
                        self._active[key] = _active(key[0], tiling.functions(*key), precision)

    def add(
        self, tiling: Tiling, member: ExcitationClass, vector: Array, origin: float, total: Array
    ) -> None:
        """total += (H - origin) vector, within one class."""
        for patch, source, target in tiling.views(member, vector, total):
            outer = member.orbital_energies(patch.group).ravel() - origin
            for span, rows in patch.channels:
                mean, matrix, _ = self._active[span, patch.label]
                known = source[rows].reshape(-1, len(outer)).astype(matrix.dtype, copy=False)
                values = matrix @ known
                values += known * (outer + mean).astype(matrix.dtype)
                target[rows] += values.reshape(-1, *target.shape[1:])

    def diagonalise(self, dtype: DTypeLike) -> None:
        """Get ready to `solve`."""

        def spectrum(active: _Active) -> tuple[Array, Array | None]:
            if not isinstance(active.matrix, np.ndarray) or len(active.matrix) > LARGEST_BLOCK:
                return active.diagonal.astype(dtype), None
            energies, vectors = np.linalg.eigh(active.matrix)
            return (energies + active.mean).astype(dtype), vectors.astype(dtype, copy=False)

        keys = sorted(self._active, key=lambda key: -len(self._active[key].diagonal))
        blocks = [self._active[key] for key in keys]
        work = sum(10 * len(block.diagonal) ** 3 for block in blocks)
        self._spectra = dict(zip(keys, each(spectrum, blocks, work), strict=True))

    def solve(
        self, tiling: Tiling, member: ExcitationClass, vector: Array, energy: float, x: Array | None
    ) -> None:
        """Replace one class of `vector` by roughly (energy - H)^-1 times it. `x` is cepa's X."""
        for patch, view in tiling.views(member, vector):
            rest = (energy - self._outer_energies(member, patch.group, x)).ravel()
            for span, rows in patch.channels:
                energies, vectors = self._spectra[span, patch.label]
                gaps = widened(rest.astype(energies.dtype) - energies[:, None], LEAST_GAP)
                values = view[rows].reshape(gaps.shape).astype(gaps.dtype, copy=False)
                values = values / gaps if vectors is None else vectors @ (vectors.T @ values / gaps)
                view[rows] = values.reshape(-1, *view.shape[1:])

    def _outer_energies(self, member: ExcitationClass, group: Group, x: Array | None) -> Array:
        """[holes, particles]. Exact integrals go without the Coulomb energy."""
        total = member.orbital_energies(group)
        if x is not None:
            total -= group.holes.total(x.diagonal())[:, None]
        if self._integrals.naux:
            # sum over pairs of n_p n_q (pp|qq), with n the change in the number of electrons
            changes = [("c", -1, orbitals[:, None]) for orbitals in group.holes.orbitals]
            changes += [("a", member.kind.holes - member.kind.particles, np.zeros(1, int))]
            changes += [("v", 1, orbitals) for orbitals in group.particles.orbitals]
            for (left, n_p, p), (right, n_q, q) in combinations(changes, 2):
                total += (n_p * n_q * self._coulomb[left + right])[p, q]
        return total

    @cached_property
    def _coulomb(self) -> dict[str, Array]:
        """(pp|qq) by the spaces of p and q. One mean orbital stands for the active ones."""
        integrals, densities = self._integrals, {}
        for space in "cav":
            factor = integrals.factor(2 * space)
            parts = slices(integrals.naux, integrals.scratch.buffer / max(factor.shape[1], 1) ** 2)
            densities[space] = np.vstack([factor[rows].diagonal(0, 1, 2).copy() for rows in parts])
        densities["a"] = densities["a"].mean(axis=1, keepdims=True)
        return {p + q: densities[p].T @ densities[q] for p, q in product("cav", repeat=2)}


def _active(span: Span, functions: Array, dtype: DTypeLike) -> _Active:
    """Without its mean, the matrix loses few digits in single precision."""
    diagonal = span.diagonal[functions]
    if not isinstance(span.hamiltonian, BlockMatrix):
        return _Active(0.0, span.hamiltonian, diagonal)
    mean = 0.0 if np.dtype(dtype) == float else float(diagonal.mean())
    matrix = span.hamiltonian.among(functions).astype(dtype, copy=False)
    if mean:
        np.fill_diagonal(matrix, diagonal - mean)
    return _Active(mean, matrix, diagonal)
