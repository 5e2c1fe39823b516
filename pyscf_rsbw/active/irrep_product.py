"""The CAS Hamiltonian times long vectors of one irrep.

H = H_alpha + H_beta + sum (P|Q) E_P(alpha) E_Q(beta). A vector is one matrix over the strings for
each label of the alpha string, and (P|Q) joins only pairs of one label. So the matrix products
shrink by the order of the group squared.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from pyscf_rsbw.active.csf import CSFBasis
from pyscf_rsbw.active.hamiltonian import ActiveHamiltonian
from pyscf_rsbw.active.labels import determinant_labels, groups, ranks, string_labels
from pyscf_rsbw.support.linalg import Array, ranges, slices

CACHE = 200_000
"""Elements in the intermediate of a few alpha strings."""


class _Strings:
    """The strings of one spin by label, with their replacements."""

    def __init__(self, hamiltonian: ActiveHamiltonian, count: int, pair_labels: Array) -> None:
        self._one, self._pair_labels = hamiltonian.one_spin(count), pair_labels
        labels = string_labels(count, hamiltonian.labels)
        self.members, self._ranks = dict(groups(labels)), ranks(labels)
        self.hamiltonian, self.gathers = cache(self._hamiltonian), cache(self._gathers)
        self.scatter = cache(self._scatter)

    def _hamiltonian(self, label: int, dtype: type) -> Array:
        own, whole = self.members[label], self._one.hamiltonian
        block = whole if len(own) == len(whole) else whole[np.ix_(own, own)]
        return block.astype(dtype, copy=False)

    def _links(self, label: int) -> tuple[Array, Array, Array, Array]:
        """[string, replacement]: the pair's label and rank, the target's rank, and the sign."""
        own = self.members[label]
        pairs, targets = self._one.pairs[own], self._ranks[self._one.targets[own]]
        return (
            self._pair_labels[pairs],
            ranks(self._pair_labels)[pairs],
            targets,
            self._one.signs[own],
        )

    def _gathers(self, label: int) -> dict[int, tuple[Array, Array]]:
        """By the pair's label, [string, replacement]: the row of `_signed`, and the target."""
        labels, pairs, targets, signs = self._links(label)
        found = {}
        for h in np.unique(labels).tolist():
            order = np.argsort(labels != h, axis=1, kind="stable")[:, : (labels == h).sum(1).max()]
            arrays = np.where(labels == h, signs * (pairs + 1), 0), targets * (labels == h)
            rows, sources = (np.take_along_axis(array, order, 1) for array in arrays)
            found[h] = rows, sources
        return found

    def _scatter(self, label: int, dtype: type) -> tuple[dict[int, slice], Array, Array]:
        """The part of an intermediate [pair, string] for each label, and the places to sum."""
        labels, pairs, targets, signs = self._links(label)
        present = np.unique(labels).tolist()
        widths = [len(self.members[label ^ h]) for h in present]
        parts = ranges(
            w * (self._pair_labels == h).sum() for h, w in zip(present, widths, strict=True)
        )
        which = np.searchsorted(present, labels)
        places = (
            np.array([p.start for p in parts], int)[which]
            + pairs * np.array(widths, int)[which]
            + targets
        )
        return (
            dict(zip(present, parts, strict=True)),
            places.T.copy(),
            signs.T.astype(dtype, order="C"),
        )


@dataclass(frozen=True)
class _Irrep:
    """How the CSFs of one label map to its determinants, which lie block after block."""

    shapes: dict[int, tuple[int, int]]  # by the label of the alpha string
    groups: list[tuple[Array, Array]]  # as in `CSFBasis`
    sign: Array

    def blocks(self, vector: Array) -> dict[int, Array]:
        parts = ranges(rows * columns for rows, columns in self.shapes.values())
        return {
            a: vector[p].reshape(s) for (a, s), p in zip(self.shapes.items(), parts, strict=True)
        }

    def expand(self, coefficients: Array, dtype: type) -> Array:
        vector: Array = np.empty(len(self.sign), dtype)
        parts = ranges(len(addresses) * f.shape[1] for addresses, f in self.groups)
        for (addresses, functions), part in zip(self.groups, parts, strict=True):
            vector[addresses] = coefficients[part].reshape(len(addresses), -1) @ functions.T
        vector *= self.sign
        return vector

    def project(self, vector: Array) -> Array:
        vector = vector * self.sign
        return np.concatenate([(vector[addresses] @ f).ravel() for addresses, f in self.groups])


class IrrepProduct:
    """`rows` has the CSFs of each label."""

    def __init__(self, hamiltonian: ActiveHamiltonian, basis: CSFBasis) -> None:
        self._basis, labels = basis, hamiltonian.labels
        pair_labels = np.bitwise_xor.outer(labels, labels)[np.tril_indices(len(labels))]
        strings = {n: _Strings(hamiltonian, n, pair_labels) for n in set(basis.sector.electrons)}
        self._alpha, self._beta = (strings[n] for n in basis.sector.electrons)
        self._integrals = {
            h: _signed(hamiltonian.packed[np.ix_(m, m)]) for h, m in groups(pair_labels)
        }
        determinants = determinant_labels(basis.sector, labels)
        self.rows = dict(groups(basis.shared(determinants)))
        self._irreps = {label: self._irrep(label, determinants) for label in self.rows}

    def _irrep(self, label: int, determinants: Array) -> _Irrep:
        basis, beta = self._basis, self._beta.members
        blocks = {
            a: own[:, None] * basis.sector.shape[1] + beta[a ^ label]
            for a, own in self._alpha.members.items()
            if a ^ label in beta
        }
        order = np.concatenate([block.ravel() for block in blocks.values()])
        places = np.zeros(basis.sector.size, np.intp)
        places[order] = np.arange(len(order))
        own = [(places[a[determinants[a[:, 0]] == label]], f) for a, f in basis.groups]
        shapes = {a: block.shape for a, block in blocks.items()}
        return _Irrep(shapes, [g for g in own if g[0].size], basis.sign[order, 0].astype(np.int8))

    def multiply(self, label: int, rows: Array, dtype: type) -> Array:
        """H times rows over the CSFs of one label, in the precision of `dtype`."""
        return np.array([self._product(label, row, dtype) for row in rows])

    def _product(self, label: int, coefficients: Array, dtype: type) -> Array:
        irrep = self._irreps[label]
        vector = irrep.expand(coefficients, dtype)
        product = np.empty_like(vector)
        sources, targets = irrep.blocks(vector), irrep.blocks(product)
        integrals: dict[int, Array] = {h: own.astype(dtype) for h, own in self._integrals.items()}
        for a, c in sources.items():
            np.matmul(self._alpha.hamiltonian(a, dtype), c, out=targets[a])
            # With M = 0, H_beta has the same part as H_alpha in the CSFs of any one spin.
            targets[a] += (
                targets[a]
                if self._alpha is self._beta
                else c @ self._beta.hamiltonian(a ^ label, dtype)
            )
            gathers, scatter = self._alpha.gathers(a), self._beta.scatter(a ^ label, dtype)
            each = max((part.stop for part in scatter[0].values()), default=0)
            for part in slices(len(c) if each else 0, max(CACHE / max(each, 1), 1)):
                own = {
                    h: (integrals[h], r[part], sources[a ^ h], s[part])
                    for h, (r, s) in gathers.items()
                    if h in scatter[0]
                }
                _add_mixed(own, *scatter, targets[a][part])
        return irrep.project(product)


def _signed(integrals: Array) -> Array:
    """Row k + 1 is that of pair k, row -(k + 1) its negative, and row 0 is empty."""
    return np.vstack([np.zeros(len(integrals)), integrals, -integrals[::-1]])


def _add_mixed(
    gathers: dict[int, tuple[Array, Array, Array, Array]],
    parts: dict[int, slice],
    places: Array,
    signs: Array,
    target: Array,
) -> None:
    """The term between the two spins, for a few alpha strings."""
    half = np.empty((len(target), max(part.stop for part in parts.values())), target.dtype)
    for h, part in parts.items():
        if h in gathers:
            integrals, rows, c, sources = gathers[h]
            out = half[:, part].reshape(len(half), -1, c.shape[1])
            np.matmul(integrals[rows].swapaxes(1, 2), c.take(sources, axis=0), out=out)
        else:
            half[:, part] = 0.0
    target += np.einsum("alb,lb->ab", half.take(places, axis=1, mode="wrap"), signs)
