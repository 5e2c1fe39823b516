"""The Heisenberg coupling of two magnetic centres from their spin ladder."""

from typing import NamedTuple

import numpy as np

from pyscf_rsbw.linalg import Array

CONVENTIONS = {"-J": 1.0, "-2J": 0.5, "+J": -1.0}
"""The prefactor of S1.S2 in H, and what it does to J."""


class LandeFit(NamedTuple):
    """In hartree, for H = -J S1.S2."""

    coupling: float
    deviation: float  # the largest difference between J and the J of a single interval
    intervals: int


def lande_fit(energies: Array, spins: Array) -> LandeFit:
    """Least squares on E(S - 1) - E(S) = J S, using the lowest state of each spin."""
    ladder = np.unique(spins)
    if len(ladder) < 2:
        raise ValueError(
            f"J needs states of two different spins, and all have 2S = {ladder[0]}. Raise nstates, "
            "or name the spins, as in spin=(0, 2)."
        )
    intervals = -np.diff([energies[spins == spin].min() for spin in ladder])
    steps = np.diff(ladder * (ladder + 2) / 8)
    coupling = steps @ intervals / (steps @ steps)
    return LandeFit(float(coupling), float(abs(intervals / steps - coupling).max()), len(steps))
