"""What the links share: their integrals, and the spans and operators over CSFs, all in blocks."""

import threading
from collections.abc import Callable, Hashable, Iterator
from math import prod
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import DTypeLike

from pyscf_rsbw.active.csf_operators import EXCITE, CSFOperators, Factor
from pyscf_rsbw.active.determinants import Sector
from pyscf_rsbw.active.labels import groups
from pyscf_rsbw.integrals.base import ALL
from pyscf_rsbw.qspace.basis.classes import CAS, ExcitationClass
from pyscf_rsbw.qspace.basis.spans import Span
from pyscf_rsbw.qspace.contract import Operand
from pyscf_rsbw.qspace.product.blocks import Blocks
from pyscf_rsbw.qspace.product.labelling import Labels
from pyscf_rsbw.qspace.product.routes import PAIR, factored
from pyscf_rsbw.qspace.terms import Term
from pyscf_rsbw.reference.build import Reference
from pyscf_rsbw.support.linalg import Array, slices
from pyscf_rsbw.support.memory import Scratch

T = TypeVar("T")


class Assembled(NamedTuple):
    """Names the integrals of a term as `Blocks`. Terms that name the same share them."""

    spaces: str  # of the integrals
    axes: tuple[int, ...]  # those of the integrals, in the order of the sides
    sides: tuple[str, ...]  # the spaces of each
    layout: tuple[int, ...]
    dtype: np.dtype[Any]


def assembled(
    term: Term, sides: tuple[str, str, str], layout: tuple[int, ...], dtype: DTypeLike
) -> Assembled:
    """`sides` has the term's letters, of which `PAIR` stands for two."""
    letters = "".join(sides).replace(PAIR, factored(term).pair)
    axes, spaces = tuple(map(term.integral.index, letters)), tuple(map(term.spaces_of, sides))
    return Assembled(term.spaces, axes, spaces, layout if sides[1] else (0, 1, 2), np.dtype(dtype))


class Step(NamedTuple):
    """A factor of a string, or its adjoint. Either gives a vector one more index."""

    factor: Factor
    adjoint: bool

    @property
    def sectors(self) -> tuple[Sector, Sector]:
        """Before and after."""
        start, _, end = self.factor
        return (end, start) if self.adjoint else (start, end)

    @property
    def space(self) -> str:
        return PAIR if self.factor.op == EXCITE else "a"


class Operands:
    """The orbital energies are left out of the core Fock matrix: they act on packed vectors."""

    def __init__(self, reference: Reference, labels: Labels, scratch: Scratch) -> None:
        self.orbitals, self.integrals = reference.orbitals, reference.integrals
        self.labels, self.scratch, self.active = labels, scratch, CSFOperators(labels.basis)
        self.on_disk: set[Assembled] = set()
        self._made: dict[Hashable, Any] = {}
        self._locks: dict[Hashable, threading.Lock] = {}

    def shared(self, key: Hashable, make: Callable[[], T]) -> T:
        """Made once, whichever thread asks first."""
        with self._locks.setdefault(key, threading.Lock()):
            if key not in self._made:
                self._made[key] = make()
            return self._made[key]

    def forget(self, key: Hashable) -> None:
        self._made.pop(key, None)

    def blocks(self, name: Assembled) -> Blocks:
        def make() -> Blocks:
            sides = [self.labels.axis(spaces) for spaces in name.sides]
            layout = None if name in self.on_disk else name.layout
            blocks, start = Blocks(sides, name.dtype, self.scratch, layout), 0
            for values in self._slabs(name):
                dense = values.reshape(-1, sides[1].length, sides[2].length)
                blocks.fill(start, np.ascontiguousarray(dense, name.dtype))
                start += len(dense)
            return blocks

        return self.shared(name, make)

    def _slabs(self, name: Assembled) -> Iterator[Array]:
        """The integrals in the order of their sides, cut along their first axis."""
        spaces, axes = name.spaces, name.axes
        if len(spaces) == 2:
            fock = self.orbitals.one_electron(spaces)
            if spaces[0] == spaces[1]:
                fock -= np.diag(self.orbitals.energies[spaces[0]])
            yield fock.transpose(axes)
            return
        shape = tuple(self.orbitals.shape(spaces)[axis] for axis in axes)
        for rows in slices(shape[0], self.scratch.buffer / prod(shape[1:])):
            cuts = tuple(rows if axis == axes[0] else ALL for axis in range(4))
            yield self.integrals.eri(spaces, cuts, name.dtype).transpose(axes)

    def factorised(self, term: Term, dtype: DTypeLike) -> list[Operand]:
        """L[Q,p,q] and L[Q,r,s], for integrals that have a `naux`."""
        return [
            (self.integrals.factor(term.spaces[pair], dtype), "Q" + term.integral[pair])
            for pair in (slice(2), slice(2, 4))
        ]

    def vectors(
        self, member: ExcitationClass, span: Span, dtype: DTypeLike
    ) -> dict[int, Array] | None:
        """By label, a span over its CSFs as U[C, m]. The CAS is linked in its CSFs themselves."""

        def make() -> dict[int, Array]:
            basis, csfs = self.labels.basis(span.sector), self.labels.csfs(span.sector)
            labels = self.labels.on(span).labels
            assert labels is not None
            folded = span.vectors.folded(labels[1])
            parts = slices(folded.shape[1], self.scratch.buffer / 4 / len(folded))
            matrix = np.hstack([basis.project(folded[:, part]).astype(dtype) for part in parts])
            return {
                label: matrix[csfs.positions(label), :size]
                for label, size in self.labels.functions(span).sizes.items()
            }

        return None if member.kind is CAS else self.shared((span, np.dtype(dtype)), make)

    def operator(self, step: Step, dtype: DTypeLike) -> dict[tuple[int, int], Any]:
        """The sparse [(C', t), C], by the labels of C' and t."""

        def make() -> dict[tuple[int, int], Any]:
            factor, labels = step.factor, self.labels
            matrix = (self.active.adjoint if step.adjoint else self.active.opening)(factor, dtype)
            if labels.order == 1:
                return {(0, 0): matrix}
            (old, new), orbitals = map(labels.csfs, step.sectors), labels.orbitals["a"]
            if factor.op == EXCITE:
                orbitals = np.bitwise_xor.reduce(orbitals[[*np.tril_indices(len(orbitals))],])
            blocks = {}
            for c, (t, members) in ((c, group) for c in new.sizes for group in groups(orbitals)):
                if c ^ t in old.sizes:
                    rows = matrix[(new.positions(c)[:, None] * factor.width + members).ravel()]
                    parts = rows.data, old.ranks[rows.indices], rows.indptr
                    blocks[c, t] = type(matrix)(parts, (rows.shape[0], old.sizes[c ^ t]))
            return blocks

        return self.shared((step, np.dtype(dtype)), make)
