"""The stage of `cutoff`: go on in the leading natural orbitals; the rest stay at second order."""

from dataclasses import replace

import numpy as np

from pyscf_rsbw.qspace.correlated.occupations import outer_densities
from pyscf_rsbw.reference.build import Reference
from pyscf_rsbw.run.close_perturbers import close_density
from pyscf_rsbw.run.job import Job, Target, blocks_of
from pyscf_rsbw.support.linalg import Array, eigh_resolved
from pyscf_rsbw.support.thresholds import LOST_WEIGHT, SAME_NATURAL_OCCUPATION, SAME_ORBITAL_ENERGY
from pyscf_rsbw.theory.partition import CAS_SHARE


def truncate(job: Job, reference: Reference, targets: list[Target], cutoff: float) -> Reference:
    """The reference in the natural orbitals with more holes or particles than `cutoff`.

    order="cepa" also keeps the orbitals of close perturbers.
    """
    orbitals, mean = reference.orbitals, _mean_density(job, reference, targets)
    close, rotations = close_density(reference, targets, job.scratch), {}
    for space in "cv":
        occupations = mean[space] + close[2 * space] * (job.options.order == "cepa")
        rotations[space] = kept = _leading(occupations, orbitals.energies[space], cutoff)
        lost = close[2 * space].trace() - np.vdot(kept, close[2 * space] @ kept)
        if job.options.order != "cepa" and lost > LOST_WEIGHT:
            job.host.doubt(
                "cutoff drops part of an orbital that lies close to a state, which can move a gap "
                'by 0.1 eV. Use order="cepa", which keeps such orbitals, or leave cutoff out.'
            )
    rotations["a"] = np.eye(len(orbitals.energies["a"]))
    (ncore, kept_core), (nvir, kept_virtual) = rotations["c"].shape, rotations["v"].shape
    job.log.note(
        f"cutoff={cutoff:g} keeps {kept_core} of {ncore} core and {kept_virtual} of {nvir} "
        "virtual orbitals"
    )
    integrals = reference.integrals.rotated(rotations)
    return replace(reference, orbitals=orbitals.rotated(rotations), integrals=integrals)


def _mean_density(job: Job, reference: Reference, targets: list[Target]) -> dict[str, Array]:
    """Unreported partners count too, or the density would lose the molecule's symmetry."""
    states, weights = {}, {}
    for target in targets:
        state = target.first_order(job.options)
        for index in target.level:
            psi = target.block.rotation @ target.functions[:, index]
            states[target.spin, index] = replace(state, psi=psi, model=psi, driver=psi)
            weights[target.spin, index] = target.solutions[2].weight
    found = outer_densities(reference, blocks_of(targets), list(states.values()), job.scratch)
    pairs = list(zip(weights.values(), found, strict=True))
    return {space: np.mean([w * of[space] for w, of in pairs], axis=0) for space in "cv"}


def _leading(matrix: Array, energies: Array, cutoff: float) -> Array:
    """Its eigenvectors over `cutoff`, rotated among themselves to diagonalise F."""
    occupations, vectors = (array[..., ::-1] for array in np.linalg.eigh(matrix))
    count = int((occupations > cutoff).sum())
    while (
        0 < count < len(matrix)
        and occupations[count] > (1 - SAME_NATURAL_OCCUPATION) * occupations[count - 1]
    ):
        count += 1
    kept = vectors[:, :count]
    # Any diagonal matrix has the symmetry of the present orbitals, and so passes it on.
    ranks = kept.T * np.arange(len(kept)) @ kept
    return kept @ eigh_resolved(kept.T * energies @ kept, ranks, tolerance=SAME_ORBITAL_ENERGY)[1]


def with_remainder(truncated: Target, whole: Target) -> Target:
    """E_n = E_n(kept orbitals) + E_2(all) - E_2(kept orbitals), class by class."""
    small, large = truncated.solutions[2], whole.solutions[2]

    remainder = {
        label: share - small.shares.get(label, 0.0) for label, share in large.shares.items()
    }
    remainder[CAS_SHARE] += whole.state.h_ii - truncated.state.h_ii  # shares count from H_ii
    solutions = {
        order: replace(
            solution,
            energy=solution.energy + large.energy - small.energy,
            shares={label: solution.shares.get(label, 0.0) + e for label, e in remainder.items()},
            converged=solution.converged and small.converged and large.converged,
        )
        for order, solution in truncated.solutions.items()
    }
    return replace(
        truncated,
        solutions=solutions,
        e_rs=whole.e_rs,
        amplitudes=whole.amplitudes,
        suspects=whole.suspects,
    )
