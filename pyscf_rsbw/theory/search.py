"""One state's search for its summed solution, an iteration at a time.

`subspace.py` solves the equation among a few vectors, and `correction.py` gives the next one.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pyscf_rsbw.support.linalg import Array, dot
from pyscf_rsbw.support.memory import Stored
from pyscf_rsbw.support.thresholds import POLISHED_RESIDUAL, SPANNED, TAIL, WORST_CASE, ZERO
from pyscf_rsbw.theory.correction import diagonal_correction, swept
from pyscf_rsbw.theory.partition import Iteration, Solution
from pyscf_rsbw.theory.series import series
from pyscf_rsbw.theory.space import Solver, Space
from pyscf_rsbw.theory.subspace import Shifts, Subspace
from pyscf_rsbw.theory.track import Track

MAX_VECTORS = 40
"""A subspace of so many vectors is collapsed."""
MAX_MODEL_VECTORS = 8
"""Up to this many model functions all start in the subspace."""
PASSING = Iteration(conv_tol=1e-6, max_cycle=6)
"""Third order on the way to the sum. The step after the last evaluation gains two more digits."""
SMALL = 20_000
"""A vector this short costs little, so it goes on to `POLISHED_RESIDUAL`."""


def residual_target(space: Space, spacing: float, conv_tol: float) -> float:
    """The error in E is residual^2 / (distance to the next state), and at most the residual."""
    state = space.state
    distances = abs(state.e_rs[space.mixing] - state.start)
    # A partner that is degenerate by symmetry does not mix.
    spacing = distances[distances > 10 * ZERO].min(initial=min(spacing, 0.5))
    return max(np.sqrt(conv_tol * spacing / 2), conv_tol)


class Davidson:
    """Keeps its track up to date.

    Attributes:
        energies: after each iteration.
        error: of the energy, on the safe side.
        shrinking: the last residual over the one before, at most 1.
        satisfied: whether it has no reason of its own to go on.
        exhausted: whether it cannot.
    """

    def __init__(
        self, track: Track, iteration: Iteration, store: Callable[[Array], Stored]
    ) -> None:
        self.track, self._iteration, space = track, iteration, track.space
        self._subspace = Subspace(space, track.w, track.taken, store, iteration.conv_tol)
        self._tolerance = track.tolerance or iteration.conv_tol
        loose = self._tolerance > iteration.conv_tol
        worst = WORST_CASE * self._tolerance if loose else iteration.conv_tol
        self._target = residual_target(space, track.spacing, worst)
        self._shifts = Shifts(0.0, 0.0, np.zeros(len(space.classes)))
        self._y = self._previous = np.zeros(0)
        self._directions: list[Array] = []  # the residual or the correction, until the next step
        self._mismatch = np.inf
        self.energies: list[float] = []
        self.error, self.shrinking = np.inf, 1.0
        self.converged = self.satisfied = self.exhausted = False

    def start(self) -> Solver[None]:
        """From the other model functions, the vectors of third order, and the guesses."""
        track, subspace = self.track, self._subspace
        size = len(track.space.state.e_rs)
        wanted = np.arange(size)[track.space.mixing if track.sweeps else slice(None)]
        for j in wanted if size <= MAX_MODEL_VECTORS else ():
            yield from subspace.extend(track.space.unit(j))
        if track.e_second is not None and track.third is None:
            track.third = yield from self._third_order(track.e_second)
        for guess in (*track.taken, *([] if track.vector is None else [track.vector])):
            yield from subspace.extend(guess)
        self._evaluate()

    def _third_order(self, start: float) -> Solver[Solution]:
        """Its first-order vectors are the best start for the sum, and soon span those to follow."""
        iteration = replace(PASSING, iterate=self._iteration.iterate)
        solver = series(self.track.space, self.track.w, start, 3, False, iteration)
        try:
            vector = next(solver)
            while True:
                vector = solver.send((yield from self._subspace.multiply(vector, SPANNED)))
        except StopIteration as stop:
            solution: Solution = stop.value
        return solution if solution.converged else replace(solution, energy=np.nan)

    def step(self) -> Solver[None]:
        subspace, y, shifts = self._subspace, self._y, self._shifts
        if len(y) >= MAX_VECTORS:
            # Keep this psi, the last one, and the solutions that might yet outweigh it.
            rivals = subspace.candidates(shifts)[1][:, 1 : MAX_MODEL_VECTORS + 1]
            previous = np.pad(self._previous, (0, len(y) - len(self._previous)))
            y = y @ subspace.collapse(np.c_[y, previous, rivals])
        self._previous = y
        if self.track.sweeps:
            grown = yield from swept(subspace, shifts, self._directions.pop())
        else:
            grown = yield from subspace.extend(self._directions.pop())
        if grown or (yield from subspace.extend(subspace.state_and_residual(y, shifts)[1])):
            self._evaluate()
        else:
            self.exhausted = True
            self.converged = self.track.residual < self._target and self._mismatch < self._tolerance
            self.error = self._mismatch if self.converged else self.error

    def _evaluate(self) -> None:
        track, subspace, space = self.track, self._subspace, self.track.space
        # psi = sum_k y[k] b_k solves the equation within the subspace.
        y, self._shifts, self._mismatch = subspace.solve(self._shifts, self._iteration.iterate)
        y = self._y = y if y[0] > 0 else -y
        track.vector, residual = subspace.state_and_residual(y, self._shifts)
        correction = diagonal_correction(track, self._shifts, residual)
        # E = H_ii + w . c, with c = psi / <Psi_i|psi>.
        energy = space.state.h_ii + space.constant + subspace.h[0] @ y / y[0]
        norm = float(np.sqrt(dot(residual, residual)))
        self.shrinking = min(norm / max(track.residual, ZERO), 1.0)
        # The next change of E: the last one, shrunk as the residual has, or second order in that.
        extrapolated = abs(energy - track.energy) * self.shrinking
        predicted = abs(dot(residual, correction)) + _change_through_shifts(subspace, y, correction)
        self.error = np.maximum(extrapolated, predicted) * TAIL + self._mismatch
        track.energy, track.residual, track.shifts = energy, norm, self._shifts.classes
        track.cycle += 1
        self.energies.append(energy)
        self._directions = [residual if track.sweeps else correction]
        self.converged = bool(norm < self._target * abs(y[0]) and self.error < self._tolerance)
        self.satisfied = self.converged and (norm < POLISHED_RESIDUAL or len(track.w) >= SMALL)
        self.exhausted = len(self.energies) > self._iteration.max_cycle

    def solution(self) -> Solution:
        """This ends the search, and frees its vectors."""
        track, index = self.track, self.track.space.state.index
        iterate = self._iteration.iterate
        track.passed_over = self._subspace.passed_over(self._shifts) if iterate else 0.0
        del self._subspace, self._directions
        c = np.divide(track.solution, track.solution[index], dtype=float)
        c[index] = 0.0
        return track.space.solution(track.w, c, self.converged)


def _change_through_shifts(subspace: Subspace, y: Array, correction: Array) -> float:
    """E is stationary in psi but for the shifts, which it follows with their classes' weights."""
    # dE_L = w_L . correction, and the norms N_K = <psi|P_K|psi>.
    changes, norms = subspace.by_class(correction), subspace.norms(y)
    rest = max(1 - norms[subspace.follows].sum(), ZERO)
    # dE = ds + dx, with rest dx = sum_KL N_K a_KL dE_L - <Psi_i|psi>^2 ds.
    through_s = (1 - y[0] ** 2 / rest) * changes[subspace.apart].sum()
    return float(abs(through_s + norms @ subspace.lagging @ changes / rest))
