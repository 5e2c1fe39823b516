"""The next direction of the summed series: d in (E - H - shifts) d = residual, solved roughly."""

import numpy as np

from pyscf_rsbw.support.linalg import Array
from pyscf_rsbw.support.thresholds import ZERO
from pyscf_rsbw.theory.space import Solver, Sweep
from pyscf_rsbw.theory.subspace import Shifts, Subspace
from pyscf_rsbw.theory.track import Track


def widened(gaps: Array, floor: float) -> Array:
    """In place. A gap near zero would swamp all others."""
    gaps[abs(gaps) < floor] = -floor
    return gaps


def diagonal_correction(track: Track, shifts: Shifts, residual: Array) -> Array:
    """d = residual / gap, with the diagonal of H in the gaps."""
    gaps = float(track.space.state.h_ii + shifts.x) - track.space.diagonal
    for part, shift in zip(track.space.classes.values(), shifts.classes, strict=True):
        if shift:
            gaps[part] -= float(shift)
    widened(gaps, max(0.01 * float(np.linalg.norm(track.w)), ZERO))
    return np.divide(residual, gaps, out=gaps)


def swept(subspace: Subspace, shifts: Shifts, residual: Array) -> Solver[bool]:
    """Extend the subspace by a `Sweep`, which uses up the residual."""
    state = subspace.space.state
    # Each class K is measured from H_ii + x - shift_K.
    image = yield Sweep(residual, state.h_ii + shifts.x - shifts.classes, state.index, state.h_ii)
    return (yield from subspace.extend(residual, image))
