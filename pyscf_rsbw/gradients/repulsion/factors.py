"""Passes over the fitted factors with two basis functions, which are too many to transform."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from pyscf import lib

from pyscf_rsbw.integrals.factors import Factors
from pyscf_rsbw.support.linalg import Array, slices
from pyscf_rsbw.support.threads import each

SINGLE_FROM = 100
"""With fewer basis functions, single precision saves next to nothing."""
PARTS, ELEMENT_COST = 16, 20
"""The tasks in one pass, and about the multiplications for each element of the factors."""


class PassingFactors(Factors):
    """L[Q, AO, AO], with the passes over it that derivatives need."""

    def contracted(self, weights: Callable[[slice], Array], step: int, rough: bool) -> Array:
        """sum_Q weights[Q] @ L[Q], where the weights are made for `step` values of Q at a time."""
        total: Any = 0.0
        if rough and (single := self._single) is not None:

            def of_part(part: slice) -> Any:
                batches = list(slices(self.naux, step))[part]
                return sum(summed(weights(rows), single[rows]).astype(float) for rows in batches)

            parts = [slice(k, None, PARTS) for k in range(PARTS)]
            return sum(each(of_part, parts, ELEMENT_COST * single.size), total)
        made, values = 0, np.zeros(0)  # `values` holds those that are made and not yet used
        for rows, square in self._squares():
            if rows.stop > made:
                new = weights(slice(made, min(max(rows.stop, made + step), self.naux)))
                made, values = (
                    made + len(new),
                    np.concatenate([values, new]) if len(values) else new,
                )
            total, values = total + summed(values[: len(square)], square), values[len(square) :]
        return total

    @contextmanager
    def in_single(self) -> Iterator[bool]:
        """Meanwhile there is a copy in single precision, if it fits."""
        try:
            yield self.nao >= SINGLE_FROM and self.keep_single()
        finally:
            self._single = None

    def charges(self, densities: Array) -> Array:
        """sum L[Q] . densities[k], as [k, Q], for symmetric matrices over basis functions."""
        packed = lib.pack_tril(densities * (2 - np.eye(self.nao)))
        return np.hstack([packed @ factors.T for _, factors in self._packed()])


def times(array: Array, matrix: Array) -> Array:
    """array @ matrix, as one product."""
    return (array.reshape(-1, len(matrix)) @ matrix).reshape(*array.shape[:-1], matrix.shape[1])


def summed(left: Array, right: Array) -> Array:
    """sum_Q left[Q] @ right[Q]."""
    return left.swapaxes(0, 1).reshape(left.shape[1], -1) @ right.reshape(-1, right.shape[2])
