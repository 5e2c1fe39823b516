"""A link that leaves its fitted integrals in their two factors, and so stores next to nothing.

The fitting functions have no labels, so it works on amplitudes in their natural order.
"""

from dataclasses import dataclass

import numpy as np

from pyscf_rsbw.qspace.contract import Operand, contract
from pyscf_rsbw.qspace.product.axes import Joint
from pyscf_rsbw.qspace.terms import Term
from pyscf_rsbw.support.linalg import Array


@dataclass(frozen=True)
class FactorisedLink:
    """One term. `operands` has the factors of its integrals and its Gamma."""

    term: Term
    operands: list[Operand]
    stacks: tuple[Joint, Joint]  # the rows of the ket and the bra
    sizes: dict[str, int]
    limit: int

    def apply(self, ket: Array, bra: Array, label: int, adjoint: bool) -> None:
        ends = list(zip((ket, bra), self.stacks, end_letters(self.term), strict=True))
        (source, rows, start), (target, others, end) = ends[::-1] if adjoint else ends
        known, total = source, target
        if not rows.is_natural:
            known = np.zeros((rows.length, source.shape[1]), source.dtype)
            known[rows.positions(label)] = source
        if not others.is_natural:
            total = np.zeros((others.length, source.shape[1]), target.dtype)
        in_place = tuple(x for t, x in self.operands if isinstance(t, np.ndarray) and "Q" in x)
        operands = [*self.operands, self._tensor(known, start)]
        limit = max(self.limit, known.size, total.size)
        contract(operands, self._tensor(total, end), limit, in_place)
        if total is not target:
            target += total[others.positions(label)]

    def _tensor(self, matrix: Array, letters: str) -> Operand:
        return matrix.reshape(*(self.sizes[x] for x in letters[:-1]), -1), letters


def end_letters(term: Term) -> tuple[str, str]:
    """Of the arranged ket and bra."""
    return f"n{term.changed(term.ket)}x", f"m{term.changed(term.bra)}x"
