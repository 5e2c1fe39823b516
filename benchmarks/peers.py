"""PySCF's own perturbation theories, one state at a time, in the orbitals of a given `mc`."""

from pyscf import mcscf, mrpt


def single_state(mc, electrons, ci, energy):
    """A CASCI that holds just that state. The peers write into what they are given."""
    state = mcscf.CASCI(mc._scf, mc.ncas, electrons)
    state.mo_coeff, state.ci, state.e_tot = mc.mo_coeff.copy(), ci.copy(), energy
    return state


def lowest_state(mc, spin):
    nelec = sum(mc.nelecas)
    state = mcscf.CASCI(mc._scf, mc.ncas, ((nelec + spin) // 2, (nelec - spin) // 2))
    return state.fix_spin_(ss=spin * (spin + 2) / 4).run(mc.mo_coeff.copy())


def nevpt2(state):
    """Strongly contracted; it cannot freeze orbitals."""
    state = single_state(state, state.nelecas, state.ci, state.e_tot)
    return state.e_tot + mrpt.NEVPT(state).kernel()


def caspt2(state, frozen=0):
    """Internally contracted, with no IPEA or level shift."""
    state = single_state(state, state.nelecas, state.ci, state.e_tot)
    return state.e_tot + mrpt.caspt2.CASPT2(state, frozen=frozen).kernel()[1]
