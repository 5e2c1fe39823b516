"""The lowest eigenvectors of a large symmetric matrix, also where they lie in clusters."""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from pyscf_rsbw.support.linalg import Array
from pyscf_rsbw.support.threads import each, sharing

SPARE = 12
"""Ritz vectors above the wanted ones that outlive a restart. They hold the rest of a cluster."""
VECTOR_COST = 3000
"""In multiplications, about what one iteration costs for each element of a vector."""


def subspace_size(count: int) -> int:
    return 3 * (count + SPARE)


class DavidsonSpace:
    """Davidson's subspace with thick restarts. Vectors are rows, here and for `multiply`."""

    def __init__(
        self, multiply: Callable[[Array], Array], diagonal: Array, guesses: Array, count: int
    ) -> None:
        self._multiply, self._diagonal, self._new = multiply, diagonal, guesses
        self.length = len(diagonal)
        capacity = max(subspace_size(count), len(guesses) + count + 1)
        self._basis, self._images = np.empty((2, capacity, len(diagonal)))
        self._projected, self._ritz = np.zeros((capacity, capacity)), np.zeros((0, 0))
        self.values, self.vectors = np.zeros(0), guesses[:0]

    def extend(self) -> bool:
        """Take in the guesses or the latest corrections. False if they hold nothing new."""
        if not len(self._new):
            return False
        old, basis, images = len(self.values), self._basis, self._images
        new = _orthonormal(_orthonormal(self._new, basis[:old]), basis[:old])
        self._new, size = new[:0], old + len(new)
        if len(new):
            basis[old:size], images[old:size] = new, self._multiply(new)
            # The older images may be exact where the new ones have single precision.
            self._projected[old:size, :size] = np.dot(new, images[:size].T)
            self.values, self._ritz = np.linalg.eigh(self._projected[:size, :size])
        return bool(len(new))

    def settled(self, count: int, tolerance: float) -> bool:
        """Whether the lowest roots meet the tolerance. Those that do not get a correction."""
        size, basis, images = len(self.values), self._basis, self._images
        values = self.values[:count]
        self.vectors = self._ritz[:, :count].T @ basis[:size]
        residuals = self._ritz[:, :count].T @ images[:size] - values[:, None] * self.vectors
        unsettled = np.linalg.norm(residuals, axis=1) > tolerance
        if size + unsettled.sum() > len(basis):
            kept = self._ritz[:, : count + SPARE].T
            basis[: len(kept)], images[: len(kept)] = kept @ basis[:size], kept @ images[:size]
            self.values, self._ritz = self.values[: len(kept)], np.eye(len(kept))
            self._projected[: len(kept), : len(kept)] = np.diag(self.values)
        gaps = np.maximum(self._diagonal - values[unsettled, None], 0.05)
        self._new = residuals[unsettled] / gaps
        return not unsettled.any()


def lowest_of_all(
    spaces: Mapping[int, DavidsonSpace], count: int, tolerance: float, max_cycle: int, reach: float
) -> tuple[list[tuple[int, int]], bool]:
    """The `count` lowest roots of uncoupled blocks as (key, root), and whether they converged.

    The next root of each block must converge too, if it is within `reach` above them. No looser
    tolerance would do: a lower root may show only once the residual is as small as its share.
    """
    known: dict[int, tuple[int, bool]] = {}
    work = VECTOR_COST * sum(space.length for space in spaces.values())

    def settle(ranked: list[tuple[float, int, int]], grown: set[int], k: int) -> None:
        wanted = sum(block == k for _, block, _ in ranked)
        wanted += int((spaces[k].values[wanted : wanted + 1] < ranked[-1][0] + reach).sum())
        if k in grown or known.get(k) != (wanted, True):
            known[k] = wanted, spaces[k].settled(wanted, tolerance)

    with sharing(work):
        for _ in range(max_cycle):
            extended = each(DavidsonSpace.extend, spaces.values(), work)
            grown = {k for k, new in zip(spaces, extended, strict=True) if new}
            ranked = sorted(
                (value, k, root)
                for k, space in spaces.items()
                for root, value in enumerate(space.values[:count])
            )[:count]

            each(partial(settle, ranked, grown), spaces, work)
            converged = all(settled for _, settled in known.values())
            if converged or not grown:
                break
    return [(k, root) for _, k, root in ranked], converged


def lowest(
    multiply: Callable[[Array], Array],
    diagonal: Array,
    guesses: Array,
    count: int,
    tolerance: float,
    max_cycle: int,
) -> tuple[Array, Array, bool]:
    """The `count` lowest values, their vectors, and whether every residual met `tolerance`."""
    space = DavidsonSpace(multiply, diagonal, guesses, count)
    converged = lowest_of_all({0: space}, count, tolerance, max_cycle, reach=0.0)[1]
    return space.values[:count], space.vectors, converged


def _orthonormal(rows: Array, basis: Array) -> Array:
    """What the rows add to the orthonormal `basis`."""
    rows = rows / np.linalg.norm(rows, axis=1, keepdims=True)
    # With a small result, `@` would keep all other threads waiting.
    rows -= np.dot(rows, basis.T) @ basis
    values, vectors = np.linalg.eigh(np.dot(rows, rows.T))
    return (vectors[:, values > 1e-12] / np.sqrt(values[values > 1e-12])).T @ rows
