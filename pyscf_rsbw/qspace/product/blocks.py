"""The links that store their Gamma, in the blocks that symmetry allows.

Gamma[m, t, n] and I[B, t, K] each vanish unless their three labels multiply to zero, which saves
the order of the group. The amplitudes of one irrep save it once more.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from pyscf_rsbw.active.labels import groups
from pyscf_rsbw.qspace.product.axes import Axis, Joint
from pyscf_rsbw.qspace.product.kernel import CACHE, Order, add_product, as_matrix
from pyscf_rsbw.support.linalg import Array, as_slice, slices
from pyscf_rsbw.support.memory import Scratch, Stored


class Blocks:
    """T[p, t, q], with `values` by the labels of p and q.

    `layout` is the order of the axes in memory. With none, the blocks are on disk.
    """

    def __init__(
        self,
        sides: Sequence[Axis],
        dtype: DTypeLike,
        scratch: Scratch,
        layout: Sequence[int] | None = (0, 1, 2),
    ) -> None:
        self.sides, self._buffer = sides, scratch.buffer
        self.values: dict[tuple[int, int], Stored] = {}
        p, t, q = (side.sizes for side in sides)
        for a, b in (key for key in product(p, q) if key[0] ^ key[1] in t):
            shape = p[a], t[a ^ b], q[b]
            if layout is None:
                self.values[a, b] = scratch.zeros(shape, dtype, on_disk=True)
            else:
                block = scratch.hold(np.zeros([shape[axis] for axis in layout], dtype))
                self.values[a, b] = block.transpose(np.argsort(layout))

    def slabs(self, a: int, b: int) -> Iterator[tuple[slice, Array]]:
        """A block whole, or from disk a few p at a time. One that is absent gives nothing."""
        if isinstance(block := self.values.get((a, b)), np.ndarray):
            yield slice(None), block
        elif block is not None:
            for rows in slices(len(block), self._buffer * len(block) / block.size):
                yield rows, block[rows]

    def fill(self, start: int, dense: Array) -> None:
        """Take the blocks out of T[start : start + len(dense)], which is in the natural order."""
        p, t, q = self.sides
        for (a, b), block in self.values.items():
            places = p.positions(a) - start
            inside = np.flatnonzero((places >= 0) & (places < len(dense)))
            if not inside.size:
                continue
            if all(side.is_natural for side in self.sides):
                block[start : start + len(dense)] = dense
                continue
            columns = (t.positions(a ^ b)[:, None] * q.length + q.positions(b)).ravel()
            for run in np.split(inside, np.flatnonzero(np.diff(inside) > 1) + 1):
                values = dense.take(places[run, None] * dense[0].size + columns)
                block[run[0] : run[-1] + 1] = values.reshape(-1, *block.shape[1:])


class Coupling(NamedTuple):
    """A block of Gamma, with the label and the place of its rows m and its columns n.

    One of low rank is gamma[m, t, k] reduction[k, n].
    """

    label: int
    rows: slice
    other: int
    columns: slice
    gamma: Array
    reduction: Array | None = None


@dataclass(frozen=True)
class BlockLink:
    """One term. `stacks` are the rows of the ket and the bra."""

    couplings: list[Coupling]
    integrals: Blocks
    order: Order
    stacks: tuple[Joint, Joint]

    def apply(self, ket: Array, bra: Array, label: int, adjoint: bool) -> None:
        kets, bras = self.stacks[0].views(ket, label), self.stacks[1].views(bra, label)
        for a, rows, b, columns, gamma, reduction in self.couplings:
            if a not in bras or b not in kets:
                continue
            whole = part = kets[b][columns]
            if reduction is not None:
                part = np.zeros((len(reduction), *whole.shape[1:]), whole.dtype)
                if not adjoint:
                    part += (reduction @ as_matrix(whole, len(whole))).reshape(part.shape)
            for own, integrals in self.integrals.slabs(a ^ label, b ^ label):
                add_product(self.order, gamma, integrals, part, bras[a][rows, own], adjoint)
            if reduction is not None and adjoint:
                whole += (reduction.T @ as_matrix(part, len(part))).reshape(whole.shape)


class MatrixLink:
    """Several terms with the same spectators, summed into M[(m, B), (n, K)] for some `labels`."""

    def __init__(
        self,
        terms: Sequence[tuple[Blocks, Blocks]],
        stacks: tuple[Joint, Joint],
        labels: Sequence[int],
        spins: Sequence[Array],
        dtype: DTypeLike,
        scratch: Scratch,
    ) -> None:
        """Each term is its Gamma and its integrals. They conserve the `spins` of n and m."""
        ket, bra = stacks
        self._parts: dict[int, list[tuple[Any, Any, Array]]] = {}  # columns, rows and values
        for label in set(labels) & ket.sizes.keys() & bra.sizes.keys():
            matrix = np.zeros((bra.sizes[label], ket.sizes[label]), dtype)
            for (a, rows), (b, columns) in product(*(s.parts[label].items() for s in (bra, ket))):
                factors = [
                    (gamma.values[a, b], integrals.values[a ^ label, b ^ label][...])
                    for gamma, integrals in terms
                    if (a, b) in gamma.values
                ]
                if factors:
                    _put_product(factors, matrix[rows, columns])
            if matrix.size < 4 * CACHE or not spins[0].any():
                self._parts[label] = [(slice(None), slice(None), scratch.hold(matrix))]
                continue
            n, m = (
                dict(groups(of_rows[stack.positions(label) // stack.second.length]))
                for of_rows, stack in zip(spins, stacks, strict=True)
            )
            self._parts[label] = [
                (as_slice(n[s]), as_slice(m[s]), scratch.hold(matrix[m[s]].take(n[s], axis=1)))
                for s in n
                if s in m
            ]

    def apply(self, ket: Array, bra: Array, label: int, adjoint: bool) -> None:
        for columns, rows, matrix in self._parts[label]:
            if adjoint:
                ket[columns] += _times(matrix.T, bra[rows], ket)
            else:
                bra[rows] += _times(matrix, ket[columns], bra)


def _times(matrix: Array, source: Array, like: Array) -> Array:
    """Laid out in memory `like` the target."""
    return matrix @ source if like.strides[0] >= like.strides[1] else (source.T @ matrix.T).T


def _put_product(factors: list[tuple[Array, Array]], matrix: Array) -> None:
    """matrix[(m, B), (n, K)] = sum over the terms and their t of Gamma[m, t, n] I[B, t, K]."""
    integrals = np.concatenate([block.swapaxes(0, 1) for _, block in factors])
    (t, b, k), (m, _, n) = integrals.shape, factors[0][0].shape
    view = matrix.reshape(m, b, n, k)
    for rows in slices(m, 4 * CACHE / (n * max(b * k, t))):
        gamma = np.concatenate([block[rows] for block, _ in factors], axis=1)
        for own in slices(b, 4 * CACHE / (len(gamma) * n * k)):
            values = np.tensordot(gamma, integrals[:, own], (1, 0))
            view[rows, own] = values.transpose(0, 2, 1, 3)
