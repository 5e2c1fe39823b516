"""Exact integrals. Those over basis functions are made a few shells at a time."""

from collections.abc import Callable
from functools import cache
from math import sqrt
from threading import Lock
from typing import Any

import numpy as np
from pyscf import gto, lib

from pyscf_rsbw.gradients.point import Point
from pyscf_rsbw.gradients.repulsion.base import Fields, Repulsion, by_atom, shell_batches
from pyscf_rsbw.integrals.base import Cuts
from pyscf_rsbw.integrals.exact import ExactIntegrals, ExactSource
from pyscf_rsbw.support.linalg import Array
from pyscf_rsbw.support.memory import Scratch, Stored
from pyscf_rsbw.support.threads import each, one_core

Shells = tuple[int, int]
INTEGRAL_COST = 100
"""In multiplications, for each four basis functions."""


class ExactRepulsion(Repulsion):
    """The adjoints are an array [o, p, o', q] that is symmetric in its two pairs."""

    def __init__(self, mol: Any, source: ExactSource, point: Point, scratch: Scratch) -> None:
        super().__init__(mol, point, scratch)
        self._source = source
        self._integrals = ExactIntegrals(source, {s: point.mo[:, point.spaces[s]] for s in "cav"})
        self._batches = shell_batches(mol, sqrt(scratch.buffer / 2) / mol.nao)
        self._kept: dict[str, Callable[[Shells, Shells], Array]] = {}

    def clear(self) -> None:
        self._bar = None
        self._bar = self._scratch.zeros((self._point.nocc, self._mo.shape[1]) * 2)

    def eri(self, spaces: str, cuts: Cuts) -> Array:
        return self._integrals.eri(spaces, cuts)

    def add(self, spaces: str, cuts: Cuts, eri_bar: Array, symmetric: bool = False) -> None:
        index = self._point.index(spaces, cuts)
        if symmetric:
            self._bar[index] += eri_bar
        else:
            self._bar[index] += eri_bar / 2
            self._bar[index[2:] + index[:2]] += eri_bar.transpose(2, 3, 0, 1) / 2

    def potentials(self, fields: Fields) -> Array:
        densities = np.array([self._mo @ a @ self._mo.T for a, _ in fields])
        occupied = np.array([self._occupied @ b for _, b in fields])
        return self._mo.T @ (self._source.of_densities(densities) @ occupied).sum(axis=0)

    def active_integrals(self) -> tuple[Stored, Stored]:
        mo, active = self._mo, self._mo[:, self._point.spaces["a"]]
        shape = *[active.shape[1]] * 2, *[mo.shape[1]] * 2
        coulomb, exchange = self._scratch.zeros(shape), self._scratch.zeros(shape)
        for rows, values in self._source.batches([active, active, mo, mo]):
            coulomb[rows] = values
        for rows, values in self._source.batches([active, mo, active, mo]):
            exchange[rows] = values.swapaxes(1, 2)
        return coulomb, exchange

    def _half_back(self, fields: Fields) -> Stored:
        """The adjoints and the fields' exchange terms, as [o, AO, o', AO]."""
        mo, nocc = self._mo, self._point.nocc
        half = self._scratch.zeros((nocc, len(mo)) * 2)
        for o in range(nocc):
            values = self._bar[o] - sum(a[:, None] * b[o, :, None] for a, b in fields) / 2
            half[o] = np.tensordot(np.tensordot(mo, values, 1), mo, (2, 1))
        return half

    def _blocks(self, name: str, count: int) -> Callable[[Shells, Shells], Array]:
        """Makes (mn|ls) for runs of shells m and n, as [component, m, n, l >= s].

        If one block holds them all, it is kept for the next derivative.
        """
        mol, name = self._mol, self._mol._add_suffix(name)
        tables, every = (mol._atm, mol._bas, mol._env), (0, mol.nbas) * 2
        optimiser = gto.moleintor.make_cintopt(*tables, name)

        def block(first: Shells, second: Shells) -> Array:
            shells = *first, *second, *every
            values = gto.moleintor.getints(name, *tables, shells, count, 0, "s2kl", None, optimiser)
            return values.reshape(count, *values.shape[-3:])

        return self._kept.setdefault(name, cache(block)) if len(self._batches) == 1 else block

    def _each_batch(self, task: Callable[[int], None]) -> None:
        """For the number of each batch, which meets itself and those before it."""

        def alone(k: int) -> None:
            with one_core():
                task(k)

        work = INTEGRAL_COST * len(self._mo) ** 4
        each(alone, range(len(self._batches))[::-1], work, self._scratch.workers(0))

    def orbital_gradient(self) -> Array:
        occupied, (nao, nocc) = self._occupied, self._occupied.shape
        half, block = self._half_back([]), self._blocks("int2e", 1)
        on_occupied, on_others = np.zeros((nao, nocc)), np.zeros((nao, nao))
        mixed = self._scratch.zeros((nao, nocc, nocc * nao))  # (m o|o' s)
        lock = Lock()

        def of_batch(k: int) -> None:
            first, m = self._batches[k]
            of_m = half[:, m].reshape(nocc, -1, nocc * nao)
            total = np.zeros((of_m.shape[1], nocc, nocc * nao))
            for second, n in self._batches[: k + 1]:
                packed = block(first, second)[0]
                square = lib.unpack_tril(packed.reshape(-1, packed.shape[2]))
                values = (occupied.T @ square).reshape(*packed.shape[:2], -1)  # (mn|o' s)
                total += occupied[n].T @ values
                of_n = half[:, n].reshape(nocc, -1)
                with lock:
                    on_occupied[m] += values.reshape(len(values), -1) @ of_n.T
                    if m != n:
                        on_occupied[n] += np.tensordot(values, of_m, ((0, 2), (1, 2)))
                        mixed[n] += occupied[m].T @ values.swapaxes(0, 1)
            with lock:
                mixed[m] += total

        self._each_batch(of_batch)
        for o in range(nocc):
            on_others += mixed[:, o] @ half[o].reshape(nao, -1).T
        gradient = 2 * self._mo.T @ on_others @ self._mol.intor("int1e_ovlp") @ self._mo
        gradient[:, :nocc] += 2 * self._mo.T @ on_occupied
        return gradient

    def nuclear_gradient(self, fields: Fields) -> Array:
        occupied, nao = self._occupied, len(self._mo)
        half, block = self._half_back(fields), self._blocks("int2e_ip1", 3)
        self._bar = None
        general = [self._mo @ a @ self._mo.T for a, _ in fields]
        inner = [occupied @ b @ occupied.T for _, b in fields]
        bras, kets = np.array(general + inner), np.array(inner + general)
        rows, columns = np.tril_indices(nao)
        lower, upper, twice = rows * nao + columns, columns * nao + rows, 2.0 - (rows == columns)
        kets = 2 * kets.reshape(len(kets), -1)[:, lower]
        shares = np.zeros((len(self._batches), 3, nao))

        def of_batch(k: int) -> None:
            (first, m), gradient = self._batches[k], shares[k]
            of_m = half[:, m]
            for second, n in self._batches[: k + 1]:
                pair = np.tensordot(occupied[m], half[:, n], 1)
                pair += np.tensordot(occupied[n], of_m, 1).swapaxes(0, 1)
                # Four times the two-particle density with all its symmetry, [m, n, l >= s].
                square = (occupied @ pair).reshape(*pair.shape[:2], -1)
                density = square.take(lower, 2) + square.take(upper, 2)
                density += np.tensordot(bras[:, m, n], kets, (0, 0))
                density *= twice
                gradient[:, m] -= np.einsum("xmnk,mnk->xm", block(first, second), density)
                if m != n:
                    gradient[:, n] -= np.einsum("xnmk,mnk->xn", block(second, first), density)

        self._each_batch(of_batch)
        return by_atom(self._mol, shares.sum(axis=0))
