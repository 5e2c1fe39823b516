"""Fitted integrals: (pq|rs) = sum_Q L[Q,p,q] L[Q,r,s], with L = T (P|pq) and T^T T = (P|Q)^-1."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from threading import Lock
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike
from pyscf import df, gto
from scipy import linalg

from pyscf_rsbw.gradients.point import Point
from pyscf_rsbw.gradients.repulsion.base import Fields, Repulsion, by_atom, shell_batches
from pyscf_rsbw.gradients.repulsion.factors import PassingFactors, summed, times
from pyscf_rsbw.gradients.scope import unsupported
from pyscf_rsbw.integrals.base import ALL, Cuts
from pyscf_rsbw.integrals.factors import CACHE
from pyscf_rsbw.support.linalg import Array, slices
from pyscf_rsbw.support.memory import Scratch, Stored
from pyscf_rsbw.support.objects import detached
from pyscf_rsbw.support.threads import each, one_core


class _Term(NamedTuple):
    """One V[A] B, made ready for a pass over the factors."""

    reached: slice  # the orbitals that B has
    b: Array
    rows: Array  # A's occupied rows, with the columns that mirror them
    columns: Array  # A's occupied columns
    virtual: Array  # the others, over basis functions
    charges: Array  # L[Q] . A over the virtual block


class FittedRepulsion(Repulsion):
    """Keeps L[Q, o, p] and its adjoint. Terms with two virtual indices pass over L[Q, AO, AO]."""

    def __init__(self, mol: Any, with_df: Any, point: Point, scratch: Scratch) -> None:
        super().__init__(mol, point, scratch)
        self._df, (nao, nmo) = detached(with_df), point.mo.shape
        with scratch.for_pyscf():
            self._factors = PassingFactors(self._df, nao, scratch)
        self._naux, self._rough = self._factors.naux, False
        self._half = scratch.zeros((self._naux, point.nocc, nmo))
        for rows, half in self._factors.half(self._occupied):
            self._half[rows] = times(half, self._mo)
        self._batches = list(slices(self._naux, min(CACHE, scratch.buffer) / point.nocc / nao))
        self._kept: Array | None = None

    def clear(self) -> None:
        self._bar = None
        self._bar = self._scratch.zeros(self._half.shape)

    def _pairs(self, spaces: str, cuts: Cuts) -> tuple[Cuts, Cuts, list[int], Iterator[slice]]:
        index = self._point.index(spaces, cuts)
        shape = [part.stop - part.start for part in index]
        width = shape[0] * shape[1] + shape[2] * shape[3]
        return index[:2], index[2:], shape, slices(self._naux, self._scratch.buffer / width)

    def _matrix(self, rows: slice, pair: Cuts) -> Array:
        return self._half[(rows, *pair)].reshape(rows.stop - rows.start, -1)

    def eri(self, spaces: str, cuts: Cuts) -> Array:
        bra, ket, shape, batches = self._pairs(spaces, cuts)
        total: Any = None
        for rows in batches:
            product = self._matrix(rows, bra).T @ self._matrix(rows, ket)
            total = product if total is None else np.add(total, product, out=total)
        return total.reshape(shape)

    def add(self, spaces: str, cuts: Cuts, eri_bar: Array, symmetric: bool = False) -> None:
        bra, ket, shape, batches = self._pairs(spaces, cuts)
        matrix = eri_bar.reshape(shape[0] * shape[1], -1)
        for rows in batches:
            values = (self._matrix(rows, ket) @ matrix.T).reshape(-1, *shape[:2])
            self._bar[(rows, *bra)] += 2 * values if symmetric else values
            if not symmetric:
                self._bar[(rows, *ket)] += (self._matrix(rows, bra) @ matrix).reshape(
                    -1, *shape[2:]
                )

    def orbital_gradient(self) -> Array:
        nocc, nmo = self._half.shape[1:]
        gradient = np.zeros((nmo, nmo))
        for rows in self._batches:
            gradient += self._half[rows].reshape(-1, nmo).T @ self._bar[rows].reshape(-1, nmo)
        first = self._factors.contracted(
            lambda rows: times(self._bar[rows], self._mo.T), self._batches[0].stop, rough=False
        )
        gradient[:, :nocc] += (first @ self._mo).T
        return gradient

    @contextmanager
    def iterating(self) -> Iterator[None]:
        with self._factors.in_single() as self._rough:
            try:
                yield
            finally:
                self._rough = False

    def potentials(self, fields: Fields) -> Array:
        nocc, (nao, nmo) = self._point.nocc, self._mo.shape
        dtype = np.float32 if self._rough else np.float64
        terms = [self._term(a, b, dtype) for a, b in fields if b.any()]
        inner, lock = np.zeros((nocc, nmo)), Lock()

        def weights(rows: slice) -> Array:
            """`near` multiplies L[Q, o', p] here, and `far` goes on to multiply L[Q, AO, AO]."""
            half = self._half[rows].astype(dtype, copy=False)
            near, far = (np.zeros((len(half), nocc, size), dtype) for size in (nocc, nao))
            for term in terms:
                left = -term.b / 2 @ half[:, term.reached]
                charges = half.reshape(len(half), -1) @ term.rows + term.charges[rows]
                near[:, term.reached] += times(left, term.columns)
                near[:, term.reached, term.reached] += charges[:, None, None] * term.b
                far[:, term.reached] += times(left[:, :, : len(term.virtual)], term.virtual)
            values = summed(near, half)
            with lock:
                inner[...] += values
            return far

        if not terms:
            return inner.T
        outer = self._factors.contracted(weights, self._batches[0].stop, self._rough)
        return (inner + outer @ self._mo).T

    def _term(self, a: Array, b: Array, dtype: DTypeLike) -> "_Term":
        nocc, filled = self._point.nocc, np.flatnonzero(b.any(axis=0))
        reached, virtual = slice(filled[0], filled[-1] + 1), self._mo[:, nocc:]
        # Most of the work is saved where A has no virtual block.
        spread, charges = a[:nocc, nocc:] @ virtual.T, np.zeros(self._naux)
        if a[nocc:, nocc:].any():
            spread = a[:, nocc:] @ virtual.T
            charges = self._factors.charges((virtual @ spread[nocc:])[None])[0]
        rows = np.hstack([a[:nocc, :nocc], 2 * a[:nocc, nocc:]]).ravel()
        arrays = b[reached, reached], rows, a[:, :nocc], spread, charges
        return _Term(reached, *(np.ascontiguousarray(array, dtype) for array in arrays))

    def active_integrals(self) -> tuple[Stored, Stored]:
        active, nmo = self._point.spaces["a"], self._mo.shape[1]
        half = self._half[:, active]
        ncas = half.shape[1]
        coulomb, exchange = (self._scratch.zeros((ncas, ncas, nmo, nmo)) for _ in range(2))
        for t in range(ncas):
            charges = np.ascontiguousarray(half[:, t, active][:, : t + 1].T)
            values = self._mo.T @ self._factors.coulomb(charges) @ self._mo
            coulomb[t, : t + 1] = coulomb[: t + 1, t] = values
            values = np.tensordot(half[:, : t + 1], half[:, t], (0, 0))  # [u, q, p]
            exchange[t, : t + 1], exchange[: t + 1, t] = values.swapaxes(1, 2), values
        return coulomb, exchange

    def nuclear_gradient(self, fields: Fields) -> Array:
        nocc, (nao, nmo) = self._point.nocc, self._mo.shape
        # The Coulomb terms leave L a further adjoint, sum_k outer[k, Q] densities[k].
        densities = np.array([self._mo @ a @ self._mo.T for a, _ in fields]).reshape(-1, nao, nao)
        charges = self._factors.charges(densities) if fields else np.zeros((0, self._naux))
        outer = np.zeros_like(charges)
        for rows in self._batches:
            half, bar = self._half[rows], self._bar[rows]
            for k, (a, b) in enumerate(fields):
                filled = np.flatnonzero(b.any(axis=0))
                outer[k, rows] = np.tensordot(half[:, :, :nocc], b, 2)
                bar[:, filled] -= times(b[filled] @ half, a)
                bar[:, :, :nocc] += charges[k, rows, None, None] * b
            self._bar[rows] = bar

        auxmol = self._df.auxmol or df.addons.make_auxmol(self._mol, self._df.auxbasis)
        inverse, metric_bar = self._inverse_root(auxmol), outer.T @ charges
        weights = self._scratch.zeros((auxmol.nao, nocc, nao))  # the adjoint of (P|o AO)
        for part in slices(nocc, self._scratch.buffer / self._naux / nao):
            bar = self._bar[:, part].reshape(self._naux, -1)
            metric_bar += bar @ self._half[:, part].reshape(self._naux, -1).T
            weights[:, part] = times((inverse.T @ bar).reshape(auxmol.nao, -1, nmo), self._mo.T)
        self._bar, metric_bar = None, inverse.T @ metric_bar @ inverse
        on_aux = np.einsum("xpq,pq->xp", auxmol.intor("int2c2e_ip1"), metric_bar + metric_bar.T) / 2
        outer = outer @ inverse

        def on_basis(rows: slice, integrals: Array) -> Array:
            density = self._occupied @ weights[rows]
            density += np.tensordot(outer[:, rows], densities, (0, 0))
            forces = np.einsum("xpnm,pnm->xpm", integrals, density + density.swapaxes(1, 2))
            # Moving all three functions together changes nothing, which gives the force on P.
            on_aux[:, rows] += forces.sum(axis=2)
            return -forces.sum(axis=1)

        total = np.sum(self._with_derivatives(auxmol, on_basis), axis=0)
        return by_atom(self._mol, total) + by_atom(auxmol, on_aux)

    def _with_derivatives(self, auxmol: Any, task: Callable[[slice, Array], Array]) -> list[Array]:
        """`task` of each batch of P, with its (grad m n|P) as [xyz, P, n, m].

        If one batch holds them all, it is kept for the next derivative.
        """
        if self._kept is not None:
            return [task(ALL, self._kept)]
        mol, name = self._mol, self._mol._add_suffix("int3c2e_ip1")
        tables = _tables(mol, auxmol)
        optimiser = gto.moleintor.make_cintopt(*tables, name)
        batches = shell_batches(auxmol, self._scratch.buffer / 3 / mol.nao**2)

        def of_batch(batch: tuple[tuple[int, int], slice]) -> Array:
            (start, stop), rows = batch
            shells = 0, mol.nbas, 0, mol.nbas, mol.nbas + start, mol.nbas + stop
            with one_core():
                values = gto.moleintor.getints(name, *tables, shells, 3, cintopt=optimiser)
            values = values.transpose(0, 3, 2, 1)
            self._kept = values if len(batches) == 1 else None
            return task(rows, values)

        return each(of_batch, batches, most=self._scratch.workers(0))

    def _inverse_root(self, auxmol: Any) -> Array:
        """T as PySCF makes it. A few of the stored factors must come out of it."""
        metric = auxmol.intor("int2c2e", hermi=1)
        try:
            root = linalg.cholesky(metric, lower=True)
            inverse = linalg.solve_triangular(root, np.eye(len(root)), lower=True)
        except linalg.LinAlgError:
            values, vectors = linalg.eigh(metric)
            inverse = (vectors[:, -self._naux :] / np.sqrt(values[-self._naux :])).T
        mol, last = self._mol, self._mol.nbas - 1
        shells = last, mol.nbas, 0, mol.nbas, mol.nbas, mol.nbas + auxmol.nbas
        name, tables = mol._add_suffix("int3c2e"), _tables(mol, auxmol)
        rebuilt = inverse @ gto.moleintor.getints(name, *tables, shells)[-1].T
        stored = np.vstack(
            [part[:, -mol.nao :].copy() for part in self._df.loop(len(rebuilt) // 20 + 1)]
        )
        if stored.shape != rebuilt.shape or abs(stored - rebuilt).max() > 1e-5:
            raise unsupported("fitted integrals that PySCF did not build from with_df.auxbasis")
        return inverse


def _tables(mol: Any, auxmol: Any) -> tuple[Array, Array, Array]:
    return gto.conc_env(mol._atm, mol._bas, mol._env, auxmol._atm, auxmol._bas, auxmol._env)
