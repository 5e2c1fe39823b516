"""The terms of H between two classes, each in the form that is cheapest to apply.

A link's source is the ket and its target the bra, or with `adjoint` the other way. Both are
arranged as [row, the term's own holes and particles, spectators].
"""

import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, reduce
from itertools import product
from math import inf, prod
from typing import Protocol

import numpy as np
from numpy.typing import DTypeLike

from pyscf_rsbw.qspace.basis.classes import CAS, Channel, ExcitationClass
from pyscf_rsbw.qspace.basis.elements import Elements, elements_cost, explicit_elements
from pyscf_rsbw.qspace.basis.spans import Span
from pyscf_rsbw.qspace.contract import COPY_COST, Operand, contract, cost, cut
from pyscf_rsbw.qspace.product.block_builder import BlockBuilder
from pyscf_rsbw.qspace.product.direct import DirectLink
from pyscf_rsbw.qspace.product.labelling import Labels
from pyscf_rsbw.qspace.product.operands import Operands
from pyscf_rsbw.qspace.terms import Term, terms
from pyscf_rsbw.support.linalg import Array, slices

GAMMA_LIMIT = 2_000_000
"""A Gamma with more elements is not stored, if applying its string takes less memory."""
MATRIX_BUFFERS = 6
"""In work arrays, the largest Gamma, and the largest `MatrixLink` unless memory is plentiful."""
PRODUCTS = 20
"""Roughly how often a link is applied, to weigh what it costs to set up."""
MANY_VALUES = 250_000
OVERHEAD = 1e7
"""The calls of one route of a `DirectLink`, in multiplications."""


class Link(Protocol):
    @property
    def cost(self) -> float:
        """Of one application, in multiplications."""

    def apply(self, source: Array, target: Array, adjoint: bool) -> None: ...


@dataclass(frozen=True)
class MatrixLink:
    """Several terms with the same spectators, summed into one matrix."""

    matrix: Array
    cost: float

    def apply(self, source: Array, target: Array, adjoint: bool) -> None:
        matrix = self.matrix.T if adjoint else self.matrix
        target += (matrix @ source.reshape(matrix.shape[1], -1)).reshape(target.shape)


@dataclass(frozen=True)
class TensorLink:
    """One term: its integrals and its Gamma, either of which may be in two factors."""

    term: Term
    operands: list[Operand]
    limit: int
    cost: float

    def apply(self, source: Array, target: Array, adjoint: bool) -> None:
        start, end = _ends(self.term)[:: -1 if adjoint else 1]
        # Integrals that are stored as the matrix that their product needs.
        whole = tuple(
            letters
            for tensor, letters in self.operands
            if isinstance(tensor, np.ndarray) and ("Q" in letters or not self.term.active)
        )
        limit = max(self.limit, source.size, target.size)
        contract([*self.operands, (source, start)], (target, end), limit, whole)


def _ends(term: Term) -> tuple[str, str]:
    """The letters of the arranged ket and bra."""
    return "n" + term.own(term.ket) + term.spectators, "m" + term.own(term.bra) + term.spectators


def links(
    bra: ExcitationClass,
    ket: ExcitationClass,
    operands: Operands,
    dtype: DTypeLike,
    labels: Labels | None,
) -> dict[str, list[Link]]:
    """All terms between two classes but the ladder, by their spectators."""
    groups: dict[str, list[Term]] = {}
    for term in terms(bra.kind, ket.kind):
        if term.spaces != "vvvv":
            groups.setdefault(term.spectators, []).append(term)
    builder = _Builder(bra, ket, operands, dtype, labels)
    return {spectators: builder.links(group) for spectators, group in groups.items()}


def _combined(
    term: Term, pairs: Sequence[tuple[Channel, Channel]], found: Elements
) -> Iterator[tuple[Sequence[float], Array]]:
    """Elements with their weight for each pair of channels, summed if that leaves fewer."""
    weights = [[term.weight(a.tensor, w, b.tensor) for a, b in pairs] for w, _ in found]
    useful = [(own, values) for own, (_, values) in zip(weights, found, strict=True) if any(own)]
    if len(useful) <= len(pairs):
        yield from useful
        return
    for k in range(len(pairs)):
        if parts := [own[k] * values for own, values in useful if own[k]]:
            yield [float(j == k) for j in range(len(pairs))], reduce(operator.iadd, parts)


class _Builder:
    def __init__(
        self,
        bra: ExcitationClass,
        ket: ExcitationClass,
        operands: Operands,
        dtype: DTypeLike,
        labels: Labels | None,
    ) -> None:
        self.bra, self.ket, self.operands, self.dtype = bra, ket, operands, dtype
        self.scratch, self.elements = operands.scratch, cache(explicit_elements)
        self.room = MATRIX_BUFFERS * self.scratch.buffer
        self.blocks = None
        if labels is not None and ket.kind is not CAS:
            self.blocks = BlockBuilder(bra, ket, operands, labels, dtype, self._precision)

    def _sizes(self, term: Term) -> dict[str, int]:
        return {**self.operands.sizes(term), "m": self.bra.shape[0], "n": self.ket.shape[0]}

    def _size(self, term: Term, letters: str) -> int:
        return prod(self._sizes(term)[x] for x in letters)

    def _has_gamma(self, term: Term) -> bool:
        """Whether Gamma is small, smaller than what a `DirectLink` works with, or has room."""
        widest = max(span.sector.size for span in self.bra.spans)
        images = widest * self._size(term, term.active) * prod(self.ket.shape[2:])
        size = self._size(term, f"m{term.active}n")
        spare = self._affordable and size <= self.room and self.scratch.fits(4 * size)
        if not self._explicit or not (size <= max(GAMMA_LIMIT, images) or spare):
            return False
        return self._elements(term) + min(self._forms(term).values()) < self._direct(term)

    def _elements(self, term: Term) -> float:
        """Each product's share of making Gamma."""
        pairs = product(self.bra.spans, self.ket.spans)
        whole = sum(elements_cost(bra, term.string, ket) for bra, ket in pairs)
        if self.blocks and (least := self.blocks.making(term) * self._slower(term)) < inf:
            whole += least  # the whole is filled from the blocks
        return whole / PRODUCTS

    def _direct(self, term: Term) -> float:
        """The cost of a `DirectLink`."""
        sizes = {**self._sizes(term), "D": max(span.sector.size for span in self.bra.spans)}
        sizes["m"], images = max(span.size for span in self.bra.spans), f"D{term.active}{term.ket}"
        routes = len(self.ket.channels) * max(len(term.string), 1)
        bundles = min(routes, len(self.bra.channels))
        total = bundles * cost([term.integral, "Dm", images], sizes)
        total += routes * (COPY_COST * prod(sizes[x] for x in images) + OVERHEAD)
        return total + sizes["D"] * prod(self.ket.shape)

    @property
    def _explicit(self) -> bool:
        return isinstance(self.ket.spans[0].vectors, np.ndarray)

    @property
    def _affordable(self) -> bool:
        """Whether the elements of any string between the spans can be made within `room`."""
        spans = (*self.bra.spans, *self.ket.spans)
        images = (
            max(s.sector.size for s in spans) * max(s.size for s in spans) * spans[0].sector.norb
        )
        return self._explicit and images <= min(self.room, 25 * GAMMA_LIMIT)

    def _precision(self, term: Term) -> DTypeLike:
        """The fields of the core and of the active electrons are large, and cancel.

        Unless they have very many distinct values, their rounding would not average out.
        """
        field = len(term.own(term.bra + term.ket)) == 1
        field |= self.bra is self.ket and len(term.own(term.ket)) == 1
        field &= self._size(term, term.integral) < MANY_VALUES or len(term.active) < 2
        return float if field else self.dtype

    def _assembling(self, term: Term) -> float:
        """Each product's share of making the integrals from their factors."""
        return self._size(term, term.integral + "Q") / PRODUCTS if len(term.spaces) == 4 else 0.0

    def _forms(self, term: Term) -> dict[bool, float]:
        """The cost with assembled (False) and with factorised (True) integrals."""
        rest, sizes = [f"m{term.active}n", _ends(term)[0]], self._sizes(term)
        forms = {False: cost([term.integral, *rest], sizes)}
        if sizes["Q"] and len(term.spaces) == 4:
            forms[False] += self._assembling(term)
            forms[True] = cost(["Q" + term.integral[:2], "Q" + term.integral[2:], *rest], sizes)
        return forms

    def links(self, group: Sequence[Term]) -> list[Link]:
        first = group[0]
        size = self._size(first, "mn" + first.own(first.bra + first.ket))
        together: float = size * (self._size(first, first.spectators) + COPY_COST)
        together += COPY_COST * sum(self._size(first, end) for end in _ends(first))
        building = sum(size * self._size(term, term.active) for term in group) / PRODUCTS
        building += sum(map(self._assembling, group))
        building += sum(map(self._elements, group)) if self._explicit else 0.0
        apart = sum(min(self._apart(term), self._in_blocks(term)) for term in group)
        in_blocks = self._together_in_blocks(group)
        if (
            self.scratch.fits((2 if size <= self.room else 5) * size)
            and (self._affordable or all(map(self._has_gamma, group)))
            and together + building < min(apart, in_blocks)
        ):
            return [MatrixLink(self._matrix(group), together)]
        if self.blocks and in_blocks < apart:
            return [self.blocks.matrix(group)]
        return [link for term in group for link in self._alone(term)]

    def _slower(self, term: Term) -> float:
        return np.dtype(self._precision(term)).itemsize / np.dtype(self.dtype).itemsize

    def _in_blocks(self, term: Term) -> float:
        if self.blocks is None:
            return inf
        applying = min(self.blocks.orders(term).values()) * self._slower(term)
        return applying + self.blocks.making(term) / PRODUCTS + self._assembling(term)

    def _together_in_blocks(self, group: Sequence[Term]) -> float:
        if self.blocks is None:
            return inf
        applying, making = self.blocks.together(group)
        making += sum(map(self.blocks.making, group))
        return applying + making / PRODUCTS + sum(map(self._assembling, group))

    def _apart(self, term: Term) -> float:
        if not self._has_gamma(term):
            return self._direct(term)
        return min(self._forms(term).values()) * self._slower(term) + self._elements(term)

    def _matrix(self, group: Sequence[Term]) -> Array:
        def letters(term: Term) -> tuple[str, str]:
            return "m" + term.own(term.bra), "n" + term.own(term.ket)

        rows, columns = letters(group[0])
        matrix = np.zeros([self._sizes(group[0])[x] for x in rows + columns])
        for term in group:
            for bra, ket in product(self.bra.spans, self.ket.spans):
                self._add(term, bra, ket, (matrix, "".join(letters(term))))
        matrix = matrix.reshape(self._size(group[0], rows), -1)
        return self.scratch.hold(matrix.astype(self.dtype))

    def _add(self, term: Term, bra: Span, ket: Span, matrix: Operand) -> None:
        """The term between two spans, a few columns at a time so that no Gamma is ever whole."""
        integrals, norb = self.operands.assembled(term, self._precision(term)), ket.sector.norb
        pairs = [
            (left, right)
            for left, right in product(self.bra.channels, self.ket.channels)
            if left.span is bra and right.span is ket
        ]
        column = self._size(term, term.active) * max(bra.size, ket.sector.size / norb)
        # Neighbours have one label, so a piece takes every few columns.
        count = len(list(slices(ket.size if pairs else 0, 3 * self.scratch.buffer / column)))
        for part in (slice(start, None, count) for start in range(count)):
            columns = ket.some(np.arange(ket.size)[part])
            found = explicit_elements(bra, term.string, columns, self._precision(term))
            sizes = {**self._sizes(term), "m": bra.size, "n": columns.size}
            for weights, elements in _combined(term, pairs, found):
                values = np.zeros([sizes[x] for x in matrix[1]], self._precision(term))
                tensors = [integrals, (elements, f"m{term.active}n")]
                contract(tensors, (values, matrix[1]), self.scratch.buffer)
                for (left, right), weight in zip(pairs, weights, strict=True):
                    if weight:
                        own = cut(cut(cut(matrix, "m", left.rows), "n", right.rows), "n", part)[0]
                        own += weight * values

    def _alone(self, term: Term) -> Iterator[Link]:
        if self.blocks and self._in_blocks(term) < self._apart(term):
            yield self.blocks.link(term)
            return
        forms, limit = self._forms(term), self.scratch.buffer
        gamma = None
        if self._has_gamma(term):
            gamma = term.gamma(self.bra, self.ket, self.elements)
            if not gamma.any():
                return
        if min(forms, key=forms.__getitem__):
            integrals = self.operands.factorised(term, self.dtype)
        else:
            integrals = [self.operands.assembled(term, self._precision(term))]
        if gamma is None:
            yield DirectLink(term, integrals, self.bra, self.ket, limit, self._direct(term))
        else:
            yield TensorLink(
                term, [*integrals, *self._factors(gamma, term)], limit, min(forms.values())
            )

    def _factors(self, gamma: Array, term: Term) -> list[Operand]:
        """A Gamma of spin factors alone often has a low rank: (ia| meets singlet pairs only."""
        if not term.active and min(gamma.shape) > 1:
            left, values, right = np.linalg.svd(gamma, full_matrices=False)
            if (rank := int((values > 1e-13 * values[0]).sum())) < 0.7 * min(gamma.shape):
                factors = (left[:, :rank] * values[:rank], "mk"), (right[:rank], "kn")
                return [(factor.astype(self.dtype), letters) for factor, letters in factors]
        # These few values multiply the diagonal of H, so their rounding would not average out.
        dtype = float if self.bra is self.ket and not term.active else self.dtype
        return [(self.scratch.hold(gamma.astype(dtype)), f"m{term.active}n")]
