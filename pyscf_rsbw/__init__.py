"""Two-step Rayleigh-Schrödinger Brillouin-Wigner (RSBW) transition energies for PySCF.

Importing the package gives every CASSCF and CASCI object the method `rsbw`. The names below and
those of `pyscf_rsbw.models` and `pyscf_rsbw.dynamics` are the public interface; all other modules
are internal.
"""

from pyscf.mcscf.casci import CASBase as _CASBase

from pyscf_rsbw import models
from pyscf_rsbw.averaging import average_spins
from pyscf_rsbw.errors import CheckpointError, ConvergenceWarning, IntruderWarning, RSBWWarning
from pyscf_rsbw.magnetism.minimal_cas import magnetic_cas
from pyscf_rsbw.matrix import solve_matrix
from pyscf_rsbw.method import RSBW, load
from pyscf_rsbw.method import rsbw as _rsbw
from pyscf_rsbw.orbitals.casscf import quasi_newton
from pyscf_rsbw.orbitals.shells.choice import shell_orbitals
from pyscf_rsbw.orbitals.start.choice import start_orbitals
from pyscf_rsbw.storage.checkpoint import saved_results
from pyscf_rsbw.surfaces.crossing import find_crossing

__version__ = "0.4.1"
__all__ = [
    "RSBW",
    "CheckpointError",
    "ConvergenceWarning",
    "IntruderWarning",
    "RSBWWarning",
    "average_spins",
    "find_crossing",
    "load",
    "magnetic_cas",
    "models",
    "quasi_newton",
    "saved_results",
    "shell_orbitals",
    "solve_matrix",
    "start_orbitals",
]

_CASBase.rsbw = _rsbw
