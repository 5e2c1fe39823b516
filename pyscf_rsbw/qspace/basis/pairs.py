"""No, one or two holes (or particles) as a single packed index."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from pyscf_rsbw.support.linalg import Array


@dataclass(frozen=True)
class Pairs:
    """Orthonormal functions of `count` out of `norb` orbitals.

    Two electrons coupled to a singlet are symmetric in their orbitals (p >= q), and to a triplet
    antisymmetric (p > q).
    """

    norb: int
    count: int
    spin: int

    @property
    def sign(self) -> int:
        return -1 if self.spin == 2 else 1

    @cached_property
    def orbitals(self) -> Array:
        """[count, function]."""
        if self.count == 2:
            return np.array(np.tril_indices(self.norb, -(self.sign < 0)))
        return np.arange(self.norb**self.count)[None][: self.count]

    @property
    def size(self) -> int:
        return int(self.orbitals.shape[1])

    def total(self, energies: Array) -> Array:
        return energies[self.orbitals].sum(axis=0)

    @property
    def places(self) -> Array:
        """The orbitals, flattened, that an unpacked axis runs over."""
        return np.arange(self.norb**self.count)

    @cached_property
    def _packing(self) -> tuple[Array, Array, Array]:
        (p, q), ranks = self.orbitals, np.zeros((self.norb, self.norb), np.intp)
        ranks.flat[self.places] = np.arange(len(self.places))
        return ranks[p, q], ranks[q, p], np.where(p == q, 0.5, np.sqrt(0.5))

    @cached_property
    def _unpacking(self) -> tuple[Array, Array]:
        lower, upper, weights = self._packing
        index, factors = np.zeros(len(self.places), np.intp), np.zeros(len(self.places))
        index[lower] = index[upper] = np.arange(self.size)
        factors[lower] += weights
        factors[upper] += self.sign * weights
        return index, factors

    def pack(self, array: Array, axis: int) -> Array:
        """Project an unpacked axis on these functions."""
        if self.count < 2:
            return array
        lower, upper, weights = self._packing
        packed = array.take(lower, axis)
        (np.add if self.sign > 0 else np.subtract)(packed, array.take(upper, axis), out=packed)
        packed *= weights.astype(array.dtype).reshape(-1, *[1] * (array.ndim - axis - 1))
        return packed

    def unpack(self, array: Array, axis: int) -> Array:
        if self.count < 2:
            return array
        index, factors = self._unpacking
        full = array.take(index, axis)
        full *= factors.astype(array.dtype).reshape(-1, *[1] * (array.ndim - axis - 1))
        return full

    def spread(self, array: Array, axis: int) -> Array:
        """Give both orders of each pair its value, as suits an energy."""
        return array if self.count < 2 else array.take(self._unpacking[0], axis)

    def transform(self, array: Array, axis: int, overlap: Array) -> Array:
        """Carry a packed axis over to other orbitals, given <old|new>."""
        full = np.moveaxis(self.unpack(array, axis), axis, -1)
        values = full.reshape(-1, *[self.norb] * self.count)
        for _ in range(self.count):
            values = np.tensordot(values, overlap, (1, 0))
        return self.pack(np.moveaxis(values.reshape(full.shape), -1, axis), axis)


@dataclass(frozen=True, eq=False)
class SomePairs(Pairs):
    """The functions that lie within some `chosen` places, such as those with one label."""

    chosen: Array

    @property
    def places(self) -> Array:
        return self.chosen

    @cached_property
    def numbers(self) -> Array:
        """Their positions among all functions."""
        every = pairs(self.norb, self.count, self.spin).orbitals
        return np.flatnonzero(
            np.isin(self.norb ** np.arange(self.count)[::-1] @ every, self.chosen)
        )

    @cached_property
    def orbitals(self) -> Array:
        return pairs(self.norb, self.count, self.spin).orbitals[:, self.numbers]


pairs = lru_cache(maxsize=16)(Pairs)
