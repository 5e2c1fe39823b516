"""A term of H applied with no Gamma, through CI vectors: for large active spaces.

With U[C, m] a span over its CSFs, and the string cut into a head and a tail,

    bra[m, B, x] += U_bra^T tail_t I[B, t, u, K] head_u U_ket ket[n, K, x]

The head gives the vectors its indices u, the integrals trade those for t, and the tail sums over t.
Where B is long, U_bra^T tail_t is stored instead, and serves as the Gamma of the head's images.
"""

from collections.abc import Iterator
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from pyscf_rsbw.qspace.basis.classes import ExcitationClass
from pyscf_rsbw.qspace.product.images import ByLabel, Images
from pyscf_rsbw.qspace.product.kernel import (
    CALLS,
    ORDERS,
    Extent,
    Order,
    add_product,
    batched,
    batched_cost,
)
from pyscf_rsbw.qspace.product.operands import Operands, Step, assembled
from pyscf_rsbw.qspace.product.routes import Bundle, bundles, factored
from pyscf_rsbw.qspace.terms import Term
from pyscf_rsbw.support.linalg import Array, slices

PIECE = 1_500_000
"""Elements of the images that are made at a time."""


class Split(NamedTuple):
    """One way to cut a string."""

    head: int  # its length
    bundles: list[Bundle]
    order: Order | None  # if the bra's side is stored


def plans(term: Term, bra: ExcitationClass, ket: ExcitationClass) -> Iterator[Split]:
    """A stored side has at most one factor, whose layout suits the transposed orders."""
    length = len(factored(term).ops)
    for split, bundled in enumerate(bundles(term, bra, ket)):
        yield Split(split, bundled, None)
        for order in ORDERS:
            if split == length or (split == length - 1 and order.transposed):
                yield Split(split, bundled, order)


class _Sides(NamedTuple):
    """Of one bundle. If the bra's is stored, its `Images` have no steps."""

    ket: Images
    bra: Images
    tail: tuple[Step, ...]


class DirectLink:
    """It is light until `prepare` is called, so that several plans can be priced."""

    def __init__(
        self,
        term: Term,
        bra: ExcitationClass,
        ket: ExcitationClass,
        plan: Split,
        operands: Operands,
        dtype: DTypeLike,
    ) -> None:
        self._bra, self._order, self._operands, self._dtype = bra, plan.order, operands, dtype
        letters, (made, removed) = factored(term).letters, map(term.changed, (term.bra, term.ket))
        head, tail = letters[: plan.head][::-1], letters[plan.head :]
        if plan.order is None:
            self.integrals = assembled(term, (tail + made, "", head + removed), (0, 1, 2), dtype)
        else:
            layout = plan.order.layout(of_integrals=True)
            self.integrals = assembled(term, (made, tail, head + removed), layout, dtype)
        own = term.spaces_of(removed), term.spaces_of(made)
        self._stacks = operands.labels.stacks(term, bra, ket)
        self._limit = operands.scratch.buffer

        def sides(bundle: Bundle) -> _Sides:
            steps = tuple(Step(factor, True) for factor in bundle.tail[::-1])
            kets = {
                (channel, tuple(Step(factor, False) for factor in factors)): weight
                for (channel, factors), weight in bundle.sources.items()
            }
            weights = zip(bundle.ends, bundle.weights.tolist(), strict=True)
            bras = {(end, () if plan.order else steps): weight for end, weight in weights}
            images = partial(Images, operands=operands, dtype=dtype)
            return _Sides(images(ket, kets, own[0]), images(bra, bras, own[1]), steps)

        self._bundles = list(map(sides, plan.bundles))

    def cost(self, x: Array) -> float:
        """For so many columns by label."""
        labels, total, batches = self._operands.labels, 0.0, int((x > 0).sum())
        b, t, k = (labels.counts(labels.axis(spaces)) for spaces in self.integrals.sides)
        for ket, bra, _ in self._bundles:
            total += ket.cost(x.sum(), batches)
            csfs = np.full(labels.order, ket.sector.multiplets / labels.order)
            if self._order is not None:
                m = labels.counts(labels.functions(bra.span))
                total += Extent(m, csfs, b, t, k, x).cost(self._order)
            else:
                each = batched_cost(b, k, csfs, x[:, None]) + CALLS
                total += bra.cost(x.sum(), batches) + each[x[:, None] * b * k > 0].sum()
        return total

    def stored(self) -> dict[object, float]:
        """The elements of each stored side with a factor."""
        order = self._operands.labels.order
        return {
            (bra.span, tail): bra.span.size * tail[0].factor.width * ket.sector.multiplets / order
            for ket, bra, tail in self._bundles
            if self._order and tail
        }

    def prepare(self) -> "DirectLink":
        operands, self._gammas = self._operands, []
        self._blocks = operands.blocks(self.integrals)
        for ket, bra, tail in self._bundles:
            ket.prepare()
            bra.prepare()
            key, make = (bra.span, tail, np.dtype(self._dtype)), partial(self._gamma, bra, tail)
            self._gammas.append(operands.shared(key, make) if self._order else {})
        del self._operands
        return self

    def _gamma(self, bra: Images, tail: tuple[Step, ...]) -> dict[tuple[int, int], Array]:
        """U_bra^T tail_t as [m, t, C], by the labels of m and C."""
        operands = self._operands
        vectors = operands.vectors(self._bra, bra.span, self._dtype) or {}
        if not tail:
            return {(a, a): u.T[:, None] for a, u in vectors.items()}
        widths, found = operands.labels.axis(tail[0].space).sizes, {}
        for (c, t), matrix in operands.operator(tail[0], self._dtype).items():
            if (u := vectors.get(c ^ t)) is not None:
                found[c ^ t, c] = (
                    operands.scratch.hold(matrix @ u).reshape(-1, widths[t], u.shape[1]).T
                )
        return found

    def apply(self, ket: Array, bra: Array, label: int, adjoint: bool) -> None:
        for sides, gammas in zip(self._bundles, self._gammas, strict=True):
            held = sides.ket.held + (0 if self._order else sides.bra.held)
            for x in slices(ket.shape[1], self._limit * len(self._stacks[0].sizes) / held):
                kets = self._stacks[0].views(ket[:, x], label)
                bras = self._stacks[1].views(bra[:, x], label)
                if self._order is None:
                    self._open(sides, kets, bras, label, x.stop - x.start, adjoint)
                else:
                    self._stored(sides, gammas, kets, bras, label, x.stop - x.start, adjoint)

    def _pieces(self, label: int, x: int, *sides: Images) -> Iterator[tuple[int, slice]]:
        """A few CSFs of the middle sector at a time, with their label."""
        for c, size in sides[0].labels(label).items():
            widths = [side.axis.sizes.get(c ^ label, 0) for side in sides]
            if all(widths):
                yield from product([c], slices(size, min(PIECE, self._limit) / (max(widths) * x)))

    def _open(
        self, sides: _Sides, kets: ByLabel, bras: ByLabel, label: int, x: int, adjoint: bool
    ) -> None:
        ends = (sides.ket, kets), (sides.bra, bras)
        (start, source), (end, target) = ends[::-1] if adjoint else ends
        known, totals = start.levels(source, label, x), end.zeros(label, x)
        for c, rows in self._pieces(label, x, start, end):
            images, results = start.piece(known, c, rows, label, x), []
            for own, integrals in self._blocks.slabs(c ^ label, c ^ label):
                matrix = integrals[:, 0]
                results.append(
                    batched(matrix.T, images[:, own]) if adjoint else batched(matrix, images)
                )
            if len(results) > 1:
                results = [np.sum(results, axis=0) if adjoint else np.concatenate(results, axis=1)]
            end.add_piece(results[0], totals, c, rows, label)
        end.add_levels(totals, target, label, x)

    def _stored(
        self,
        sides: _Sides,
        gammas: dict[tuple[int, int], Array],
        kets: ByLabel,
        bras: ByLabel,
        label: int,
        x: int,
        adjoint: bool,
    ) -> None:
        (ket, bra, _), order = sides, self._order
        assert order is not None
        if adjoint:
            levels, inner = ket.zeros(label, x), bra.combined(bras)
        else:
            sizes = {a: len(gamma) for (a, _), gamma in gammas.items() if a in bras}
            inner = {a: np.zeros((m, *bras[a].shape[1:]), self._dtype) for a, m in sizes.items()}
            levels = ket.levels(kets, label, x)
        for c, rows in self._pieces(label, x, ket):
            images = (
                ket.empty(c, rows, label, x) if adjoint else ket.piece(levels, c, rows, label, x)
            )
            for a in (a for a in inner if (a, c) in gammas):
                for own, integrals in self._blocks.slabs(a ^ label, c ^ label):
                    gamma = gammas[a, c][..., rows]
                    add_product(order, gamma, integrals, images, inner[a][:, own], adjoint)
            if adjoint:
                ket.add_piece(images, levels, c, rows, label)
        if adjoint:
            ket.add_levels(levels, kets, label, x)
        else:
            bra.add_combined(inner, bras)
