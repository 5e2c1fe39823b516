"""The Brillouin-Wigner series summed: (E - H - D) c = w, by Davidson's method.

With x = E - s - H_ii and P_K the projector on a class, the vector psi = Psi_i + c obeys

    (H - H_ii + sum_K shift_K P_K - s |Psi_i><Psi_i|) psi = x psi

s is the energy of a shifted 2h2p class, and `shifts.py` has the rules for shift_K. `subspace.py`
solves this among a few vectors, and `correction.py` gives the next one.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations

import numpy as np

from pyscf_rsbw.support.linalg import Array, dot
from pyscf_rsbw.support.memory import Stored
from pyscf_rsbw.support.thresholds import POLISHED_RESIDUAL, SPANNED, TAIL, WORST_CASE, ZERO
from pyscf_rsbw.theory.correction import diagonal_correction, swept
from pyscf_rsbw.theory.partition import Iteration, Solution
from pyscf_rsbw.theory.series import series
from pyscf_rsbw.theory.space import Multiply, Solver, Space, run_together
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


def summed(
    tracks: Sequence[Track],
    multiply: Multiply,
    iteration: Iteration,
    store: Callable[[Array], Stored] = lambda vector: vector,
    after_round: Callable[[], None] = lambda: None,
) -> tuple[list[Solution], list[int]]:
    """Each state's solution, and the states that had to give way to another.

    Of two states that land on one solution, the heavier keeps it and the other searches again.
    If they still meet, the loser's energy is NaN.
    """
    search = partial(_davidson, iteration=iteration, store=store)
    solutions: dict[int, Solution] = {}
    pending = set(range(len(tracks)))
    displaced: set[int] = set()
    for _ in tracks:
        for k in pending & displaced:
            tracks[k].vector = None
        solvers = {k: search(tracks[k]) for k in sorted(pending)}
        solutions.update(run_together(solvers, multiply, after_round))
        pending = set()
        for pair in combinations(range(len(tracks)), 2):
            loser, winner = sorted(pair, key=lambda k: solutions[k].weight)
            if iteration.iterate and _coincide(tracks[loser], tracks[winner]):
                tracks[loser].taken.append(_shared(tracks[winner]))
                pending.add(loser)
        displaced |= pending
        if not pending:
            break
    for k in pending:
        solutions[k] = replace(solutions[k], energy=np.nan, converged=False)
    return [solutions[k] for k in range(len(tracks))], sorted(displaced)


def _shared(track: Track) -> Array:
    """The solution without the state's own 2h2p class, normalised."""
    vector = track.solution.copy()
    vector[track.space.doubles] = 0.0
    return vector / np.linalg.norm(vector)


def _coincide(first: Track, second: Track) -> bool:
    return first.symmetry == second.symmetry and (_shared(first) @ _shared(second)) ** 2 > 0.5


def residual_target(space: Space, spacing: float, conv_tol: float) -> float:
    """The error in E is residual^2 / (distance to the next state), and at most the residual."""
    state = space.state
    distances = abs(state.e_rs[space.mixing] - state.start)
    # A partner that is degenerate by symmetry does not mix.
    spacing = distances[distances > 10 * ZERO].min(initial=min(spacing, 0.5))
    return max(np.sqrt(conv_tol * spacing / 2), conv_tol)


def _third_order(subspace: Subspace, track: Track, start: float, iterate: bool) -> Solver[Solution]:
    """Its first-order vectors are the best start for the sum, and soon span those that follow."""
    solver = series(track.space, track.w, start, 3, False, replace(PASSING, iterate=iterate))
    try:
        vector = next(solver)
        while True:
            vector = solver.send((yield from subspace.multiply(vector, SPANNED)))
    except StopIteration as stop:
        solution: Solution = stop.value
    return solution if solution.converged else replace(solution, energy=np.nan)


def _davidson(
    track: Track, iteration: Iteration, store: Callable[[Array], Stored]
) -> Solver[Solution]:
    space, state = track.space, track.space.state
    subspace = Subspace(space, track.w, track.taken, store, iteration.conv_tol)
    yield from _first_vectors(subspace, track, iteration.iterate)
    target = residual_target(space, track.spacing, iteration.conv_tol)
    tolerance = track.tolerance or iteration.conv_tol
    if tolerance > iteration.conv_tol:
        target = residual_target(space, track.spacing, WORST_CASE * tolerance)
    goal = min(target, POLISHED_RESIDUAL) if len(track.w) < SMALL else target
    shifts = Shifts(0.0, 0.0, np.zeros(len(space.classes)))
    previous, converged = np.zeros(0), False
    for cycle in range(iteration.max_cycle + 1):
        # psi = sum_k y[k] b_k solves the equation within the subspace.
        y, shifts, mismatch = subspace.solve(shifts, iteration.iterate)
        y = y if y[0] > 0 else -y
        psi, residual = subspace.state_and_residual(y, shifts)
        correction = diagonal_correction(track, shifts, residual)
        # E = H_ii + w . c, with c = psi / <Psi_i|psi>.
        energy = state.h_ii + space.constant + subspace.h[0] @ y / y[0]
        norm = float(np.sqrt(dot(residual, residual)))
        # The next change of E: the last one, shrunk as the residual has, or second order in that.
        extrapolated = abs(energy - track.energy) * min(norm / max(track.residual, ZERO), 1.0)
        predicted = abs(dot(residual, correction)) + _change_through_shifts(subspace, y, correction)
        error = np.maximum(extrapolated, predicted) * TAIL + mismatch
        track.vector, track.energy, track.residual = psi, energy, norm
        track.shifts = shifts.classes
        track.cycle += 1
        converged = bool(norm < target * abs(y[0]) and error < tolerance)
        if (converged and norm < goal) or cycle == iteration.max_cycle:
            break
        if len(y) >= MAX_VECTORS:
            # Keep this psi, the last one, and the solutions that might yet outweigh it.
            rivals = subspace.candidates(shifts)[1][:, 1 : MAX_MODEL_VECTORS + 1]
            previous = np.pad(previous, (0, len(y) - len(previous)))
            y = y @ subspace.collapse(np.c_[y, previous, rivals])
        previous = y
        if track.sweeps:
            del correction
            grown = yield from swept(subspace, shifts, residual)
        else:
            grown = yield from subspace.extend(correction)
        if not grown and not (
            yield from subspace.extend(subspace.state_and_residual(y, shifts)[1])
        ):
            converged = norm < target and mismatch < tolerance
            break
    track.passed_over = subspace.passed_over(shifts) if iteration.iterate else 0.0
    del subspace
    c = np.divide(psi, psi[state.index], dtype=float)
    c[state.index] = 0.0
    return space.solution(track.w, c, converged)


def _first_vectors(subspace: Subspace, track: Track, iterate: bool) -> Solver[None]:
    """The other model functions, the vectors of third order, and the guesses."""
    size = len(track.space.state.e_rs)
    wanted = np.arange(size)[track.space.mixing if track.sweeps else slice(None)]
    for j in wanted if size <= MAX_MODEL_VECTORS else ():
        yield from subspace.extend(track.space.unit(j))
    if track.e_second is not None and track.third is None:
        track.third = yield from _third_order(subspace, track, track.e_second, iterate)
    for guess in (*track.taken, *([] if track.vector is None else [track.vector])):
        yield from subspace.extend(guess)


def _change_through_shifts(subspace: Subspace, y: Array, correction: Array) -> float:
    """E is stationary in psi but for the shifts, which it follows with their classes' weights."""
    # dE_L = w_L . correction, and the norms N_K = <psi|P_K|psi>.
    changes, norms = subspace.by_class(correction), subspace.norms(y)
    rest = max(1 - norms[subspace.follows].sum(), ZERO)
    # dE = ds + dx, with rest dx = sum_KL N_K a_KL dE_L - <Psi_i|psi>^2 ds.
    through_s = (1 - y[0] ** 2 / rest) * changes[subspace.apart].sum()
    return float(abs(through_s + norms @ subspace.lagging @ changes / rest))
