"""Set the summed series up for order="cepa"."""

from dataclasses import replace

import numpy as np

from pyscf_rsbw.qspace.correlated import hole_energy
from pyscf_rsbw.qspace.product.hamiltonian import Hamiltonian
from pyscf_rsbw.reference.build import Reference
from pyscf_rsbw.run.job import Job, Target
from pyscf_rsbw.run.spaces import own_functions, partners, zeroth_order
from pyscf_rsbw.support.linalg import Array, dot
from pyscf_rsbw.support.thresholds import POLE_NORM
from pyscf_rsbw.theory.partition import divide
from pyscf_rsbw.theory.series import gaps
from pyscf_rsbw.theory.shifts import cepa_chances
from pyscf_rsbw.theory.track import Track


def with_shifts(
    job: Job,
    reference: Reference,
    targets: list[Target],
    hamiltonian: Hamiltonian,
    tracks: list[Track],
) -> None:
    """Give the Hamiltonian its X, and each track its chances."""
    x = _hole_energy(job, reference, targets, hamiltonian, tracks)
    hamiltonian.lower_holes(x)
    job.log.step(f"the core electrons hold {x.trace():.9f} Eh of the second-order energy")
    for tiling, track in zip(hamiltonian.tilings, tracks, strict=False):
        for member in tiling.parts:
            for patch, view in tiling.views(member, track.space.diagonal):
                view -= patch.group.holes.total(x.diagonal())[:, None]
        holes = {member.kind.label: member.kind.holes for member in tiling.parts}
        # Third order belongs to H without X.
        track.space = replace(track.space, cepa=cepa_chances(holes, job.host.nelec))
        track.e_second = None


def _hole_energy(
    job: Job,
    reference: Reference,
    targets: list[Target],
    hamiltonian: Hamiltonian,
    tracks: list[Track],
) -> Array:
    """Unreported partners count too, or X would lose the molecule's symmetry.

    Their tilings follow those of the targets.
    """
    shares = []
    for number, (k, index) in enumerate(own_functions(targets) + partners(targets)):
        tiling = hamiltonian.tilings[number]
        space = replace(tracks[k].space, e0=zeroth_order(tiling), classes=tiling.classes)
        w = tracks[k].w
        if number != k:
            w = hamiltonian.multiply({number: space.unit(index)})[number]
        gap = gaps(space, targets[k].solutions[2].energy, space.state.shift)
        gap[: len(space.state.e_rs)] = np.inf
        shares.append(hole_energy.of_contracted(tiling, w, divide(w, gap)))
    return np.mean(shares, axis=0) + hole_energy.of_doubles(reference, job.scratch)


def near_pole(hamiltonian: Hamiltonian, k: int, track: Track) -> tuple[str, float] | None:
    """The class, if any, that the shifts have brought near a pole, with its squared norm.

    A class may also be heavy because it is large. Its mean gap, energy over norm, is then wide.
    The classes without holes are left out: there a large norm is true mixing with a Rydberg state.
    """
    if hamiltonian.hole_energy is None:
        return None
    c = track.solution / track.solution[track.space.state.index]
    per_hole, found = abs(hamiltonian.hole_energy).max(initial=0.0), []
    for (member, part), shift in zip(
        hamiltonian.tilings[k].parts.items(), track.shifts, strict=True
    ):
        norm, lowered = dot(c[part], c[part]), abs(shift) + member.kind.holes * per_hole
        if (
            member.kind.holes
            and norm > POLE_NORM
            and abs(dot(track.w[part], c[part])) < 2 * norm * lowered
        ):
            found.append((member.kind.label, norm))
    return max(found, key=lambda pole: pole[1], default=None)
