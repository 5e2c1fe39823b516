"""The working memory of a calculation: what cannot go to the scratch file."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np

from pyscf_rsbw.active.determinants import Sector
from pyscf_rsbw.active.labels import product_labels
from pyscf_rsbw.active.spin import couplings
from pyscf_rsbw.options import Options
from pyscf_rsbw.qspace.basis.builder import LONG_GENERATORS
from pyscf_rsbw.qspace.basis.classes import CAS, CONTRACTED, SPIN_FREE_DOUBLES, Kind
from pyscf_rsbw.qspace.coupling.couplings import BATCH
from pyscf_rsbw.qspace.product.links import GAMMA_LIMIT
from pyscf_rsbw.qspace.terms import terms
from pyscf_rsbw.support.linalg import Array
from pyscf_rsbw.support.thresholds import SINGLE_FIELDS
from pyscf_rsbw.theory.distant import MOST_NODES

NEAR_DETERMINANTS = 100
"""With no contraction, about this many of a spin lie too near P to be summed as distant."""


class KnownVectors(NamedTuple):
    """What is found out about the vectors above second order, once the spans stand."""

    share: float  # of the amplitudes that symmetry allows
    single: bool  # whether they are in single precision


@dataclass(frozen=True)
class BlockSize:
    """Upper bounds, in array elements, for one block of P with `nstates` reported states."""

    sector: Sector
    nmodel: int
    nstates: int
    ncore: int
    nvir: int
    options: Options
    others: Mapping[Sector, int]  # the further states that generate its spans
    labels: Array | None = None  # of the active orbitals; with none, no symmetry is counted on
    densities: bool = False  # whether the wave functions are wanted, and not only the energies
    known: KnownVectors | None = None

    @cached_property
    def shares(self) -> Array:
        """The part of the generators that has each label. Their matrices split into such blocks."""
        if self.labels is None:
            return np.ones(1)
        return np.bincount(product_labels([self.labels] * 3)) / len(self.labels) ** 3

    @property
    def filled(self) -> float:
        """The part of a matrix that lies in those blocks."""
        return float(self.shares @ self.shares)

    @property
    def kinds(self) -> list[Kind]:
        kinds = [CAS, *CONTRACTED, *([SPIN_FREE_DOUBLES] if self.options.qspace == "full" else [])]
        return [kind for kind in kinds if kind.exists(self.ncore, self.nvir)]

    def generators(self, string: str) -> dict[Sector, int]:
        """By spin, what the leftmost operator makes: norb vectors from each before it."""
        if not string:
            return {**self.others, self.sector: self.nmodel + self.others.get(self.sector, 0)}
        counts: dict[Sector, int] = {}
        for parent, count in self.distinct(string[1:]).items():
            for sector in parent.neighbours(string[0]):
                counts[sector] = counts.get(sector, 0) + count * sector.norb
        return counts

    def distinct(self, string: str) -> dict[Sector, int]:
        """The same, with one generator for each unordered pair of like operators."""
        norb = self.sector.norb
        share = (norb + 1) / (2 * norb) if string in ("++", "--") else 1
        return {sector: int(n * share) for sector, n in self.generators(string).items()}

    def independent(self, string: str) -> dict[Sector, int]:
        """By spin, the size of the span of those, or with no contraction of what stands for it."""
        counts = self.distinct(string)
        if string and not self.options.contracted:
            counts = {s: s.multiplets if self.densities else NEAR_DETERMINANTS for s in counts}
        return {s: min(s.multiplets, n) for s, n in counts.items()}

    def spans(self, kind: Kind) -> dict[Sector, int]:
        """By spin, the size of a class's span: what is independent of its longest string."""
        if kind is CAS and self.options.summed:
            return {self.sector: self.sector.multiplets}
        if kind is SPIN_FREE_DOUBLES:
            return {self.sector: 1}
        longest = self.independent(kind.strings[-1]) or self.independent(kind.strings[0])
        return {s: n for s, n in longest.items() if s.spin in kind.spins(self.sector.spin)}

    def rows(self, kind: Kind) -> int:
        """The length of the internal index."""
        outer = {0: [0], 1: [1], 2: [0, 2], 3: [1, 1, 3], 4: [0, 0]}[kind.holes + kind.particles]
        return sum(
            size
            for sector, size in self.spans(kind).items()
            for spin in outer
            if self.sector.spin in couplings(spin, sector.spin)
        )

    def unpacked(self, kind: Kind) -> int:
        """rows * o^holes * v^particles."""
        return self.rows(kind) * self.ncore**kind.holes * self.nvir**kind.particles

    @property
    def vector(self) -> float:
        """The length of a packed vector, in which each pair halves its class."""
        return sum(self.unpacked(k) / 2 ** (k.holes // 2 + k.particles // 2) for k in self.kinds)

    @property
    def explicit(self) -> bool:
        """Whether the spans have their CI vectors."""
        return self.densities or self.options.order != 2 or self.options.h0 != "mp"

    def setup(self) -> float:
        """The peak while the spans and their couplings are built."""
        norb, peak = self.sector.norb, 60.0 * self.sector.multiplets + 10 * self.sector.size
        for kind in set(self.kinds) & set(CONTRACTED):
            rows, counts = self.rows(kind), self.distinct(kind.strings[-1])
            spans = (self._span(kind, *item) for item in counts.items())
            gamma = 2 * rows * norb**2 * self.nmodel * (kind.holes + kind.particles > 1)
            # Couplings come for packed pairs of one spin at a time, and energies merge most.
            width = (self.nmodel + 4 * self.densities) * rows / (3 if self.explicit else 12)
            peak = max(peak, *spans, gamma, self._batch(kind) * (4 * norb**2 + width))
        return peak

    def _batch(self, kind: Kind) -> float:
        """The holes and particles whose couplings are made together."""
        every = self.ncore**kind.holes * self.nvir**kind.particles
        lone = self.ncore if kind.holes == 1 else self.nvir if kind.particles == 1 else 1
        return min(every, max(every / lone, BATCH / self.sector.norb ** len(kind.strings[-1])))

    def _span(self, kind: Kind, sector: Sector, count: int) -> float:
        """The peak while `count` generators of one spin are diagonalised, a label at a time."""
        string, norb, widest = kind.strings[-1], self.sector.norb, self.shares.max()
        parents = self.distinct(string if string in ("++", "--") else string[1:])
        frames = widest * sum(s.size * n for s, n in parents.items())
        if not self.options.contracted:
            # The sparse operators, with what it takes to build them.
            frames += 6 * norb * sum(s.size for s in self.distinct(string[1:])) + 4e6
            if self.densities:  # the generators in the CSFs, and the CSFs in the determinants
                return frames + sector.multiplets * (2 * widest * count + 4 * sector.size)
            # The moments of the generators, or else those of the couplings for each column.
            columns = self.ncore**kind.holes * self.nvir**kind.particles
            direct = columns * (2 * count + 3 * MOST_NODES * self.nmodel**2)
            return frames + min(MOST_NODES * self.filled * count**2, direct)
        frames += (12 + 2 * self.nmodel) * self.sector.size * norb * max(widest, self.explicit)
        diagonalising = 5 * (widest * min(count, sector.multiplets)) ** 2
        if count > 1.2 * sector.multiplets:  # the generators are held twice over, in the CSFs
            return frames + diagonalising + 2 * widest * count * sector.multiplets
        if self.explicit or count * sector.size < LONG_GENERATORS:
            return frames + diagonalising + 2 * self.filled * count**2
        densities = 8 * self.filled * (norb ** len(string) * self.nmodel / 2) ** 2
        return densities + diagonalising + 4 * self.sector.size

    def kept(self) -> float:
        """What stays while other blocks are worked on."""
        kept = 5.0 * self.sector.size * self.nmodel
        for kind in set(self.kinds) & set(CONTRACTED):
            counts = self.distinct(kind.strings[-1])
            overlaps = sum(n * counts.get(sector, 0) for sector, n in self.spans(kind).items())
            kept += self.filled * overlaps
        if self.options.order == 2:
            return kept
        spans = sum((s.size + n) * n for k in self.kinds[1:] for s, n in self.spans(k).items())
        return kept + self.filled * spans + self.solver()

    @property
    def allowed(self) -> float:
        """The part of a vector that a state's irrep has."""
        return self.known.share if self.known else float(self.shares.max())

    @property
    def precision(self) -> float:
        """1 for vectors in double precision, and a half for single."""
        options = self.options
        loose = options.cutoff is not None or options.conv_tol >= SINGLE_FIELDS
        single = (
            self.known.single if self.known else loose and options.summed and options.allows_single
        )
        return 0.5 if single else 1.0

    def solver(self) -> float:
        """The small Gammas, the spans over CSFs with their spectra, and each state's vectors.

        A search keeps five, and a ladder that is not in memory copies two. Third order takes six.
        """
        count = 7 * self.precision + 6 * (self.options.order != "cepa")
        gammas = sum(size for size in self._gammas() if 4 * size <= GAMMA_LIMIT)
        spans = (item for kind in self.kinds[1:] for item in self.spans(kind).items())
        copies = self.precision * self.filled * sum((s.multiplets + 2 * n) * n for s, n in spans)
        return self.nstates * count * self.allowed * self.vector + gammas + copies

    def product(self) -> float:
        """The peak during H times a vector, or while one state's vector is whole."""
        if self.options.order == 2:
            return 0.0
        unpacked = self.allowed * sum(self.unpacked(kind) for kind in self.kinds)
        widest = max(sector.multiplets for kind in self.kinds for sector in self.spans(kind))
        # E_tu between the CSFs of a few sectors, and the images of one vector under it.
        direct = widest * self.sector.norb**2 * (40 + max(self.ncore, self.nvir) / self.sector.norb)
        single = self.options.summed and self.options.allows_single
        # Sources and targets, and the steps of packing one row.
        row = max(self.ncore**kind.holes * self.nvir**kind.particles for kind in self.kinds)
        peak = 2 * (unpacked + self.allowed**2 * row) / (2 if single else 1)
        return max(peak, (1 + 3 * self.allowed) * self.vector) + direct

    def _gammas(self) -> list[int]:
        """The size of each term's Gamma."""
        return [
            self.rows(bra) * self.rows(ket) * self.sector.norb ** len(term.active)
            for ket, bra in combinations_with_replacement(self.kinds, 2)
            for term in terms(bra, ket)
        ]


def working_memory(blocks: list[BlockSize], built: bool = False) -> float:
    """In bytes: what every block keeps, less spans that are `built`, and the largest peak."""
    peak = max(max(block.setup(), block.product()) for block in blocks)
    return 8 * (peak + sum(block.solver() if built else block.kept() for block in blocks))


def series_memory(blocks: list[BlockSize]) -> float:
    """In bytes: what is still needed above second order once the spans stand."""
    return 8 * (max(block.product() for block in blocks) + sum(block.solver() for block in blocks))


def density_memory(blocks: list[BlockSize]) -> float:
    """In bytes: the spans with their CI vectors, one packed state, and the largest set-up."""
    spans = 0
    for block, kind in ((b, k) for b in blocks for k in b.kinds[1:]):
        outer = block.ncore**kind.holes * block.nvir**kind.particles
        for sector, n in block.spans(kind).items():  # few holes and particles get a vector each
            spans += sector.size * (n + block.nstates * outer * (outer <= n))
    peak = max(b.setup() if b.options.order == 2 else 2 * b.vector for b in blocks)
    kept = sum(b.kept() for b in blocks if b.options.order == 2)
    return 8 * (spans + kept + peak + 3 * max(block.ncore * block.nvir**2 for block in blocks))


def ways_to_shrink(options: Options) -> str:
    ways = ["freeze more orbitals with frozen=", "use a smaller basis or active space"]
    if options.order != 2:
        ways[:0] = ['set qspace="ddci"'] * (options.qspace == "full") + ["set order=2"]
        ways.insert(1, "set or raise cutoff=")
    if options.pspace != "targets":
        ways.insert(0, 'set pspace="targets"')
    return ", ".join(ways) + ", or ask for fewer states"
