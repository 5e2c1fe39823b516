"""Density-fitted integrals: (pq|rs) = sum_Q L[Q,p,q] L[Q,r,s]."""

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property, partial
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
from numpy.typing import DTypeLike
from pyscf import lib

from pyscf_rsbw.integrals.base import ALL, Cuts, Integrals, Source, triangle
from pyscf_rsbw.integrals.factors import Factors
from pyscf_rsbw.support.linalg import Array, slices
from pyscf_rsbw.support.memory import Scratch, Stored
from pyscf_rsbw.support.objects import detached


class FittedSource(Source):
    """One pass over the AO factors gives the Fock matrices and all that second order needs."""

    def __init__(self, with_df: Any, occupied: Array, scratch: Scratch) -> None:
        super().__init__(occupied, scratch)
        self._with_df = with_df

    @cached_property
    def _factors(self) -> Factors:
        with self.scratch.for_pyscf():  # building fills the object in, and it may be the user's
            return Factors(detached(self._with_df), len(self.occupied), self.scratch)

    @cached_property
    def _half(self) -> Stored:
        half = self.scratch.zeros((self._factors.naux, *self.occupied.shape[::-1]))
        for rows, values in self._factors.half(self.occupied):
            half[rows] = values
        return half

    def _rotated(self, rotation: Array) -> Iterator[tuple[slice, Array]]:
        for rows in slices(self._factors.naux, self.scratch.buffer / 4 / self.occupied.size):
            yield rows, rotation.T @ self._half[rows]

    def potential(self, rotation: Array) -> Array:
        orbitals = self.occupied @ rotation
        exchange, charges = np.zeros((len(orbitals),) * 2), np.zeros(self._factors.naux)
        for rows, half in self._rotated(rotation):
            charges[rows] = half.reshape(len(half), -1) @ orbitals.T.ravel()
            flat = half.reshape(-1, len(orbitals))
            exchange += flat.T @ flat
        return self._factors.coulomb(charges[None])[0] - exchange / 2

    def active(self, rotation: Array) -> Array:
        orbitals = self.occupied @ rotation
        factors = np.concatenate([half @ orbitals for _, half in self._rotated(rotation)])
        return np.tensordot(factors, factors, (0, 0))

    def maker(self) -> Callable[[Scratch], Source]:
        df = self._with_df.copy()
        df.mol = df.mol.copy()
        return partial(FittedSource, df, self.occupied)

    def transformed(self, core: Array, active: Array, virtual: Array) -> Integrals:
        orbitals, pairs = self._spaces(core, active, virtual), {}
        for space, rotation, others in (("c", core, "cav"), ("a", active, "av")):
            for other in others:
                shape = self._factors.naux, rotation.shape[1], orbitals[other].shape[1]
                pairs[space + other] = self.scratch.zeros(shape)
            for rows, half in self._rotated(rotation):
                for other in others:
                    product = half.reshape(-1, len(virtual)) @ orbitals[other]
                    shape = len(half), rotation.shape[1], orbitals[other].shape[1]
                    pairs[space + other][rows] = product.reshape(shape)
        return FittedIntegrals(self._factors, orbitals, pairs, self.scratch)


class FittedIntegrals(Integrals):
    """`pairs` holds L[Q, p, q] by spaces. Any that it lacks is made from `factors` when needed."""

    def __init__(
        self,
        factors: Factors,
        orbitals: dict[str, Array],
        pairs: dict[str, Stored],
        scratch: Scratch,
    ) -> None:
        super().__init__(orbitals, scratch)
        self._factors, self._pairs, self.naux = factors, pairs, factors.naux
        self._rounded = WeakValueDictionary[str, Array]()

    def factor(self, spaces: str, dtype: DTypeLike = float) -> Stored:
        with self._lock:
            if spaces not in self._pairs:
                first, second = (self.orbitals[space] for space in spaces)
                values = self.scratch.zeros((self.naux, *self.shape(spaces)))
                for rows, half in self._factors.half(first):
                    values[rows] = half @ second
                self._pairs[spaces] = values
            values = self._pairs[spaces]
            if values.dtype == dtype:
                return values
            if (rounded := self._rounded.get(spaces)) is None and self.scratch.fits(values.size):
                rounded = self._rounded[spaces] = self.scratch.hold(values.astype(dtype)[...])
            return values if rounded is None else rounded

    def eri(
        self, spaces: str, cuts: Cuts = (ALL, ALL, ALL, ALL), dtype: DTypeLike = float
    ) -> Array:
        shape = [len(range(n)[cut]) for n, cut in zip(self.shape(spaces), cuts, strict=True)]
        left, right = shape[0] * shape[1], shape[2] * shape[3]
        # Half of a whole symmetric pair is enough, if the other pair is long enough to gain.
        halved = spaces[2] == spaces[3] and cuts[2:] == (ALL, ALL) and left > 200
        total: Any = None
        for rows in slices(self.naux, 2 * self.scratch.buffer / (left + right)):
            bra = self.factor(spaces[:2])[rows, cuts[0], cuts[1]].reshape(-1, left)
            ket = self.factor(spaces[2:])[rows, cuts[2], cuts[3]].reshape(-1, right)
            if halved:
                ket = ket.take(np.flatnonzero(np.tri(shape[2])), axis=1)
            product = bra.astype(dtype, copy=False).T @ ket.astype(dtype, copy=False)
            total = product if total is None else np.add(total, product, out=total)
        if halved:
            total = total.take(lib.square_mat_in_trilu_indices(shape[2]), axis=1)
        return np.reshape(total, shape)

    def rotated(self, rotations: Mapping[str, Array]) -> Integrals:
        pairs = {}
        for spaces, old in self._pairs.items():
            left, right = (rotations[space] for space in spaces)
            pairs[spaces] = self.scratch.zeros((self.naux, left.shape[1], right.shape[1]))
            for rows in slices(self.naux, self.scratch.buffer / max(len(left) * len(right), 1)):
                pairs[spaces][rows] = left.T @ old[rows] @ right
        return FittedIntegrals(self._factors, self._orbitals(rotations), pairs, self.scratch)

    def panels(self, dtype: DTypeLike) -> Iterator[Array]:
        (nvir,) = self.shape("v")
        # L[bd, Q] with d <= b, so that a panel reads the first rows.
        packed = self.scratch.zeros((triangle(nvir), self.naux), dtype)
        for a in range(nvir):
            of_a = np.ascontiguousarray(self.factor("vv")[:, a, : a + 1].T, dtype)
            packed[triangle(a) : triangle(a + 1)] = of_a
            parts = slices(triangle(a + 1), self.scratch.buffer / self.naux)
            yield np.hstack([of_a @ packed[part].T for part in parts])
