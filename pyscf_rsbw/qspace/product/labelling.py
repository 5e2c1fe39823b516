"""The symmetry labels of the states, and of every function in their Q spaces."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache, reduce

import numpy as np

from pyscf_rsbw.active.csf import CSFBasis
from pyscf_rsbw.active.determinants import Sector
from pyscf_rsbw.active.labels import MAX_BITS, determinant_labels, product_labels
from pyscf_rsbw.qspace.basis import cas
from pyscf_rsbw.qspace.basis.block_matrix import BlockMatrix
from pyscf_rsbw.qspace.basis.classes import CAS, Channel, ExcitationClass
from pyscf_rsbw.qspace.basis.layout import Layout
from pyscf_rsbw.qspace.basis.spans import Span
from pyscf_rsbw.qspace.product.axes import NO_INDEX, Axis, Joint, Simple
from pyscf_rsbw.qspace.product.routes import PAIR
from pyscf_rsbw.qspace.product.symmetry import all_labels
from pyscf_rsbw.qspace.terms import Term
from pyscf_rsbw.reference.build import Reference
from pyscf_rsbw.support.linalg import Array, slices
from pyscf_rsbw.support.thresholds import SPAN_IMPURITY


class Labels:
    """Of the `orbitals` by space, and of each span's functions; with the axes that they give."""

    def __init__(self, orbitals: Mapping[str, Array], spans: Mapping[Span, Array]) -> None:
        self.orbitals, self._spans = orbitals, dict(spans)
        self.order = 1 << max(int(x.max(initial=0)) for x in orbitals.values()).bit_length()
        self.basis, self.csfs = cache(CSFBasis), cache(self._csfs)
        self.axis, self.functions = cache(self._axis), cache(self._functions)
        self.rows, self.stack = cache(self._rows), cache(self._stack)
        self.channels, self.in_csfs = cache(self._channels), cache(self._in_csfs)

    def on(self, span: Span) -> Span:
        """The span with these labels in place of those of the active orbitals alone."""
        return replace(span, labels=(self.orbitals["a"], self._spans[span]))

    def counts(self, axis: Axis) -> Array:
        """Its size for each label of the group."""
        return np.array([axis.sizes.get(label, 0) for label in range(self.order)], float)

    def stacks(self, term: Term, bra: ExcitationClass, ket: ExcitationClass) -> tuple[Joint, Joint]:
        """The rows of the ket and the bra, as the term's links take them."""
        return (
            self.stack(ket, term.spaces_of(term.changed(term.ket))),
            self.stack(bra, term.spaces_of(term.changed(term.bra))),
        )

    def _axis(self, spaces: str) -> Axis:
        """Orbitals of those spaces as one index. `PAIR` stands for active ones with t >= u."""
        if not spaces:
            return NO_INDEX
        if spaces[0] == PAIR:
            active = self.orbitals["a"]
            first = Simple(product_labels([active, active]), np.flatnonzero(np.tri(len(active))))
        else:
            first = Simple(self.orbitals[spaces[0]])
        return Joint(first, self.axis(spaces[1:]))

    def _functions(self, span: Span) -> Axis:
        return Simple(self._spans[span])

    def _rows(self, member: ExcitationClass) -> Axis:
        return Simple(np.concatenate([self._spans[channel.span] for channel in member.channels]))

    def _stack(self, member: ExcitationClass, spaces: str) -> Joint:
        """The rows of a class with some of its holes and particles."""
        return Joint(self.rows(member), self.axis(spaces))

    def _channels(self, member: ExcitationClass) -> dict[Channel, dict[int, slice]]:
        """Where each channel lies among the rows with one label."""
        places, ends = {}, [0] * self.order
        for channel in member.channels:
            sizes = self.functions(channel.span).sizes
            places[channel] = {a: slice(ends[a], ends[a] + size) for a, size in sizes.items()}
            ends = [end + sizes.get(a, 0) for a, end in enumerate(ends)]
        return places

    def _of_csfs(self, sector: Sector) -> Array:
        return self.basis(sector).shared(determinant_labels(sector, self.orbitals["a"]))

    def _csfs(self, sector: Sector) -> Axis:
        return Simple(self._of_csfs(sector))

    def _in_csfs(self, member: ExcitationClass) -> ExcitationClass:
        """The CAS over its CSFs, which have labels. Only a few of them get their CI vectors."""
        basis = self.basis(sector := member.spans[0].sector)
        few = basis.size <= cas.DENSE_SIZE
        vectors = BlockMatrix.of(basis.expand(np.eye(basis.size))) if few else None
        span = Span(sector, np.zeros(basis.size), {}, vectors)
        self._spans[span] = self._of_csfs(sector)
        return ExcitationClass(CAS, [span], sector.spin, member.orbitals, 0)


def no_labels(reference: Reference, layouts: Sequence[Layout]) -> Labels:
    sizes = zip("cav", reference.orbitals.shape("cav"), strict=True)
    return Labels(
        {space: np.zeros(size, int) for space, size in sizes},
        {span: np.zeros(span.size, int) for span in _spans(layouts)},
    )


def state_labels(
    reference: Reference, layouts: Sequence[Layout], indices: Sequence[int]
) -> tuple[Labels, list[int]]:
    """Less each bit that a span does not keep, or each layout's model function in `indices`.

    The labels of those functions come second.
    """
    orbitals, states = all_labels(reference.integrals, reference.orbitals), []
    for layout, index in zip(layouts, indices, strict=True):
        span = layout.classes[0].spans[0]
        psi = BlockMatrix.of(span.vectors @ np.eye(span.size, 1, -index))
        states.append(_of_vectors(determinant_labels(span.sector, orbitals["a"]), psi))
    spans = {
        span: _of_vectors(determinant_labels(span.sector, orbitals["a"]), span.vectors)
        for span in _spans(layouts)
    }
    kept = reduce(np.bitwise_and, [mask for _, mask in (*states, *spans.values())])
    bits = [k for k in range(MAX_BITS) if kept >> k & 1]

    def of_kept(labels: Array) -> Array:
        return sum(((labels >> k & 1) << n for n, k in enumerate(bits)), np.zeros_like(labels))

    labels = Labels(
        {space: of_kept(labels) for space, labels in orbitals.items()},
        {span: of_kept(labels) for span, (labels, _) in spans.items()},
    )
    return labels, [int(of_kept(labels)[0]) for labels, _ in states]


def _spans(layouts: Sequence[Layout]) -> set[Span]:
    return {span for layout in layouts for member in layout.classes[1:] for span in member.spans}


def _of_vectors(determinants: Array, vectors: BlockMatrix) -> tuple[Array, int]:
    """Each vector's label, and a mask of the bits in which all of them are pure."""
    labels, kept = np.zeros(vectors.shape[1], dtype=int), -1
    bits = 1 << np.arange(int(determinants.max()).bit_length())
    sides = np.array([determinants & bits[:, None] == 0, determinants & bits[:, None] > 0], float)
    weights = np.zeros((*sides.shape[:2], len(labels)))
    for rows, columns, values in vectors.parts:
        pieces = slices(len(rows), 256)
        weights[..., columns] = sum(sides[..., rows[cut]] @ values[cut] ** 2 for cut in pieces)
    for bit, (even, odd) in zip(bits.tolist(), np.swapaxes(weights, 0, 1), strict=True):
        labels += bit * (odd > even)
        if np.minimum(even, odd).max(initial=0.0) > SPAN_IMPURITY**2:
            kept &= ~bit
    return labels, kept
