"""Build the span of each class: orthonormalise its generators, and diagonalise H0 in them."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from threading import Lock

import numpy as np

from pyscf_rsbw.active.csf import CSFBasis
from pyscf_rsbw.active.determinants import Sector
from pyscf_rsbw.active.grams import Grams
from pyscf_rsbw.active.hamiltonian import ActiveHamiltonian
from pyscf_rsbw.active.labels import Labelled
from pyscf_rsbw.qspace.basis import wick
from pyscf_rsbw.qspace.basis.block_matrix import BlockMatrix, Part
from pyscf_rsbw.qspace.basis.families import Family, families
from pyscf_rsbw.qspace.basis.generators import Folded, SpanGenerators, folded
from pyscf_rsbw.qspace.basis.orthonormal import (
    Basis,
    orthonormal,
    quick_spectrum,
    quick_within,
    strong_directions,
    weak_directions,
)
from pyscf_rsbw.qspace.basis.spans import Overlap, Span
from pyscf_rsbw.support.linalg import Array, ranges, slices
from pyscf_rsbw.support.log import Log
from pyscf_rsbw.support.memory import Scratch

QUICK_SIZE = 2000
"""A span that may be this large is worth the quick way to diagonalise it."""
LONG_GENERATORS = 3e6
"""Generators with more elements than this get their matrices from densities."""
FEW_DETERMINANTS = 30
"""To interpolate between so few would gain nothing."""


@dataclass(frozen=True)
class _Block:
    """The part of a span with one label."""

    label: int
    energies: Array
    overlaps: Array  # <mu|generator>
    coefficients: Array | None  # of the mu, over the generators or the CSFs


class SpanBuilder:
    """Spans from one block of P. H0 is the active orbital energies, or else a Hamiltonian.

    `roots` is P, and then any further states that generate like it. `labels` are the orbitals'.
    With `single`, energies may be off by 1e-8 Eh.
    """

    def __init__(
        self,
        roots: Sequence[Labelled],
        labels: Array,
        h0: Array | ActiveHamiltonian,
        scratch: Scratch,
        log: Log,
        single: bool,
    ) -> None:
        self.single = single
        self.roots, self.labels, self.h0, self.scratch, self.log = roots, labels, h0, scratch, log
        self._folded: dict[Family, Folded] = {}

    def _generators(self, strings: tuple[str, ...], spins: range) -> Iterator[SpanGenerators]:
        found: dict[Sector, list[Family]] = {}
        for family in (f for root in self.roots for s in strings for f in families(root, s)):
            if family.sector.spin in spins:
                found.setdefault(family.sector, []).append(family)
        for sector in sorted(found, key=lambda sector: sector.spin):
            yield SpanGenerators(found[sector], self.labels, self._fold, self.scratch.buffer)

    def spans(
        self, strings: tuple[str, ...], spins: range, vectors: bool, reversible: bool = False
    ) -> list[Span]:
        """The span of `strings` for each of `spins` that it has.

        With orthonormal combinations X of the generators g, the eigenvectors Y of X^T <g|H0|g'> X
        give the span: |mu> = sum g (X Y)[g, mu], and <mu|g> = (S X Y)^T. That is all second order
        needs, so the CI vectors are formed only with `vectors`.
        """
        spans = []
        for generators in self._generators(strings, spins):
            quick = self.single and not (vectors or reversible) and isinstance(self.h0, np.ndarray)
            quick &= min(generators.size, generators.sector.multiplets) >= QUICK_SIZE
            if generators.redundant:
                span = self._in_csfs(generators, vectors or reversible, quick)
            elif reversible:
                metrics = dict(self._metrics(generators))
                span = self._in_generators(generators, metrics.items(), vectors, quick)
                span = replace(span, metrics=metrics)
            else:
                span = self._in_generators(generators, self._metrics(generators), vectors, quick)
            spans.append(replace(span, generators=generators) if reversible else span)
        self._folded.clear()
        return [span for span in spans if span.size]

    def sectors(self, strings: tuple[str, ...], spins: range, vectors: bool) -> list[Span]:
        """With no contraction: all CSFs that the strings can reach. They diagonalise F."""
        spans = []
        for generators in self._generators(strings, spins):
            csfs = CSFBasis(generators.sector)
            fock = csfs.shared(generators.sector.diagonal(np.asarray(self.h0)))
            found = list(generators.in_csfs(csfs))
            span = self._span(generators, [_Block(k, fock[rows], g, None) for k, rows, g in found])
            chosen = np.concatenate([np.zeros(0, int), *(rows for _, rows, _ in found)])
            if vectors and chosen.size:
                span = replace(
                    span, vectors=BlockMatrix.of(csfs.expand(np.eye(csfs.size)[:, chosen]))
                )
            spans.append(replace(span, generators=generators, csfs=chosen))
        self._folded.clear()
        return [span for span in spans if span.size]

    def determinants(self, strings: tuple[str, ...], spins: range, edge: float) -> list[Span]:
        """The same for energies alone: the determinants under `edge`, or else the lowest one.

        The generators have one spin, so the sum over determinants equals that over CSFs.
        """
        spans = []
        for generators in self._generators(strings, spins):
            fock = generators.sector.diagonal(np.asarray(self.h0))
            reached = np.isin(generators.determinants, list(generators.blocks))
            low = reached & ((fock < edge) | (reached.sum() <= FEW_DETERMINANTS))
            low[np.where(reached, fock, np.inf).argmin()] = reached.any()
            pieces = generators.each_piece(lambda *piece: piece, low)
            blocks = [_Block(k, fock[rows], g, None) for k, rows, g in pieces]
            span = self._span(generators, blocks)
            spans.append(replace(span, generators=generators, left_out=reached & ~low))
        self._folded.clear()
        return [span for span in spans if span.size]

    def _fold(self, family: Family) -> Folded:
        if family not in self._folded:
            self._folded[family] = folded(family, self.labels)
        return self._folded[family]

    @cached_property
    def _grams(self) -> Grams:
        assert not isinstance(self.h0, ActiveHamiltonian)
        return Grams(self.roots[0], self.labels, self.h0, self.log.wait)

    def _metrics(self, generators: SpanGenerators) -> Iterator[tuple[int, Array]]:
        if isinstance(self.h0, ActiveHamiltonian):
            yield from generators.metric(None).items()
        elif len(self.roots) > 1 or generators.size * generators.sector.size < LONG_GENERATORS:
            yield from generators.metric(generators.sector.diagonal(self.h0)).items()
        else:
            yield from ((k, wick.metric(generators, k, self._grams)) for k in generators.blocks)

    def _in_generators(
        self,
        generators: SpanGenerators,
        metrics: Iterable[tuple[int, Array]],
        explicit: bool,
        quick: bool,
    ) -> Span:
        blocks, bases = [], {}
        for label, (overlap, *fock) in metrics:
            if quick:
                floor = generators.sector.diagonal(np.asarray(self.h0)).min()
                blocks.append(_Block(label, *quick_spectrum(overlap, fock[0], floor), None))
            elif (basis := orthonormal(overlap)).values.size and fock:
                h0 = basis.combinations.T @ fock[0] @ basis.combinations
                blocks.append(_diagonalised(label, basis, h0, explicit))
            elif basis.values.size:
                bases[label] = basis
            self.log.step(f"diagonalised H0 in {len(overlap)} contracted functions")
        if isinstance(self.h0, ActiveHamiltonian) and bases:
            h0s = self._projected(self.h0, generators, {k: b[0] for k, b in bases.items()})
            blocks = [_diagonalised(k, basis, h0s[k], explicit) for k, basis in bases.items()]
        span = self._span(generators, blocks)
        if not explicit or not blocks:
            return span
        coefficients = {b.label: b.coefficients for b in blocks if b.coefficients is not None}
        return _with_vectors(span, generators, blocks, generators.combine(coefficients))

    def _projected(
        self, h: ActiveHamiltonian, generators: SpanGenerators, bases: dict[int, Array]
    ) -> dict[int, Array]:
        """By label, X^T <g|H|g'> X for the basis X[g, k], a few columns at a time."""
        matrices = {label: np.zeros(basis.shape) for label, basis in bases.items()}
        room = min(self.scratch.budget, self.scratch.available) / 8 / 8  # other spins take some too
        batch = max(self.scratch.buffer, room) / generators.sector.size
        lock = Lock()

        def add(columns: slice, products: Array, label: int, rows: Array, values: Array) -> None:
            if label in matrices:
                part = matrices[label][:, columns]
                product = values.T @ products[rows, : part.shape[1]]
                with lock:
                    part += product

        for columns in slices(max(basis.shape[1] for basis in bases.values()), batch):
            vectors = generators.combine({k: basis[:, columns] for k, basis in bases.items()})
            products = h.apply(generators.sector, vectors)
            generators.each_piece(partial(add, columns, products))
            del vectors, products
        halves = {label: bases[label].T @ matrix / 2 for label, matrix in matrices.items()}
        return {label: half + half.T for label, half in halves.items()}

    def _in_csfs(self, generators: SpanGenerators, explicit: bool, quick: bool) -> Span:
        """With G the generators over CSFs, G G^T has the same eigenvalues as S = G^T G."""
        csfs = CSFBasis(generators.sector)
        blocks, coefficients = [], np.zeros((csfs.size, 0))
        for label, rows, columns in generators.in_csfs(csfs):
            energies, basis = self._within(csfs, rows, columns @ columns.T, quick)
            overlaps = columns if basis is None else basis.T @ columns
            blocks.append(_Block(label, energies, overlaps, None))
            self.log.step(f"diagonalised H0 in {len(energies)} contracted functions")
            if explicit:
                wider = max(len(energies) - coefficients.shape[1], 0)
                coefficients = np.pad(coefficients, ((0, 0), (0, wider)))
                coefficients[rows, : len(energies)] = np.eye(len(rows)) if basis is None else basis
        span = self._span(generators, blocks)
        if not explicit or not span.size:
            return span
        return _with_vectors(span, generators, blocks, csfs.expand(coefficients))

    def _within(
        self, csfs: CSFBasis, rows: Array, overlap: Array, quick: bool
    ) -> tuple[Array, Array | None]:
        """Diagonalise H0 in what the generators span of some CSFs. None stands for all of those."""
        if not isinstance(self.h0, ActiveHamiltonian):
            diagonal = csfs.shared(csfs.sector.diagonal(self.h0))[rows]
            if quick:
                weak = weak_directions(overlap)
                return quick_within(diagonal, weak) if weak.size else (diagonal, None)
            if (basis := strong_directions(overlap)) is None:
                return diagonal, None
            weighted = np.sqrt(diagonal - diagonal.min())[:, None] * basis
            energies, rotation = np.linalg.eigh(weighted.T @ weighted)
            return energies + diagonal.min(), basis @ rotation
        basis = strong_directions(overlap)
        basis = np.eye(len(rows)) if basis is None else basis
        if not basis.size:
            return np.zeros(0), basis
        whole = np.zeros((csfs.size, basis.shape[1]))
        whole[rows] = basis
        images = csfs.project(self.h0.apply(csfs.sector, csfs.expand(whole)))
        energies, rotation = np.linalg.eigh(basis.T @ images[rows])
        return energies, basis @ rotation

    def _span(self, generators: SpanGenerators, blocks: list[_Block]) -> Span:
        of_model = tuple(family for family in generators.families if family.root is self.roots[0])
        from_model: dict[int, list[Overlap]] = {}
        for block, rows in zip(blocks, ranges(len(b.energies) for b in blocks), strict=True):
            members = generators.blocks[block.label]
            family, state = generators.family[members], generators.state[members]
            functions = generators.numbered[members]
            for alpha in np.unique(state[family < len(of_model)]).tolist():
                places = np.flatnonzero((state == alpha) & (family < len(of_model)))
                overlap = Overlap(rows, functions[places], block.overlaps[:, places])
                from_model.setdefault(alpha, []).append(overlap)
        energies = np.concatenate([np.zeros(0), *(block.energies for block in blocks)])
        labels = np.repeat([block.label for block in blocks], [len(b.energies) for b in blocks])
        return Span(
            generators.sector, energies, from_model, families=of_model, labels=(self.labels, labels)
        )


def _diagonalised(label: int, basis: Basis, h0: Array, explicit: bool) -> _Block:
    energies, rotation = np.linalg.eigh(h0)
    overlaps = rotation.T @ (basis.combinations * basis.values).T
    return _Block(label, energies, overlaps, basis.combinations @ rotation if explicit else None)


def _with_vectors(
    span: Span, generators: SpanGenerators, blocks: list[_Block], values: Array
) -> Span:
    """Unfold the span's CI vectors."""
    parts = []
    for block, columns in zip(blocks, ranges(len(b.energies) for b in blocks), strict=True):
        rows = np.flatnonzero(generators.determinants == block.label)
        part = values[rows, : len(block.energies)]
        if block.coefficients is not None:
            # The weakest directions come out of the overlap matrix with errors near 1e-5.
            error = part.T @ part - np.eye(part.shape[1])
            part -= part @ (error / 2 - 3 / 8 * error @ error)
        parts.append(Part(rows, np.arange(span.size)[columns], part))
    return replace(span, vectors=BlockMatrix((span.sector.size, span.size), parts))
