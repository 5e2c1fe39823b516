"""The subspace of Davidson's method, and the summed equation projected into it."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pyscf_rsbw.support.linalg import PIECE, Array, dot, eigh_resolved, slices
from pyscf_rsbw.support.memory import Stored
from pyscf_rsbw.support.thresholds import ZERO
from pyscf_rsbw.theory.partition import DOUBLES
from pyscf_rsbw.theory.space import Solver, Space


def combine(vectors: Sequence[Stored], coefficients: Array, out: Array | None = None) -> Array:
    """sum_k coefficients[k] vectors[k], in the precision of the first, which may be `out`."""
    out = np.empty(vectors[0].shape, vectors[0].dtype) if out is None else out
    for part in slices(len(out), PIECE):
        total = np.zeros(part.stop - part.start)
        for stored, coefficient in zip(vectors, coefficients, strict=True):
            total += np.multiply(coefficient, stored[part], dtype=float)
        out[part] = total
    return out


def _overlaps(vectors: Sequence[Stored], other: Array, part: slice = slice(None)) -> Array:
    total, (start, stop, _) = np.zeros(len(vectors)), part.indices(len(other))
    for first in range(start, stop, PIECE):
        piece = slice(first, min(first + PIECE, stop))
        values = other[piece].astype(float, copy=False)
        total += [values.dot(stored[piece]) for stored in vectors]
    return total


class Shifts(NamedTuple):
    """x = E - s - H_ii, the energy s of a shifted 2h2p class, and what each class is lowered by."""

    x: float
    s: float
    classes: Array


class Subspace:
    """Orthonormal vectors b_k, starting with Psi_i, and their images (H - H_ii) b_k.

    Attributes:
        h: <b_j|H - H_ii|b_k>.
        projectors: [class, j, k], <b_j|P_K|b_k>, for the classes that have a shift.
        couplings: [class, k], <w|P_K|b_k>.
        taken: [solution, k], overlaps with the solutions that other states keep.
        model: [j, k], overlaps with the model functions.
    """

    def __init__(
        self,
        space: Space,
        w: Array,
        taken: Sequence[Array],
        store: Callable[[Array], Stored],
        resolution: float,
    ) -> None:
        self.space, self.store, self.resolution = space, store, resolution
        self._w, self._taken = w, taken
        self.parts, chances = list(space.classes.values()), space.chances
        self.apart = np.equal(list(space.classes), DOUBLES) & space.shifted  # its energy is s
        # A class that can have the energy of all others is shifted by x itself.
        self.follows = (chances == ~self.apart).all(axis=1) & chances.any(axis=1)
        self.lagging = chances * ~self.follows[:, None]
        self.vectors: list[Stored] = []
        self.images: list[Stored] = []
        self.h, self.projectors = np.zeros((0, 0)), np.zeros((len(self.parts), 0, 0))
        self.couplings = np.zeros((len(self.parts), 0))
        self.taken = np.zeros((len(taken), 0))
        self.model = np.zeros((len(space.state.e_rs), 0))
        self._append(space.unit(space.state.index), w)

    def _rest(self, vector: Array) -> Array:
        """The part of `vector` outside the subspace."""
        return combine([vector, *self.vectors], np.r_[1.0, -_overlaps(self.vectors, vector)])

    def extend(self, vector: Array, image: Array | None = None) -> Solver[bool]:
        """Add the part of `vector` that is new, if there is one.

        With its `image` (H - H_ii) `vector`, that takes no product, and both are overwritten.
        """
        for _ in range(2):
            before, inside = np.sqrt(dot(vector, vector)), _overlaps(self.vectors, vector)
            out = None if image is None else vector
            vector = combine([vector, *self.vectors], np.r_[1.0, -inside], out)
            after = float(np.sqrt(dot(vector, vector)))
            if after <= 1e-8 * before:
                return False
            combine([vector], np.array([1 / after]), vector)
            if after > 0.01 * before:  # no digits lost, so no second pass
                break
            image = None
        if image is None:
            vector = vector.astype(float, copy=False)
            image = yield vector
            image -= self.space.state.h_ii * vector
        else:
            combine([image, *self.images], np.r_[1.0, -inside] / after, image)
        self._append(vector, image)
        return True

    def multiply(self, vector: Array, tolerance: float) -> Solver[Array]:
        """H times `vector`, with a new product only if over `tolerance` of it lies outside.

        Otherwise H is left out within that part, so <vector|H|vector> errs by its square.
        """
        rest = self._rest(vector)
        if np.linalg.norm(rest) > tolerance and (yield from self.extend(rest)):
            rest[:] = 0.0
        inside, across = _overlaps(self.vectors, vector), _overlaps(self.images, rest)
        weights = np.r_[self.space.state.h_ii, inside, across]
        return combine([vector, *self.images, *self.vectors], weights)

    def _append(self, vector: Array, image: Array) -> None:
        self.vectors.append(self.store(vector))
        self.images.append(self.store(image))
        self.h = np.pad(self.h, (0, 1))
        self.h[-1] = self.h[:, -1] = _overlaps(self.images, vector)
        self.projectors = np.pad(self.projectors, ((0, 0), (0, 1), (0, 1)))
        for k in np.flatnonzero(self.follows | self.lagging.any(axis=1)):
            projector = self.projectors[k]
            projector[-1] = projector[:, -1] = _overlaps(self.vectors, vector, self.parts[k])
        self.couplings = np.c_[self.couplings, self.by_class(vector)]
        self.taken = np.c_[self.taken, _overlaps(self._taken, vector)]
        self.model = np.c_[self.model, vector[: len(self.model)]]

    def by_class(self, vector: Array) -> Array:
        """<w|P_K|vector>."""
        return np.array([dot(self._w[part], vector[part]) for part in self.parts])

    def collapse(self, keep: Array) -> Array:
        """Shrink to the span of Psi_i and the columns of `keep`; return the new basis."""
        basis = np.linalg.qr(np.c_[np.eye(len(keep), 1), keep])[0]
        basis[:, 0] = abs(basis[:, 0])
        self.vectors = [self.store(combine(self.vectors, y)) for y in basis.T]
        self.images = [self.store(combine(self.images, y)) for y in basis.T]
        self.h, self.projectors = basis.T @ self.h @ basis, basis.T @ self.projectors @ basis
        self.couplings, self.taken = self.couplings @ basis, self.taken @ basis
        self.model = self.model @ basis
        return basis

    def state_and_residual(self, y: Array, shifts: Shifts) -> tuple[Array, Array]:
        """psi = sum y[k] b_k, and (H - H_ii + sum_K shift_K P_K - x) psi outside Psi_i."""
        psi = combine(self.vectors, y)
        residual = combine([psi, *self.images], np.r_[-shifts.x, y])
        for part, shift in zip(self.parts, shifts.classes, strict=True):
            if shift:
                combine([residual[part], psi[part]], np.array([1.0, shift]), residual[part])
        residual[self.space.state.index] = 0.0
        return psi, residual

    def norms(self, y: Array) -> Array:
        """The squared norm of psi = sum y[k] b_k in each class that has a shift."""
        return self.projectors @ y @ y

    def candidates(self, shifts: Shifts) -> tuple[Array, Array]:
        """Eigenpairs of the projected equation at given shifts, the heaviest first."""
        matrix = self.h + np.tensordot(shifts.classes, self.projectors, 1)
        matrix[0, 0] -= shifts.s
        # Of solutions too close to tell apart, the heaviest combination is the one wanted.
        on_psi = np.diag(np.eye(1, len(matrix))[0])
        vectors = eigh_resolved(matrix, on_psi, tolerance=self.resolution)[1]
        values = (vectors * (matrix @ vectors)).sum(axis=0)
        doubles = self.projectors[self.apart].sum(axis=0)
        norms = np.maximum(1 - (vectors * (doubles @ vectors)).sum(axis=0), ZERO)
        free = ((self.taken @ vectors) ** 2).sum(axis=0) < 0.5 * norms
        order = np.argsort(-(vectors[0] ** 2) - free, kind="stable")
        return values[order], vectors[:, order]

    def passed_over(self, shifts: Shifts) -> float:
        values, vectors = self.candidates(shifts)
        unclaimed = abs(self.model @ vectors).argmax(axis=0) == self.space.state.index
        return float((vectors[0, unclaimed & (values < values[0])] ** 2).sum())

    def solve(self, shifts: Shifts, iterate: bool) -> tuple[Array, Shifts, float]:
        """The self-consistent y and shifts in the subspace, and what is left of their error.

        psi = sum y[k] b_k, with (h + sum_K shift_K P_K - s |0><0|) y = x y.
        Without `iterate`, x is fixed by E^RS and the rows after the first are solved for y.
        """
        space, (x, s, classes) = self.space, shifts
        lagged = classes * ~self.follows
        for _ in range(100):
            if iterate:
                values, vectors = self.candidates(Shifts(x, s, lagged + x * self.follows))
                y = vectors[:, 0]
            else:
                step = space.state.start - space.constant - space.state.h_ii - s - x
                followers = self.projectors[self.follows].sum(axis=0)
                matrix = self.h + (x + step) * (followers - np.eye(len(self.h)))
                y = np.r_[1.0, np.linalg.lstsq(matrix[1:, 1:], -matrix[1:, 0], rcond=None)[0]]
                y /= np.linalg.norm(y)
            energies, norms = self.couplings @ y / y[0], self.norms(y)
            change = energies[self.apart].sum() - s
            # Lowering a class feeds back on its own energy, which damps Newton's step.
            damping = 1 + self.lagging.diagonal() * norms / y[0] ** 2
            changes = (self.lagging @ energies - lagged) / damping
            rest = max(1 - norms[self.follows].sum(), ZERO)
            step = (values[0] - x) / rest if iterate else step
            mismatch = abs(step) + abs(change) + abs(changes).sum()
            if mismatch < 1e-14:
                break
            if iterate:
                step += (changes @ norms - change * y[0] ** 2) / rest
            x, s, lagged = x + step, s + change, lagged + changes
        return y, Shifts(x, s, lagged + x * self.follows), mismatch
