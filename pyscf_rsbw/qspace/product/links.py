"""The forms in which the terms of H between two classes can be applied, each with its price.

A link adds to the bra what it makes of the ket, or with `adjoint` the other way. Both are matrices
[(row, the term's own holes and particles), spectators] with one label. The forms are

    several terms as one matrix          `blocks.MatrixLink`
    one term with a stored Gamma         `blocks.BlockLink`
    the same with factorised integrals   `factorised.FactorisedLink`
    one term through CI vectors          `direct.DirectLink`

Every cost is in multiplications. `choice.py` weighs them against the memory.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from math import prod
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import DTypeLike

from pyscf_rsbw.qspace.basis.classes import ExcitationClass
from pyscf_rsbw.qspace.contract import COPY_COST, cost
from pyscf_rsbw.qspace.product.arrangement import SPACE_OF
from pyscf_rsbw.qspace.product.blocks import BlockLink, MatrixLink
from pyscf_rsbw.qspace.product.direct import DirectLink, plans
from pyscf_rsbw.qspace.product.factorised import FactorisedLink, end_letters
from pyscf_rsbw.qspace.product.gamma import Gammas, low_rank_factors
from pyscf_rsbw.qspace.product.kernel import (
    CALLS,
    ORDERS,
    Extent,
    Order,
    joint_counts,
    product_cost,
)
from pyscf_rsbw.qspace.product.operands import Assembled, Operands, assembled
from pyscf_rsbw.qspace.product.routes import PAIR
from pyscf_rsbw.qspace.terms import Term
from pyscf_rsbw.support.linalg import Array

MANY_VALUES = 250_000
"""Among so many integrals, the rounding errors of single precision average out."""
GAMMA_LIMIT, QUICK_GAMMA = 2_000_000, 5e8
"""So few bytes count among the working memory, and so few multiplications take no time."""
LOW_RANK = 30
"""Integrals with so many times the elements of Gamma are worth a search for its rank."""


class Link(Protocol):
    def apply(self, ket: Array, bra: Array, label: int, adjoint: bool) -> None: ...


class Form(NamedTuple):
    """One way to apply some terms."""

    applying: float  # the cost of one application
    making: float  # without that of the integrals
    held: Mapping[object, float]  # bytes, by what holds them; forms may share that
    peak: float  # further bytes while it is made
    kept: tuple[Assembled, ...]  # the integrals that it applies
    used: tuple[Assembled, ...]  # those that it is made from
    make: Callable[[], Link]


class Use(NamedTuple):
    """What the links between two classes are made for."""

    dtype: DTypeLike
    exact_fields: bool  # whether the mean fields stay in double precision
    irreps: Sequence[int]  # of the states
    together: int  # the most of those whose columns stand side by side


class Forms:
    """Between two classes."""

    def __init__(
        self, bra: ExcitationClass, ket: ExcitationClass, operands: Operands, use: Use
    ) -> None:
        self.bra, self.ket, self.operands, self.labels = bra, ket, operands, operands.labels
        self.dtype, self.exact_fields, self.irreps, self._together = use
        self.gammas, self.bytes = Gammas(bra, ket, operands), np.dtype(use.dtype).itemsize
        self._stacks = partial(self.labels.stacks, bra=bra, ket=ket)
        self.explicit = ket.spans[0].vectors is not None  # not so for a large CAS as a whole

    def together(self, group: Sequence[Term]) -> Form:
        """For terms with the same spectators."""
        extent, order = self._extent(group[0]), range(self.labels.order)
        rows, columns = joint_counts(extent.m, extent.b), joint_counts(extent.n, extent.k)
        applying = product_cost(rows, columns, extent.x) + COPY_COST * rows * extent.x + CALLS
        spectators = self.labels.axis(group[0].spectators.translate(SPACE_OF)).sizes
        labels = [a for a in order if any(a ^ irrep in spectators for irrep in self.irreps)]
        size, making, peak, working = (rows * columns)[labels].sum(), 0.0, 0.0, 0.0
        for term in group:
            extent, (multiplications, work) = self._extent(term), self.gammas.making(term)
            making += multiplications + size * extent.t.sum() / len(order)
            peak += joint_counts(extent.m, extent.t, extent.n)[0]
            peak += 2 * joint_counts(extent.b, extent.t, extent.k)[0]
            working = max(working, work)
        names = tuple(self._integrals(term, term.active, (0, 1, 2)) for term in group)

        def make() -> Link:
            gammas = [self.gammas.blocks(term, self._of_gamma(term)) for term in group]
            terms = list(zip(gammas, map(self.operands.blocks, names), strict=True))
            spins = [_pair_spins(member, group[0].spectators) for member in (self.ket, self.bra)]
            stacks, scratch = self._stacks(group[0]), self.operands.scratch
            return MatrixLink(terms, stacks, labels, spins, self.dtype, scratch)

        return Form(
            float(applying[extent.x > 0].sum()),
            making + 2 * COPY_COST * size,
            {make: size * self.bytes},
            (peak + working) * self.bytes,
            (),
            names,
            make,
        )

    def alone(self, term: Term) -> Iterator[Form]:
        """Rivals take time to price, so a form with a small Gamma or few integrals has none."""
        if self.explicit:
            yield (stored := self._in_blocks(term))
            many = prod(self.operands.orbitals.shape(term.spaces)) > MANY_VALUES
            if self.operands.integrals.naux and len(term.spaces) == 4 and many:
                yield self._factorised(term)
            if (
                stored.making < QUICK_GAMMA
                and max(stored.peak, *stored.held.values()) < GAMMA_LIMIT
            ):
                return
        yield from self._direct(term)

    def _direct(self, term: Term) -> Iterator[Form]:
        x, size = self._extent(term).x, np.dtype(self._precision(term)).itemsize
        for plan in plans(term, self.bra, self.ket):
            link = DirectLink(term, self.bra, self.ket, plan, self.operands, self._precision(term))
            held = {key: size * elements for key, elements in link.stored().items()}
            applying, making = link.cost(x) * size / self.bytes, COPY_COST * sum(held.values())
            yield Form(applying, making, held, 0.0, (link.integrals,), (), link.prepare)

    def _in_blocks(self, term: Term) -> Form:
        whole = self._extent(term)
        extents, stored, active = [whole], [whole], term.active
        if self.gammas.spin_free(term):
            active, t = PAIR, self.labels.counts(self.labels.axis(PAIR))
            rows = {
                span: self.labels.counts(self.labels.functions(span)) for span in self.bra.spans
            }
            by_span = {span: whole._replace(m=m, n=m, t=t) for span, m in rows.items()}
            extents, stored = [by_span[c.span] for c in self.bra.channels], list(by_span.values())
        orders = ORDERS
        if self._worth_a_rank(term) and (low := low_rank_factors(self.gammas.dense(term))):
            extents = [whole._replace(n=whole.n * len(low[1]) / whole.n.sum())]
            orders = [order._replace(integrals_first=True) for order in ORDERS]
        costs = {order: sum(extent.cost(order) for extent in extents) for order in orders}
        order = min(costs, key=costs.__getitem__)
        name = self._integrals(term, active, order.layout(of_integrals=True))
        make = partial(self._block_link, term, order, name)
        size = sum(joint_counts(extent.m, extent.t, extent.n)[0] for extent in stored)
        making, peak = self.gammas.making(term)
        applying = costs[order] * name.dtype.itemsize / self.bytes
        return Form(
            applying, making, {make: size * self.bytes}, peak * self.bytes, (name,), (), make
        )

    def _block_link(self, term: Term, order: Order, name: Assembled) -> Link:
        couplings = self.gammas.couplings(term, self._of_gamma(term), order.layout(False))
        if self._worth_a_rank(term) and order.integrals_first:
            for k, coupling in enumerate(couplings):
                if factors := low_rank_factors(coupling.gamma[:, 0]):
                    couplings[k] = coupling._replace(
                        gamma=factors[0][:, None], reduction=factors[1]
                    )
        return BlockLink(couplings, self.operands.blocks(name), order, self._stacks(term))

    def _factorised(self, term: Term) -> Form:
        sizes, letters = self._sizes(term), f"m{term.active}n"
        factors = ["Q" + term.integral[:2], "Q" + term.integral[2:]]
        x = self._extent(term).x
        each = cost([*factors, letters, end_letters(term)[0]], sizes | {"x": int(np.ceil(x.max()))})

        def make() -> Link:
            gamma = self.gammas.dense(term)
            operands = [(self.operands.scratch.hold(gamma.astype(self._of_gamma(term))), letters)]
            if self._worth_a_rank(term) and (low := low_rank_factors(gamma)):
                operands = [
                    (f.astype(self.dtype), x) for f, x in zip(low, ("mk", "kn"), strict=True)
                ]
            operands += self.operands.factorised(term, self.dtype)
            limit = self.operands.scratch.buffer
            return FactorisedLink(term, operands, self._stacks(term), sizes, limit)

        size, (making, peak) = prod(sizes[x] for x in letters), self.gammas.making(term)
        applying = (each + 4 * CALLS) * x.sum() / x.max()
        making += 4 * COPY_COST * size
        return Form(
            applying, making, {make: size * self.bytes}, 8 * (3 * size + peak), (), (), make
        )

    def _worth_a_rank(self, term: Term) -> bool:
        sizes = self._sizes(term)
        integrals = prod(sizes[x] for x in term.integral)
        return not term.active and integrals > LOW_RANK * sizes["m"] * sizes["n"]

    def _integrals(self, term: Term, active: str, layout: tuple[int, ...]) -> Assembled:
        sides = term.changed(term.bra), active, term.changed(term.ket)
        return assembled(term, sides, layout, self._precision(term))

    def _sizes(self, term: Term) -> dict[str, int]:
        sizes = dict(zip(term.integral, self.operands.orbitals.shape(term.spaces), strict=True))
        naux = self.operands.integrals.naux
        return sizes | {"m": self.bra.shape[0], "n": self.ket.shape[0], "Q": naux}

    def _extent(self, term: Term) -> Extent:
        """The columns are those of the first states together. Of a pair, about half are needed."""
        labels, sides = self.labels, (term.changed(term.bra), term.active, term.changed(term.ket))
        x = labels.counts(labels.axis(term.spectators.translate(SPACE_OF)))
        x *= 0.6 if "ab" in term.spectators or "ij" in term.spectators else 1
        b, t, k = (labels.counts(labels.axis(term.spaces_of(letters))) for letters in sides)
        m, n = (labels.counts(labels.rows(member)) for member in (self.bra, self.ket))
        columns = x[np.arange(labels.order)[:, None] ^ self.irreps[: self._together]]
        return Extent(m, n, b, t, k, columns.sum(axis=1))

    def _precision(self, term: Term) -> DTypeLike:
        """The fields of the core and of the active electrons are large, and cancel.

        Unless they have very many distinct values, their rounding would not average out.
        """
        field = len(term.changed(term.bra + term.ket)) == 1
        field |= self.bra is self.ket and len(term.changed(term.ket)) == 1
        field &= (
            prod(self.operands.orbitals.shape(term.spaces)) < MANY_VALUES or len(term.active) < 2
        )
        return float if field and self.exact_fields else self.dtype

    def _of_gamma(self, term: Term) -> DTypeLike:
        """These few values multiply the diagonal of H, so their rounding would not average out."""
        exact = self.exact_fields and self.bra is self.ket and not term.active
        return float if exact else self.dtype


def _pair_spins(member: ExcitationClass, spectators: str) -> Array:
    """By row, a number for the spins of the pairs that are among the spectators."""
    holes, particles = "ij" in spectators, "ab" in spectators
    spins = [holes * g.holes.spin + 4 * particles * g.particles.spin for g in member.groups]
    return np.repeat(spins, [group.shape[0] for group in member.groups])
