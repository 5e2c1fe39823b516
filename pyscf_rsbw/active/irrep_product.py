"""The CAS Hamiltonian times long vectors of one irrep.

With a vector as a matrix c[I, J] over the alpha strings I and the beta strings J,

    sigma = H_alpha c + c H_beta + sum_PQ (P|Q) E_P c E_Q

where E_P = E_tu + E_ut for a pair P of orbitals. These are the three parts of Olsen's equations,
as C. D. Sherrill's lecture notes on configuration interaction give them. In one irrep, c has one
block for each label of I, and (P|Q) joins only pairs of one label. So the matrix products shrink
by the order of the group squared.
"""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from pyscf_rsbw.active.csf import CSFBasis
from pyscf_rsbw.active.hamiltonian import ActiveHamiltonian
from pyscf_rsbw.active.labels import determinant_labels, groups, ranks, string_labels
from pyscf_rsbw.support.linalg import Array, ranges, slices
from pyscf_rsbw.support.threads import each

CACHE = 200_000
"""Elements in the intermediate of a few alpha strings."""
STRINGS, DETERMINANT_COST = 256, 3000
"""The alpha strings in one core's task, and about the multiplications for each determinant."""


class _Gather(NamedTuple):
    """The <I|E_P|I'> with pairs of one label, as [I, replacement]."""

    signed_pairs: Array  # the row of `_signed` for P and the element's sign
    strings: Array  # I', counted within its label


class _Scatter(NamedTuple):
    """The <J'|E_Q|J>, as [replacement, J], for an intermediate whose last axis is (Q, J')."""

    parts: dict[int, slice]  # of that axis, by the label of Q
    places: Array  # on that axis
    signs: Array


class _Strings:
    """The strings of one spin by label, with their replacements."""

    def __init__(self, hamiltonian: ActiveHamiltonian, count: int, pair_labels: Array) -> None:
        self._one_spin, self._pair_labels = hamiltonian.one_spin(count), pair_labels
        labels = string_labels(count, hamiltonian.labels)
        self.members, self._ranks = dict(groups(labels)), ranks(labels)
        self.hamiltonian, self.gathers = cache(self._hamiltonian), cache(self._gathers)
        self.scatter = cache(self._scatter)

    def _hamiltonian(self, label: int, dtype: type) -> Array:
        """H_alpha or H_beta among the strings of one label."""
        strings, whole = self.members[label], self._one_spin.hamiltonian
        block = whole if len(strings) == len(whole) else whole[np.ix_(strings, strings)]
        return block.astype(dtype, copy=False)

    def _replacements(self, label: int) -> tuple[Array, Array, Array, Array]:
        """[string, replacement]: the pair's label and rank, the new string's rank, and the sign."""
        strings, table = self.members[label], self._one_spin
        pairs, targets = table.pairs[strings], self._ranks[table.targets[strings]]
        pair_ranks = ranks(self._pair_labels)
        return self._pair_labels[pairs], pair_ranks[pairs], targets, table.signs[strings]

    def _gathers(self, label: int) -> dict[int, _Gather]:
        """By the pair's label. A string with fewer such replacements is padded with zeros."""
        pair_labels, pairs, targets, signs = self._replacements(label)
        gathers = {}
        for pair_label in np.unique(pair_labels).tolist():
            wanted = pair_labels == pair_label
            first = np.argsort(~wanted, axis=1, kind="stable")[:, : wanted.sum(axis=1).max()]
            gathers[pair_label] = _Gather(
                np.take_along_axis(signs * (pairs + 1) * wanted, first, 1),
                np.take_along_axis(targets * wanted, first, 1),
            )
        return gathers

    def _scatter(self, label: int, dtype: type) -> _Scatter:
        pair_labels, pairs, targets, signs = self._replacements(label)
        present = np.unique(pair_labels).tolist()
        nstrings = np.array([len(self.members[label ^ h]) for h in present], int)
        npairs = np.array([(self._pair_labels == h).sum() for h in present], int)
        parts = ranges(npairs * nstrings)
        starts = np.array([part.start for part in parts], int)
        which = np.searchsorted(present, pair_labels)
        places = starts[which] + pairs * nstrings[which] + targets
        by_label = dict(zip(present, parts, strict=True))
        return _Scatter(by_label, places.T.copy(), signs.T.astype(dtype, order="C"))


@dataclass(frozen=True)
class _Irrep:
    """How the CSFs of one label map to its determinants, which lie block after block."""

    shapes: dict[int, tuple[int, int]]  # by the label of the alpha string
    groups: list[tuple[Array, Array]]  # as in `CSFBasis`
    sign: Array

    def blocks(self, vector: Array) -> dict[int, Array]:
        """Views c[I, J], by the label of I."""
        parts = ranges(rows * columns for rows, columns in self.shapes.values())
        return {
            label: vector[part].reshape(shape)
            for (label, shape), part in zip(self.shapes.items(), parts, strict=True)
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
        self._eri = {
            label: _signed(hamiltonian.packed[np.ix_(pairs, pairs)])
            for label, pairs in groups(pair_labels)
        }
        determinants = determinant_labels(basis.sector, labels)
        self.rows = dict(groups(basis.shared(determinants)))
        self._irreps = {label: self._irrep(label, determinants) for label in self.rows}

    def _irrep(self, label: int, determinants: Array) -> _Irrep:
        basis, beta = self._basis, self._beta.members
        blocks = {
            of_alpha: alpha[:, None] * basis.sector.shape[1] + beta[of_alpha ^ label]
            for of_alpha, alpha in self._alpha.members.items()
            if of_alpha ^ label in beta
        }
        order = np.concatenate([block.ravel() for block in blocks.values()])
        places = np.zeros(basis.sector.size, np.intp)
        places[order] = np.arange(len(order))
        configurations = [
            (places[addresses[inside]], functions)
            for addresses, functions in basis.groups
            if (inside := determinants[addresses[:, 0]] == label).any()
        ]
        shapes = {of_alpha: block.shape for of_alpha, block in blocks.items()}
        return _Irrep(shapes, configurations, basis.sign[order, 0].astype(np.int8))

    def multiply(self, label: int, rows: Array, dtype: type) -> Array:
        """H times rows over the CSFs of one label, in the precision of `dtype`."""
        return np.array([self._product(label, row, dtype) for row in rows])

    def _product(self, label: int, coefficients: Array, dtype: type) -> Array:
        irrep = self._irreps[label]
        vector = irrep.expand(coefficients, dtype)
        product = np.empty_like(vector)
        c, sigma = irrep.blocks(vector), irrep.blocks(product)
        eri: dict[int, Array] = {h: block.astype(dtype) for h, block in self._eri.items()}

        def of_rows(task: tuple[int, slice]) -> None:
            of_alpha, rows = task
            of_beta, block = of_alpha ^ label, sigma[of_alpha][rows]
            # sigma = H_alpha c + c H_beta. With M = 0, both have the same part in any CSF.
            np.matmul(self._alpha.hamiltonian(of_alpha, dtype)[rows], c[of_alpha], out=block)
            if self._alpha is self._beta:
                block *= 2
            else:
                block += c[of_alpha][rows] @ self._beta.hamiltonian(of_beta, dtype)
            gathers, scatter = self._alpha.gathers(of_alpha), self._beta.scatter(of_beta, dtype)
            sources = {h: c[of_alpha ^ h] for h in gathers if h in scatter.parts}
            gathers = {
                h: _Gather(pairs[rows], strings[rows]) for h, (pairs, strings) in gathers.items()
            }
            _add_opposite_spins(eri, gathers, sources, scatter, block)

        tasks = [(a, rows) for a, block in sigma.items() for rows in slices(len(block), STRINGS)]
        each(of_rows, tasks, DETERMINANT_COST * len(vector))
        return irrep.project(product)


def _signed(eri: Array) -> Array:
    """Row k + 1 is that of pair k, row -(k + 1) its negative, and row 0 is empty."""
    return np.vstack([np.zeros(len(eri)), eri, -eri[::-1]])


def _add_opposite_spins(
    eri: dict[int, Array],
    gathers: dict[int, _Gather],
    c: dict[int, Array],
    scatter: _Scatter,
    sigma: Array,
) -> None:
    """sigma += sum_PQ (P|Q) E_P c E_Q, a few I at a time. The keys are the labels of P and Q.

    The loop makes as few calls as it can, since Python runs those of all threads one at a time.
    """
    if not c:
        return
    width = max(part.stop for part in scatter.parts.values())
    step = min(max(CACHE // width, 1), len(sigma))
    half, total = np.zeros((step, width), sigma.dtype), np.empty_like(sigma)
    terms = [
        (
            eri[h].take(gathers[h].signed_pairs, axis=0).swapaxes(1, 2),
            c[h],
            gathers[h].strings,
            half[:, scatter.parts[h]].reshape(step, -1, c[h].shape[1]),
        )
        for h in c
    ]
    # The last rows overlap those before, so that all batches have one size.
    for start in (*range(0, len(sigma) - step, step), len(sigma) - step):
        rows = slice(start, start + step)
        for integrals, source, strings, out in terms:
            # half[I, Q, J'] = sum over P and I' of (P|Q) <I|E_P|I'> c[I', J']
            np.matmul(integrals[rows], source.take(strings[rows], 0, None, "wrap"), out)
        # total[I, J] = sum over Q and J' of half[I, Q, J'] <J'|E_Q|J>
        reached = half.take(scatter.places, 1, None, "wrap")
        np.einsum("IrJ,rJ->IJ", reached, scatter.signs, out=total[rows])
    sigma += total
