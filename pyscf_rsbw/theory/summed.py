"""The Brillouin-Wigner series summed: (E - H - D) c = w, by Davidson's method.

With x = E - s - H_ii and P_K the projector on a class, the vector psi = Psi_i + c obeys

    (H - H_ii + sum_K shift_K P_K - s |Psi_i><Psi_i|) psi = x psi

s is the energy of a shifted 2h2p class, and `shifts.py` has the rules for shift_K. `search.py`
solves this for one state.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from pyscf_rsbw.support.linalg import Array
from pyscf_rsbw.support.memory import Stored
from pyscf_rsbw.support.thresholds import PART_OF_GAP, TAIL
from pyscf_rsbw.theory.partition import Iteration, Solution
from pyscf_rsbw.theory.search import Davidson
from pyscf_rsbw.theory.space import Multiply, run_together
from pyscf_rsbw.theory.track import Track


def summed(
    tracks: Sequence[Track],
    multiply: Multiply,
    iteration: Iteration,
    store: Callable[[Array], Stored] = lambda vector: vector,
    after_round: Callable[[], None] = lambda: None,
    gap_errors: Array | None = None,
) -> tuple[list[Solution], list[int]]:
    """Each state's solution, and the states that had to give way to another.

    Of two states that land on one solution, the heavier keeps it and the other searches again.
    If they still meet, the loser's energy is NaN. With `gap_errors` [state, state], each gap is
    converged to `PART_OF_GAP` of itself, or to that if it is more.
    """
    solutions: dict[int, Solution] = {}
    pending = set(range(len(tracks)))
    displaced: set[int] = set()
    for _ in tracks:
        for k in pending & displaced:
            tracks[k].vector = None
        # The gaps to a displaced state are new, so the others go on from where they stand.
        again = sorted(pending) if gap_errors is None else range(len(tracks))
        searches = {k: Davidson(tracks[k], iteration, store) for k in again}
        solutions.update(_searched(searches, multiply, after_round, gap_errors))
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


def _searched(
    searches: dict[int, Davidson],
    multiply: Multiply,
    after_round: Callable[[], None],
    gap_errors: Array | None,
) -> dict[int, Solution]:
    """The searches iterate in step, for as long as they or one of their gaps have need."""
    run_together({k: search.start() for k, search in searches.items()}, multiply, after_round)
    while True:
        loose = set() if gap_errors is None else _loose_gaps(searches, gap_errors)
        going = [
            k for k, s in searches.items() if not s.exhausted and (k in loose or not s.satisfied)
        ]
        if not going:
            break
        run_together({k: searches[k].step() for k in going}, multiply, after_round)
    for k in loose:
        searches[k].converged = False
    return {k: search.solution() for k, search in searches.items()}


def _loose_gaps(searches: dict[int, Davidson], gap_errors: Array) -> set[int]:
    """The states that must go on, because a small gap is not yet known to `PART_OF_GAP`.

    The spin states of a magnet converge alike, so after as many iterations of each, their gap is
    far better than their energies.
    """
    loose = set()
    for pair in combinations(searches, 2):
        first, second = (searches[k] for k in pair)
        allowed = max(PART_OF_GAP * abs(first.energies[-1] - second.energies[-1]), gap_errors[pair])
        if first.error < allowed and second.error < allowed:
            continue
        if len(first.energies) == len(second.energies) >= 3:
            # As for an energy. One small change of a gap could be chance, so both must foretell it.
            changes = abs(np.diff(np.subtract(first.energies[-3:], second.energies[-3:])))
            shrinking = max(first.shrinking, second.shrinking)
            if TAIL * max(changes * [shrinking**2, shrinking]) < allowed:
                continue
        rough = [k for k in pair if not searches[k].error < allowed / TAIL]
        fewest = min(len(searches[k].energies) for k in rough)
        loose |= {k for k in rough if len(searches[k].energies) == fewest}
    return loose
