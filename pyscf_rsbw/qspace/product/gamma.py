"""Make the Gamma of a term between two classes, and say what that costs."""

from collections.abc import Iterator, Sequence
from functools import cache, partial
from itertools import product

import numpy as np
from numpy.typing import DTypeLike

from pyscf_rsbw.qspace.basis.classes import Channel, ExcitationClass
from pyscf_rsbw.qspace.basis.elements import (
    element_blocks,
    explicit_elements,
    route_count,
    split_at,
)
from pyscf_rsbw.qspace.contract import COPY_COST
from pyscf_rsbw.qspace.product.axes import Axis
from pyscf_rsbw.qspace.product.blocks import Blocks, Coupling
from pyscf_rsbw.qspace.product.kernel import joint_counts
from pyscf_rsbw.qspace.product.operands import Operands
from pyscf_rsbw.qspace.product.routes import PAIR
from pyscf_rsbw.qspace.terms import Term
from pyscf_rsbw.support.linalg import Array, as_slice

SMALL_GAMMA = 300_000
"""Up to so many elements, it is quickest to make Gamma whole."""
ChannelPairs = Sequence[tuple[Channel, Channel]]


class Gammas:
    def __init__(self, bra: ExcitationClass, ket: ExcitationClass, operands: Operands) -> None:
        self.bra, self.ket, self.operands, self.labels = bra, ket, operands, operands.labels
        self._elements = cache(partial(explicit_elements, active=operands.active))

    def spin_free(self, term: Term) -> bool:
        """(BK|tu) E_BK E_tu is even in t and u, and is the same within each channel of a span."""
        return self.bra is self.ket and term.spaces in ("aavv", "ccaa")

    def making(self, term: Term) -> tuple[float, float]:
        """The multiplications, and the most elements of work arrays."""
        labels, total, peak = self.labels, 0.0, 0.0
        t = labels.counts(labels.axis("a" * len(term.active)))
        for bra, ket in product(self.bra.spans, self.ket.spans):
            m, n = (labels.counts(labels.functions(span)) for span in (bra, ket))
            size = joint_counts(m, t, n)[0]
            share = size / (bra.size * t.sum() * ket.size)
            split, norb = split_at(bra, term.string, ket), bra.sector.norb
            columns = share * (bra.size * norb**split + ket.size * t.sum() / norb**split)
            routes = route_count(bra, term.string, ket)
            total += routes * size * (share * bra.sector.multiplets + 4 * COPY_COST)
            total += routes * columns * bra.sector.multiplets * 6 * COPY_COST
            peak = max(peak, size + 3 * columns * max(bra.sector.multiplets, ket.sector.multiplets))
        return total, peak

    def dense(self, term: Term) -> Array:
        """[m, t.., n] in the natural order."""
        return term.gamma(self.bra, self.ket, self._elements)

    def blocks(self, term: Term, dtype: DTypeLike, layout: Sequence[int] = (0, 1, 2)) -> Blocks:
        labels = self.labels
        sides = labels.rows(self.bra), labels.axis("a" * len(term.active)), labels.rows(self.ket)
        gamma = Blocks(sides, dtype, self.operands.scratch, layout)
        if np.prod([side.length for side in sides]) <= SMALL_GAMMA:
            gamma.fill(0, self.dense(term).reshape([side.length for side in sides]))
            return gamma
        for spans in product(self.bra.spans, self.ket.spans):
            channels = product(self.bra.channels, self.ket.channels)
            if pairs := [pair for pair in channels if (pair[0].span, pair[1].span) == spans]:
                self._add(term, pairs, gamma, dtype, shifted=True)
        return gamma

    def _add(
        self, term: Term, pairs: ChannelPairs, gamma: Blocks, dtype: DTypeLike, shifted: bool
    ) -> None:
        """The elements between two spans, for each pair of their channels."""
        labels, t = self.labels, gamma.sides[1]
        bra, ket = (labels.on(channel.span) for channel in pairs[0])
        assert bra.labels is not None and ket.labels is not None
        places = labels.channels(self.bra), labels.channels(self.ket)

        def weigh(tensor: Array) -> Array:
            return np.array(
                [term.weight(left.tensor, tensor, right.tensor) for left, right in pairs]
            )

        active = self.operands.active
        for weights, blocks in element_blocks(bra, term.string, ket, dtype, weigh, active):
            for block in blocks:
                a, b = int(bra.labels[1][block.rows[0]]), int(ket.labels[1][block.columns[0]])
                for (left, right), weight in zip(pairs, weights.tolist(), strict=True):
                    if abs(weight) > 1e-12:
                        part = gamma.values[a, b]
                        if shifted:
                            part = part[places[0][left][a], :, places[1][right][b]]
                        part[:, as_slice(t.ranks[block.orbitals])] += weight * block.values

    def couplings(self, term: Term, dtype: DTypeLike, layout: Sequence[int]) -> list[Coupling]:
        """What a `BlockLink` takes. If the term is `spin_free`, t runs over `PAIR`."""
        if self.spin_free(term):
            return list(self._spin_free(term, dtype, layout))
        blocks, every = self.blocks(term, dtype, layout).values, slice(None)
        return [Coupling(a, every, b, every, x) for (a, b), x in blocks.items() if x.any()]

    def _spin_free(self, term: Term, dtype: DTypeLike, layout: Sequence[int]) -> Iterator[Coupling]:
        labels, scratch = self.labels, self.operands.scratch
        places, square, pairs = labels.channels(self.bra), labels.axis("aa"), labels.axis(PAIR)
        for span in self.bra.spans:
            if not (channels := [c for c in self.bra.channels if c.span is span]):
                continue
            rows: Axis = labels.functions(span)
            whole = Blocks((rows, square, rows), dtype, scratch)
            self._add(term, [(channels[0], channels[0])], whole, dtype, shifted=False)
            for (a, b), block in Blocks((rows, pairs, rows), dtype, scratch, layout).values.items():
                t, u = np.divmod(pairs.positions(a ^ b), norb := span.sector.norb)
                block[:] = whole.values[a, b][:, square.ranks[t * norb + u]]
                block += whole.values[a, b][:, square.ranks[u * norb + t]] * (t != u)[:, None]
                yield from (Coupling(a, places[c][a], b, places[c][b], block) for c in channels)


def low_rank_factors(gamma: Array) -> tuple[Array, Array] | None:
    """Gamma[m, n] = sum_k U[m, k] V[k, n], if that is shorter.

    A Gamma of spin factors alone often has a low rank: (ia| meets singlet pairs only.
    """
    left, values, right = np.linalg.svd(gamma, full_matrices=False)
    rank = int((values > max(10 * np.finfo(gamma.dtype).eps, 1e-13) * values[0]).sum())
    if not 0 < rank < 0.7 * min(gamma.shape):
        return None
    return left[:, :rank] * values[:rank], right[:rank]
