"""Density matrices of up to three particles between CI vectors, with and without F.

They are the overlaps of the vectors a..a |alpha>. On one string of the spin that loses more
electrons, few of those vectors are not zero, so each string takes one small matrix product.
"""

from collections.abc import Callable
from functools import cache
from itertools import combinations
from math import comb, inf
from threading import Lock
from typing import NamedTuple

import numpy as np

from pyscf_rsbw.active.determinants import occupations, strings
from pyscf_rsbw.active.labels import Labelled, groups, product_labels, ranks, string_labels
from pyscf_rsbw.support.linalg import Array, ranges, slices
from pyscf_rsbw.support.threads import each

PIECE, BATCH = 1_000_000, 300_000
"""The elements of one string that are gathered at a time, and those of several strings."""
ELEMENT_COST = 300
"""Of a gathered element, in multiplications."""


@cache
def addresses(norb: int, spins: tuple[int, ...]) -> tuple[Array, Array]:
    """For annihilators of those spins, the row in `Grams` and the sign, by orbitals flattened."""
    orbitals = np.indices((norb,) * len(spins)).reshape(len(spins), norb ** len(spins))
    numbers = orbitals + norb * np.array(spins, int)[:, None]
    sign, address = np.ones(orbitals.shape[1], np.int8), np.zeros(orbitals.shape[1], np.intp)
    for first, second in combinations(numbers, 2):
        sign *= np.sign(second - first).astype(np.int8)
    for spin in (0, 1):
        emptied, known = orbitals[np.equal(spins, spin)], strings(norb, spins.count(spin))
        address = address * len(known) + np.searchsorted(known, (1 << emptied).sum(axis=0))
    return address * abs(sign), sign


def _removals(norb: int, electrons: int, count: int) -> tuple[Array, Array, Array]:
    """By [string left, set of orbitals emptied]: if that can be, the string before, the sign."""
    left, removed = strings(norb, electrons - count)[:, None], strings(norb, count)
    filled = occupations(norb, electrons - count)
    above = filled[:, ::-1].cumsum(axis=1)[:, ::-1] - filled
    possible = (left & removed) == 0
    source = np.searchsorted(strings(norb, electrons), left | removed) * possible
    return possible, source, 1.0 - 2 * (above @ occupations(norb, count).T % 2)


class _Side(NamedTuple):
    """One spin: what `_removals` gives, F on the strings left, and their labels and the sets'."""

    possible: Array
    source: Array
    sign: Array
    levels: Array
    left: Array
    removed: Array


class Gram(NamedTuple):
    """Over the rows (x, alpha), with only the blocks of equal labels stored.

    An element stands at starts[row] + ranks[column]. Its real part is the overlap and its
    imaginary part that of F, so that the two are fetched and added to together.
    """

    values: Array
    starts: Array
    ranks: Array


class Grams:
    """<alpha| x+ y |beta> and <alpha| x+ y (F - `offset`) |beta> for annihilator strings x, y.

    `labels` are those of the orbitals.
    """

    def __init__(
        self, states: Labelled, labels: Array, energies: Array, progress: Callable[[str], None]
    ) -> None:
        self._progress, self._labels, self._states = progress, labels, states.labels
        self.sector, self.vectors, self.energies = states.sector, states.vectors, energies
        self.offset = float((self.sector.diagonal(energies) @ self.vectors**2).mean())
        self._known: dict[tuple[int, int], Gram] = {}

    def __getitem__(self, counts: tuple[int, int]) -> Gram:
        """For so many alpha and beta annihilators."""
        if counts not in self._known:
            self._known[counts] = self._made(counts)
        return self._known[counts]

    def _made(self, counts: tuple[int, int]) -> Gram:
        sector, norb = self.sector, self.sector.norb
        labels = product_labels([*(string_labels(n, self._labels) for n in counts), self._states])
        blocks = [members for _, members in groups(labels)]
        parts = ranges(len(members) ** 2 for members in blocks)
        values = np.zeros(parts[-1].stop if parts else 1, complex)
        gram = Gram(values, np.zeros(len(labels), np.intp), ranks(labels))
        for members, part in zip(blocks, parts, strict=True):
            gram.starts[members] = np.arange(part.start, part.stop, len(members))
        if all(count <= n for count, n in zip(counts, sector.electrons, strict=True)):
            self._accumulate(gram, counts)
        alpha, beta = (occupations(norb, count) @ self.energies for count in counts)
        # F acts before the ket's annihilators, which take their orbital energies with them.
        removed = np.repeat((alpha[:, None] + beta).ravel(), len(self._states)) - self.offset
        for members, part in zip(blocks, parts, strict=True):
            block = gram.values[part].reshape(len(members), -1)
            block.imag += removed[members] * block.real
        return gram

    def _side(self, spin: int, count: int) -> _Side:
        norb, left = self.sector.norb, self.sector.electrons[spin] - count
        return _Side(
            *_removals(norb, left + count, count),
            occupations(norb, left) @ self.energies,
            string_labels(left, self._labels),
            string_labels(count, self._labels),
        )

    def _accumulate(self, gram: Gram, counts: tuple[int, int]) -> None:
        """The outer spin's strings are taken a few at a time, and the inner spin's by label."""
        order, width = (0, 1) if counts[0] >= counts[1] else (1, 0), self.vectors.shape[1]
        outer, inner = (self._side(spin, counts[spin]) for spin in order)
        ci = self.vectors.reshape(*self.sector.shape, -1).transpose(order[0], 2, order[1])
        ci = np.ascontiguousarray(ci)
        # By [outer set, state, inner set], the row in `gram` and the label that it leaves.
        rows = np.arange(len(gram.starts)).reshape(comb(self.sector.norb, counts[0]), -1, width)
        rows = rows.transpose(order[0], 2, order[1])
        labels = outer.removed[:, None, None] ^ self._states[:, None] ^ inner.removed
        weights, lowest = np.sqrt(inner.levels - inner.levels.min()), inner.levels.min()
        by_label = [
            (
                label,
                inner.source[left].T.copy(),
                (inner.sign * inner.possible)[left].T.copy(),
                weights[left],
            )
            for label, left in groups(inner.left)
        ]
        lock, count = Lock(), outer.possible[0].sum()
        # With their sets in the order of the labels, many strings take the same steps.
        sets = np.argsort(np.where(outer.possible, outer.removed, inf), kind="stable")[:, :count]
        alike = np.unique(np.c_[outer.left, outer.removed[sets]], axis=0, return_inverse=True)[1]

        def of_strings(k: Array) -> None:
            index, level = (k[:, None], sets[k]), outer.levels[k, None, None] + lowest
            values = ci[outer.source[index]] * outer.sign[index][..., None, None]
            for label, *rest in by_label:
                chosen = np.nonzero(labels[sets[k[0]]] == label ^ outer.left[k[0]])
                reached = rows[sets[k][:, chosen[0]], chosen[1], chosen[2]]
                starts = np.ravel_multi_index(chosen[:2], values.shape[1:3]) * values.shape[3]
                sums = _products(values.reshape(len(k), -1), starts, chosen[2], *rest)
                sums.imag += level * sums.real
                places = gram.starts[reached][:, :, None] + gram.ranks[reached][:, None]
                with lock:
                    np.add.at(gram.values, places.ravel(), sums.ravel())
            self._progress(f"density matrices of {sum(counts)} electrons")

        size = count * width * len(inner.removed) / len(by_label)
        length = max(size * max(size, len(inner.left) / len(by_label)), count * ci[0].size)
        kinds = (k for _, k in groups(alike.ravel()))
        batches = [k[cut] for k in kinds for cut in slices(len(k), BATCH / length)]
        each(of_strings, batches, ELEMENT_COST * length * len(sets))


def _products(
    ci: Array, starts: Array, sets: Array, sources: Array, signs: Array, weights: Array
) -> Array:
    """For each row of `ci`, the overlaps of the vectors signs[set] * row[start + sources[set]].

    The imaginary parts are the weighted overlaps.
    """
    sums = np.zeros((len(ci), len(sets), len(sets)), complex)
    for part in slices(len(weights) if len(sets) else 0, PIECE / max(len(sets), 1)):
        places = sources[sets, part]
        places += starts[:, None]
        values = ci.take(places, axis=1, mode="wrap")
        values *= signs[sets, part]
        sums.real += values @ values.swapaxes(1, 2)
        values *= weights[part]
        sums.imag += values @ values.swapaxes(1, 2)
    return sums
