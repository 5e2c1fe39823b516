"""How far a summed series is converged."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pyscf_rsbw.options import Options
from pyscf_rsbw.run.job import Target
from pyscf_rsbw.support.linalg import Array, clusters
from pyscf_rsbw.support.thresholds import (
    DEGENERATE,
    LOOSEST_SUM,
    PART_OF_GAP,
    SAME_CAS_LEVEL,
    SAME_RS_LEVEL,
    SINGLE_FIELDS,
    TAIL,
)


def degenerate_levels(targets: list[Target]) -> Iterator[Array]:
    """The positions of the targets of each level, which symmetry makes degenerate."""
    starts = np.array([target.state.start for target in targets])
    for spin in {target.spin for target in targets}:
        of_spin = np.array([k for k in np.argsort(starts) if targets[k].spin == spin])
        for level in (of_spin[part] for part in clusters(starts[of_spin], SAME_RS_LEVEL)):
            if np.ptp([targets[k].e_cas for k in level]) < SAME_CAS_LEVEL:
                yield level
            else:
                yield from level[:, None]


class Tolerances(NamedTuple):
    """In Eh. The gaps matter only where they are small, and so the energies can be loose."""

    energies: float
    finest: float  # about the least that any gap will need
    gaps: Array | None = None  # [target, target]: the error that a gap may have however small it is


def long_tolerances(options: Options, targets: list[Target]) -> Tolerances:
    """With a cutoff, the default `conv_tol` gives way to a looser one."""
    if options.cutoff is None or options.conv_tol != Options.conv_tol:
        return Tolerances(options.conv_tol, options.conv_tol)
    energies = np.array([target.solutions[2].energy for target in targets])
    errors = PART_OF_GAP * abs(energies[:, None] - energies)
    spins = np.array([target.spin for target in targets])
    unlike = spins[:, None] != spins
    # Loose orbitals split a level a little. Only a magnet with a small J needs to resolve that.
    errors = np.maximum(errors, errors[unlike].min(initial=DEGENERATE))
    for level in degenerate_levels(targets):
        errors[np.ix_(level, level)] = np.inf
    loosest = max(min(TAIL * options.cutoff, LOOSEST_SUM), options.conv_tol)
    finest = float(np.clip(errors.min(), options.conv_tol, loosest))
    # States of one spin may meet by chance. Between spins, a gap is a J, and keeps its digits.
    errors[unlike] = 0.0
    floor = options.conv_tol if finest < SINGLE_FIELDS else SINGLE_FIELDS
    return Tolerances(loosest, finest, np.maximum(errors, floor))
