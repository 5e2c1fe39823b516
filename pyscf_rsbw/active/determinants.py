"""Determinant spaces, in PySCF's order, and operators between them as sparse matrices."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from math import comb, prod, sqrt
from typing import Any

import numpy as np
from pyscf.fci import cistring
from scipy import sparse

from pyscf_rsbw.active.spin import step_tensor
from pyscf_rsbw.support.linalg import Array, ranges, slices
from pyscf_rsbw.support.threads import each

ROWS, ROW_COST = 300_000, 3000
"""Rows of a sparse operator that are made at a time, and what one costs in multiplications."""


@cache
def strings(norb: int, count: int) -> Array:
    """Ascending bit strings of `count` electrons of one spin."""
    if not 0 <= count <= norb:
        return np.zeros(0, dtype=np.int64)
    return np.asarray(cistring.make_strings(range(norb), count))


def occupations(norb: int, count: int) -> Array:
    """[string, orbital], 0 or 1."""
    return (strings(norb, count)[:, None] >> np.arange(norb)) & 1


@dataclass(frozen=True)
class Sector:
    """The determinants of `nelec` electrons in `norb` orbitals with 2M = `spin`."""

    norb: int
    nelec: int
    spin: int

    @property
    def electrons(self) -> tuple[int, int]:
        return (self.nelec + self.spin) // 2, (self.nelec - self.spin) // 2

    @cached_property
    def shape(self) -> tuple[int, int]:
        alpha, beta = (comb(self.norb, n) if n >= 0 else 0 for n in self.electrons)
        return alpha, beta

    @cached_property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    @cached_property
    def multiplets(self) -> int:
        """The number of states with S = M."""
        return self.size - self.shifted(0, 2).size if self.spin >= 0 else 0

    def shifted(self, nelec: int, spin: int) -> "Sector":
        return _sector(self.norb, self.nelec + nelec, self.spin + spin)

    def neighbours(self, op: str) -> list["Sector"]:
        """Where a creator ("+") or an annihilator ("-") can take a multiplet."""
        return list(_neighbours(self.norb, self.nelec + (1 if op == "+" else -1), self.spin))

    def diagonal(self, energies: Array) -> Array:
        """The sum of the occupied orbitals' energies, for each determinant."""
        alpha, beta = (occupations(self.norb, n) @ energies for n in self.electrons)
        return (alpha[:, None] + beta).ravel()

    def transform(self, vectors: Array, overlap: Array) -> Array:
        """Project CI vectors on the determinants of other orbitals, given <old|new>."""
        return self.by_spin(vectors, *self.minors(overlap))

    def minors(self, overlap: Array) -> tuple[Array, Array]:
        """<old string|new string> for alpha and for beta."""
        matrices = {count: _minors(overlap, count) for count in set(self.electrons)}
        return matrices[self.electrons[0]], matrices[self.electrons[1]]

    def by_spin(self, vectors: Array, alpha: Array, beta: Array) -> Array:
        """Multiply [determinant, k] by a matrix [old, new] over the strings of each spin."""
        half = (alpha.T @ vectors.reshape(self.shape[0], -1)).reshape(*self.shape, -1)
        return (beta.T @ half).reshape(self.size, -1)


_sector = lru_cache(maxsize=None, typed=True)(Sector)
"""One object for each sector, so that its sizes are counted once."""


@lru_cache(maxsize=None, typed=True)
def _neighbours(norb: int, nelec: int, spin: int) -> tuple[Sector, ...]:
    sectors = [_sector(norb, nelec, spin + change) for change in (-1, 1)]
    return tuple(sector for sector in sectors if sector.multiplets)


def _minors(matrix: Array, count: int) -> Array:
    """By Laplace's expansion along the last row, from the minors that are one smaller."""
    if count == 0:
        return np.ones((1, 1))
    norb = len(matrix)
    lists = np.nonzero(occupations(norb, count))[1].reshape(-1, count)
    if 2 * count > norb + 2:  # the smaller ones would be far more numerous
        return np.array([np.linalg.det(matrix[row][:, lists].transpose(1, 0, 2)) for row in lists])
    without = np.searchsorted(
        strings(norb, count - 1), strings(norb, count)[:, None] ^ (1 << lists)
    )
    rows, smaller = matrix[lists[:, -1]], _minors(matrix, count - 1)[without[:, -1]]
    minors = np.zeros((len(lists), len(lists)))
    for k in range(count):
        signed = (-1) ** (count - 1 - k) * rows
        minors += signed.take(lists[:, k], axis=1) * smaller.take(without[:, k], axis=1)
    return minors


@lru_cache(maxsize=16)
def _one_spin(norb: int, count: int, op: str) -> tuple[Array, Array, Array, Array]:
    """Source string, orbital, target string and sign of each non-zero element."""
    occupied = occupations(norb, count)
    source, orbital = np.nonzero(occupied != (op == "+"))
    above = occupied[:, ::-1].cumsum(axis=1)[:, ::-1] - occupied
    flipped = strings(norb, count)[source] ^ (1 << orbital)
    target = np.searchsorted(strings(norb, count + (1 if op == "+" else -1)), flipped)
    return source, orbital, target, 1.0 - 2 * (above[source, orbital] % 2)


def _operator(sector: Sector, op: str, sigma: int, part: slice = slice(None)) -> Any:
    """a+ or a of spin `sigma` on every orbital t, as [(determinant, t), determinant].

    Its rows are those of some alpha strings.
    """
    change = 1 if op == "+" else -1
    new = sector.shifted(change, change * (1 - 2 * sigma))
    source, orbital, target, sign = _one_spin(sector.norb, sector.electrons[sigma], op)
    rows = len(range(new.shape[0])[part]), new.shape[1], sector.norb
    shape = prod(rows), sector.size
    if not source.size or not new.size:
        return sparse.csr_matrix(shape)
    # Every target string has the same number of sources, and each row holds one at most.
    order = np.lexsort((orbital, target)).reshape(new.shape[sigma], -1)
    source, sign, other = source[order], sign[order], np.arange(sector.shape[1 - sigma])
    filled = np.zeros((new.shape[sigma], sector.norb), bool)
    filled[target, orbital] = True
    if sigma == 0:
        columns = source[part, None] * sector.shape[1] + other[:, None]
        sign, filled = sign[part, None], filled[part, None]
    else:
        columns = other[part, None, None] * sector.shape[1] + source
        sign = sign * (-1) ** sector.electrons[0]
    ends = np.broadcast_to(filled, rows).cumsum()
    data = np.broadcast_to(sign, columns.shape).flatten()
    return sparse.csr_matrix((data, columns.ravel(), np.r_[0, ends]), shape=shape)


def _by_alpha_strings(new: Sector, rows_of: Callable[[slice], Any]) -> Any:
    """A sparse operator that ends in `new`, from the rows of a few alpha strings at a time."""
    parts = list(slices(new.shape[0], ROWS / max(new.shape[1] * new.norb, 1))) or [slice(0)]
    matrices = each(rows_of, parts, work := ROW_COST * new.size * new.norb)
    if len(matrices) == 1:
        return matrices[0]
    # This is `sparse.vstack` on all cores, and it frees each part as it goes.
    rows, entries = ranges(m.shape[0] for m in matrices), ranges(m.nnz for m in matrices)
    shape, size = (rows[-1].stop, matrices[0].shape[1]), entries[-1].stop
    index: type = np.int32 if max(size, *shape) < 2**31 else np.int64
    whole: tuple[Array, ...] = np.empty(size), np.empty(size, index), np.zeros(shape[0] + 1, index)

    def copy(k: int) -> None:
        part, matrices[k] = matrices[k], None
        whole[0][entries[k]], whole[1][entries[k]] = part.data, part.indices
        whole[2][1:][rows[k]] = part.indptr[1:].astype(index) + entries[k].start

    each(copy, range(len(matrices)), work)
    return sparse.csr_matrix(whole, shape)


def lowering(sector: Sector) -> Any:
    """S- = sum_t a+_t(beta) a_t(alpha), from `sector` to the one with M one lower."""
    new = sector.shifted(0, -2)
    # By [new string, t], the string that it comes from, and a sign that is zero if there is none.
    sources, signs = ([np.zeros((n, new.norb), t) for n in new.shape] for t in (np.intp, np.int8))
    for sigma, op in enumerate("-+"):
        source, orbital, target, sign = _one_spin(sector.norb, sector.electrons[sigma], op)
        sources[sigma][target, orbital], signs[sigma][target, orbital] = source, sign

    def rows_of(part: slice) -> Any:
        both = signs[0][part, None] * signs[1]
        alpha, beta, t = np.nonzero(both)
        columns = sources[0][part][alpha, t] * sector.shape[1] + sources[1][beta, t]
        ends = np.r_[0, np.count_nonzero(both, axis=2).cumsum()]
        values = both[alpha, beta, t] * (-1.0) ** new.electrons[0]
        return sparse.csr_matrix((values, columns, ends), shape=(len(ends) - 1, sector.size))

    return _by_alpha_strings(new, rows_of)


def lower_within(sector: Sector, orbitals: Array, vectors: Array) -> Array:
    """The part of S- on some orbitals [t, k], applied to vectors [determinant, n]."""
    removed = (_operator(sector, "-", 0) @ vectors).reshape(-1, sector.norb, vectors.shape[1])
    moved = (orbitals @ orbitals.T @ removed).reshape(-1, vectors.shape[1])
    return _operator(sector.shifted(0, -2), "-", 1).T @ moved


def step(sector: Sector, op: str, new: Sector) -> Any:
    """The spin-adapted a+_t or a_t, as [(determinant, t), determinant].

    It takes the M = S component of a multiplet to the M = S component of the multiplet that
    `step_tensor` couples it to.
    """
    return _cached_step(sector, op, new) if sector.size < 10_000 else _step(sector, op, new)


def _step(sector: Sector, op: str, new: Sector) -> Any:
    top = step_tensor(op, sector.spin, new.spin)[0]
    sigma = int(abs(top[:, 0]).argmax())
    lowered = None
    if new.spin < sector.spin:
        lowered = top[1 - sigma, 1] / sqrt(sector.spin) * lowering(sector)

    def rows_of(part: slice) -> Any:
        matrix = top[sigma, 0] * _operator(sector, op, sigma, part)
        if lowered is None:
            return matrix
        return matrix + _operator(sector.shifted(0, -2), op, 1 - sigma, part) @ lowered

    return _by_alpha_strings(new, rows_of)


_cached_step = lru_cache(maxsize=128)(_step)
