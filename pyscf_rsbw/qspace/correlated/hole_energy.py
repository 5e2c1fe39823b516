"""X of order="cepa": the correlation energy that a hole in the core takes away.

    X[i, j] = mean over the targets of <w| n_ij + n_ji |c1> / 4

n_ij counts holes, and c1 is the first-order wave function. X n acts on Q as a change of the core
block of the Fock matrix does, so that is where the Hamiltonian takes it.
"""

import numpy as np

from pyscf_rsbw.qspace.basis.classes import SPIN_FREE_DOUBLES
from pyscf_rsbw.qspace.coupling.doubles import by_first_hole
from pyscf_rsbw.qspace.product.tiling import Tiling
from pyscf_rsbw.reference.build import Reference
from pyscf_rsbw.support.linalg import Array
from pyscf_rsbw.support.memory import Scratch


def of_contracted(tiling: Tiling, w: Array, c: Array) -> Array:
    """One state's share from the seven contracted classes."""
    total = np.zeros(tiling.layout.classes[0].orbitals.shape("cc"))
    for member in (m for m in tiling.parts if m.kind.holes and m.kind is not SPIN_FREE_DOUBLES):
        for patch, *views in tiling.views(member, w, c):
            holes = patch.group.holes
            both = np.zeros((2, holes.norb**holes.count, views[0].shape[2]))
            for rows in zip(*views, strict=True):
                both[:, holes.places] = holes.unpack(np.array(rows), 1)
                bra, ket = both.reshape(2, len(total), -1)
                total += member.kind.holes * bra @ ket.T
    return (total + total.T) / 4


def of_doubles(reference: Reference, scratch: Scratch) -> Array:
    """The share of the 2h2p class, which is MP2's and the same for all states."""
    total = np.zeros(reference.orbitals.shape("cc"))
    for _, block, amplitudes in by_first_hole(reference, scratch):
        for direct, t in zip(block, amplitudes, strict=True):
            total += (direct @ (2 * t - t.transpose(2, 1, 0)).swapaxes(1, 2)).sum(axis=0)
    return (total + total.T) / 2
