"""The matrix products of one term in one block of labels, and what they cost.

    bra[m, B, x] += Gamma[m, t, n] I[B, t, K] ket[n, K, x]

t stands for the term's active orbitals, B and K for the holes and particles that it makes and
removes, and x for the spectators. Costs are in multiplications.
"""

from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from pyscf_rsbw.qspace.contract import COPY_COST
from pyscf_rsbw.support.linalg import Array, slices

CACHE, TALL = 500_000, 192
"""The first product is made in pieces of so many elements, but of no fewer rows."""
PACKING, SMALL_PRODUCT, CALLS = 12, 1e4, 8e5
"""The cost of an element that BLAS reads, of one product in a batch, and of a block's Python."""


class Order(NamedTuple):
    """The ket meets first[p, t, q], and the result second[r, t, s], to give the bra [p, r, x].

    The second product is a batch over p with the columns x, or if `transposed` the other way.
    """

    integrals_first: bool
    transposed: bool

    def layout(self, of_integrals: bool) -> tuple[int, ...]:
        """The order of a factor's axes in memory that spares a copy."""
        if not self.transposed:
            return 0, 1, 2
        return (1, 0, 2) if of_integrals == self.integrals_first else (0, 2, 1)


ORDERS = [Order(*choice) for choice in product((False, True), repeat=2)]


def add_product(
    order: Order, gamma: Array, integrals: Array, ket: Array, bra: Array, adjoint: bool
) -> None:
    """Add to `bra`, or with `adjoint` to `ket`. Each product has the precision of its factor."""
    first, second = gamma, integrals
    if order.integrals_first:
        first, second, ket, bra = integrals, gamma, ket.swapaxes(0, 1), bra.swapaxes(0, 1)
    left, right, dtype = first, ket, first.dtype
    if order.transposed:
        left, right, second, bra = ket.T, first.T, second.swapaxes(1, 2), bra.T
    # Either way, bra[p, r, x] += second[r, t, s] left[p, t, q] right[q, s, x].
    (p, t, q), (_, s, x), matrix = left.shape, right.shape, as_matrix(second, len(second))
    flat = right if adjoint and not order.transposed else as_matrix(right, q, dtype)
    for rows in slices(p, min(max(CACHE / (s * x), TALL), 16 * CACHE / (s * x)) / t):
        part = left[rows]
        if not adjoint:
            half = as_matrix(part, len(part) * t, dtype) @ flat
            bra[rows] += batched(matrix, half.reshape(-1, t * s, x))
            continue
        half = as_matrix(batched(matrix.T, bra[rows]), len(part) * t, dtype)
        if order.transposed:
            part += (half @ flat.T).reshape(part.shape)
        else:
            right += (as_matrix(part, len(half)).T @ half).reshape(right.shape)


def as_matrix(array: Array, rows: int, dtype: DTypeLike | None = None) -> Array:
    """One that BLAS can take, and a view if possible."""
    matrix = array.reshape(rows, -1).astype(dtype or array.dtype, copy=False)
    return matrix if matrix.itemsize in matrix.strides else np.ascontiguousarray(matrix)


def batched(matrix: Array, values: Array) -> Array:
    """[r, k] times [p, k, x], as one product if the copy that this takes pays."""
    (p, k, x), r = values.shape, len(matrix)
    if p == 1:
        return (matrix @ as_matrix(values, k, matrix.dtype))[None]
    if x > 1 and _merging(r, k, x) > _repeating(r, k, x):
        return matrix @ np.ascontiguousarray(values, matrix.dtype)
    merged = as_matrix(values.swapaxes(1, 2), p * x, matrix.dtype)
    return (merged @ matrix.T).reshape(p, x, r).swapaxes(1, 2)


def _merging(r: Any, k: Any, x: Any) -> Any:
    return COPY_COST * (k + r) * x * (x > 1)


def _repeating(r: Any, k: Any, x: Any) -> Any:
    return PACKING * r * k + SMALL_PRODUCT


def product_cost(rows: Any, inner: Any, columns: Any) -> Any:
    """The first factor comes from memory, and the others from the cache."""
    return rows * inner * (columns + 2.5 * PACKING) + PACKING * (rows + inner) * columns


def batched_cost(r: Any, k: Any, p: Any, x: Any) -> Any:
    extra = np.minimum(_merging(r, k, x), _repeating(r, k, x))
    return product_cost(r, k, p * x) + p * extra * (p > 1)


class Extent(NamedTuple):
    """How long each index of a term is, by label. x goes by the label of (m, B)."""

    m: Array
    n: Array
    b: Array
    t: Array
    k: Array
    x: Array

    def cost(self, order: Order) -> float:
        """Of `add_product` for all blocks."""
        # The axes are the labels of (m, B), of m and of t.
        both, of_m, of_t = np.ix_(*[np.arange(len(self.m))] * 3)
        gamma = self.m[of_m], self.n[of_m ^ of_t]
        integrals = self.b[both ^ of_m], self.k[both ^ of_m ^ of_t]
        (p, q), (r, s) = (integrals, gamma) if order.integrals_first else (gamma, integrals)
        t, x = self.t[of_t], self.x[both]
        batch = (x, p) if order.transposed else (p, x)
        each = product_cost(p * t, q, s * x) + batched_cost(r, t * s, *batch) + CALLS
        copying = COPY_COST if order.integrals_first or order.transposed else COPY_COST / 2
        each = each + copying * x * (q * s + p * r)
        return float(each[p * q * r * s * t * x > 0].sum())


def joint_counts(first: Array, *others: Array) -> Array:
    """By label, the length of several indices together."""
    labels = np.arange(len(first))
    for counts in others:
        first = first[labels[:, None] ^ labels] @ counts
    return first
