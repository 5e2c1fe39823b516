"""The particle-particle ladder, sigma[ab] = sum (ac|bd) c[cd], for all states at once."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike
from pyscf import lib

from pyscf_rsbw.integrals.base import Integrals, triangle
from pyscf_rsbw.qspace.product.symmetry import pair_irreps
from pyscf_rsbw.support.linalg import Array, slices
from pyscf_rsbw.support.memory import Scratch, Stored
from pyscf_rsbw.support.threads import each
from pyscf_rsbw.support.thresholds import ZERO_AMPLITUDE

WIDE = 256
"""Strips are joined until they have so many columns."""


class Key(NamedTuple):
    """Of a pair of particles. The irrep may tell more than the label that the states keep."""

    spin: int
    label: int
    irrep: int


class _Rows(NamedTuple):
    """Some amplitudes c[row, pair] with one key, and where their products go."""

    source: Array
    target: Array
    rows: Array


class Ladder:
    """Between packed pairs the integrals are (ac|bd) +- (ad|bc): a symmetric matrix for each key.

    Its upper triangle is handled in strips. They stay in memory if they fit; if not, they go to
    disk, or are rebuilt each time where that is cheap.
    """

    def __init__(
        self, integrals: Integrals, scratch: Scratch, dtype: DTypeLike, labels: Array
    ) -> None:
        """Fitted integrals show their symmetry at little cost; exact ones go by the `labels`."""
        self._integrals, self._dtype, self._buffer = integrals, dtype, scratch.buffer
        of_pairs = labels[:, None] ^ labels
        irreps = pair_irreps(integrals) if integrals.naux and not labels.any() else of_pairs
        self._pairs: dict[Key, Array] = {}  # ascending positions among the packed pairs
        self._within: dict[Key, Array | slice] = {}  # the same among those with the label
        for spin in (0, 2):
            lower = np.tril_indices(len(irreps), -spin // 2)
            for label, irrep in product(np.unique(of_pairs), np.unique(irreps)):
                found = irreps[lower][of_pairs[lower] == label] == irrep
                if found.any():
                    key = Key(spin, label, irrep)
                    self._pairs[key] = np.flatnonzero(of_pairs[lower] == label)[found]
                    self._within[key] = slice(None) if found.all() else np.flatnonzero(found)
        self._strips: list[tuple[Key, Stored]] | None = None
        size = sum(triangle(len(pairs)) for pairs in self._pairs.values())
        # The factor leaves room for the links and the solver's vectors.
        self.in_memory = scratch.fits(2 * size, dtype)
        if self.in_memory or not integrals.naux:
            self._strips = []
            for key, strip in self._build():
                stored = scratch.zeros(strip.shape, dtype, on_disk=not self.in_memory)
                stored[...] = strip
                self._strips.append((key, stored))

    def cost(self, amplitudes: int) -> float:
        """Multiplications for so many amplitudes, each of which meets the pairs of its key."""
        sizes = np.array([len(pairs) for pairs in self._pairs.values()])
        return amplitudes * float(sizes @ sizes / sizes.sum())

    def _build(self) -> Iterator[tuple[Key, Array]]:
        """Strips [cd, ab] with c <= a. Their last rows are the pairs ab themselves."""
        waiting: dict[Key, list[Array]] = {key: [] for key in self._pairs}
        for key, strip in self._narrow_strips():
            waiting[key].append(strip)
            width = sum(strip.shape[1] for strip in waiting[key])
            wide = width >= min(WIDE, self._buffer / len(strip) / len(waiting))
            if wide or len(strip) == len(self._pairs[key]):
                joined, start = np.zeros((len(strip), width), self._dtype), len(strip) - width
                for part in waiting[key]:
                    joined[: len(part), len(part) - part.shape[1] - start : len(part) - start] = (
                        part
                    )
                joined[start:] = np.triu(joined[start:]) + np.triu(joined[start:], 1).T
                waiting[key].clear()
                yield key, joined

    def _narrow_strips(self) -> Iterator[tuple[Key, Array]]:
        """Those of one a."""
        for a, panel in enumerate(self._integrals.panels(self._dtype)):
            square = panel.take(lib.square_mat_in_trilu_indices(a + 1), axis=1)  # [c, d, b]
            singlet, triplet = (np.empty((triangle(n), n), self._dtype) for n in (a + 1, a))
            for c in range(a + 1):
                direct, exchanged = square[c, : c + 1], square[: c + 1, c]
                np.add(direct, exchanged, out=singlet[triangle(c) : triangle(c + 1)])
                np.subtract(
                    direct[:c, :a], exchanged[:c, :a], out=triplet[triangle(c - 1) : triangle(c)]
                )
            singlet[:, a] *= np.sqrt(0.5)
            singlet[np.cumsum(np.arange(1, a + 2)) - 1] *= np.sqrt(0.5)
            for key, pairs in self._pairs.items():
                strip = triplet if key.spin else singlet
                first, rows = len(strip) - strip.shape[1], pairs[pairs < len(strip)]
                if len(rows) == len(strip) > 0:
                    yield key, strip
                elif (rows >= first).any():
                    yield key, strip[rows].take(rows[rows >= first] - first, axis=1)

    def apply(self, amplitudes: Sequence[tuple[int, int, Array, Array]]) -> None:
        """Each entry is the spin and label of the pairs, c[row, pair], and the sigma to add to."""
        batches: list[tuple[Key, list[_Rows]]] = []
        for key, pairs in self._pairs.items():
            # Strips that are read or rebuilt had better meet all rows at once.
            height, room = self._buffer / 2 / len(pairs) if self.in_memory else 1e18, 0.0
            for _, _, source, target in (entry for entry in amplitudes if entry[:2] == key[:2]):
                values = source[:, self._within[key]]
                rows = np.flatnonzero(np.maximum(values.max(1), -values.min(1)) > ZERO_AMPLITUDE)
                for part in slices(len(rows), height):
                    if room < len(rows[part]):
                        batches.append((key, []))
                        room = height
                    batches[-1][1].append(_Rows(source, target, rows[part]))
                    room -= len(rows[part])
        if self.in_memory and self._strips:
            strips, size = self._strips, sum(entry[2].size for entry in amplitudes)
            each(lambda batch: self._multiply(dict([batch]), strips), batches, self.cost(size))
        elif batches:
            self._multiply(dict(batches), self._strips or self._build())

    def _multiply(
        self, batches: dict[Key, list[_Rows]], strips: Iterable[tuple[Key, Stored]]
    ) -> None:
        sources = {
            key: np.concatenate(
                [x[rows][:, self._within[key]] for x, _, rows in batch], dtype=self._dtype
            )
            for key, batch in batches.items()
        }
        products = {key: np.zeros_like(source) for key, source in sources.items()}
        for key, stored in strips:
            if key in sources:
                strip, source, total = stored[...], sources[key], products[key]
                start, stop = len(strip) - strip.shape[1], len(strip)
                total[:, start:stop] += source[:, :stop] @ strip
                total[:, :start] += source[:, start:stop] @ strip[:start].T
        for key, batch in batches.items():
            within, start = self._within[key], 0
            for _, target, rows in batch:
                places = (rows, within) if isinstance(within, slice) else np.ix_(rows, within)
                target[places] += products[key][start : (start := start + len(rows))]
